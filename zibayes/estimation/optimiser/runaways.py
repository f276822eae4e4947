"""Pass over a maximum at infinity that is little higher than a finite one. It only fits noise, and gives no SEs."""

import itertools

import numpy as np

from zibayes.estimation.gaussian import Gaussian
from zibayes.estimation.optimiser.boundary import unbounded_terms
from zibayes.estimation.optimiser.newton import Optimum
from zibayes.exceptions import MultipleOptimaWarning, ZibayesWarning
from zibayes.specification.mixed_problem import MixedProblem
from zibayes.specification.objective import Objective, Penalty

_SMALL_GAIN = 4.0  # in log-likelihood
_NEARLY_FLAT = 0.01  # a curvature
_PROBE, _NO_FALL = 10.0, 0.05  # a step on the internal scale, and a negligible fall in log-likelihood over it


def _if_diverging(problem: MixedProblem, prior: Penalty | None, lead: Optimum) -> Gaussian | None:
    """Return the normal approximation at a maximum if a long step outwards along its flat axes loses nothing."""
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
    """Drop the best maxima if they diverge and a finite one is nearly as high. Return the rest, and a warning if so."""
    if len(leads) < 2:
        return leads, []
    runaways = list(itertools.takewhile(bool, (_if_diverging(problem, prior, lead) for lead in leads)))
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
