"""Judge whether Laplace's approximation can be trusted at an estimate.

It fails in two ways. Where a group's zeros could be of either kind, its effects have a flat mode or several, and the
approximation has spikes that pass for sharp maxima. And groups that hold little information bias it smoothly. For
that, each factor with up to four effects is integrated by quadrature too, with the other factors at their modes: the
change in the gradient, times the covariance, is about how far the estimate would move.
"""

import numpy as np

from zibayes.estimation.gaussian import Gaussian
from zibayes.estimation.optimiser.newton import Optimum
from zibayes.exceptions import ApproximationWarning, ConvergenceWarning, ZibayesWarning
from zibayes.numerics.mixed.integral import FLAT
from zibayes.numerics.mixed.marginal import LAPLACE, MarginalLikelihood
from zibayes.numerics.rows import Array
from zibayes.specification.mixed_problem import MixedProblem

_NODES = {1: 41, 2: 7, 3: 5, 4: 5}  # by the effects of a level; with a large SD, fewer share Laplace's error
_NEARLY_FLAT = 0.5  # a curvature; under it, SEs were up to a third too small in simulations
_MISSED_MODE = 0.25  # an error in one level's log-likelihood
_MATTERS_IN_SES, _MATTERS = 0.5, 0.04  # a move must be both so many SEs, and so large in a linear predictor
_NEGLIGIBLE = 0.1  # a move in SEs, under which the default keeps to Laplace's method
_LEAST_CURVATURE = 0.01  # the move along a flatter axis is measured as if it had this curvature
_MOST_RAISED = 1.0  # an SD on the internal scale
_WAY_OUT = "Use sample(), which needs no approximation."
_WAYS_OUT = 'Use integration="quadrature", or sample().'


def unclear_modes(problem: MixedProblem) -> str:
    """Return why this model's random terms may have no clear mode, as a clause."""
    if not problem.family.zeros.is_latent:
        return "some groups' effects, or a smooth's curve, have no one clear mode"
    if problem.likelihood.structure.codes:
        return "the zeros of some groups could be of either kind, so their effects have no one clear mode"
    return (
        "some zeros could be of either kind, or none are structural, so a smooth has no one clear best curve"
    )


def _against_quadrature(likelihood: MarginalLikelihood, point: Array, factor: int) -> tuple[float, Array]:
    """Compare Laplace's method with quadrature for one factor. Return the largest error of a level, and the gradient's."""
    mode, structure = likelihood.mode(point), likelihood.structure
    alone, kept = likelihood.over_factors([factor])
    if not alone.node_counts:  # as for a factor that crosses the clusters
        return 0.0, np.zeros(len(point))
    eta = likelihood.predictors_given_others(mode, [factor])
    start = structure.by_factor(mode.u)[factor].ravel()
    exact, rough = (
        alone.afresh(nodes, start).at_predictors(eta) for nodes in (_NODES[structure.widths[factor]], LAPLACE)
    )
    gradient = np.zeros(len(point))
    gradient[kept] = np.einsum("jn,jn->j", alone.rows.columns, (exact[1] - rough[1])[alone.rows.predictor])
    return float(np.abs(exact[0] - rough[0]).max()), np.nan_to_num(gradient)


def needs_quadrature(problem: MixedProblem, leads: list[Optimum]) -> bool:
    """Return whether Laplace's method failed, or quadrature would move the best of the `leads` by a tenth of an SE.

    Laplace's method is exact at an SD of 0, but not at that SD's upper limit. So small SDs are raised for the test.
    """
    likelihood = problem.likelihood
    if not leads or not (best := leads[0]).converged or likelihood.highest_given_up > best.value:
        return True
    if likelihood.least_curvature(best.point) < _NEARLY_FLAT:
        return True
    curvatures, axes = np.linalg.eigh(best.information)
    root, point = axes / np.sqrt(np.maximum(curvatures, _LEAST_CURVATURE)), best.point.copy()
    sds = problem.variance_parameters.start + np.flatnonzero(problem.random.of_groups.on_diagonal)
    upper = np.minimum(2 * np.linalg.norm(root[sds], axis=1), _MOST_RAISED)
    point[sds] = np.copysign(np.maximum(np.abs(point[sds]), upper), point[sds])
    found = [_against_quadrature(likelihood, point, f) for f in range(likelihood.quadrature_factors)]
    move = np.linalg.norm(sum(gradient for _, gradient in found) @ root)
    return not (all(error < _MISSED_MODE for error, _ in found) and move < _NEGLIGIBLE)


def breakdown_warnings(problem: MixedProblem, point: Array, value: float) -> list[ZibayesWarning]:
    """Return a warning if a maximum is a spike of the approximation, or is lower than a run abandoned at such a spike."""
    likelihood = problem.likelihood
    by_laplace = likelihood.nodes == LAPLACE
    if likelihood.least_curvature(point) >= FLAT and not (by_laplace and likelihood.highest_given_up > value):
        return []
    way_out = _WAYS_OUT if by_laplace and likelihood.node_counts else _WAY_OUT
    return [
        ConvergenceWarning(
            f"Laplace's approximation breaks down: {unclear_modes(problem)}. Do not report this fit. {way_out}"
        )
    ]


def laplace_warnings(problem: MixedProblem, estimate: Gaussian, asked_for: bool) -> list[ZibayesWarning]:
    """Return a warning if the effects have unclear modes, or if the bias matters and the method was not `asked_for`.

    Unless it was, the factors that quadrature can take are skipped: they were integrated by it, or do not need it.
    """
    likelihood = problem.likelihood
    settled = 0 if asked_for else likelihood.quadrature_factors
    factors = [
        f for f, width in enumerate(problem.random.of_groups.widths) if f >= settled and width in _NODES
    ]
    multimodal = problem.family.may_have_several_modes
    found = [
        _against_quadrature(likelihood, estimate.point, f) for f in factors if multimodal or not asked_for
    ]
    missed = any(not error < _MISSED_MODE for error, _ in found)
    if missed or likelihood.least_curvature(estimate.point) < _NEARLY_FLAT:
        message = f"Laplace's approximation is poor here: {unclear_modes(problem)}. The estimates may be biased, and their SEs too small."
        return [
            ApproximationWarning(
                f"{message} {_WAYS_OUT if asked_for and likelihood.node_counts else _WAY_OUT}"
            )
        ]
    if asked_for or not found:
        return []
    root, to_data = estimate.axes * estimate.sds * ~estimate.flat, problem.coordinates.data_from_internal
    move = root @ (sum(gradient for _, gradient in found) @ root)
    sizes = np.abs(to_data @ move) / np.maximum(np.linalg.norm(to_data @ root, axis=1), 1e-300)
    if not (moved := sizes > _MATTERS_IN_SES).any() or np.abs(move).max() < _MATTERS:
        return []
    message = (
        f"Laplace's approximation is poor for these groups, each of which holds little information. It moves "
        f"[{problem.listed(moved)}] by up to about {sizes.max():.1f} SEs."
    )
    return [ApproximationWarning(f"{message} {_WAY_OUT}")]
