"""The prior that each coefficient of a model ends up with, and the combination that it applies to."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from zibayes.families.parts import Part
from zibayes.numerics.coordinates import Coordinates
from zibayes.numerics.rows import Array
from zibayes.priors.assignment import NORMAL, Choice
from zibayes.priors.log_prior import LogPrior
from zibayes.priors.prior import Prior
from zibayes.priors.residual_scale import ResidualScale

_DEGREES_OF_FREEDOM = 3


def _location_and_scale(part: Part, is_intercept: bool) -> dict[str, float]:
    mu, sigma = part.intercept_prior if is_intercept else (0.0, part.slope_sd)
    return {"mu": mu, "sigma": sigma}


def default_prior(part: Part, is_intercept: bool) -> Prior:
    """What a coefficient gets where the user states nothing."""
    return Prior("StudentT", per_sd=True, nu=_DEGREES_OF_FREEDOM, **_location_and_scale(part, is_intercept))


@dataclass(frozen=True, eq=False)
class CoefficientPriors:
    """Independent priors: the j-th is for `from_internal[j] @ point + shift[j]`."""

    choices: tuple[Choice, ...]  # stated again, these give the same priors whatever the defaults then are
    distributions: tuple[Prior, ...]
    from_internal: Array
    from_data: Array
    shift: Array

    @classmethod
    def resolve(
        cls,
        stated: Sequence[Choice | None],
        parts: Sequence[Part],
        scales: Coordinates,
        residual: ResidualScale,
    ) -> "CoefficientPriors":
        """Fill in the defaults, and find each prior's scale."""
        choices = [
            choice or default_prior(part, is_intercept)
            for choice, part, is_intercept in zip(stated, parts, residual.is_intercept, strict=True)
        ]
        distributions = [
            choice
            if isinstance(choice, Prior)
            else Prior("Normal", per_sd=False, **_location_and_scale(part, is_intercept))
            for choice, part, is_intercept in zip(choices, parts, scales.is_intercept, strict=True)
        ]
        per_sd = np.array([prior.per_sd for prior in distributions])
        standard = np.array([choice == NORMAL for choice in choices])
        which = [per_sd[:, None], standard[:, None]]
        return cls(
            tuple(choices),
            tuple(distributions),
            np.select(
                which, [residual.from_internal, scales.standard_from_internal], scales.data_from_internal
            ),
            np.select(
                which,
                [residual.from_internal @ scales.internal_from_data, scales.standard_from_data],
                np.eye(len(choices)),
            ),
            per_sd * residual.shift + standard * scales.mean_offset,
        )

    @cached_property
    def log_density(self) -> LogPrior | None:
        """Their joint log density on the internal scale; None if all are flat."""
        prior = LogPrior.of(self.distributions, self.from_internal, self.shift)
        return None if prior.is_flat else prior
