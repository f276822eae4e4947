"""Conditionals at any shape, in compiled code, from a cubic spline through their values on a grid of shapes.

A sampler needs them at every step, where a Cholesky factor for each place would cost far more than the likelihood.
"""

import math
from typing import NamedTuple, Self

import numpy as np
from scipy import ndimage

from zibayes.numerics.integration.correlated.conditionals import Conditionals
from zibayes.numerics.kernels.kernel import compiled
from zibayes.numerics.rows import Array

# Beyond the ends the conditionals stay as they are. A correlation is there within 1e-5 of its bound.
_END, _SPACING = 6.0, 0.125
_MARGIN = 5  # knots beyond each end, over which the spline forgets its boundary condition


class Table(NamedTuple):
    """A row for each effect, in the order of the sequence: its weights on its parents, and then the log of its SD given them."""

    knots: Array  # (knot, entry): the spline's coefficients
    places: Array  # of each entry; a row's last is its own
    starts: Array  # (row + 1,)

    @classmethod
    def of(cls, conditionals: Conditionals) -> Self:
        chosen, places, starts = conditionals.layout
        shapes = np.arange(-_END - _MARGIN * _SPACING, _END + (_MARGIN + 0.5) * _SPACING, _SPACING)
        knots = np.empty((len(shapes), len(places)))
        for line, shape in zip(knots, shapes, strict=True):
            entries = conditionals.root(shape).values.take(chosen)
            own = entries[starts[1:] - 1]
            line[:] = -entries / own.repeat(np.diff(starts))
            line[starts[1:] - 1] = -np.log(own)
        return cls(ndimage.spline_filter1d(knots, axis=0, output=knots), places, starts)


@compiled
def interpolate(knots: Array, first: int, shape: float, values: Array, slopes: Array) -> None:
    """Write a table's entries from the `first` on at one shape, and their derivatives."""
    is_inside = abs(shape) < _END
    position = _MARGIN + ((shape if is_inside else math.copysign(_END, shape)) + _END) / _SPACING
    k = int(position)
    t, s, scale = position - k, 1.0 - position + k, is_inside / _SPACING
    w0, w1, w2, w3 = s**3 / 6, 2 / 3 - t * t * (1 - t / 2), 2 / 3 - s * s * (1 - s / 2), t**3 / 6
    d0, d1, d2, d3 = -s * s / 2, t * (1.5 * t - 2), s * (2 - 1.5 * s), t * t / 2
    a, b, c, d = knots[k - 1, first:], knots[k, first:], knots[k + 1, first:], knots[k + 2, first:]
    for e in range(len(values)):
        values[e] = w0 * a[e] + w1 * b[e] + w2 * c[e] + w3 * d[e]
        slopes[e] = scale * (d0 * a[e] + d1 * b[e] + d2 * c[e] + d3 * d[e])


@compiled
def recolour(table: Table, shapes: Array, values: Array, backwards: bool) -> Array:
    """Turn independent standard normal values (draw, place) into correlated ones, or `backwards`. Each draw has its shape."""
    knots, places, starts = table
    out, weights, slopes = np.empty(values.shape), np.empty(len(places)), np.empty(len(places))
    for k in range(len(values)):
        interpolate(knots, 0, shapes[k], weights, slopes)
        correlated = values[k] if backwards else out[k]
        for row in range(len(starts) - 1):
            last, mean = starts[row + 1] - 1, 0.0
            for e in range(starts[row], last):
                mean += weights[e] * correlated[places[e]]
            given, sd = values[k, places[last]], math.exp(weights[last])
            out[k, places[last]] = (given - mean) / sd if backwards else mean + sd * given
    return out


@compiled
def colour_gradient(table: Table, shape: float, noise: Array, u: Array, d_u: Array) -> tuple[float, Array]:
    """Return the gradient of a function of correlated effects `u` in the shape and in the `noise` that they were made from."""
    knots, places, starts = table
    weights, slopes, d_shape, out = np.empty(len(places)), np.empty(len(places)), 0.0, d_u.copy()
    interpolate(knots, 0, shape, weights, slopes)
    for row in range(len(starts) - 2, -1, -1):
        last = starts[row + 1] - 1
        total = out[places[last]]
        for e in range(starts[row], last):
            out[places[e]] += weights[e] * total
            d_shape += slopes[e] * u[places[e]] * total
        out[places[last]] = total * math.exp(weights[last])
        d_shape += slopes[last] * noise[places[last]] * out[places[last]]
    return d_shape, out
