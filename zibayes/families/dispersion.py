"""The ways in which a family's data can vary more than it allows.

Squared residuals about the overall mean are dominated by the gap between zeros and the rest, which any
inflated model fits. So the units that are not zero are held against their own, zero-truncated distribution.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from zibayes.numerics.rows import Array

# From responses (data set, row, column) to deviations and their variances; both are 0 for what is left out.
Deviations = Callable[[Array], tuple[Array, Array]]

_RAREST = 1e-6  # a chance of being above zero, under which the truncated moments lose their digits


@dataclass(frozen=True)
class Dispersion:
    """One thing whose spread can be checked."""

    name: str
    subject: str  # what varies, in words
    advice: str  # for when it varies too much
    at: Callable[[Array], Deviations]  # from the linear predictors
    if_too_little: str = ""


def truncated_deviations(mean: Array, variance: Array, nonzero: Array) -> Deviations:
    """For values (data set, unit, column), from their moments and each unit's chance of not being all 0."""
    chance = np.maximum(nonzero, _RAREST)[:, None]
    centre = mean / chance
    spread = np.maximum(variance / chance - centre**2 * (1 - chance), 0.0)

    def deviations(values: Array) -> tuple[Array, Array]:
        counted = (values.any(axis=-1) & (nonzero > _RAREST))[..., None]
        return np.where(counted, values - centre, 0.0), np.where(counted, spread, 0.0)

    return deviations
