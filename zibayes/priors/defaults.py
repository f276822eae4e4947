"""Resolve each coefficient's prior, and the combination of coefficients that it applies to."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from zibayes.families.parts import Part
from zibayes.numerics.coordinates import Coordinates
from zibayes.numerics.rows import Array
from zibayes.numerics.special.bounded_density import LOWER, SHIFT, UPPER
from zibayes.priors.assignment import NORMAL, Choice, Priors
from zibayes.priors.balanced_scale import Kind
from zibayes.priors.horseshoe import Horseshoes
from zibayes.priors.log_prior import LinearPriors, LogPrior
from zibayes.priors.prior import Prior, spherical
from zibayes.priors.residual_scale import Standardised
from zibayes.priors.shear import Shear

_DEGREES_OF_FREEDOM = 3
# These give the effect of one level, or of one cell, about the scale of a slope. With shares of 1, the 95% interval
# of a level with a few rows would miss a true 0 too often.
_SHARES_OF_A_SLOPE = {"slope": 1.0, "contrast": 0.7, "interaction": 0.5}


def _location_and_scale(part: Part, kind: Kind) -> dict[str, float]:
    """Return mu and sigma of the default prior for one kind of coefficient in a part."""
    if kind == "intercept":
        return dict(zip(("mu", "sigma"), part.intercept_prior, strict=True))
    return {"mu": 0.0, "sigma": round(part.slope_sd * _SHARES_OF_A_SLOPE[kind], 9)}


def default_prior(part: Part, kind: Kind) -> Prior:
    """Return the prior of a coefficient for which the user states none."""
    return Prior("StudentT", per_sd=True, nu=_DEGREES_OF_FREEDOM, **_location_and_scale(part, kind))


def _shear(parts: Sequence[Part], kinds: Sequence[Kind], is_default: Array, from_data: Array) -> Shear:
    """Return the shear that takes the response's units out of the default priors of any intercepts that have them."""
    is_intercept = np.array(kinds) == "intercept"
    weights = np.array([part.log_unit for part in parts]) * (is_intercept & is_default)
    if not weights.any():
        return Shear()
    of_power = from_data[is_intercept & [part.name == "power" for part in parts]]
    return Shear(
        np.array([np.linalg.solve(from_data, weights), of_power.sum(axis=0) / max(len(of_power), 1)])
    )


@dataclass(frozen=True, eq=False)
class CoefficientPriors:
    """The priors of a model's coefficients.

    Prior j is for `from_data[j] @ coefficients + shift[j]`, after any `shear`. Equal `MultivariateT` priors are one
    distribution.
    """

    choices: Sequence[Choice]  # as they were stated, or else the defaults
    distributions: Sequence[Prior]
    kinds: Sequence[Kind]
    from_data: Array
    shift: Array
    shear: Shear
    scales: Coordinates

    def in_coordinates(self, coordinates: Coordinates) -> "CoefficientPriors":
        """Return the same priors, for a problem with another internal scale."""
        return replace(self, scales=coordinates)

    @classmethod
    def resolve(
        cls,
        stated: Sequence[Choice | None],
        parts: Sequence[Part],
        scales: Coordinates,
        standard: Standardised,
    ) -> Self:
        """Fill in the defaults, and find each prior's scale."""
        choices = [
            choice or default_prior(part, kind)
            for choice, part, kind in zip(stated, parts, standard.kinds, strict=True)
        ]
        groups = standard.groups.tolist()
        sizes, distributions = Counter(zip(groups, choices, strict=True)), []
        for choice, part, is_intercept, group in zip(
            choices, parts, scales.is_intercept, groups, strict=True
        ):
            if isinstance(choice, Prior):
                distributions.append(spherical(choice, group, sizes[group, choice]))
            else:
                parameters = _location_and_scale(part, "intercept" if is_intercept else "slope")
                distributions.append(Prior("Normal", per_sd=False, **parameters))
        per_sd = np.array([prior.per_sd for prior in distributions])
        normal = np.array([choice == NORMAL for choice in choices])
        from_data = np.eye(len(choices))
        from_data[per_sd], from_data[normal] = standard.from_data[per_sd], scales.standard_from_data[normal]
        shift = per_sd * standard.shift + normal * scales.mean_offset
        is_default = np.array([choice in (None, NORMAL) for choice in stated])
        shear = _shear(parts, standard.kinds, is_default, from_data)
        return cls(choices, distributions, standard.kinds, from_data, shift, shear, scales)

    @cached_property
    def from_internal(self) -> Array:
        """The combinations in `from_data`, expressed in the internal coefficients."""
        return self.from_data @ self.scales.data_from_internal

    @property
    def on_data_scale(self) -> LinearPriors:
        """The joint prior of the coefficients in the data's units."""
        return LinearPriors(self.distributions, self.from_data, self.shift, self.shear)

    @cached_property
    def internal(self) -> LinearPriors:
        """The joint prior of the internal coefficients."""
        shear = self.shear.mapped(self.scales.internal_from_data, self.scales.data_from_internal)
        return LinearPriors(self.distributions, self.from_internal, self.shift, shear)

    @cached_property
    def horseshoes(self) -> Horseshoes:
        """The horseshoes. Each is for some internal coefficients as they stand."""
        return Horseshoes.of(self.distributions)

    @property
    def are_all_flat(self) -> bool:
        return self.log_density is None and not self.horseshoes

    @cached_property
    def shear_weights(self) -> Array:
        """How far the shear moves what each prior is for, for each unit of its share."""
        weights = self.from_data @ self.shear.direction if self.shear else np.zeros(len(self.shift))
        return weights * (np.abs(weights) > 1e-9 * np.abs(weights).max())

    @cached_property
    def log_density(self) -> LogPrior | None:
        """The joint log density on the internal scale, without any horseshoe, or None if that leaves only flat priors."""
        return None if self.internal.log_density.is_flat else self.internal.log_density

    def rest_on(self, chosen: Array) -> Array:
        """Mark the coefficients that depend, beyond rounding, on what any of the `chosen` priors is for."""
        axes = self.from_internal / np.linalg.norm(self.from_internal, axis=1, keepdims=True)
        sizes = np.abs(self.scales.data_from_internal @ np.linalg.inv(axes))
        return (sizes > 1e-9 * sizes.max(axis=1, keepdims=True))[:, chosen].any(axis=1)

    @cached_property
    def support(self) -> Array:
        """The least and the greatest value (side, coefficient) that each coefficient's own prior allows."""
        found = np.outer([-np.inf, np.inf], np.ones(len(self.shift)))
        bounded = self.internal.log_density.bounded
        for j, form in zip(bounded.positions, bounded.forms, strict=True):
            if not self.rest_on(np.arange(len(self.shift)) != j)[j]:
                found[:, j] = np.sort((form[[LOWER, UPPER]] - form[SHIFT]) / self.from_data[j, j])
        return found


@dataclass(frozen=True, eq=False)
class ResolvedPriors:
    """The priors of a saved fit. They stand in for the argument `priors`, so that no later default changes them."""

    stated: Priors
    of_coefficients: Callable[[Coordinates], CoefficientPriors]
    sd_scales: Array  # as in `CovariancePriors`
    sd_units: Array
    choices: Sequence[Choice] = ()  # those of `of_coefficients`, where they decide the internal scale
