"""The distribution of the proposals: a mixture, which may be tilted towards the posterior."""

from dataclasses import dataclass

import numba
import numpy as np

from zibayes.estimation.sampler.metropolis.mixture import Density, Mixture, log_density
from zibayes.estimation.sampler.metropolis.tilt import NO_TILT, Tilt, log_keep_probabilities
from zibayes.numerics.intrinsics import Pointer
from zibayes.numerics.native import Native, matrix_at, vector_at
from zibayes.numerics.rows import Array

_FEWEST_DRAWN = 64


def _log_density(position: Pointer, _gradient: Pointer, table: Pointer) -> float:
    """Return the log density of one proposal. The table holds the arrays of a `Density` and a `Tilt`, then their numbers."""
    numbers = vector_at(table, 7)
    density = Density(matrix_at(table, 0), matrix_at(table, 1), matrix_at(table, 2), numbers[0])
    tilt = Tilt(
        vector_at(table, 3), matrix_at(table, 4), matrix_at(table, 5), vector_at(table, 6), numbers[1]
    )
    column = numba.carray(position, (density.centres.shape[1], 1))
    log_mixture = log_density(density, column)
    return log_mixture[0] + log_keep_probabilities(tilt, column, log_mixture)[0]


@dataclass(frozen=True, eq=False)
class TiltedMixture:
    """Draws from a mixture, each of which is kept with the probability that a tilt gives it."""

    mixture: Mixture
    tilt: Tilt
    native: Native

    @classmethod
    def of(cls, mixture: Mixture, tilt: Tilt = NO_TILT) -> "TiltedMixture":
        """Pair a mixture with a tilt, and make their log density callable from compiled code."""
        (*of_mixture, df), (*of_tilt, level) = mixture.density, tilt
        return cls(mixture, tilt, Native.of(_log_density, *of_mixture, *of_tilt, np.array([df, level])))  # type: ignore[arg-type]

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return independent positions (position, coefficient), and their log densities up to a constant."""
        positions, log_densities = np.empty((0, self.mixture.size)), np.empty(0)
        while len(positions) < count:
            drawn = self.mixture.draw(max(count, _FEWEST_DRAWN), rng)
            log_mixture = self.mixture.log_density(drawn)
            log_kept = log_keep_probabilities(self.tilt, np.ascontiguousarray(drawn.T), log_mixture)
            kept = log_kept >= -rng.standard_exponential(len(drawn))
            positions = np.vstack([positions, drawn[kept]])
            log_densities = np.append(log_densities, (log_mixture + log_kept)[kept])
        return positions[:count], log_densities[:count]
