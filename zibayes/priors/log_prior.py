"""The log prior density on the internal scale, up to a constant."""

import math
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from itertools import chain

import numpy as np
import pytensor
import pytensor.tensor as pt

from zibayes import _compat
from zibayes.numerics.kernels.prior_density import JOINED, LAPLACE, prior_log_density, sheared_log_density
from zibayes.numerics.rows import Array
from zibayes.numerics.special.bounded_density import LINK, LINKS, LOWER, SHIFT, UPPER, bounded_term
from zibayes.priors.bounds import Bounds
from zibayes.priors.draws import draw_coefficients
from zibayes.priors.horseshoe import Horseshoes
from zibayes.priors.prior import (
    Horseshoe,
    Linked,
    MultivariateT,
    Prior,
    bounded_law,
    compiled_form,
    distribution,
    is_flat,
    multivariate_groups,
)
from zibayes.priors.shear import Shear

_CORNER_FLOOR = 2e-10  # within this of a corner, the log density changes by less than Newton can see
_INSIDE = 1e-8  # on the internal scale; nearer to a bound, the optimiser gets a parabola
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
    """Return the mean squared slope of a prior's log density: 1 / variance if normal, and 0 if flat.

    That says nothing of a hard bound, so a bounded prior counts as the normal one with the same central 68%.
    """
    if is_flat(prior):
        return 0.0
    if isinstance(prior, Linked):
        lower, upper = prior.to_link(bounded_law(prior).quantile(np.array([0.1587, 0.8413])))
        return 4 / (upper - lower) ** 2 if upper > lower else 0.0
    if form := compiled_form(prior):
        _, scale, inverse_df = form
        excess = inverse_df * (prior.size if isinstance(prior, MultivariateT) else 1)
        return (1.0 if inverse_df == LAPLACE else (1 + excess) / (1 + excess + 2 * inverse_df)) / scale**2
    draws = _compat.load("pymc").draw(distribution(prior, shape=2000), random_seed=0, mode="FAST_COMPILE")
    return float(np.mean(_derivatives(prior, draws)[1] ** 2))


def _form(prior: Linked, shift: float) -> list[float]:
    """Return what `bounded_term` needs to know of a prior."""
    law = bounded_law(prior)
    with np.errstate(divide="ignore"):
        lower, upper = prior.link.forward(np.array([law.lower, law.upper]))
    return [LINKS.index(prior.link.name), lower, upper, shift, *law.shape]


@dataclass(frozen=True, eq=False)
class BoundedPriors:
    """The priors with bounded support, on linear combinations of the coefficients."""

    loadings: Array = field(default_factory=lambda: np.empty((0, 0)))
    forms: Array = field(default_factory=lambda: np.empty((0, SHIFT + 1)))
    positions: Array = field(default_factory=lambda: np.arange(0))  # among all the priors
    barriers: bool = False

    @classmethod
    def of(cls, priors: Sequence[Prior], combinations: Array, shift: Array) -> "BoundedPriors":
        """Gather those among all the priors."""
        forms = {j: _form(prior, shift[j]) for j, prior in enumerate(priors) if isinstance(prior, Linked)}
        positions = np.array(list(forms))
        return cls(combinations[positions], np.array(list(forms.values())), positions) if forms else cls()

    def __len__(self) -> int:
        return len(self.forms)

    @cached_property
    def bounds(self) -> Bounds:
        return Bounds.of(self.loadings, self.forms, self.positions)

    def _terms(self, values: Array) -> Array:
        """Return each prior's log density and its two derivatives (3, prior), at the values that they are for."""
        return np.transpose(list(map(bounded_term, self.forms, values)))

    def derivatives(self, point: Array) -> Array:
        """Return each prior's log density and its two derivatives (3, prior), with any `barriers`.

        A barrier is the log Jacobian that takes a parameter to the log of its distance from a bound. Beyond the bound
        the sum goes on as a steep parabola, so that a search can start anywhere.
        """
        values = self.loadings @ point + self.forms[:, SHIFT]
        if not self.barriers:
            return self._terms(values)
        lower, upper = self.forms[:, [LOWER, UPPER]].T
        margins = np.minimum(_INSIDE * np.linalg.norm(self.loadings, axis=1), (upper - lower) / 4)
        inner = np.clip(values, lower + margins, upper - margins)
        found, is_linked = self._terms(inner), self.forms[:, LINK] > 0
        for sign, distances in ((1, inner - lower), (-1, upper - inner)):
            # On a log or logit scale, this factor turns the link's own Jacobian into that of the distance.
            factors = np.where(
                is_linked, -np.expm1(-distances), np.where(np.isfinite(distances), distances, 1.0)
            )
            slopes = np.where(is_linked, np.exp(-distances), np.isfinite(distances)) / factors
            found += np.log(factors), sign * slopes, -slopes * (slopes + is_linked)
        (value, slope, curvature), beyond = found, values - inner
        return np.array(
            [value + beyond * (slope + beyond * curvature / 2), slope + beyond * curvature, curvature]
        )


@dataclass(frozen=True, eq=False)
class LogPrior:
    """Priors on linear combinations of the internal coefficients.

    Student's t, the normal, the Cauchy, the Laplace and the `bounded` priors run in compiled code. The `others` go
    through PyMC. Outside a prior's bounds the log density is minus infinity. A horseshoe is left out, since
    its density depends on scales of its own.
    """

    loadings: Array  # each divided by its prior's scale
    centres: Array
    inverse_df: Array  # 1 / degrees of freedom, so 0 for a normal prior; or LAPLACE, or JOINED
    others: tuple[tuple[Prior, Array, Array], ...] = ()  # a prior, its combinations and their shifts
    bounded: BoundedPriors = field(default_factory=BoundedPriors)
    shear: Shear = field(default_factory=Shear)  # it moves only what the priors in `loadings` are for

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
            if j not in forms and not is_flat(prior) and not isinstance(prior, Linked | Horseshoe):
                rest.setdefault(prior, []).append(j)
        others = tuple((prior, combinations[members], shift[members]) for prior, members in rest.items())
        loadings, centres = combinations[compiled] / scales[:, None], (locations - shift[compiled]) / scales
        return cls(
            loadings, centres, inverse_df.copy(), others, BoundedPriors.of(priors, combinations, shift)
        )

    @classmethod
    def flat(cls, size: int) -> "LogPrior":
        """Build the flat prior for `size` coefficients."""
        return cls(np.empty((0, size)), np.empty(0), np.empty(0))

    @property
    def is_flat(self) -> bool:
        return not len(self.centres) and not self.others and not self.bounded

    def with_barriers(self) -> "LogPrior":
        """Return the log density whose mode is the MAP estimate: that of the log distances from any hard bounds."""
        return replace(self, bounded=replace(self.bounded, barriers=True)) if self.bounded.bounds else self

    def inside(self, point: Array) -> Array:
        """Return a point as it is, or moved inside any hard bounds."""
        return self.bounded.bounds.inside(point)

    @property
    def arrays(self) -> tuple[Array, ...]:
        """The arguments of `sheared_log_density`, but for the point."""
        return self.loadings, self.centres, self.inverse_df, self.shear.vectors

    def value_and_gradient(self, point: Array) -> tuple[float, Array]:
        value, gradient = sheared_log_density(*self.arrays, point)
        if self.bounded:
            terms, slopes, _ = self.bounded.derivatives(point)
            value, gradient = value + terms.sum(), gradient + slopes @ self.bounded.loadings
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
        if self.shear:
            moved = self.shear.applied(point)
            gradient = prior_log_density(self.loadings, self.centres, self.inverse_df, moved)[1]
            return self.shear.hessian(
                point, gradient, replace(self, shear=Shear()).hessian(moved, round_corners)
            )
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
        if self.bounded:
            hessian += (self.bounded.loadings.T * self.bounded.derivatives(point)[2]) @ self.bounded.loadings
        for prior, combinations, shift in self.others:
            x = combinations @ point + shift
            _, slope, curvature = _derivatives(prior, x)
            if round_corners and prior.name == "AsymmetricLaplace":
                distance = np.abs(x - prior.parameters.get("mu", 0.0))
                curvature = -(slope**2) / np.maximum(np.abs(slope) * distance, _CORNER_FLOOR)
            hessian += (combinations.T * curvature) @ combinations
        return hessian


def _log_constant(prior: Prior) -> float:
    """Return what `LogPrior` leaves out of one prior's log density. A multivariate t shares it among its coordinates."""
    if (form := compiled_form(prior)) is None:
        return 0.0
    (_, scale, inverse_df), size = form, prior.size if isinstance(prior, MultivariateT) else 1
    if inverse_df == LAPLACE:
        return -math.log(2 * scale)
    if not inverse_df:
        return -math.log(2 * math.pi * scale**2) / 2
    nu = 1 / inverse_df
    return (math.lgamma((nu + size) / 2) - math.lgamma(nu / 2)) / size - math.log(nu * math.pi * scale**2) / 2


@dataclass(frozen=True, eq=False)
class LinearPriors:
    """The joint prior of some values, in which prior j is for `combinations[j] @ values + shift[j]`.

    If there are more columns than priors, the first ones multiply other values, on which these are conditioned.
    Any `shear` of the values comes first.
    """

    distributions: Sequence[Prior]
    combinations: Array
    shift: Array
    shear: Shear = field(default_factory=Shear)

    @cached_property
    def log_density(self) -> LogPrior:
        """The log density of the values, less `log_constant`."""
        return replace(LogPrior.of(self.distributions, self.combinations, self.shift), shear=self.shear)

    @property
    def log_jacobian(self) -> float:
        """The log of the determinant that takes the values to what the priors are for."""
        return float(np.linalg.slogdet(self.combinations[:, -len(self.shift) :])[1])

    @cached_property
    def log_constant(self) -> float:
        """What normalises `log_density`, if no prior is flat and the values need not be in order."""
        return sum(map(_log_constant, self.distributions)) + self.log_jacobian

    @cached_property
    def horseshoes(self) -> Horseshoes:
        return Horseshoes.of(self.distributions)

    def draw(
        self,
        count: int,
        rng: np.random.Generator,
        ordered: Array,
        evenly: bool = False,
        scales: Array | None = None,
    ) -> Array:
        """Draw values (draw, value), as `draw_coefficients` does. No prior may be flat.

        The `scales` of any horseshoes are drawn too, unless they are given.
        """
        shifts = np.tile(self.shift, (count, 1))
        if horseshoes := self.horseshoes:
            precisions = horseshoes.precisions(
                horseshoes.draw_scales(count, rng) if scales is None else scales
            )
            slopes = rng.standard_normal(precisions.shape) / np.sqrt(precisions)
            if evenly:
                slopes[count // 2 :] = -slopes[: count // 2]
            shifts[:, horseshoes.members] -= slopes
        return self.shear.undone(
            draw_coefficients(self.distributions, self.combinations, shifts, ordered, rng, evenly)
        )

    def normalised(self, values: Array) -> float:
        """Return the log density of some values, with its constant."""
        return self.log_density.value_and_gradient(values)[0] + self.log_constant
