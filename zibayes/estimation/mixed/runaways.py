"""Pass over a maximum at infinity that gains little on a finite one: it gains by fitting noise, and gives no SEs."""

import itertools

import numpy as np

from zibayes.estimation.gaussian import Gaussian
from zibayes.estimation.optimiser.estimate import unbounded_terms
from zibayes.estimation.optimiser.newton import Optimum
from zibayes.exceptions import MultipleOptimaWarning, ZibayesWarning
from zibayes.specification.mixed_problem import MixedProblem

_SMALL_GAIN = 4.0  # in log-likelihood
_NEARLY_LEVEL, _FURTHER, _NO_FALL = (
    0.01,
    10.0,
    0.05,
)  # a curvature, a step on the internal scale, and a fall over it


def _running_off(problem: MixedProblem, lead: Optimum, with_prior: bool) -> Gaussian | None:
    """The lead with its level axes as flat ones, if going further out along them loses nothing."""
    curvatures, axes = np.linalg.eigh(lead.information)
    level = np.abs(curvatures) < _NEARLY_LEVEL
    way = axes[:, level] @ ((lead.point - problem.first_guess()) @ axes[:, level])
    if not way.any():
        return None
    objective = problem.with_likelihood(problem.likelihood.with_nodes(problem.likelihood.nodes)).objective(
        with_prior
    )
    if (
        not objective.value_and_gradient(lead.point + _FURTHER * way / np.linalg.norm(way))[0]
        > lead.value - _NO_FALL
    ):
        return None
    return Gaussian(lead.point, axes, np.maximum(np.abs(curvatures), 1e-12) ** -0.5, level)


def finite_first(
    problem: MixedProblem, leads: list[Optimum], with_prior: bool
) -> tuple[list[Optimum], list[ZibayesWarning]]:
    """The leads to go on from, and a warning if better ones were passed over."""
    runaways = list(
        itertools.takewhile(bool, (_running_off(problem, own, with_prior) for own in leads if len(leads) > 1))
    )
    rest = leads[len(runaways) :]
    if (
        not runaways
        or not rest
        or not rest[0].converged
        or (gain := leads[0].value - rest[0].value) > _SMALL_GAIN
    ):
        return leads, []
    assert runaways[0] is not None
    message = (
        f"This is the best finite maximum. The log-likelihood is higher by {gain:.3g} where "
        f"[{unbounded_terms(problem, runaways[0])}] run off to infinity, so their SEs understate the "
        "uncertainty: compare with sample()."
    )
    return rest, [MultipleOptimaWarning(message)]
