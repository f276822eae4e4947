"""The correlation between the effects at two places, as a function of one unbounded parameter, its *shape*.

Places are arrays (1 + coordinate, ...). The first entry numbers the series; places in different series are independent.
Twice the shape is the log of a range, or the logit of a share.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import spatial, special

from zibayes.numerics.integration.correlated.neighbours import (
    farthest_first,
    nearest_earlier,
    nearest_in_series,
)
from zibayes.numerics.rows import Array

_NUGGET = (
    1e-6  # an independent share of the variance, which keeps the precision finite as a correlation nears 1
)
_LARGEST_SHAPE, _FAR = 15.0, 1e100


class Correlation(ABC):
    """A correlation function, and the choice of the few places that each place is conditioned on."""

    parameter: ClassVar[str]  # the name under which the shape is reported
    parents: ClassVar[int]  # of each place
    most_exact: ClassVar[int]  # so few places are each conditioned on all earlier ones
    apart: ClassVar[float]  # the separation of independent places

    def separation(self, a: Array, b: Array) -> Array:
        """Return all that the correlation of two places depends on, besides the shape."""
        return np.where(a[0] == b[0], self._within_series(a[1:], b[1:]), self.apart)

    @abstractmethod
    def _within_series(self, a: Array, b: Array) -> Array:
        """Return the separation of two places of one series, from their coordinates."""

    @abstractmethod
    def at(self, shape: float, separation: Array, is_same: Array | bool) -> tuple[Array, Array]:
        """Return the correlations, and their derivatives in the shape. A place `is_same` only as itself."""

    def shared_by_all(self, shape: float, places: Array) -> float:
        """Return the correlation that remains across the whole extent of some places."""
        return 0.0

    @abstractmethod
    def reported(self, shape: Array) -> Array:
        """Return the parameter in the data's units. It rises with the shape, which may be a tensor."""

    @abstractmethod
    def sequence(self, places: Array) -> Array:
        """Return the order in which to condition the places on each other."""

    @abstractmethod
    def earlier(self, places: Array, first: int = 0) -> Array:
        """Return the nearest earlier places (place, parent) of each from the `first` on, with -1 for none."""

    @abstractmethod
    def nearest(self, known: Array, new: Array) -> Array:
        """Return the `known` places (new place, neighbour) to predict each new one from, with -1 for none."""


class _Decay(Correlation):
    """A correlation that falls exponentially with the distance."""

    apart = _FAR

    def _within_series(self, a: Array, b: Array) -> Array:
        return np.sqrt(sum((x - y) ** 2 for x, y in zip(a, b, strict=True)))

    @abstractmethod
    def _rate(self, shape: float) -> tuple[float, float]:
        """Return minus the log correlation at a distance of 1, and its derivative."""

    def at(self, shape: float, separation: Array, is_same: Array | bool) -> tuple[Array, Array]:
        rate, slope = self._rate(float(np.clip(shape, -_LARGEST_SHAPE, _LARGEST_SHAPE)))
        values = np.exp(separation * -rate)
        values *= 1 - _NUGGET
        slopes = values * separation
        slopes *= -slope
        values += _NUGGET * is_same
        return values, slopes

    def shared_by_all(self, shape: float, places: Array) -> float:
        extent = np.linalg.norm(np.ptp(places[1:], axis=1), keepdims=True)
        return float(abs(self.at(shape, extent, False)[0][0]))


@dataclass(frozen=True)
class Autoregressive(_Decay):
    """AR(1) in time, which the places count in steps. Each effect depends on the last one alone, so it is exact.

    The shape sets the correlation over one step. That can be negative only if all gaps are whole steps.
    """

    step: float  # in the data's units
    is_regular: bool

    parameter, parents, most_exact = "rho", 1, 0

    def _rate(self, shape: float) -> tuple[float, float]:
        if not self.is_regular:
            return np.logaddexp(0.0, -2 * shape), -2 * special.expit(-2 * shape)
        shape = shape or 1e-100
        return -np.log(abs(np.tanh(shape))), -2 / np.sinh(2 * shape)

    def at(self, shape: float, separation: Array, is_same: Array | bool) -> tuple[Array, Array]:
        values, slopes = super().at(shape, separation, is_same)
        signs = np.cos(np.pi * separation) if self.is_regular and shape < 0 else 1.0
        return np.where(is_same, values, values * signs), slopes * signs

    def reported(self, shape: Array) -> Array:
        over_a_step = np.tanh(shape) if self.is_regular else 1 / (1 + np.exp(-2 * shape))
        return (1 - 2 * (over_a_step < 0)) * abs(over_a_step) ** (1 / self.step)

    def sequence(self, places: Array) -> Array:
        return np.lexsort(places[::-1])

    def earlier(self, places: Array, first: int = 0) -> Array:
        if not first:
            return np.arange(-1, places.shape[1] - 1)[:, None]
        # A new time lies between the last time before it, which may be new too, and the next known one.
        order = self.sequence(places)
        before = np.empty(len(order), dtype=np.int64)
        before[order] = np.append(-1, order[:-1])
        return np.column_stack([before[first:], self.nearest(places[:, :first], places[:, first:])[:, 1]])

    def nearest(self, known: Array, new: Array) -> Array:
        return nearest_in_series(known, new)


@dataclass(frozen=True)
class Exponential(_Decay):
    """A field with the correlation exp(-distance / range). The places' unit of length is the range at a shape of 0."""

    unit: float  # in the data's units

    parameter, parents, most_exact = "range", 20, 200

    def _rate(self, shape: float) -> tuple[float, float]:
        return np.exp(-2 * shape), -2 * np.exp(-2 * shape)

    def reported(self, shape: Array) -> Array:
        return self.unit * np.exp(2 * shape)

    def _points(self, places: Array) -> Array:
        """Return points (place, axis) to search among. A fixed jitter settles a grid's ties, whatever its units."""
        jitter = 1e-7 * np.random.default_rng(0).random((places.shape[1], len(places) - 1))
        return np.column_stack([1e3 * places[0], places[1:].T + jitter])

    def sequence(self, places: Array) -> Array:
        return farthest_first(self._points(places))

    def earlier(self, places: Array, first: int = 0) -> Array:
        return nearest_earlier(self._points(places), self.parents, first)

    def nearest(self, known: Array, new: Array) -> Array:
        ranks = np.arange(min(self.parents, known.shape[1])) + 1
        return spatial.KDTree(self._points(known)).query(np.vstack([1e3 * new[0], new[1:]]).T, ranks)[1]


@dataclass(frozen=True, eq=False)
class Areal(Correlation):
    """BYM2: a share of the variance is that of an intrinsic CAR, and the rest is independent. A place is an area's number."""

    structured: Array  # the CAR's covariance (area, area), scaled to a typical variance of 1

    # Every fit is exact. A few parents would lose the CAR's sum of 0, and with it the intercept's precision.
    parameter, parents, most_exact, apart = "mixing", 40, 1_000, 0.0

    def _within_series(self, a: Array, b: Array) -> Array:
        return self.structured[a[0].astype(np.int64), b[0].astype(np.int64)]

    def at(self, shape: float, separation: Array, is_same: Array | bool) -> tuple[Array, Array]:
        share, rest = special.expit(2 * shape), special.expit(-2 * shape)
        excess = (1 - _NUGGET) * (separation - is_same)
        return is_same + share * excess, 2 * share * rest * excess

    def reported(self, shape: Array) -> Array:
        return 1 / (1 + np.exp(-2 * shape))

    def _distances(self, a: Array, b: Array) -> Array:
        """Return the variance of the difference between each of some areas and each of others, under the CAR."""
        own = self.separation(a, a)[:, None] + self.separation(b, b)
        return own - 2 * self.separation(a[:, :, None], b[:, None])

    def sequence(self, places: Array) -> Array:
        return np.random.default_rng(0).permutation(places.shape[1])

    def earlier(self, places: Array, first: int = 0) -> Array:
        distances, later = (
            self._distances(places[:, first:], places),
            np.arange(first, places.shape[1])[:, None],
        )
        found = np.argsort(np.where(np.arange(places.shape[1]) < later, distances, np.inf))[:, : self.parents]
        return np.where(found < later, found, -1)

    def nearest(self, known: Array, new: Array) -> Array:
        return np.argsort(self._distances(new, known))[:, : self.parents]
