"""The log prior density on the internal scale, up to a constant."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain

import numpy as np
import pytensor
import pytensor.tensor as pt

from zibayes import _compat
from zibayes.numerics.kernels.prior_density import JOINED, LAPLACE, prior_log_density
from zibayes.numerics.rows import Array
from zibayes.priors.prior import (
    MultivariateT,
    Prior,
    compiled_form,
    distribution,
    is_flat,
    multivariate_groups,
)

_CORNER_FLOOR = 2e-10  # within this of a corner, the log density changes by less than Newton can see
_ONE_CALL_AT_A_TIME = threading.Lock()  # chains are threads, and a PyTensor function has one set of buffers


@lru_cache(maxsize=32)
def _pymc_log_density(prior: Prior) -> Callable[[Array], list[Array]]:
    """Compile a function that gives a prior's summed log density, with its first and second derivatives."""
    x = pt.dvector("x")
    value = _compat.load("pymc").logp(distribution(prior), x).sum()
    slope = pytensor.grad(value, x)
    curvature = pytensor.grad(slope.sum(), x, disconnected_inputs="ignore")
    return pytensor.function([x], [value, slope, curvature])


def _derivatives(prior: Prior, x: Array) -> list[Array]:
    """Return a prior's summed log density and its first and second derivatives, from PyMC, one thread at a time."""
    with _ONE_CALL_AT_A_TIME:
        return _pymc_log_density(prior)(x)


@lru_cache(maxsize=32)
def location_information(prior: Prior) -> float:
    """Return the mean squared slope of a prior's log density: 1 / variance if normal, and 0 if flat."""
    if is_flat(prior):
        return 0.0
    if form := compiled_form(prior):
        _, scale, inverse_df = form
        excess = inverse_df * (prior.size if isinstance(prior, MultivariateT) else 1)
        return (1.0 if inverse_df == LAPLACE else (1 + excess) / (1 + excess + 2 * inverse_df)) / scale**2
    draws = _compat.load("pymc").draw(distribution(prior, shape=2000), random_seed=0, mode="FAST_COMPILE")
    return float(np.mean(_derivatives(prior, draws)[1] ** 2))


@dataclass(frozen=True, eq=False)
class LogPrior:
    """Priors on linear combinations of the internal coefficients.

    Student's t, the normal, the Cauchy and the Laplace run in compiled code. The `others` go through PyMC.
    """

    loadings: Array  # each divided by its prior's scale
    centres: Array
    inverse_df: Array  # 1 / degrees of freedom, so 0 for a normal prior; or LAPLACE, or JOINED
    others: tuple[tuple[Prior, Array, Array], ...] = ()  # a prior, its combinations and their shifts

    @classmethod
    def of(cls, priors: Sequence[Prior], combinations: Array, shift: Array) -> "LogPrior":
        """Build the log density in which prior j applies to `combinations[j] @ point + shift[j]`."""
        joint = list(multivariate_groups(priors).values())
        alone = [j for j, prior in enumerate(priors) if not isinstance(prior, MultivariateT)]
        forms = {j: form for j in chain(alone, *joint) if (form := compiled_form(priors[j]))}
        compiled = list(forms)
        locations, scales, inverse_df = np.array(list(forms.values())).reshape(-1, 3).T
        inverse_df[np.isin(compiled, [j for members in joint for j in members[:-1]])] = JOINED
        rest: dict[Prior, list[int]] = {}
        for j, prior in enumerate(priors):
            if j not in forms and not is_flat(prior):
                rest.setdefault(prior, []).append(j)
        others = tuple((prior, combinations[members], shift[members]) for prior, members in rest.items())
        loadings, centres = combinations[compiled] / scales[:, None], (locations - shift[compiled]) / scales
        return cls(loadings, centres, inverse_df.copy(), others)

    @classmethod
    def flat(cls, size: int) -> "LogPrior":
        """Build the flat prior for `size` coefficients."""
        return cls(np.empty((0, size)), np.empty(0), np.empty(0))

    @property
    def is_flat(self) -> bool:
        return not len(self.centres) and not self.others

    def value_and_gradient(self, point: Array) -> tuple[float, Array]:
        value, gradient = prior_log_density(self.loadings, self.centres, self.inverse_df, point)
        if not self.others:
            return value, gradient
        more, slopes = self.of_others(point)
        return value + more, gradient + slopes

    def of_others(self, point: Array) -> tuple[float, Array]:
        """Return the log density and its gradient for just the priors that go through PyMC."""
        value, gradient = 0.0, np.zeros(len(point))
        for prior, combinations, shift in self.others:
            term, slope, _ = _derivatives(prior, combinations @ point + shift)
            value, gradient = value + float(term), gradient + slope @ combinations
        return value, gradient

    def hessian(self, point: Array, round_corners: bool = False) -> Array:
        """Return the second derivatives of the log density.

        Newton's method would jump back and forth across the corner of a Laplace prior. With `round_corners`
        it gets the curvature of the parabola that touches the log density here and peaks at the corner.
        """
        residuals, is_last = self.loadings @ point - self.centres, self.inverse_df != JOINED
        group = np.cumsum(is_last) - is_last
        sizes, inverse_df = np.bincount(group), np.maximum(self.inverse_df[is_last], 0.0)
        spreads = 1 + inverse_df * np.bincount(group, residuals**2)
        precisions = (1 + sizes * inverse_df) / spreads
        rounded = round_corners * (residuals != 0) / np.maximum(np.abs(residuals), _CORNER_FLOOR)
        curvatures = np.where(self.inverse_df == LAPLACE, rounded, precisions[group])
        # A t's density is flatter along the line from its centre.
        radial = np.add.reduceat(self.loadings * residuals[:, None], np.cumsum(sizes) - sizes)
        hessian = (radial.T * (2 * inverse_df * precisions / spreads)) @ radial
        hessian -= (self.loadings.T * curvatures) @ self.loadings
        for prior, combinations, shift in self.others:
            x = combinations @ point + shift
            _, slope, curvature = _derivatives(prior, x)
            if round_corners and prior.name == "AsymmetricLaplace":
                distance = np.abs(x - prior.parameters.get("mu", 0.0))
                curvature = -(slope**2) / np.maximum(np.abs(slope) * distance, _CORNER_FLOOR)
            hessian += (combinations.T * curvature) @ combinations
        return hessian
