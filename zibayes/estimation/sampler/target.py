"""The log posterior density on the free scale, in compiled code."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numba
import numpy as np

from zibayes.estimation.sampler.free_scale import FreeScale, pull_back, to_internal
from zibayes.numerics.intrinsics import Pointer
from zibayes.numerics.native import ABSENT, Native, call_native, handle_at, indices_at, matrix_at, vector_at
from zibayes.numerics.prior_density import prior_log_density
from zibayes.numerics.rows import Array
from zibayes.priors.log_prior import LogPrior
from zibayes.specification.objective import Objective


def _log_density(position: Pointer, slopes: Pointer, table: Pointer) -> float:
    """The table holds two further terms, the free scale, and the compiled priors."""
    stretches, ordered = matrix_at(table, 2), indices_at(table, 3)
    size = len(stretches)
    free, point, own = numba.carray(position, size), np.empty(size), np.empty(size)
    log_jacobian = to_internal(free, stretches, ordered, point)
    value, gradient = prior_log_density(matrix_at(table, 4), vector_at(table, 5), vector_at(table, 6), point)
    for term in range(2):
        if handle_at(table, term)[0] != ABSENT:
            value += call_native(handle_at(table, term), point, own)
            for j in range(size):
                gradient[j] += own[j]
    pull_back(free, stretches, ordered, gradient)
    for j in range(size):
        slopes[j] = gradient[j]
    return value + log_jacobian


@dataclass(frozen=True, eq=False)
class Target:
    """A log density, up to a constant, in the two forms that the sampler's two kinds of step ask for."""

    native: Native
    values: Callable[[Array], Array]  # at many positions; -inf where it cannot be computed
    cost: int  # of a value, in rows

    @classmethod
    def of(cls, objective: Objective, scale: FreeScale) -> Self:
        """A posterior's, less the likelihood's constant. Only a prior that needs PyMC calls into Python."""
        size, likelihood = len(scale.stretches), objective.likelihood.batched()
        prior = objective.prior or LogPrior.flat(size)
        assert isinstance(prior, LogPrior)
        others = Native.from_python(prior.of_others, size) if prior.others else ABSENT
        shared = (others, scale.stretches, scale.ordered, prior.loadings, prior.centres, prior.heaviness)
        the_rest = Native.of(_log_density, ABSENT, *shared)

        def values(positions: Array) -> Array:
            with np.errstate(invalid="ignore"):
                found = likelihood(scale.internal(positions)[0]) + the_rest.values(positions)
            return np.where(np.isfinite(found), found, -np.inf)

        return cls(
            Native.of(_log_density, objective.likelihood.native(), *shared),
            values,
            objective.likelihood.cost,
        )
