"""A family averaged over the population of groups."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from zibayes.families.base_distributions.base import BaseDistribution
from zibayes.families.family import Family
from zibayes.families.parts import Part
from zibayes.families.quantities import Curve
from zibayes.numerics.integration.normal_average import normal_average, semidefinite_root
from zibayes.numerics.rows import Array
from zibayes.numerics.special.links import ProbabilityLink

_TINY = 1e-300
_LEAST_MEAN, _LEAST_CHANCE = 1e-14, 1e-9  # errors that do not matter: in a curve, and in a distribution


@dataclass(frozen=True, eq=False)
class AveragedFamily:
    """Its linear predictors are the family's own, and then the loadings of standard normal effects on those."""

    given: Family
    loadings: Array  # (2, loading): the predictor that each feeds, and the effect that it multiplies

    pmf_cost: ClassVar[int] = 1000  # about as many nodes as a large count takes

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
        """Average a function of the linear predictors over the random effects in some `parts` of the model.

        Absolute errors under `floor` are ignored. With `is_chance`, 1 minus the result is kept accurate too.
        """
        return normal_average(function, *self.normal_predictors(eta, parts), floor, is_chance)

    def curve(self, quantity: str, eta: Array, trials: Array) -> Curve:
        centre, parts = eta[: len(self.given.predictor_parts)], self.parts_behind(quantity)
        typical = self.given.curve(quantity, centre, trials)
        link = typical.link
        is_chance = isinstance(link, ProbabilityLink)

        def share(eta: Array) -> Array:
            return replace(self.given.curve(quantity, eta, trials), span=1.0, low=0.0).natural()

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
        most = 1 - 1e-16 if is_chance else 1 / _TINY
        return Curve(
            lambda: link.forward(np.clip(mean, _TINY, most)), link, typical.span, typical.low, mean.copy
        )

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


AnyFamily = Family | AveragedFamily
