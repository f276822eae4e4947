"""The log of the probability that a fit gives to rows that it has not seen.

Each unit is predicted alone. The effects of its new groups are integrated out. Those of fitted groups and of smooths
stay at their draws or, for a point estimate, at their modes.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from zibayes.comparison.units import Units
from zibayes.design.newdata import new_response, with_new_response
from zibayes.estimation.result import Result
from zibayes.exceptions import ZibayesError
from zibayes.formulas.columns import Frame, as_frame, require_column
from zibayes.numerics.chunks import chunks
from zibayes.numerics.integration.covariances import Covariances
from zibayes.numerics.integration.gauss_hermite import RuleErrors
from zibayes.numerics.integration.marginal import MarginalLikelihood
from zibayes.numerics.integration.structure import factors_within
from zibayes.numerics.rows import Array, Rows
from zibayes.numerics.threads import one_blas_thread
from zibayes.prediction.groups import View

_ROWS_AT_ONCE = 4000  # small data are integrated for many draws in one call
_INTEGRATED_ROWS, _FEWEST_DRAWS = 20_000_000, 500  # rows times draws
_SEVERAL_AXES = 20  # how many times as much a row costs, where quadrature has several stages or over two axes


def _summed(units: Units, rows: Rows, draws: Array) -> Iterator[Array]:
    """Yield log-likelihoods (draw, unit) as sums over each unit's rows, with nothing integrated out."""
    likelihood = units.specification.family.likelihood(rows)
    firsts = np.searchsorted(units.of_terms, np.arange(len(units)))
    for some in chunks(len(draws), len(rows)):
        yield np.add.reduceat(likelihood.pointwise(draws[some]) * rows.weights, firsts, axis=1)


def _marginal(units: Units, factors: list[int], covariances: Covariances) -> tuple[MarginalLikelihood, Array]:
    """Return the likelihood in which each unit has effects of its own from some factors, and the order of its rows."""
    groupings = tuple(
        replace(
            term, codes=np.unique(units.codes * (term.codes.max() + 1) + term.codes, return_inverse=True)[1]
        )
        for term in (units.rows.groupings[f] for f in factors)
    )
    rows = replace(units.rows, groupings=groupings, smooths=())
    marginal = MarginalLikelihood.of(units.specification.family.likelihood(rows), covariances)
    return marginal, rows.members(rows.units_by_level(0))


def _integrated(units: Units, rows: Rows, draws: Array) -> Iterator[Array]:
    """Yield log-likelihoods (draw, unit) with the effects of new groups integrated out.

    `rows` has the loadings of those effects among its linear predictors. Where the integrals are expensive, only
    evenly spaced draws are used.
    """
    random, factors = units.specification.random, np.flatnonzero(units.is_new.any(axis=1)).tolist()
    assert random is not None
    covariances, widths = random.covariances.of_factors(factors)[0].uncorrelated(), random.of_groups.widths
    factor_of_loading = np.searchsorted(np.cumsum(widths), random.of_groups.loadings[1], side="right")
    factor_of_loading[random.of_groups.shape_loadings] = -1
    kept = np.append(np.ones(len(units.rows.offset_of), dtype=bool), np.isin(factor_of_loading, factors))

    marginal = _marginal(units, factors, covariances)[0]
    crossed = marginal.structure.pattern.dense  # they share one dense matrix, which copies would enlarge
    cost = len(rows) * (1 if marginal.has_cheap_quadrature or not marginal.node_counts else _SEVERAL_AXES)
    draws = draws[:: max(len(draws) // max(_INTEGRATED_ROWS // cost, _FEWEST_DRAWS), 1)]
    at_once = 1 if crossed else int(np.clip(_ROWS_AT_ONCE // len(rows), 1, len(draws)))
    repeated = units.take(np.tile(np.arange(len(units)), at_once))
    allowed = at_once * marginal.tolerance / 2
    marginal, order = _marginal(repeated, factors, covariances)
    unit_of_set = np.empty(marginal.structure.sets, dtype=np.int64)
    unit_of_set[marginal.structure.set_of_row] = repeated.codes[order]

    def predictors(some: Array) -> Array:
        eta = rows.predictors(np.resize(some, (at_once, some.shape[1])))[kept]
        return eta.reshape(len(eta), -1).take(order, axis=1)

    if marginal.node_counts:
        laplace, spaced = marginal, predictors(draws[:: len(draws) // at_once])
        errors = RuleErrors(marginal.node_counts, lambda nodes: laplace.with_nodes(nodes).values_at(spaced))
        marginal = marginal.with_nodes(errors.fewest_within(allowed))
    constants = marginal.set_constants
    for some in np.split(draws, range(at_once, len(draws), at_once)):
        values = np.bincount(unit_of_set, marginal.values_at(predictors(some)) + constants)
        yield values.reshape(at_once, -1)[: len(some)]


def log_likelihoods(result: Result, units: Units) -> Iterator[Array]:
    """Yield the log-likelihoods (draw, unit) of one copy of each unit, for a few of the result's draws at a time."""
    units = units.take(np.arange(len(units)))
    view = View(result, "own", [units.rows]).expected
    return (_integrated if view.has_new_groups else _summed)(units, view.rows[0], view.plug_ins)


@one_blas_thread()
def unit_scores(result: Result, units: Units) -> Array:
    """Return the log of each unit's likelihood, averaged over the result's draws."""
    scores, has_new = np.empty(len(units)), np.bincount(units.codes, units.is_new.any(axis=0)) > 0
    for chosen in filter(len, map(np.flatnonzero, (has_new, ~has_new))):
        total, count = np.full(len(chosen), -np.inf), 0
        for piece in log_likelihoods(result, units.take(chosen)):
            total, count = np.logaddexp(total, special.logsumexp(piece, axis=0)), count + len(piece)
        scores[chosen] = total - np.log(count)
    return scores


def log_scores(result: Result, newdata: Frame) -> pd.Series:
    """Return the log score of each row of new data, or of each cluster. A row with a missing value gets NaN."""
    if result.estimated_by == "gee":
        raise ZibayesError(
            "log_score needs a likelihood, and a GEE has only a mean and a working correlation. Use mle() or sample()."
        )
    specification, frame = result.specification, as_frame(newdata, "newdata")
    design = specification.design
    for name in design.response_columns:
        require_column(name, frame.columns.to_list(), "The response", source="newdata")
    groups = [name for name in design.group_columns if name in frame]  # without its column, each group is new
    answered = np.flatnonzero(frame[design.response_columns + groups].notna().all(axis=1))
    observed = frame.iloc[answered]
    sample = (
        specification.rows_of(observed, trials=True, clusters=True, levels=None) if len(answered) else None
    )
    if sample is None or not len(sample.rows) or (response := new_response(design, observed, sample)) is None:
        raise ZibayesError(
            "newdata has no row with a response and a value in every column that the model needs."
        )
    labels = specification.unit_labels(sample, observed)
    units = Units.of_rows(specification, with_new_response(design, observed, sample, response), labels)
    if design.cluster is None:
        in_frame = replace(sample, positions=answered[sample.positions], index=frame.index)
        return pd.Series(in_frame.spread(unit_scores(result, units)), frame.index, name="log_score")
    # A cluster is a structural zero or not afresh, whatever its label, so the effects within it are new too.
    fitted = specification.sample.rows
    within = factors_within(fitted, fitted.unit_of_row)
    units = units.with_new_groups([f in within for f in range(len(fitted.groupings))])
    return pd.Series(unit_scores(result, units), labels, name="log_score")
