"""Likelihood-ratio tests of columns that are not in the model, for a fit too far off for a score test.

A dispersion can take up a fault of the mean. The fit then lies where the rows that show the fault have no
information, and the slope of the likelihood there says little of the gain from mending it. A refit finds that gain.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from zibayes.estimation.optimiser.newton import Optimum, maximise
from zibayes.families.family import Family
from zibayes.numerics.kernels.likelihood import Likelihood
from zibayes.numerics.rows import Array, Rows
from zibayes.specification.objective import Objective

_RIDGE = 0.01  # the precision of each move; it keeps a coefficient on the boundary finite
_LEAST_SQUARE = 1e-10  # of a combination of columns whose own mean squares are 1


class _Ridge:
    """A weak penalty on moving from the fit."""

    def value_and_gradient(self, point: Array) -> tuple[float, Array]:
        return -_RIDGE * (point @ point) / 2, -_RIDGE * point

    def hessian(self, point: Array, round_corners: bool = False) -> Array:
        return -_RIDGE * np.eye(len(point))


def _orthonormal(columns: Array, shares: Array, earlier: Array | None = None) -> Array:
    """Return orthonormal columns that span what these add to any `earlier` ones, which are orthonormal too."""
    columns = columns / np.maximum(np.sqrt(columns**2 @ shares), 1e-300)[:, None]
    if earlier is not None:
        columns = columns - (columns * shares) @ earlier.T @ earlier
    squares, axes = np.linalg.eigh((columns * shares) @ columns.T)
    kept = squares > _LEAST_SQUARE
    return (axes[:, kept] / np.sqrt(squares[kept])).T @ columns


def _climb(likelihood: Likelihood, start: Array, *known: Optimum) -> Optimum:
    """Return the maximum that a start leads to, which may be one that is `known`."""
    return maximise(Objective(likelihood, _Ridge()), start, known, rough=True)


def _excess(likelihood: Likelihood, best: Optimum) -> float:
    """Return the variance of the units' scores over their information, in the first linear predictor."""
    rows, members = likelihood.rows, likelihood.rows.slices[0]
    scores = rows.per_unit(rows.columns[members] * likelihood.predictor_slopes(best.point)[0])
    return float((scores**2 @ rows.weights).sum() / best.information.diagonal()[members].sum())


class RefitTests:
    """Tests of additions to the first linear predictor. All coefficients move, but random effects stay as in `point`."""

    def __init__(self, family: Family, rows: Rows, point: Array) -> None:
        units = np.flatnonzero(rows.weights)
        self._family, self._members, rows = family, rows.members(units), rows.take(units)
        bases = [_orthonormal(rows.columns[members], rows.row_shares) for members in rows.slices]
        predictors = np.arange(len(bases))
        self._rows = replace(
            rows,
            columns=np.vstack(bases),
            predictor=predictors.repeat([len(basis) for basis in bases]),
            offsets=rows.predictors(point),
            offset_of=predictors,
            groupings=(),
            smooths=(),
        )
        # The fit may lie in the basin of a lesser maximum of the larger model, so the first guess is a start too.
        gaps = (np.array(family.start(rows))[:, None] - self._rows.offsets) * rows.row_shares
        guess = np.concatenate([basis @ gap for basis, gap in zip(bases, gaps, strict=True)])
        likelihood = family.likelihood(self._rows)
        fitted = _climb(likelihood, np.zeros(len(guess))).point
        self._starts, self._without = np.array([fitted, guess]), likelihood.pointwise(fitted)

    @np.errstate(all="ignore")
    def test(self, columns: Array) -> tuple[float, int, float]:
        """Return the statistic, degrees of freedom and p-value for adding `columns` (column, row)."""
        rows = self._rows
        added = _orthonormal(columns[:, self._members], rows.row_shares, rows.columns[rows.slices[0]])
        if not (df := len(added)):
            return 0.0, 0, 1.0
        larger = replace(
            rows, columns=np.vstack([added, rows.columns]), predictor=np.pad(rows.predictor, (df, 0))
        )
        likelihood, (fitted, guess) = self._family.likelihood(larger), np.pad(self._starts, ((0, 0), (df, 0)))
        first = _climb(likelihood, fitted)
        best = max(first, _climb(likelihood, guess, first), key=lambda found: found.value)
        gains = likelihood.pointwise(best.point) - self._without
        if not (ratio := 2 * gains @ rows.weights) > 0:
            return 0.0, df, 1.0
        # Both factors are about 1 if the larger model is right. The first grows if a few units carry the test,
        # and the second if the data scatter more than the model allows.
        statistic = float(ratio / max(1.0, gains**2 @ rows.weights / ratio, _excess(likelihood, best)))
        return statistic, df, float(special.chdtrc(df, statistic))
