"""Estimates on the boundary: coefficients that are infinite, and covariances of random effects that are singular."""

import itertools
from functools import partial

import numpy as np

from zibayes.estimation.gaussian import Gaussian
from zibayes.estimation.optimiser.newton import Optimum
from zibayes.estimation.optimiser.simpler_limits import simpler_limit
from zibayes.exceptions import BoundaryWarning, MultipleOptimaWarning, ZibayesWarning
from zibayes.numerics.rows import Array
from zibayes.specification.mixed_problem import MixedProblem
from zibayes.specification.objective import Objective, Penalty
from zibayes.specification.problem import Problem

_AT_ZERO = 1e-3  # in SEs
_SMALL_GAIN = 4.0  # in log-likelihood
_NEARLY_FLAT = 0.01  # a curvature
_PROBE, _NO_FALL = 10.0, 0.05  # a step on the internal scale, and a negligible fall in log-likelihood over it


def unbounded_terms(problem: Problem, gaussian: Gaussian) -> str:
    """List the coefficients that have no finite estimate, for a message."""
    return problem.listed(gaussian.to_data_scale(problem).unbounded)


def boundary_warnings(problem: Problem, gaussian: Gaussian) -> list[ZibayesWarning]:
    """Return a warning that names the coefficients with no finite estimate, if there are any."""
    if not gaussian.flat.any():
        return []
    terms = unbounded_terms(problem, gaussian)
    message = (
        f"The estimate is on the boundary: the likelihood is flat or still rising in [{terms}]. These "
        "coefficients have no finite estimate and no SE; any limits of theirs are profile limits. For finite "
        "estimates, use map() or sample() with proper priors, or a simpler model."
    )
    return [BoundaryWarning(f"{message} {simpler_limit(problem, gaussian)}".rstrip())]


def if_diverging(problem: MixedProblem, prior: Penalty | None, lead: Optimum) -> Gaussian | None:
    """Return the normal approximation at a maximum that is no lower far out along its flat directions, or else None."""
    curvatures, axes = np.linalg.eigh(lead.information)
    flat = np.abs(curvatures) < _NEARLY_FLAT
    outwards = axes[:, flat] @ ((lead.point - problem.first_guess()) @ axes[:, flat])
    if not outwards.any():
        return None
    # A copy of the likelihood takes the step, so that later searches do not start from its far-off modes.
    objective = Objective(problem.likelihood.with_nodes(problem.likelihood.nodes), prior)
    further = lead.point + _PROBE * outwards / np.linalg.norm(outwards)
    if not objective.value_and_gradient(further)[0] > lead.value - _NO_FALL:
        return None
    return Gaussian(lead.point, axes, np.maximum(np.abs(curvatures), 1e-12) ** -0.5, flat)


def without_runaways(
    problem: MixedProblem, prior: Penalty | None, leads: list[Optimum]
) -> tuple[list[Optimum], list[ZibayesWarning]]:
    """Drop the best maxima if they diverge and a finite one is nearly as high, since they only fit noise and give no SEs.

    Return the rest, and a warning if any were dropped.
    """
    if len(leads) < 2 or not (runaway := if_diverging(problem, prior, leads[0])):
        return leads, []
    rest = list(itertools.dropwhile(partial(if_diverging, problem, prior), leads[1:]))
    if not rest or not rest[0].converged or (gain := leads[0].value - rest[0].value) > _SMALL_GAIN:
        return leads, []
    message = (
        f"This is the best finite maximum. The log-likelihood is higher by {gain:.3g} where "
        f"[{unbounded_terms(problem, runaway)}] run off to infinity, so their SEs understate the "
        "uncertainty: compare with sample()."
    )
    return rest, [MultipleOptimaWarning(message)]


def _singular_block(problem: MixedProblem, point: Array, block: int) -> str:
    """Say how the covariance of one block of correlated effects is singular."""
    covariances, parameters = problem.random.covariances, problem.variance_parameters
    in_block = covariances.entries[0] == block
    members, is_sd = parameters.start + np.flatnonzero(in_block), covariances.on_diagonal[in_block]
    if covariances.blocks[block].correlation:
        return f"[{problem.listed(members[:1])}] is estimated as 0, so [{problem.listed(members[1:])}] has no meaning"
    sds, correlations = problem.listed(members[is_sd]), problem.listed(members[~is_sd])
    if not point[members].any():
        return f"[{sds}] is estimated as 0: the groups differ by no more than chance"
    if not (values := problem.random.components(point[parameters])[in_block])[is_sd].all():
        return f"[{problem.listed(members[is_sd & (values == 0)])}] is estimated as 0"
    if is_sd.sum() == 2:
        return f"[{correlations}] is estimated as {values[~is_sd][0]:+.0f}: one effect decides the other"
    return f"[{correlations}] make one effect a combination of the others"


def with_exact_zeros(
    problem: MixedProblem, gaussian: Gaussian, has_prior: bool
) -> tuple[Gaussian, list[ZibayesWarning]]:
    """Make the SDs positive, and set covariance parameters that are 0 within rounding to 0, with a warning."""
    random, parameters = problem.random, problem.variance_parameters
    gaussian = gaussian.mapped(np.diag(problem.positive_signs(gaussian.point)))
    ses = gaussian.errors[parameters]
    at_zero = (np.abs(gaussian.point[parameters]) < _AT_ZERO * np.minimum(ses, 1.0)) & (
        random.priors.is_flat | (not has_prior)
    )
    blocks = random.covariances.entries[0]
    singular = np.unique(blocks[at_zero & random.covariances.on_diagonal])
    gaussian.point[parameters][at_zero & np.isin(blocks, singular)] = 0.0
    # A smooth with an SD of 0 is a straight line, which its edf shows.
    of_groups = singular[singular < len(random.of_groups.blocks)]
    if not len(of_groups):
        return gaussian, []
    findings = "; ".join(_singular_block(problem, gaussian.point, block) for block in of_groups)
    message = (
        f"The random effects are on the boundary. {findings}. The fit stands. The fixed effects' SEs take that "
        "value as known. See the limits in variance_components(); map() and sample() keep off the boundary."
    )
    return gaussian, [BoundaryWarning(message)]
