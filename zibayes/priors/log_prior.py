"""The log prior density on the internal scale, up to a constant."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pytensor
import pytensor.tensor as pt

from zibayes import _compat
from zibayes.numerics.rows import Array
from zibayes.numerics.small_matrices import student_log_density
from zibayes.priors.prior import Prior, distribution, is_flat, student_form

_WITH_A_CORNER = ("Laplace", "AsymmetricLaplace")
_ONE_CALL_AT_A_TIME = threading.Lock()  # chains are threads, and a PyTensor function has one set of buffers


@lru_cache(maxsize=32)
def _compiled(prior: Prior) -> Callable[[Array], list[Array]]:
    x = pt.dvector("x")
    value = _compat.load("pymc").logp(distribution(prior), x).sum()
    slope = pytensor.grad(value, x)
    curvature = pytensor.grad(slope.sum(), x, disconnected_inputs="ignore")
    return pytensor.function([x], [value, slope, curvature])


def _derivatives(prior: Prior, x: Array) -> list[Array]:
    with _ONE_CALL_AT_A_TIME:
        return _compiled(prior)(x)


@lru_cache(maxsize=32)
def location_information(prior: Prior) -> float:
    """The mean squared slope of a prior's log density: 1 / variance for a normal one, 0 for a flat one."""
    if is_flat(prior):
        return 0.0
    if form := student_form(prior):
        _, scale, heaviness = form
        return (1 + heaviness) / (1 + 3 * heaviness) / scale**2
    draws = _compat.load("pymc").draw(distribution(prior, shape=2000), random_seed=0, mode="FAST_COMPILE")
    return float(np.mean(_derivatives(prior, draws)[1] ** 2))


@dataclass(frozen=True, eq=False)
class LogPrior:
    """Independent priors on linear combinations of the internal coefficients.

    Student's t, with the normal and the Cauchy, runs in compiled code. The `others` go through PyMC.
    """

    loadings: Array  # each divided by its prior's scale
    centres: Array
    heaviness: Array  # 1 / degrees of freedom, so 0 for a normal prior
    others: tuple[tuple[Prior, Array, Array], ...] = ()  # a prior, its combinations and their shifts

    @classmethod
    def of(cls, priors: Sequence[Prior], combinations: Array, shift: Array) -> "LogPrior":
        """Prior j applies to `combinations[j] @ point + shift[j]`."""
        forms = {j: form for j, prior in enumerate(priors) if (form := student_form(prior))}
        (locations, scales, heaviness), own = np.array(list(forms.values())).reshape(-1, 3).T, list(forms)
        rest: dict[Prior, list[int]] = {}
        for j, prior in enumerate(priors):
            if j not in forms and not is_flat(prior):
                rest.setdefault(prior, []).append(j)
        others = tuple((prior, combinations[members], shift[members]) for prior, members in rest.items())
        return cls(
            combinations[own] / scales[:, None], (locations - shift[own]) / scales, heaviness.copy(), others
        )

    @property
    def is_flat(self) -> bool:
        return not len(self.centres) and not self.others

    def value_and_gradient(self, point: Array) -> tuple[float, Array]:
        value, gradient = student_log_density(self.loadings, self.centres, self.heaviness, point)
        for prior, combinations, shift in self.others:
            own, slope, _ = _derivatives(prior, combinations @ point + shift)
            value, gradient = value + float(own), gradient + slope @ combinations
        return value, gradient

    def hessian(self, point: Array, round_corners: bool = False) -> Array:
        """Second derivatives.

        Newton's method would jump back and forth across the corner of a Laplace prior. With `round_corners`
        it gets the curvature of the parabola that touches the log density here and peaks at the corner.
        """
        excess = self.heaviness * (self.loadings @ point - self.centres) ** 2
        hessian = (
            self.loadings.T * ((1 + self.heaviness) * (excess - 1) / (1 + excess) ** 2)
        ) @ self.loadings
        for prior, combinations, shift in self.others:
            x = combinations @ point + shift
            _, slope, curvature = _derivatives(prior, x)
            if round_corners and prior.name in _WITH_A_CORNER:
                distance = np.abs(x - prior.parameters.get("mu", 0.0))
                # The floor is the distance within which the density changes by less than Newton can see.
                curvature = -(slope**2) / np.maximum(np.abs(slope) * distance, 2e-10)
            hessian += (combinations.T * curvature) @ combinations
        return hessian
