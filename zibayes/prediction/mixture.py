"""The predictive distribution of each row as a finite mixture, over draws and the effects of new groups."""

from dataclasses import dataclass
from functools import cached_property
from numbers import Real

import numpy as np
from scipy import special

from zibayes.families.averaged import AnyFamily, AveragedFamily
from zibayes.numerics.normal_average import spread_normals
from zibayes.numerics.rows import Array

_TINY = 1e-300
_ROUNDING = 1e-4  # relative gaps that are all smaller than this come from quadrature, as with one trial a row


@dataclass(frozen=True, eq=False)
class Mixture:
    """A family's distributions at weighted points. Each row has points of its own."""

    family: AnyFamily
    eta: Array  # (predictor, point, row)
    trials: Array
    weights: Array  # (point, row, column)
    zero: Array | None = None  # P(Y = 0), (row, column), if the weights hold only for the other outcomes


def _systematic_sample(sizes: Array, shares: Array) -> Array:
    """Return the draws (share, row) at these shares of the running total of each row's `sizes`, (draw, row)."""
    draws, rows = len(sizes), np.arange(sizes.shape[1])
    totals = np.cumsum(sizes, axis=0) / sizes.sum(axis=0) + rows
    return np.searchsorted(totals.T.ravel(), shares[:, None] + rows) - draws * rows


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
        return self._mean_and_zero(self.family, self.eta)

    def sampled(self, count: int, holds_mean: bool = True) -> Mixture:
        """Return a mixture of so many points, each with one draw and one new group, that has the exact P(Y = 0).

        A few large draws and groups can decide the mean of counts. So if it `holds_mean`, every second point is
        sampled in proportion to its mean, and the importance weights are calibrated to the exact mean.
        """
        (means, zeros), family = self._of_draws, self.family
        sizes = np.abs(means[..., 0]) + _TINY
        sizes /= sizes.mean(axis=0)
        shares, by_size = (np.arange(count) + 0.5) / count, (np.arange(count) % 2 == 1) & holds_mean
        draws = np.repeat((shares * len(sizes)).astype(int)[:, None], len(self.trials), axis=1)
        draws[by_size] = _systematic_sample(sizes, shares[by_size])
        eta = np.take_along_axis(self.eta, draws[None], axis=1)
        log_ratio = np.log(np.take_along_axis(sizes, draws, axis=0) + _TINY)
        if isinstance(family, AveragedFamily):
            eta, moved, root = family.normal_predictors(eta, family.given.parts)
            z = np.repeat(spread_normals(count, len(moved)).T[..., None], len(self.trials), axis=2)
            # Under a log link, sampling groups in proportion to their mean shifts z by the SD.
            sd = root[0, 0]
            z[0] += by_size[:, None] * sd
            log_ratio += sd * z[0] - sd**2 / 2
            eta[moved] += np.einsum("kjpr,jpr->kpr", root, z)
            family = family.given
        mean, zero = self._mean_and_zero(family, eta)
        above, exact_above, weights = 1 - zero, 1 - zeros.mean(axis=0), np.ones(mean.shape)
        if holds_mean:
            expected = above * means.mean(axis=0) / np.maximum(exact_above, _TINY)
            weights = _calibrated(special.expit(-log_ratio)[..., None], mean, expected)
        weights *= exact_above / np.maximum((weights * above).sum(axis=0), _TINY)
        return Mixture(family, eta, self.trials, weights, zeros.mean(axis=0))


def _calibrated(weights: Array, values: Array, targets: Array) -> Array:
    """Adjust weights (point, ...) by factors from 0 to 2, so that `values` and `targets` have the same weighted sum."""
    gaps = values - targets
    relative = gaps / (np.abs(values) + np.abs(targets) + _TINY)
    slope = -(weights * gaps).sum(axis=0) / ((weights * gaps * relative).sum(axis=0) + _TINY)
    steepest = 1 / (np.abs(relative).max(axis=0) + _ROUNDING)
    return weights * (1 + np.clip(slope, -steepest, steepest) * relative)
