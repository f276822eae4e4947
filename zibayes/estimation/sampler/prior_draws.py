"""The result of `sample_prior()`: independent draws from the priors alone."""

from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from zibayes import limits
from zibayes.estimation.sampler.chains import Chains
from zibayes.estimation.sampler.posterior import Posterior
from zibayes.exceptions import ZibayesError
from zibayes.numerics.rows import Array
from zibayes.priors.prior import is_flat
from zibayes.specification.mixed_problem import MixedProblem
from zibayes.specification.problem import Problem
from zibayes.specification.specification import Specification


def draw_from_priors(problem: Problem, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draw coefficients on the data's scale, each followed by any random effects; and the scales of any horseshoes.

    Refuse flat priors.
    """
    priors = problem.priors
    flat = [*map(is_flat, priors.distributions), *(problem.random.priors.is_flat if problem.random else ())]
    if any(flat):
        raise ZibayesError(
            f"The priors of [{problem.listed(np.array(flat))}] are flat, so they cannot be drawn from. Give them "
            "proper priors, such as the defaults."
        )
    scales = priors.horseshoes.draw_scales(count, rng)
    fixed = priors.on_data_scale.draw(count, rng, problem.ordered, scales=scales)
    if not isinstance(problem, MixedProblem):
        return fixed, scales
    points = np.hstack([fixed, problem.random.priors.draw(count, rng)])
    return np.hstack([points, problem.new_effects(points, rng)]), scales


def _chain(problem: Problem, count: int, rng: np.random.Generator) -> Chains:
    """Return draws as one chain. They are independent, so their effective sample size is their number."""
    points, scales = draw_from_priors(problem, count, rng)
    draws, effects = np.split(points[None], [len(problem.names)], axis=-1)
    diagnostics = np.tile([count, count, 1.0], (len(problem.names), 1))
    statistics = {"diverging": np.zeros((1, count), dtype=bool)}
    return Chains(draws.copy(), statistics, diagnostics, effects.copy(), scales[None])


def refuse_without_data(method: str, reason: str) -> NoReturn:
    """Refuse a method that has no meaning for draws which have not seen the response."""
    raise ZibayesError(
        f"{method} has no meaning for draws from the priors: {reason}. Use it on a fit from sample()."
    )


@dataclass(frozen=True, eq=False)
class PriorDraws(Posterior):
    """The posterior before any data."""

    @property
    def caveat(self) -> str:
        return "These draws are from the priors alone, so there is no fit to the data to check."

    def point_estimate(self) -> NoReturn:
        refuse_without_data("A method that needs a point estimate", "nothing was estimated")

    def further_chains(self, after: int, count: int, effects: bool = False) -> Chains:
        rng = np.random.default_rng([self.chains.seed, after])
        return _chain(self.specification.problem, count, rng)


def sample_prior(specification: Specification, count: int, rng: np.random.Generator) -> PriorDraws:
    """Draw from the priors of the coefficients and of any random effects."""
    problem, random = specification.problem, specification.random
    cells = count * (len(problem.names) + (random.size if random else 0))
    limits.check_limit(cells, limits.TABLE_CELLS, "draws times parameters", "Take fewer draws.")
    return PriorDraws(specification, "prior", True, (), _chain(problem, count, rng))
