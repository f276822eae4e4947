"""Rank models by information criteria or by LOO."""

from collections.abc import Mapping

import pandas as pd

from zibayes.comparison.loo import Loo, weighted_sum_se
from zibayes.comparison.matching import matching_units
from zibayes.estimation.optimiser.maximum import Maximum
from zibayes.specification.specification import Specification


def rank_by_aic(results: Mapping[str, Maximum]) -> pd.DataFrame:
    """AIC and BIC, best first."""
    rows = {
        label: (own.loglik, len(own.specification.names), own.aic, own.bic) for label, own in results.items()
    }
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["loglik", "df", "aic", "bic"]).sort_values(
        "aic"
    )
    table.insert(3, "delta_aic", table["aic"] - table["aic"].min())
    return table.assign(delta_bic=table["bic"] - table["bic"].min())


def rank_by_loo(loos: Mapping[str, Loo], specifications: Mapping[str, Specification]) -> pd.DataFrame:
    """Each model's LOO and its gap from the best, best first."""
    loos = dict(sorted(loos.items(), key=lambda item: -item[1].elpd_loo))
    best_label, best = next(iter(loos.items()))
    specification, rows = specifications[best_label], {}
    for label, loo in loos.items():
        match = matching_units(specification, specifications[label], f"{best_label!r} and {label!r}")
        gaps = loo.pointwise.to_numpy()[match] - best.pointwise.to_numpy()
        gap_se = weighted_sum_se(gaps, specification.sample.rows.weights)
        rows[label] = (loo.elpd_loo, loo.se, loo.p_loo, loo.elpd_loo - best.elpd_loo, gap_se)
    return pd.DataFrame.from_dict(
        rows, orient="index", columns=["elpd_loo", "se", "p_loo", "elpd_diff", "diff_se"]
    )
