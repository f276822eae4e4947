"""Estimates on the boundary: coefficients that are infinite, and covariances of random effects that are singular."""

import numpy as np

from zibayes.estimation.gaussian import Gaussian
from zibayes.estimation.optimiser.boundary_notes import boundary_note
from zibayes.exceptions import BoundaryWarning, ZibayesWarning
from zibayes.numerics.rows import Array
from zibayes.specification.mixed_problem import MixedProblem
from zibayes.specification.problem import Problem

_AT_ZERO = 1e-3  # in SEs


def unbounded_terms(problem: Problem, gaussian: Gaussian) -> str:
    """List the coefficients that have no finite estimate, for a message."""
    return problem.listed(gaussian.mapped(problem.coordinates.data_from_internal).unbounded)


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
    if note := boundary_note(
        problem.family, problem.without_effects.likelihood.rows.predictors(gaussian.point)
    ):
        message += f" {note}"
    return [BoundaryWarning(message)]


def _singular_block(problem: MixedProblem, point: Array, block: int) -> str:
    """Say how the covariance of one block of correlated effects is singular."""
    covariances, parameters = problem.random.covariances, problem.variance_parameters
    in_block = covariances.entries[0] == block
    members, is_sd = parameters.start + np.flatnonzero(in_block), covariances.on_diagonal[in_block]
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
    ses = np.linalg.norm(gaussian.axes * gaussian.sds, axis=1)[parameters]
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
