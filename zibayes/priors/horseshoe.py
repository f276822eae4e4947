"""The regularised horseshoe (Piironen and Vehtari 2017).

Slope j is normal with the precision 1 / c² + 1 / (τλ_j)². Its local scale λ_j and its part's global scale τ are
half-Cauchy, and the square of the part's slab scale c is inverse gamma. An array of *scales* holds, along its last
axis, each part's log τ, then each part's log c, and then each slope's log λ.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from zibayes.exceptions import ZibayesError, plural
from zibayes.numerics.rows import Array
from zibayes.priors.prior import Horseshoe, Prior

SLAB_FREEDOM, SLAB_SCALE = 4.0, 2.0  # as in brms
SLAB_SHAPE, SLAB_RATE = SLAB_FREEDOM / 2, SLAB_FREEDOM * SLAB_SCALE**2 / 2  # of the inverse gamma
_SHARE_EXPECTED = 0.1  # of the slopes; or of the rows, since ten of those support about one slope


def is_two_valued(columns: Array) -> Array:
    """Mark the columns (column, row) that take two values at most, as a factor's do."""
    ends = columns.min(axis=1, keepdims=True), columns.max(axis=1, keepdims=True)
    return ((columns == ends[0]) | (columns == ends[1])).all(axis=1)


def resolve_horseshoe(stated: Prior, part: str, slopes: int, rows: int, information: float) -> Horseshoe:
    """Set the scale of τ for one part, from the `information` that all the rows have on its linear predictor."""
    default = min(max(_SHARE_EXPECTED * min(slopes, rows), 1.0), slopes / 2)
    if (expected := stated.parameters.get("expected", default)) >= slopes:
        raise ZibayesError(
            f"The horseshoe of {part!r} covers {plural(slopes, 'slope')}, so expected must be above 0 and under "
            f"{slopes}; got {expected:g}."
        )
    # The floor is for a predictor that the data hardly decide. The rounding makes every machine agree.
    tau_scale = expected / (slopes - expected) / math.sqrt(information if information > 1 else 1.0)
    return Horseshoe(part, expected=expected, tau_scale=float(f"{tau_scale:.3g}"))


@dataclass(frozen=True, eq=False)
class Horseshoes:
    """All of a model's horseshoes, one for each of its `parts`. It is false if there is none."""

    parts: list[str]
    tau_scales: Array  # (part,)
    members: Array  # (slope,), ascending: the positions of the slopes among all the priors
    part_of: Array  # (slope,), ascending

    @classmethod
    def of(cls, priors: Sequence[Prior]) -> Self:
        """Gather the horseshoes among some priors."""
        found = {j: prior for j, prior in enumerate(priors) if isinstance(prior, Horseshoe)}
        distinct = list(dict.fromkeys(found.values()))
        return cls(
            [prior.part for prior in distinct],
            np.array([prior.parameters["tau_scale"] for prior in distinct]),
            np.array(list(found), dtype=np.int64),
            np.array(list(map(distinct.index, found.values())), dtype=np.int64),
        )

    def __bool__(self) -> bool:
        return bool(self.parts)

    @property
    def shared(self) -> int:
        """The number of scales that belong to whole parts. They come first."""
        return 2 * len(self.parts)

    @property
    def size(self) -> int:
        """The number of all the scales."""
        return self.shared + len(self.members)

    def split(self, scales: Array) -> list[Array]:
        """Return views of log τ, log c and log λ among some scales."""
        return np.split(scales, [len(self.parts), self.shared], axis=-1)

    def precisions(self, scales: Array) -> Array:
        """Return each slope's prior precision (..., slope), given the scales."""
        log_tau, log_c, log_lambda = self.split(scales)
        return np.exp(-2 * log_c)[..., self.part_of] + np.exp(-2 * (log_tau[..., self.part_of] + log_lambda))

    def draw_scales(self, count: int, rng: np.random.Generator) -> Array:
        """Draw scales (draw, scale) from their priors."""
        tau = self.tau_scales * rng.standard_cauchy((count, len(self.parts)))
        c = SLAB_SCALE * np.sqrt(SLAB_FREEDOM / rng.chisquare(SLAB_FREEDOM, tau.shape))
        return np.log(np.abs(np.hstack([tau, c, rng.standard_cauchy((count, len(self.members)))])))

    def log_hyperpriors(self, scales: Array) -> tuple[Array, Array]:
        """Return the log densities (..., part) of τ and of c²."""
        log_tau, log_c, _ = self.split(scales)
        of_tau = np.log(2 / np.pi / self.tau_scales) - np.log1p((np.exp(log_tau) / self.tau_scales) ** 2)
        constant = SLAB_SHAPE * math.log(SLAB_RATE) - math.lgamma(SLAB_SHAPE)
        return of_tau, constant - 2 * (SLAB_SHAPE + 1) * log_c - SLAB_RATE * np.exp(-2 * log_c)
