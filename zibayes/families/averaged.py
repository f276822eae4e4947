"""A family averaged over groups: over their whole population, or over those that were fitted."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from zibayes.families.base_distributions.base import BaseDistribution
from zibayes.families.family import Family
from zibayes.families.parts import Part
from zibayes.families.quantities import Curve, curve_of_shares
from zibayes.numerics.chunks import chunks
from zibayes.numerics.integration.normal_average import normal_average, semidefinite_root
from zibayes.numerics.rows import Array, draw_by_unit
from zibayes.numerics.special.links import ProbabilityLink

_TINY = 1e-300
_LEAST_MEAN, _LEAST_CHANCE = 1e-14, 1e-9  # errors that do not matter: in a curve, and in a distribution


@dataclass(frozen=True, eq=False)
class GroupMixture(ABC):
    """A mixture of a family over groups. Its linear predictors are the family's, and then *loadings* that move those."""

    given: Family
    # (2, loading): the predictor that each moves, and a number that it shares with those that it is not independent of.
    loadings: Array

    @property
    def base(self) -> BaseDistribution:
        return self.given.base

    @property
    def predictor_parts(self) -> tuple[Part, ...]:
        parts = self.given.predictor_parts
        return (*parts, *(parts[k] for k in self.loadings[0]))

    def weights_groups(self, quantity: str) -> bool:
        """Return whether a group counts by its chance of being susceptible, as it must in a conditional quantity.

        The weights cancel unless some effect moves both that chance and the quantity.
        """

        def effects_behind(quantity: str) -> set[int]:
            parts = self.given.parts_behind(quantity)
            return {j for k, j in self.loadings.T if self.given.predictor_parts[k] in parts}

        return "conditional" in quantity and bool(
            effects_behind(quantity) & effects_behind("structural_zero")
        )

    def parts_behind(self, quantity: str) -> tuple[Part, ...]:
        weights = self.given.parts_behind("structural_zero") if self.weights_groups(quantity) else ()
        return tuple(dict.fromkeys([*self.given.parts_behind(quantity), *weights]))

    @abstractmethod
    def _average(
        self,
        function: Callable[[Array], Array],
        eta: Array,
        parts: tuple[Part, ...],
        floor: float,
        is_chance: bool = False,
    ) -> Array:
        """Average a function of the linear predictors over the random effects in some `parts` of the model.

        Absolute errors under `floor` are ignored. With `is_chance`, 1 minus the result is kept accurate too.
        """

    def curve(self, quantity: str, eta: Array, trials: Array) -> Curve:
        centre, parts = eta[: len(self.given.predictor_parts)], self.parts_behind(quantity)
        typical = self.given.curve(quantity, centre, trials)
        link = typical.link
        is_chance = isinstance(link, ProbabilityLink)

        def share(eta: Array) -> Array:
            return self.given.curve(quantity, eta, trials).shares()

        if self.weights_groups(quantity):
            # Weights relative to the typical group's keep their digits where hardly any unit is susceptible.
            log_typical = self.given.zero_logs(centre)[1]

            def weighted(eta: Array) -> Array:
                values, weights = share(eta), np.exp(self.given.zero_logs(eta)[1] - log_typical)[..., None]
                rest = np.maximum(1 - values, 0.0) if is_chance else np.ones_like(values)
                return np.stack([weights * values, weights * rest], axis=-1)

            total, rest = np.moveaxis(self._average(weighted, eta, parts, _LEAST_MEAN), -1, 0)
            mean = total / (total + rest if is_chance else rest)
        else:
            mean = self._average(share, eta, parts, _LEAST_MEAN, is_chance)
        return curve_of_shares(mean, link, typical.span, typical.low)

    def log_pmf(self, eta: Array, trials: Array, count: Array | float) -> Array:
        chances = self._average(
            lambda predictors: np.exp(self.given.log_pmf(predictors, trials, count)),
            eta,
            self.given.parts,
            _LEAST_CHANCE,
        )
        return np.log(np.maximum(chances, _TINY))

    def cdf(self, eta: Array, trials: Array, counts: Array) -> Array:
        return self._average(
            lambda predictors: self.given.cdf(predictors, trials, counts),
            eta,
            self.given.parts,
            _LEAST_CHANCE,
        )


@dataclass(frozen=True, eq=False)
class AveragedFamily(GroupMixture):
    """The mixture over the population of groups. Each loading multiplies the standard normal effect of its number."""

    pmf_cost: ClassVar[int] = 1000  # about as many nodes as a large count takes

    def normal_predictors(self, eta: Array, parts: tuple[Part, ...]) -> tuple[Array, Array, Array]:
        """Return the family's own predictors, those of some parts that effects move, and a root of their covariance."""
        size = len(self.given.predictor_parts)
        used = [
            (k, j, values)
            for k, j, values in zip(*self.loadings, eta[size:], strict=True)
            if self.predictor_parts[k] in parts
        ]
        moved = np.unique([k for k, _, _ in used]).astype(int)
        covariance = np.zeros((len(moved), len(moved), *eta.shape[1:]))
        for k, j, values in used:
            for other, _, more in (loading for loading in used if loading[1] == j):
                covariance[np.searchsorted(moved, k), np.searchsorted(moved, other)] += values * more
        return eta[:size], moved, semidefinite_root(covariance)

    def _average(
        self,
        function: Callable[[Array], Array],
        eta: Array,
        parts: tuple[Part, ...],
        floor: float,
        is_chance: bool = False,
    ) -> Array:
        return normal_average(function, *self.normal_predictors(eta, parts), floor, is_chance)


@dataclass(frozen=True, eq=False)
class FittedGroups(GroupMixture):
    """The mixture over the fitted groups. Each loading is what one fitted effect adds to a row's predictor."""

    members: Array  # (group, effect of a group): which loadings are those of each group
    weights: Array  # of the groups; they sum to 1

    @property
    def pmf_cost(self) -> int:
        return len(self.weights)

    def predictors_in(self, eta: Array, groups: Array) -> Array:
        """Return the family's own predictors (predictor, group, ..., row) in some of the groups."""
        size = len(self.given.predictor_parts)
        found = np.repeat(eta[:size, None], len(groups), axis=1)
        for members in self.members[groups].T:
            found[self.loadings[0, members[0]]] += eta[size + members]
        return found

    def _average(
        self,
        function: Callable[[Array], Array],
        eta: Array,
        parts: tuple[Part, ...],
        floor: float,
        is_chance: bool = False,
    ) -> Array:
        runs = chunks(len(self.weights), eta[: len(self.given.predictor_parts)].size)
        pieces = (
            np.tensordot(self.weights[some], function(self.predictors_in(eta, some)), 1) for some in runs
        )
        return np.asarray(sum(pieces))

    def draw(self, eta: Array, trials: Array, rng: np.random.Generator, starts: Array | None = None) -> Array:
        """Draw responses (..., row, column). Each row, or each cluster in `starts`, takes a group at random."""
        size, uniform = len(self.given.predictor_parts), draw_by_unit(rng.random, eta.shape[1:], starts)
        groups = np.searchsorted(self.weights.cumsum()[:-1], uniform)
        found = eta[:size].copy()
        for members in self.members.T:
            found[self.loadings[0, members[0]]] += np.take_along_axis(eta[size:], members[groups][None], 0)[0]
        return self.given.draw(found, trials, rng, starts)


AnyFamily = Family | AveragedFamily | FittedGroups
