"""Judge whether Laplace's approximation can be trusted at an estimate.

It fails in two ways. Where a group's zeros could be of either kind, its effects have a flat mode or several, and the
approximation has spikes that pass for sharp maxima. And groups that hold little information bias it smoothly. For
that, each factor with up to four effects is integrated by quadrature too, with the other factors at their modes: the
change in the gradient, times the covariance, is about how far the estimate would move.
"""

from collections.abc import Iterable

import numpy as np

from zibayes.estimation.gaussian import Gaussian
from zibayes.estimation.optimiser.newton import Optimum
from zibayes.exceptions import ApproximationWarning, ConvergenceWarning, MultipleOptimaWarning, ZibayesWarning
from zibayes.numerics.integration.integral import FLAT
from zibayes.numerics.integration.marginal import LAPLACE, MarginalLikelihood
from zibayes.numerics.rows import Array
from zibayes.specification.mixed_problem import MixedProblem

_NODES = {1: 41, 2: 7, 3: 5, 4: 5}  # by the effects of a level; with a large SD, fewer share Laplace's error
_NODES_IF_CORRELATED, _STEP = 11, 1e-3
_NEARLY_FLAT = 0.5  # a curvature; under it, SEs were up to a third too small in simulations
_MISSED_MODE = 0.25  # an error in one level's log-likelihood
# A mean error of the levels' log-likelihoods. In simulations, false maxima had 0.18 or more, and true ones under 0.01.
_OVERSTATED = 0.1
_ROUGH_SITES = 0.01  # a tolerance under which expectation propagation shows the error well enough
_LARGE_SD = 2.0  # on the internal scale; Laplace's method overstates the likelihood only above it
_LOOSE = 0.2  # the SE of an SD over that SD, above which its limits come near the false maximum
_MATTERS_IN_SES, _MATTERS = 0.5, 0.04  # a move must be both so many SEs, and so large in a linear predictor
_NEGLIGIBLE = 0.1  # a move in SEs, under which the default keeps to Laplace's method
_LEAST_CURVATURE = 0.01  # the move along a flatter axis is measured as if it had this curvature
_MOST_RAISED = 1.0  # an SD on the internal scale
_USE_SAMPLE = "Use sample(), which needs no approximation."


def unclear_modes(problem: MixedProblem) -> str:
    """Return why this model's random terms may have no clear mode, as a clause."""
    if not problem.family.zeros.is_latent:
        return "some groups' effects, or a smooth's curve, have no one clear mode"
    if problem.likelihood.structure.codes:
        return "the zeros of some groups could be of either kind, so their effects have no one clear mode"
    return (
        "some zeros could be of either kind, or none are structural, so a smooth has no one clear best curve"
    )


def _yes_no_sds(problem: MixedProblem) -> list[int]:
    """Return the places of the SDs of correlated effects that bear on a yes or a no."""
    is_binary = problem.family.has_single_trials(problem.fixed.distinct)
    sds = (problem.variance_parameters.start + j - 1 for j, _, _ in problem.random.covariances.shapes)
    return [j for j in sds if is_binary or problem.parts[j].inflation]


def _way_out(has_prior: bool) -> str:
    """Say what to do about an SD that grows beyond the reach of expectation propagation."""
    if has_prior:
        return "Use sample(), which takes an SD of any size, or state a tighter prior for it."
    return "Use map() or sample(), whose priors keep it finite."


def why_no_maximum(problem: MixedProblem, has_prior: bool) -> str:
    """Say why every run may have failed, and what to do."""
    if sds := _yes_no_sds(problem):
        return (
            f"With as little as one yes/no row at each time or place, the likelihood can keep rising as "
            f"[{problem.listed(sds)}] grows. {_way_out(has_prior)}"
        )
    return (
        f"Laplace's approximation breaks down where {unclear_modes(problem)}. "
        "Use sample(), which needs no approximation, or fewer random terms."
    )


def runaway_warnings(problem: MixedProblem, gain: float, has_prior: bool) -> list[ZibayesWarning]:
    """Return a warning if a run that was given up at a huge SD was higher than the best maximum, by this `gain`."""
    if not (gain > 0 and (sds := _yes_no_sds(problem))):
        return []
    message = (
        f"This is the best finite maximum. The log-likelihood is higher by at least {gain:.3g} where "
        f"[{problem.listed(sds)}] is huge, so the SEs understate the uncertainty. {_way_out(has_prior)}"
    )
    return [MultipleOptimaWarning(message)]


def _gaps(likelihood: MarginalLikelihood, alone: MarginalLikelihood, factor: int, point: Array) -> Array:
    """Return what quadrature adds to Laplace's log integral over each level of a correlated factor."""
    eta, start = likelihood.given_others(likelihood.mode(point), factor)
    rules = min(_NODES[alone.structure.widths[0]], _NODES_IF_CORRELATED), LAPLACE
    return np.subtract(*(alone.afresh(nodes, start).values_at(eta) for nodes in rules))


def is_overstated(likelihood: MarginalLikelihood, point: Array) -> bool:
    """Return whether Laplace's method gives correlated levels a likelihood that is far too high.

    With one yes/no row a level, it has a false maximum where huge and nearly independent effects fit every row.
    """
    structure, parameters = likelihood.structure, point[len(likelihood.given.rows.columns) :]
    large = {field.factor for field in structure.fields if abs(parameters[field.parameter - 1]) > _LARGE_SD}
    for factor in () if likelihood.integrator.propagates else large:
        alone = likelihood.over_factors([factor])[0]
        if alone.node_counts and _gaps(likelihood, alone, factor, point).mean() < -_OVERSTATED:
            return True
    return False


def _against_quadrature(
    likelihood: MarginalLikelihood, point: Array, factors: Iterable[int]
) -> tuple[bool, Array]:
    """Compare Laplace's method with quadrature, factor by factor. Return whether it misses a mode, and its gradient's error."""
    structure, misses, error = likelihood.structure, False, np.zeros(len(point))
    for factor in factors:
        alone, kept = likelihood.over_factors([factor])
        if not alone.node_counts:  # as for a factor that crosses the clusters
            continue
        if structure.fields_of(factor):
            # What the other levels say of one moves with every coefficient, so the gradient takes differences.
            steps = np.vstack([_STEP * np.eye(len(point)), 0 * point])
            *moved, gaps = (_gaps(likelihood, alone, factor, point + step) for step in steps)
            error += np.nan_to_num((np.array(moved) - gaps).sum(axis=1) / _STEP)
        else:
            eta, start = likelihood.given_others(likelihood.mode(point), factor)
            rules = _NODES[structure.widths[factor]], LAPLACE
            exact, rough = (alone.afresh(nodes, start).at_predictors(eta) for nodes in rules)
            gaps, slopes = exact[0] - rough[0], (exact[1] - rough[1])[alone.rows.predictor]
            error[kept] += np.nan_to_num(np.einsum("jn,jn->j", alone.rows.columns, slopes))
        misses |= not np.abs(gaps).max() < _MISSED_MODE
    return misses, error


def _moves_that_matter(problem: MixedProblem, root: Array, error: Array) -> Array:
    """Return how many SEs an error in the gradient moves each parameter, or 0 where that does not matter."""
    move, to_data = root @ (error @ root), problem.coordinates.data_from_internal
    sizes = np.abs(to_data @ move) / np.maximum(np.linalg.norm(to_data @ root, axis=1), 1e-300)
    return sizes * (sizes > _MATTERS_IN_SES) * (np.abs(move).max() >= _MATTERS)


def _needs_propagation(problem: MixedProblem, point: Array, root: Array) -> bool:
    """Return whether correlated effects need expectation propagation, which takes several times as long as Laplace's method.

    They do if it would move the estimate, or if they decide a yes or a no and the data leave their SD open.
    """
    likelihood, sds = problem.likelihood, _yes_no_sds(problem)
    if (np.linalg.norm(root[sds], axis=1) > _LOOSE * np.abs(point[sds])).any():
        return True
    (finer := likelihood.with_nodes(likelihood.node_counts[1])).integrator.site_tolerance = _ROUGH_SITES
    error = finer.value_and_gradient(point)[1] - likelihood.value_and_gradient(point)[1]
    return not np.isfinite(error).all() or bool(_moves_that_matter(problem, root, error).any())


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
    if likelihood.integrator.for_quadrature.structure.fields:
        return _needs_propagation(problem, point, root)
    sds = problem.variance_parameters.start + np.flatnonzero(problem.random.of_groups.on_diagonal)
    upper = np.minimum(2 * np.linalg.norm(root[sds], axis=1), _MOST_RAISED)
    point[sds] = np.copysign(np.maximum(np.abs(point[sds]), upper), point[sds])
    misses, error = _against_quadrature(likelihood, point, range(likelihood.quadrature_factors))
    return misses or not np.linalg.norm(error @ root) < _NEGLIGIBLE


def _advice(likelihood: MarginalLikelihood, by_laplace: bool) -> str:
    """Return a sentence that advises what to use in place of Laplace's method."""
    if by_laplace and likelihood.node_counts:
        return 'Use integration="quadrature", or sample().'
    return _USE_SAMPLE


def breakdown_warnings(problem: MixedProblem, best: Optimum) -> list[ZibayesWarning]:
    """Return a warning if a maximum is a spike of the approximation, or is lower than a run abandoned at such a spike."""
    likelihood = problem.likelihood
    by_laplace = likelihood.nodes == LAPLACE
    is_beaten = by_laplace and likelihood.highest_given_up > best.value
    if likelihood.least_curvature(best.point) >= FLAT and not is_beaten:
        return []
    message = f"Laplace's approximation breaks down: {unclear_modes(problem)}. Do not report this fit."
    return [ConvergenceWarning(f"{message} {_advice(likelihood, by_laplace)}")]


def laplace_warnings(problem: MixedProblem, estimate: Gaussian, asked_for: bool) -> list[ZibayesWarning]:
    """Return a warning if the effects have unclear modes, or if the bias matters and the method was not `asked_for`.

    Unless it was, the factors that quadrature can take are skipped: they were integrated by it, or do not need it.
    """
    likelihood, widths = problem.likelihood, problem.random.of_groups.widths
    settled = 0 if asked_for else likelihood.quadrature_factors
    factors = [f for f, width in enumerate(widths) if f >= settled and width in _NODES]
    is_tested = problem.family.may_have_several_modes or not asked_for
    misses, error = _against_quadrature(likelihood, estimate.point, factors if is_tested else [])
    if misses or likelihood.least_curvature(estimate.point) < _NEARLY_FLAT:
        message = f"Laplace's approximation is poor here: {unclear_modes(problem)}. The estimates may be biased, and their SEs too small."
        return [ApproximationWarning(f"{message} {_advice(likelihood, asked_for)}")]
    if asked_for:
        return []
    if not (sizes := _moves_that_matter(problem, estimate.scaled_axes * ~estimate.flat, error)).any():
        return []
    message = (
        f"Laplace's approximation is poor for these groups, each of which holds little information. It moves "
        f"[{problem.listed(sizes > 0)}] by up to about {sizes.max():.1f} SEs."
    )
    return [ApproximationWarning(f"{message} {_USE_SAMPLE}")]
