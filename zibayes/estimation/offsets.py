"""Recognise an offset that is an exposure itself, where its log was meant.

A model fixes its offset's coefficient at 1. For an exposure t the right term is log(t), whose slope is 1 / t. So the
coefficient is estimated, and a warning follows if that is far from 1, on the side that a missing log explains.
"""

import ast
from dataclasses import replace

import numpy as np
from scipy import special

from zibayes.design.inputs import OFFSETS
from zibayes.estimation.mixed.maximum import mixed_problem
from zibayes.estimation.optimiser.newton import maximise
from zibayes.exceptions import DataWarning, ZibayesWarning
from zibayes.numerics.integration.marginal import MarginalLikelihood
from zibayes.numerics.kernels.likelihood import Likelihood
from zibayes.numerics.rows import Array, Rows
from zibayes.numerics.threads import one_blas_thread
from zibayes.specification.mixed_problem import MixedProblem
from zibayes.specification.objective import Objective
from zibayes.specification.problem import Problem
from zibayes.specification.specification import Specification

_LARGEST_LOG = 50.0  # that of 5e21
_LEVEL = 1e-3  # of each one-sided test
_FACTOR = 1.5  # a coefficient within this factor of 1 raises no warning
_MOST_UNITS = 20_000
_ROWS_A_COEFFICIENT = 10  # with fewer, the MLE of a model that needs a horseshoe proves nothing
# The data cannot tell an exposure from a log on which the outcome hardly depends.
IF_A_LOG = "If it is a log already, add it to that part's formula too, which frees its coefficient."


def _may_be_an_exposure(node: ast.expr) -> bool:
    """Return whether an expression is a column, or a product or ratio of columns, perhaps divided by a constant."""
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult | ast.Div):
        changes_unit = isinstance(node.op, ast.Div) and isinstance(node.right, ast.Constant)
        return _may_be_an_exposure(node.left) and (changes_unit or _may_be_an_exposure(node.right))
    return isinstance(node, ast.Name)


def _with_free_offset(problem: Problem, rows: Rows, which: int) -> tuple[Rows, Array, Array]:
    """Return the rows with an offset as a column of each predictor that took it, a start, and the contrast for its slope."""
    values, fed = rows.offsets[which], np.flatnonzero(rows.offset_of == which)
    mean = values @ rows.row_shares
    offsets, places = rows.offsets.copy(), np.searchsorted(rows.predictor, fed, side="right")
    offsets[which] = mean
    columns = np.insert(rows.columns, places, (values - mean) / values.std(), axis=0)
    start = np.insert(problem.first_guess(), places, 0.0)
    contrast = np.insert(np.zeros(len(rows.columns)), places, 1 / values.std() / len(fed))
    predictor = np.insert(rows.predictor, places, fed)
    return replace(rows, columns=columns, predictor=predictor, offsets=offsets), start, contrast


def _fitted(likelihood: Likelihood, start: Array, contrast: Array) -> tuple[Array, Array] | None:
    """Return the MLE and its covariances with a contrast, or None if it fails to converge or the contrast diverges."""
    objective = Objective(likelihood)
    best = maximise(objective, start)
    normal = best.normal(objective)
    if not best.converged or normal.runs_off(contrast @ normal.axes * normal.sds):
        return None
    return best.point, normal.root @ (contrast @ normal.root)


def _plain_coefficient(problem: Problem, which: int) -> tuple[float, float]:
    """Estimate an offset's coefficient without random terms. Return it and a robust margin of error, or NaNs."""
    rows = problem.likelihood.rows
    if (units := len(rows.weights)) > _MOST_UNITS:
        rows = rows.take(np.sort(np.random.default_rng(0).choice(units, _MOST_UNITS, replace=False)))
    has_no_mle = problem.shrunk.any() and _ROWS_A_COEFFICIENT * len(problem.names) > problem.nobs
    if has_no_mle or not np.ptp(rows.offsets[which]):
        return np.nan, np.nan
    rows, start, contrast = _with_free_offset(problem, rows, which)
    likelihood = problem.family.likelihood(rows)
    if (found := _fitted(likelihood, start, contrast)) is None:
        return np.nan, np.nan
    point, covariances = found
    influences = rows.per_unit(
        covariances @ (rows.columns * likelihood.predictor_slopes(point)[rows.predictor])
    )
    variance = max(contrast @ covariances, rows.weights @ influences**2)
    return contrast @ point, _margin(variance, rows.weights.sum())


def _mixed_coefficient(problem: MixedProblem, which: int) -> tuple[float, float]:
    """Return an offset's coefficient and its margin of error with the random terms, by Laplace's method."""
    rows, start, contrast = _with_free_offset(problem.fixed, problem.fixed.likelihood.rows, which)
    likelihood = MarginalLikelihood.of(problem.family.likelihood(rows), problem.random.covariances)
    sds = problem.first_guess()[problem.variance_parameters]
    contrast = np.append(contrast, 0 * sds)
    if not (found := _fitted(likelihood, np.append(start, sds), contrast)):
        return np.nan, np.nan
    point, covariances = found
    count = min(map(len, problem.random.factors), default=problem.nobs)
    return contrast @ point, _margin(contrast @ covariances, count)


def _margin(variance: float, count: float) -> float:
    """Return the one-sided margin of error, by t, of an estimate from `count` independent units."""
    return special.stdtrit(max(count - 2, 1), 1 - _LEVEL) * np.sqrt(variance)


def _evidence(specification: Specification, which: int) -> str | None:
    """Return why an offset seems to lack its log, if it does."""
    values = specification.problem.distinct.offsets[which]
    if values.min() < 0 or not values.any():
        return None
    if values.min() > 0 and values.max() > _LARGEST_LOG:
        return f"it reaches {values.max():,.0f}, which is far too large for a log"
    slope_of_log = 1 / np.median(values[values > 0])

    def is_explained(slope: float, margin: float) -> bool:
        is_too_low = slope + margin < 1 / _FACTOR and slope < 2 * slope_of_log
        return is_too_low or min(slope - margin, slope_of_log) > _FACTOR

    slope, margin = _plain_coefficient(specification.problem.without_effects, which)
    if specification.random and is_explained(slope, margin):
        # The groups' effects may be what moved it. The plain fit is quick, and mostly spares this one.
        slope, mixed_margin = _mixed_coefficient(mixed_problem(specification), which)
        margin = max(margin, mixed_margin)
    if is_explained(slope, margin):
        return f"the model fixes its coefficient at 1, and the data put that at about {slope:.2g}"
    return None


@one_blas_thread()
def offset_warnings(specification: Specification) -> list[ZibayesWarning]:
    """Return a warning for each offset that seems to be an exposure whose log was not taken."""
    warnings: list[ZibayesWarning] = []
    for which, (formula, offset) in enumerate(specification.design.offsets.items()):
        is_suspect = _may_be_an_exposure(ast.parse(offset.code, mode="eval").body)
        if is_suspect and (evidence := _evidence(specification, which)):
            keyword, sign = OFFSETS[formula], "-" * (formula == "zero")
            exposure = offset.source if offset.column is not None else offset.text
            message = (
                f"The {keyword} {offset.text!r} looks wrong: {evidence}. It is added to the linear predictor as "
                f'it stands, so for an exposure, such as a time or an area, write {keyword}="{sign}log({exposure})".'
            )
            may_be_a_log = specification.problem.distinct.offsets[which].max() <= _LARGEST_LOG
            warnings.append(DataWarning(f"{message} {IF_A_LOG}" if may_be_a_log else message))
    return warnings
