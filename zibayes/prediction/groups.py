"""What `groups=` means: whose random effects a prediction takes.

Each choice gives a family, rows, and a distribution of the coefficients that those rows take. For a model without
random terms these are the fit's own. The effects of smooths are taken whatever the choice.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from zibayes.estimation.bootstrap import normal_behind
from zibayes.estimation.gaussian import Gaussian
from zibayes.estimation.mixed.local_effects import jointly, row_by_row
from zibayes.estimation.result import Result
from zibayes.estimation.sampler.chains import Chains
from zibayes.estimation.sampler.posterior import Posterior
from zibayes.estimation.uncertainty import Draws, Uncertainty, Wald
from zibayes.families.averaged import AnyFamily, AveragedFamily
from zibayes.numerics.mixed.covariances import Covariances
from zibayes.numerics.normal_average import spread_normals
from zibayes.numerics.rows import Array, Rows
from zibayes.prediction.effect_draws import (
    conditional_of,
    fitted_effects,
    levels_in,
    taking_levels,
    with_effects,
)
from zibayes.specification.mixed_problem import MixedProblem

GROUPS = ("own", "average", "typical")


@dataclass(frozen=True, eq=False)
class View:
    """Sets of rows under one choice of `groups`. A new group's effects are a draw, which widens any interval."""

    result: Result
    groups: str
    given: Sequence[Rows]

    @cached_property
    def _problem(self) -> MixedProblem | None:
        problem = self.result.specification.problem
        return problem if isinstance(problem, MixedProblem) else None

    @property
    def _takes_groups(self) -> bool:
        return bool(self.given[0].groupings) and self.groups == "own"

    @property
    def _averaged(self) -> Covariances | None:
        """Of the effects that are averaged over."""
        averages = self.given[0].groupings and self.groups == "average"
        return self._problem.random.of_groups if self._problem and averages else None

    @property
    def takes_effects(self) -> bool:
        return self._takes_groups or bool(self.given[0].smooths)

    @cached_property
    def _levels(self) -> list[Array]:
        return levels_in(self.given, self._takes_groups)

    @property
    def family(self) -> AnyFamily:
        family = self.result.specification.family
        return AveragedFamily(family, self._averaged.loadings) if self._averaged else family

    @cached_property
    def rows(self) -> list[Rows]:
        given = map(self._averaged.with_loadings, self.given) if self._averaged else self.given
        return [
            taking_levels(own, self._levels, len(self.result.specification.problem.names)) for own in given
        ]

    def normal(self, coefficients: Gaussian) -> Gaussian:
        """What the rows take, about a point estimate."""
        return (
            jointly(conditional_of(self.result), coefficients, self._levels)
            if self.takes_effects
            else coefficients
        )

    def draws(self, chains: Chains, seed: int = 0) -> Array:
        """What the rows take, for some chains of a posterior."""
        points = np.concatenate(chains.draws)
        if self._problem is None or not self.takes_effects:
            return points
        return with_effects(
            self._problem,
            points,
            chains.all_effects,
            self._levels,
            np.random.default_rng(seed).standard_normal,
        )

    @cached_property
    def uncertainty(self) -> Uncertainty:
        if not self.takes_effects:
            return self.result.uncertainty
        if isinstance(self.result, Posterior):
            return Draws(self.draws(self.result.chains))
        return Wald(self.normal(normal_behind(self.result)))

    def pointwise(self) -> tuple[Rows, Uncertainty]:
        """The first set of rows, and a distribution that need only be right for each row taken alone."""
        if not self._takes_groups or isinstance(self.result, Posterior):
            return self.rows[0], self.uncertainty
        gaussian, rows = row_by_row(conditional_of(self.result), normal_behind(self.result), self.given[0])
        return rows, Wald(gaussian)


@dataclass(frozen=True, eq=False)
class _WithNewGroups(Draws):
    """Its values number some draws, each of which gets a new group. However few are kept, those are evenly spread."""

    complete: Callable[[Array], Array]  # from the numbers of some draws to all that the rows take

    @cached_property
    def plug_ins(self) -> Array:
        return self.complete(self.values)


def for_distribution(result: Result, groups: str, rows: Rows) -> tuple[AnyFamily, Rows, Draws]:
    """A family, rows and coefficients whose average distribution is each row's. New groups are averaged over."""
    problem, points = result.specification.problem, result.uncertainty.plug_ins
    if not isinstance(problem, MixedProblem) or (groups == "typical" and not rows.smooths):
        return result.specification.family, replace(rows, groupings=()), Draws(points)
    counts = list(map(len, problem.random.factors))
    is_new = [
        ((own.codes >= count) & (groups == "own")) | (groups == "average")
        for own, count in zip(rows.groupings, counts, strict=True)
    ]
    each = list(zip(rows.groupings, is_new, counts, strict=True))
    rows = replace(
        rows, groupings=tuple(replace(own, codes=np.where(new, count, own.codes)) for own, new, count in each)
    )
    levels = levels_in([rows], groups != "typical")
    effects = fitted_effects(result, levels)

    def complete(chosen: Array) -> Array:
        normals = iter(spread_normals(len(chosen), sum(problem.random.covariances.widths)).T)

        def noise(shape: tuple[int, int, int]) -> Array:
            return np.transpose([next(normals) for _ in range(shape[2])])[:, None].repeat(shape[1], axis=1)

        return with_effects(problem, points, effects, levels, noise, chosen)

    if isinstance(result, Posterior) or not any(map(np.any, is_new)):
        return (
            problem.family,
            taking_levels(rows, levels, len(problem.names)),
            _WithNewGroups(np.arange(len(points)), complete),
        )

    def only(wanted: bool) -> Rows:
        pairs = zip(rows.groupings, is_new, strict=True)
        return replace(
            rows, groupings=tuple(replace(own, columns=own.columns * (new == wanted)) for own, new in pairs)
        )

    averaged, seen = (
        View(result, "average", [only(True)]),
        taking_levels(only(False), levels, len(problem.names)),
    )
    return (
        averaged.family,
        replace(averaged.rows[0], groupings=seen.groupings, smooths=seen.smooths),
        Draws(complete(np.arange(1))),
    )
