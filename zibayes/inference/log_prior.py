"""The log prior density on the internal scale, up to a constant."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt

from zibayes import _compat
from zibayes.inference.priors import FLAT, Prior, distribution, normal_moments
from zibayes.numerics.rows import Array
from zibayes.numerics.small_matrices import normal_log_density

_WITH_A_CORNER = ("Laplace", "AsymmetricLaplace")
_ONE_CALL_AT_A_TIME = threading.Lock()  # chains are threads, and a PyTensor function has one set of buffers


@lru_cache(maxsize=32)
def _compiled(prior: Prior) -> Any:
    x = pt.dvector("x")
    value = _compat.load("pymc").logp(distribution(prior), x).sum()
    slope = pytensor.grad(value, x)
    curvature = pytensor.grad(slope.sum(), x, disconnected_inputs="ignore")
    return pytensor.function([x], [value, slope, curvature])


def _derivatives(prior: Prior, x: Array) -> list[Array]:
    with _ONE_CALL_AT_A_TIME:
        return _compiled(prior)(x)


@dataclass(frozen=True, eq=False)
class LogPrior:
    """Independent priors on linear combinations of the internal coefficients."""

    loadings: Array  # of the normal priors, each divided by its SD
    centres: Array
    others: tuple[tuple[Prior, Array], ...] = ()

    @classmethod
    def of(cls, priors: Sequence[Prior], combinations: Array) -> "LogPrior":
        """Prior j applies to `combinations[j] @ point`."""
        normal = {j: moments for j, prior in enumerate(priors) if (moments := normal_moments(prior))}
        means, sds = np.array(list(normal.values())).reshape(-1, 2).T
        rest = dict.fromkeys(prior for j, prior in enumerate(priors) if j not in normal and prior != FLAT)
        others = tuple((prior, combinations[[p == prior for p in priors]]) for prior in rest)
        return cls(combinations[list(normal)] / sds[:, None], means / sds, others)

    @property
    def is_flat(self) -> bool:
        return not len(self.centres) and not self.others

    def value_and_gradient(self, point: Array) -> tuple[float, Array]:
        value, gradient = normal_log_density(self.loadings, self.centres, point)
        for prior, combinations in self.others:
            own, slope, _ = _derivatives(prior, combinations @ point)
            value, gradient = value + float(own), gradient + slope @ combinations
        return value, gradient

    def hessian(self, point: Array, round_corners: bool = False) -> Array:
        """Second derivatives.

        Newton's method would jump back and forth across the corner of a Laplace prior. With `round_corners`
        it gets the curvature of the parabola that touches the log density here and peaks at the corner.
        """
        hessian = -self.loadings.T @ self.loadings
        for prior, combinations in self.others:
            x = combinations @ point
            _, slope, curvature = _derivatives(prior, x)
            if round_corners and prior.name in _WITH_A_CORNER:
                distance = np.abs(x - prior.parameters.get("mu", 0.0))
                # The floor is the distance within which the density changes by less than Newton can see.
                curvature = -(slope**2) / np.maximum(np.abs(slope) * distance, 2e-10)
            hessian += (combinations.T * curvature) @ combinations
        return hessian
