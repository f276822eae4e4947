"""A cubic spline in the form in which its penalty, the integral of f''², is a sum of squared coefficients.

The spline is natural or periodic, and is built from its second derivative, which is linear between knots. Its
straight line is taken out. The columns are orthogonal over the data, smoothest first (Demmler and Reinsch 1975).
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import linalg

from zibayes.numerics.rows import Array
from zibayes.numerics.threads import one_blas_thread


def _hats(knots: Array, cyclic: bool) -> Array:
    """Return the basis's second derivatives (knot, column), which are orthonormal under the integral of their products."""
    gaps = np.diff(knots)
    gram = np.diag(np.append(gaps, 0) + np.append(0, gaps)) / 3 + (np.diag(gaps, 1) + np.diag(gaps, -1)) / 6
    hats = np.eye(len(knots))[:, 1:-1]
    if cyclic:  # both ends are alike, and so are the slopes there
        hats[[0, -1]] = -(gram @ hats).sum(axis=0) / gram[[0, -1]].sum()
    return linalg.solve_triangular(np.linalg.cholesky(hats.T @ gram @ hats), hats.T, lower=True).T


def _pieces(knots: Array, second: Array) -> Array:
    """Return a spline's cubic coefficients (power, piece, column) from its `second` derivatives at the knots.

    Each piece is expanded about its left knot. The first and last are the straight lines beyond the knots.
    """
    gaps, left, right, zero = np.diff(knots)[:, None], second[:-1], second[1:], np.zeros((1, second.shape[1]))
    slopes = np.vstack([zero, np.cumsum(gaps * (left + right) / 2, axis=0)])
    values = np.vstack([zero, np.cumsum(gaps * slopes[:-1] + gaps**2 * (2 * left + right) / 6, axis=0)])
    curves = (np.vstack([zero, values, zero]) for values in (left / 2, (right - left) / gaps / 6))
    return np.array([np.vstack([zero, values]), np.vstack([zero, slopes]), *curves])


def _even_sizes(count: int, cyclic: bool) -> Array:
    """Approximate the basis columns' root mean squares for evenly spread x, scaled so that their squares sum to 1."""
    order = np.arange(1.0, count + 1)
    sizes = (np.ceil(order / 2) if cyclic else order + 0.5) ** -2
    return sizes / np.linalg.norm(sizes)


@dataclass(frozen=True, eq=False)
class Spline:
    """Basis functions. Beyond its knots a natural spline goes on as a straight line, and a cyclic one repeats."""

    start: float
    width: float
    knots: Array  # from 0 to 1
    pieces: Array
    cyclic: bool

    @classmethod
    @one_blas_thread()
    def over(cls, knots: Array, cyclic: bool, x: Array, weights: Array) -> Self:
        """Build a basis whose curve has a root mean square of about 1, for coefficients of SD 1 and evenly spread x."""
        start, width = knots[0], knots[-1] - knots[0]
        knots = (knots - start) / width
        origins, pieces = np.append(0, knots), _pieces(knots, _hats(knots, cyclic))

        def less_line(height: Array, slope: Array) -> None:
            pieces[0] -= height + origins[:, None] * slope
            pieces[1] -= slope

        if cyclic:
            less_line(np.zeros(1), pieces[0, -1].copy())
        raw = cls(start, width, knots, pieces, cyclic)
        place, shares, columns = raw._place(x), weights / weights.sum(), raw(x)
        centred = place - place @ shares
        slope = columns @ (shares * centred) / (shares @ centred**2) * (not cyclic)
        height = columns @ shares - slope * (place @ shares)
        less_line(height, slope)
        columns -= height[:, None] + slope[:, None] * place
        # A saved fit needs the same axes again. The tilts part a cycle's equal pairs, and ties for the sign.
        tilted = shares * (1 + 0.1 * cyclic * (place - 0.5))
        _, sizes, axes = np.linalg.svd(np.linalg.qr((columns * np.sqrt(tilted)).T, mode="r"))
        largest = (np.abs(axes) * np.linspace(1.1, 1, len(axes))).argmax(axis=1)
        axes *= np.sign(axes[np.arange(len(axes)), largest])[:, None]
        # The median, as a few far values would decide the total.
        scale = np.exp(np.median(np.log(_even_sizes(len(sizes), cyclic) / sizes)))
        return cls(start, width, knots, pieces @ (scale * axes.T), cyclic)

    def centred(self, x: Array, weights: Array) -> Self:
        """Return the basis shifted to a weighted mean of 0 over these values."""
        pieces = self.pieces.copy()
        pieces[0] -= np.average(self(x), axis=1, weights=weights)
        return replace(self, pieces=pieces)

    def __len__(self) -> int:
        return self.pieces.shape[2]

    def _place(self, x: Array) -> Array:
        """Return where each x lies, from 0 at the first knot to 1 at the last. A cyclic spline wraps round."""
        place = (x - self.start) / self.width
        return place % 1.0 if self.cyclic else place

    def __call__(self, x: Array) -> Array:
        """Evaluate the basis, as (column, row)."""
        place = self._place(x)
        piece = np.searchsorted(self.knots, place, side="right")
        step = place - self.knots[np.maximum(piece - 1, 0)]
        out = self.pieces[3].T.take(piece, axis=1)
        for coefficients in self.pieces[2::-1]:
            out *= step
            out += coefficients.T.take(piece, axis=1)
        return out
