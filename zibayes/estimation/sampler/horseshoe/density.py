"""The log posterior density under a horseshoe, in coordinates that have no funnel, in compiled code.

A slope near 0 wants to move in units of its prior SD, and one that the data decide in units of its SE. As for random
effects, each slope's data stand in as a normal likelihood, exp(rb - wb² / 2). With the prior precision q, the sampler
moves e in b = r / (q + w) + e / √(q + w). The stand-ins decide only how fast the chains mix: the posterior is exact for any.

This density wraps an *inner* one, which is that of the same model with no prior on those slopes. A position holds the
other coefficients, the logs of each τ and c, each slope's log λ, each slope's e, and then any random effects.
"""

import math
from typing import NamedTuple

import numba
import numpy as np

from zibayes.numerics.kernels.intrinsics import Pointer
from zibayes.numerics.kernels.kernel import compiled, copy_into
from zibayes.numerics.kernels.native import (
    Handle,
    Native,
    call_native,
    handle_at,
    indices_at,
    number_at,
    vector_at,
)
from zibayes.numerics.rows import Array
from zibayes.numerics.special.elementary import exp, log
from zibayes.priors.horseshoe import SLAB_FREEDOM, SLAB_SCALE, Horseshoes

_INNER, _OTHERS, _MEMBERS, _STARTS, _TAU_SCALES, _SLAB, _W, _R, _EFFECTS = range(9)
_STEP = 1e-4  # of a finite difference, on the internal scale


class StandIns(NamedTuple):
    """The normal likelihood that stands in for each slope's data."""

    w: Array
    r: Array

    def slopes(self, precisions: Array, noise: Array) -> Array:
        """Return the slopes b, from their prior precisions and their coordinates e."""
        return self.r / (precisions + self.w) + noise / np.sqrt(precisions + self.w)

    def noise(self, precisions: Array, slopes: Array) -> Array:
        """Return the coordinates e of some slopes."""
        return (slopes - self.r / (precisions + self.w)) * np.sqrt(precisions + self.w)


@compiled
def _expansions(inner: Handle, points: Array, members: Array) -> tuple[Array, Array]:
    """Return the inner density's first and second derivatives (point, slope) in each slope."""
    first, second = np.empty((len(points), len(members))), np.empty((len(points), len(members)))
    here, there = np.empty(points.shape[1]), np.empty(points.shape[1])
    for k in range(len(points)):
        point = points[k].copy()
        call_native(inner, point, here)
        for place in range(len(members)):
            j = members[place]
            point[j] += _STEP
            call_native(inner, point, there)
            point[j] = points[k, j]
            first[k, place], second[k, place] = here[j], (there[j] - here[j]) / _STEP
    return first, second


def fit_stand_ins(inner: Native, points: Array, members: Array) -> StandIns:
    """Fit each slope's stand-in on average over some positions (point, coordinate) of the inner density."""
    first, second = _expansions(inner.handle, np.ascontiguousarray(points), members)
    w = np.maximum(-np.nan_to_num(second, posinf=0.0, neginf=0.0).mean(axis=0), 0.0)
    return StandIns(w, np.nan_to_num(first + w * points[:, members], posinf=0.0, neginf=0.0).mean(axis=0))


@compiled
def _to_slopes(
    of_tau: float, of_slab: float, log_lambda: Array, e: Array, w: Array, r: Array, local: Array, b: Array
) -> float:
    """Fill in one part's slopes `b`, and 1 / λ² in `local`. Return the log density of their log λ and e.

    `of_tau` and `of_slab` are 1 / τ² and 1 / c².
    """
    value = 0.0
    for j in range(len(b)):
        local[j] = t = exp(-2.0 * log_lambda[j])
        q = of_slab + of_tau * t
        variance = 1.0 / (q + w[j])
        b[j] = slope = r[j] * variance + e[j] * math.sqrt(variance)
        value += 0.5 * (log(q * variance / ((1.0 + t) * (1.0 + t))) - q * slope * slope) - log_lambda[j]
    return value


@compiled
def _from_slopes(
    of_tau: float,
    of_slab: float,
    local: Array,
    w: Array,
    r: Array,
    b: Array,
    d_b: Array,
    d_log_lambda: Array,
    d_e: Array,
) -> tuple[float, float]:
    """Backpropagate the gradient `d_b` through `_to_slopes`. Return the derivatives in log τ and log c."""
    d_log_tau, d_log_c = 0.0, 0.0
    for j in range(len(b)):
        q = of_slab + of_tau * local[j]
        variance, pull = 1.0 / (q + w[j]), d_b[j] - q * b[j]
        d_e[j] = pull * math.sqrt(variance)
        fall = b[j] * b[j] + variance * (pull * (b[j] + r[j] * variance) - w[j] / q)  # -2 times that in q
        d_log_lambda[j] = fall * of_tau * local[j] + (local[j] - 1.0) / (local[j] + 1.0)
        d_log_tau += fall * of_tau * local[j]
        d_log_c += fall * of_slab
    return d_log_tau, d_log_c


def _log_density(position: Pointer, out: Pointer, table: Pointer) -> float:
    """Return the log posterior density at a position, and write its gradient to `out`."""
    others, members = indices_at(table, _OTHERS), indices_at(table, _MEMBERS)
    starts, tau_scales = indices_at(table, _STARTS), vector_at(table, _TAU_SCALES)
    slab, w, r = vector_at(table, _SLAB), vector_at(table, _W), vector_at(table, _R)
    parts, count, effects = len(tau_scales), len(members), number_at(table, _EFFECTS)
    # Where log τ, log c, log λ and e begin; and where the effects do, here and in the inner position.
    at_tau, at_c, at_lambda = len(others), len(others) + parts, len(others) + 2 * parts
    at_e, at_effects, size = at_lambda + count, at_lambda + 2 * count, len(others) + count
    given, gradient = numba.carray(position, at_effects + effects), numba.carray(out, at_effects + effects)
    point, d_point, work = np.empty(size + effects), np.empty(size + effects), np.empty((3, count))
    local, b, d_b, value = work[0], work[1], work[2], 0.0

    for k in range(parts):
        first, stop = starts[k], starts[k + 1]
        of_tau, of_slab = math.exp(-2.0 * given[at_tau + k]), math.exp(-2.0 * given[at_c + k])
        log_lambda, e = given[at_lambda + first :], given[at_e + first :]
        value += _to_slopes(
            of_tau, of_slab, log_lambda, e, w[first:], r[first:], local[first:], b[first:stop]
        )
    for j in range(len(others)):
        point[others[j]] = given[j]
    for j in range(count):
        point[members[j]] = b[j]
    copy_into(point[size:], given[at_effects:])

    value += call_native(handle_at(table, _INNER), point, d_point)

    copy_into(gradient[at_effects:], d_point[size:])
    for j in range(len(others)):
        gradient[j] = d_point[others[j]]
    for j in range(count):
        d_b[j] = d_point[members[j]]
    for k in range(parts):
        first, stop = starts[k], starts[k + 1]
        of_tau, of_slab = math.exp(-2.0 * given[at_tau + k]), math.exp(-2.0 * given[at_c + k])
        d_lambda, d_e = gradient[at_lambda + first :], gradient[at_e + first :]
        d_log_tau, d_log_c = _from_slopes(
            of_tau, of_slab, local[first:], w[first:], r[first:], b[first:stop], d_b[first:], d_lambda, d_e
        )
        ratio, freedom, excess = of_tau * tau_scales[k] ** 2, slab[0], slab[1] ** 2 * of_slab
        value -= given[at_tau + k] + math.log1p(ratio) + freedom * (given[at_c + k] + 0.5 * excess)
        gradient[at_tau + k] = d_log_tau + (ratio - 1.0) / (ratio + 1.0)
        gradient[at_c + k] = d_log_c + freedom * (excess - 1.0)
    return value


def with_horseshoes(
    inner: Native, horseshoes: Horseshoes, stand_ins: StandIns, others: Array, effects: int
) -> Native:
    """Add the horseshoes to an inner density, of their slopes, the coefficients at `others` and so many effects."""
    starts = np.searchsorted(horseshoes.part_of, np.arange(len(horseshoes.parts) + 1))
    priors = horseshoes.members, starts, horseshoes.tau_scales, np.array([SLAB_FREEDOM, SLAB_SCALE])
    return Native.of(_log_density, inner, others, *priors, *stand_ins, effects)
