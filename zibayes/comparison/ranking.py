"""Rank models by information criteria or by LOO."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from zibayes.comparison.loo import Loo, weighted_sum_se
from zibayes.comparison.matching import matching_units
from zibayes.comparison.same_integration import integrated_alike
from zibayes.estimation.optimiser.maximum import Maximum
from zibayes.exceptions import ZibayesError
from zibayes.specification.specification import Specification

_NEGLIGIBLE = 0.25  # an error of integration, in log-likelihood


def rank_by_aic(results: Mapping[str, Maximum]) -> pd.DataFrame:
    """Tabulate AIC and BIC, best first."""
    results = dict(zip(results, integrated_alike(*results.values(), tolerance=_NEGLIGIBLE)[0], strict=True))
    rows = [(result.loglik, result.df, result.aic, result.bic) for result in results.values()]
    table = pd.DataFrame(rows, pd.Index(list(results)), ["loglik", "df", "aic", "bic"]).sort_values("aic")
    table.insert(3, "delta_aic", table["aic"] - table["aic"].min())
    if any(result.specification.design.smooths.curves for result in results.values()):
        table.insert(2, "aic_df", [float(results[label].aic_df) for label in table.index])
    return table.assign(delta_bic=table["bic"] - table["bic"].min())


def rank_by_loo(
    loos: Mapping[str, Loo], specifications: Mapping[str, Specification], by: str | None
) -> pd.DataFrame:
    """Tabulate each model's LOO and its gap from the best, best first."""
    loos = dict(sorted(loos.items(), key=lambda item: -item[1].elpd_loo))
    best_label, best = next(iter(loos.items()))
    specification, rows = specifications[best_label], []
    for label, loo in loos.items():
        pair = f"{best_label!r} and {label!r}"
        if by is None:
            match = matching_units(specification, specifications[label], pair)
            weights = specification.sample.rows.weights
        else:
            match = loo.pointwise.index.get_indexer(best.pointwise.index)
            weights = np.ones(len(match))
            if len(loo.pointwise) != len(match) or (match < 0).any():
                raise ZibayesError(f"{pair} have different levels of {by!r}, so they cannot be compared.")
        gap_se = weighted_sum_se(loo.pointwise.to_numpy()[match] - best.pointwise.to_numpy(), weights)
        rows.append((loo.elpd_loo, loo.se, loo.p_loo, loo.elpd_loo - best.elpd_loo, gap_se))
    return pd.DataFrame(rows, pd.Index(list(loos)), ["elpd_loo", "se", "p_loo", "elpd_diff", "diff_se"])
