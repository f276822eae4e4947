"""The distribution of the proposals: a mixture, which may be tilted towards the posterior."""

from collections.abc import Callable
from functools import partial

import numba
import numpy as np

from zibayes.estimation.sampler.metropolis.mixture import Density, Mixture, log_density
from zibayes.estimation.sampler.metropolis.tilt import NO_TILT, Tilt, log_keep_probabilities
from zibayes.estimation.sampler.moves import Metropolis
from zibayes.numerics.kernels.intrinsics import Pointer
from zibayes.numerics.kernels.native import Native, matrix_at, vector_at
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


def _draw(mixture: Mixture, tilt: Tilt, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draw from the tilted mixture by rejection. Return draws (draw, coefficient) and unnormalised log densities."""
    positions, log_densities = np.empty((0, mixture.size)), np.empty(0)
    while len(positions) < count:
        drawn = mixture.draw(max(count, _FEWEST_DRAWN), rng)
        log_mixture = mixture.log_density(drawn)
        log_kept = log_keep_probabilities(tilt, np.ascontiguousarray(drawn.T), log_mixture)
        kept = log_kept >= -rng.standard_exponential(len(drawn))
        positions = np.vstack([positions, drawn[kept]])
        log_densities = np.append(log_densities, (log_mixture + log_kept)[kept])
    return positions[:count], log_densities[:count]


def metropolis_steps(
    mixture: Mixture, log_target: Callable[[Array], Array], steps: int, tilt: Tilt = NO_TILT
) -> Metropolis:
    """Return steps that propose draws from a mixture, each kept with the probability that the tilt gives it."""
    (*of_mixture, df), (*of_tilt, level) = mixture.density, tilt
    log_proposal = Native.of(_log_density, *of_mixture, *of_tilt, np.array([df, level]))  # type: ignore[arg-type]
    return Metropolis(partial(_draw, mixture, tilt), log_proposal, log_target, steps)
