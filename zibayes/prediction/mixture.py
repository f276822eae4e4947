"""The predictive distribution of each row as a finite mixture, over draws and the effects of new groups."""

from dataclasses import dataclass
from functools import cached_property
from numbers import Real

import numpy as np
from scipy import special

from zibayes.families.averaged import AnyFamily, AveragedFamily
from zibayes.numerics.integration.normal_average import spread_normals
from zibayes.numerics.rows import Array

_TINY = 1e-300
_ONE_BY_SIZE_IN = 8  # such points are the costly ones, as their counts are large
_FURTHEST = (
    1000  # times the mean of the non-zero counts; moving points in adds a probability of under 1 / this
)
_ROUNDING = 1e-4  # relative gaps that are all smaller than this come from quadrature, as with one trial a row


@dataclass(frozen=True, eq=False)
class Mixture:
    """A family's distributions at weighted points. Each row has points of its own."""

    family: AnyFamily
    eta: Array  # (predictor, point, row)
    trials: Array
    weights: Array  # (point, row, column)
    zero: Array | None = None  # P(Y = 0), (row, column), if the weights hold only for the other outcomes


def _systematic_sample(sizes: Array, count: int) -> Array:
    """Return indices (count, row) of a systematic sample with probability proportional to `sizes`, (draw, row)."""
    rows, shares = np.arange(sizes.shape[1]), (np.arange(count) + 0.5) / count
    totals = np.cumsum(sizes, axis=0) / sizes.sum(axis=0) + rows
    return np.searchsorted(totals.T.ravel(), shares[:, None] + rows) - len(sizes) * rows


@dataclass(frozen=True, eq=False)
class Predictive:
    """The distribution of some rows, averaged over coefficient vectors."""

    family: AnyFamily
    eta: Array  # (predictor, draw, row)
    trials: Array

    def exact(self) -> Mixture:
        """Return the mixture with a point for each draw."""
        shape = (*self.eta.shape[1:], self.family.base.response_columns)
        return Mixture(self.family, self.eta, self.trials, np.full(shape, 1 / shape[0]))

    def _mean_and_zero(self, family: AnyFamily, eta: Array) -> tuple[Array, Array]:
        """Return the mean, counted from the lowest outcome, and that outcome's probability."""
        mean, zero = (family.curve(name, eta, self.trials).natural() for name in ("mean", "any_zero"))
        lowest = family.base.outcomes(1)[0]
        return mean - (float(lowest) if isinstance(lowest, Real) else 0.0), zero

    @cached_property
    def _of_draws(self) -> tuple[Array, Array]:
        """The mean and P(Y = 0) under each draw."""
        return self._mean_and_zero(self.family, self.eta)

    def _points(self, plain: int, by_size: int) -> tuple[AnyFamily, Array, Array]:
        """Importance-sample mixture components: `plain` uniformly, and `by_size` in proportion to their mean.

        Returns the family of one point, the predictors (predictor, point, row) and the log importance weights.
        """
        family, sizes = self.family, np.abs(self._of_draws[0][..., 0]) + _TINY
        order = np.argsort(sizes, axis=0)  # so that a systematic sample is stratified by the mean
        sizes = np.take_along_axis(sizes, order, axis=0) / sizes.mean(axis=0)
        ranks = np.vstack(
            [_systematic_sample(np.ones_like(sizes), plain), _systematic_sample(sizes, by_size)]
        )
        eta = np.take_along_axis(self.eta, np.take_along_axis(order, ranks, axis=0)[None], axis=1)
        log_ratio = np.log(np.take_along_axis(sizes, ranks, axis=0) + _TINY)
        if isinstance(family, AveragedFamily):
            eta, moved, root = family.normal_predictors(eta, family.given.parts)
            normals = np.vstack([spread_normals(count, len(moved)) for count in (plain, by_size)])
            z, sd = np.repeat(normals.T[..., None], len(self.trials), axis=2), root[0, 0]
            z[0, plain:] += sd[plain:]  # under a log link, this samples groups in proportion to their mean
            log_ratio += sd * z[0] - sd**2 / 2
            eta[moved] += np.einsum("kjpr,jpr->kpr", root, z)
            family = family.given
        return family, eta, special.log_expit(np.log(plain / max(by_size, 1)) - log_ratio)

    def sampled(self, count: int, holds_mean: bool = True) -> Mixture:
        """Return a mixture of so many points, each with one draw and one new group, that has the exact P(Y = 0).

        A few large draws and groups can decide the mean of counts. So if it `holds_mean`, some points are sampled
        in proportion to their mean, and the importance weights are calibrated to the exact mean.
        """
        means, zeros = (values.mean(axis=0) for values in self._of_draws)
        mean_above, by_size = means / np.maximum(1 - zeros, _TINY), count // _ONE_BY_SIZE_IN * holds_mean
        family, eta, log_weights = self._points(count - by_size, by_size)
        if np.isinf(family.base.largest(self.trials)).all():
            # A point too far out for a table is moved in, and weighted up to keep its share of the mean.
            excess = np.maximum(eta[0] - np.log(_FURTHEST * np.maximum(mean_above[:, 0], 1.0)), 0.0)
            eta[0] -= excess
            log_weights += excess
        mean, zero = self._mean_and_zero(family, eta)
        weights = np.ones(mean.shape)
        if holds_mean:
            weights = _calibrated(np.exp(log_weights)[..., None], mean, (1 - zero) * mean_above)
        weights *= (1 - zeros) / np.maximum((weights * (1 - zero)).sum(axis=0), _TINY)
        return Mixture(family, eta, self.trials, weights, zeros)


def _calibrated(weights: Array, values: Array, targets: Array) -> Array:
    """Adjust weights (point, ...) by factors from 0 to 2, so that `values` and `targets` have the same weighted sum."""
    gaps = values - targets
    relative = gaps / (np.abs(values) + np.abs(targets) + _TINY)
    slope = -(weights * gaps).sum(axis=0) / ((weights * gaps * relative).sum(axis=0) + _TINY)
    steepest = 1 / (np.abs(relative).max(axis=0) + _ROUNDING)
    return weights * (1 + np.clip(slope, -steepest, steepest) * relative)
