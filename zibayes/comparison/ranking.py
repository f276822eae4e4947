"""Rank models by information criteria or by cross-validation."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import optimize, special

from zibayes.comparison.kfold import KFold
from zibayes.comparison.loo import Loo
from zibayes.comparison.matching import matching_rows, matching_units
from zibayes.comparison.same_integration import integrated_alike
from zibayes.comparison.units import Units
from zibayes.estimation.optimiser.maximum import Maximum
from zibayes.exceptions import ZibayesError
from zibayes.numerics.rows import Array

_NEGLIGIBLE = 0.25  # an error of integration, in log-likelihood
_LEAST_WEIGHT = 1e-3  # times one unit's share


def rank_by_aic(results: Mapping[str, Maximum]) -> pd.DataFrame:
    """Tabulate AIC, BIC and Akaike weights, best first."""
    results = dict(zip(results, integrated_alike(*results.values(), tolerance=_NEGLIGIBLE)[0], strict=True))
    designs = [result.specification.design for result in results.values()]
    surfaces = {tuple(curve.name for curve in it.smooths.curves if curve.scope.term.second) for it in designs}
    # A field is integrated out, so at its fitted values a surface would beat it unfairly.
    is_marginal = len(surfaces) > 1 and any(
        factor.term.correlation != "ar1" for it in designs for factor in it.random.correlated
    )
    rows = [
        (it.loglik, it.df, 2 * (it.df - it.loglik) if is_marginal else it.aic, it.bic)
        for it in results.values()
    ]
    table = pd.DataFrame(rows, pd.Index(list(results)), ["loglik", "df", "aic", "bic"]).sort_values("aic")
    table.insert(3, "delta_aic", table["aic"] - table["aic"].min())
    if any(design.smooths.curves for design in designs) and not is_marginal:
        table.insert(2, "aic_df", [float(results[label].aic_df) for label in table.index])
    return table.assign(
        delta_bic=table["bic"] - table["bic"].min(), weight=special.softmax(-table["aic"].to_numpy() / 2)
    )


def stacking_weights(scores: Array, copies: Array) -> Array:
    """Return the mixture of the models with the highest sum of log scores (Yao, Vehtari, Simpson and Gelman 2018).

    `scores` (unit, model) are cross-validated, and each unit occurs `copies` times.
    """
    densities, shares, count = special.softmax(scores, axis=1), copies / copies.sum(), scores.shape[1]

    def loss(weights: Array) -> tuple[float, Array]:
        """Return the mean loss plus the weights' sum, a Lagrange term under which that sum is 1 at the minimum."""
        mixed = densities @ weights
        return weights.sum() - shares @ np.log(mixed), 1 - (shares / mixed) @ densities

    # A model that alone explains one unit keeps a weight near that unit's share. The bound keeps its log finite.
    least = _LEAST_WEIGHT * shares.min()
    bounds, options = [(least, None)] * count, {"ftol": 0.0, "gtol": 1e-10}
    found = optimize.minimize(loss, np.full(count, 1 / count), jac=True, bounds=bounds, options=options).x
    found[found <= least] = 0.0
    return found / found.sum()


def _aligned(first: Units, other: Units, pair: str) -> Array:
    """Find each of the first units among the other ones. Refuse units that differ."""
    if first.by != other.by:
        raise ZibayesError(f"{pair} leave out different units: by={first.by!r} and by={other.by!r}.")
    if first.by is None:
        match = matching_units(first.specification, other.specification, pair)
        if (first.copies != other.copies[match]).any():
            raise ZibayesError(
                f"{pair} treat the copies of a weighted cluster differently. Pass its column as by=."
            )
        return match
    rows = matching_rows(first.specification, other.specification, pair)
    match = other.labels.get_indexer(first.labels)
    if len(other) != len(first) or (match[first.codes] != other.codes[rows]).any():
        raise ZibayesError(f"{pair} have different levels of {first.by!r}, so they cannot be compared.")
    return match


def rank_by_elpd(results: Mapping[str, Loo] | Mapping[str, KFold]) -> pd.DataFrame:
    """Tabulate each model's cross-validation, its gap from the best and its stacking weight, best first."""
    labels = sorted(results, key=lambda label: -results[label].elpd)
    ranked = [results[label] for label in labels]
    if len(folds := {result.folds for result in ranked if isinstance(result, KFold)}) > 1:
        raise ZibayesError(f"compare needs the same number of folds for each model; got {sorted(folds)}.")
    units, columns = ranked[0]._units, ["elpd", "se"] if folds else ["elpd_loo", "se", "p_loo"]
    scores = np.array(
        [
            result.pointwise.to_numpy()[_aligned(units, result._units, f"{labels[0]!r} and {label!r}")]
            for label, result in zip(labels, ranked, strict=True)
        ]
    )
    table = pd.DataFrame(
        {name: [getattr(result, name) for result in ranked] for name in columns}, pd.Index(labels)
    )
    table[["elpd_diff", "diff_se"]] = [units.total(gaps) for gaps in scores - scores[0]]
    return table.assign(weight=stacking_weights(scores.T, units.copies))
