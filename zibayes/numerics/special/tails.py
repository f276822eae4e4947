"""Both tails of a distribution, from its log pmf or its log density, as PyTensor graphs that have a gradient.

Each tail is summed on its own, so a small one keeps its digits. A long sum takes its first and last terms as they are.
The rest is an integral of the pmf (Euler-Maclaurin), by a Gauss-Legendre rule on the logit of the distance along the
range. That resolves a tail of any length, but not a narrow peak, so a tail that holds one is the other's complement.
A density is integrated outwards from the value, by the trapezoid rule on the log of the distance.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from scipy import special

from zibayes.numerics.rows import Array
from zibayes.numerics.special.ops import Tensor

LogPmf = Callable[[Tensor], Tensor]  # of counts (..., term)

_TERMS = 512  # a sum of no more terms is exact, so the fractional binomial is asked only for whole counts
_AT_EACH_END, _SUMMED = 64, 61  # whole counts; the integral begins among them
_LARGEST_SHARE = 0.3  # of one node; a normal peak that gives it less is integrated to 1e-12
_LARGEST_COUNT = 2.0**52
_LOG_HALF = np.log(0.5)
_RESOLVED = (
    1e-5  # the relative error of a rule with half the nodes, which is about the root of the whole rule's
)


@cache
def _rule() -> tuple[Array, Array, Array]:
    """Return the offsets, quadrature nodes and weights for a long sum; negative offsets are from the end."""
    nodes, weights = special.roots_legendre(_TERMS - 2 * _AT_EACH_END)
    ends = np.ones(_AT_EACH_END)
    ends[_SUMMED:] = 0.0
    # The midpoint rule's corrections, from central differences of the pmf where the integral begins.
    for order, coefficient in {1: 1 / 24, 3: -17 / 5760, 5: 367 / 967680}.items():
        half = (order + 1) // 2
        ends[_SUMMED - half : _SUMMED + half] += coefficient * np.diff(np.eye(order + 1), order)[:, 0]
    places = np.concatenate([np.arange(_AT_EACH_END), 0 * nodes, np.arange(-_AT_EACH_END, 0)])
    return places, np.pad(nodes, _AT_EACH_END), np.concatenate([ends, weights, ends[::-1]])


def _log_sum(log_pmf: LogPmf, first: Tensor, last: Tensor) -> tuple[Tensor, Tensor]:
    """Return the log of the pmf's sum from `first` to `last`, and whether the quadrature was fine enough to trust."""
    first, length = first[..., None], (last - first + 1)[..., None]
    term = pt.arange(pt.clip(length.max(), 1, _TERMS).astype("int64"))
    places, nodes, weights = (pt.as_tensor(values)[term] for values in _rule())
    is_long, is_node = length > _TERMS, pt.neq(nodes, 0)

    half_range = pt.log(pt.maximum(length, _TERMS) / _SUMMED - 1)
    below, above = pt.sigmoid(half_range * nodes), pt.sigmoid(-half_range * nodes)
    steps = pt.switch(is_node, length * below - 0.5, places + length * (places < 0))
    weights = weights * pt.switch(is_node, length * below * above * half_range, 1.0)

    terms = log_pmf(first + pt.switch(is_long, steps, pt.minimum(term, length - 1)))
    peak = disconnected_grad(terms.max(axis=-1))
    sizes = pt.exp(terms - peak[..., None]) * pt.switch(is_long, weights, term < length)
    total = sizes.sum(axis=-1)
    return peak + pt.log(total), (sizes * (is_long & is_node)).max(axis=-1) < _LARGEST_SHARE * total


def _log_complement(log_p: Tensor, is_used: Tensor) -> Tensor:
    """Return log(1 - p). Where it is not used it stays finite, or the gradient would be NaN."""
    return pt.log1mexp(pt.switch(is_used, log_p, -1.0))


def _log_sum_exp(first: Tensor, second: Tensor) -> Tensor:
    """Return log(exp(first) + exp(second)). The gradient of PyTensor's logaddexp can underflow."""
    peak = disconnected_grad(pt.maximum(first, second))
    return peak + pt.log(pt.exp(first - peak) + pt.exp(second - peak))


def _with_complement(lower: Tensor, upper: Tensor, takes_upper: Tensor) -> tuple[Tensor, Tensor]:
    """Return the logs of both tails, of which one is taken as it is and the other is its complement."""
    return (
        pt.switch(takes_upper, _log_complement(upper, takes_upper), lower),
        pt.switch(takes_upper, upper, _log_complement(lower, ~takes_upper)),
    )


def log_tails(log_pmf: LogPmf, count: Tensor, largest: Tensor) -> tuple[Tensor, Tensor]:
    """Return log P(Y <= count) and log P(Y > count), for whole counts from 0 to under the `largest`.

    The pmf must be smooth above 0, with at most one peak between its ends. Zero may have any mass.
    """
    one = pt.ones_like(count)
    zero = log_pmf(pt.zeros_like(count)[..., None])[..., 0]
    rest, is_lower_resolved = _log_sum(log_pmf, one, pt.maximum(count, 1))
    upper, is_upper_resolved = _log_sum(log_pmf, count + 1, pt.minimum(largest, _LARGEST_COUNT))
    lower = pt.switch(count > 0, _log_sum_exp(zero, rest), zero)

    nonzero = _log_complement(zero, ~is_upper_resolved)
    share_left = _log_complement(rest - nonzero, ~is_upper_resolved & (count > 0)) * (count > 0)
    upper = pt.switch(is_upper_resolved, upper, nonzero + share_left)

    # The larger tail is the complement of the smaller, so that its log keeps its digits near 0.
    return _with_complement(lower, upper, (upper < _LOG_HALF) | ~is_lower_resolved)


def _log_integral(log_density: LogPmf, start: Tensor, side: int, is_bounded: bool) -> tuple[Tensor, Tensor]:
    """Return the log of a density's integral from a value to one end of its range, and a measure of its error.

    `start` is the value's log or, if the range `is_bounded` by 1, its logit.
    """
    grid, step = np.linspace(-11.5, 7.3, _TERMS, retstep=True)
    squeeze = np.exp(-8.0 - grid)  # it takes the first nodes quickly to the start
    distances = np.exp(grid - squeeze)
    # Beyond the last two of these values, floats are too coarse or too small, and the density goes on as a power.
    top = special.logit(1 - 2.0 ** np.array([-39, -40])) if is_bounded else np.array([689.0, 690.0])
    near, end = top if side > 0 else (-689.0, -690.0)
    wanted = start[..., None] + side * distances
    nodes = pt.concatenate(
        [pt.clip(wanted, -690.0, top[1]), pt.zeros_like(wanted[..., :2]) + np.array([near, end])], axis=-1
    )
    terms = log_density(pt.sigmoid(nodes) if is_bounded else pt.exp(nodes))
    terms += -pt.softplus(nodes) - pt.softplus(-nodes) if is_bounded else nodes
    slope = pt.clip((terms[..., -1:] - terms[..., -2:-1]) / abs(end - near), -1e6, 0.0)
    terms = terms[..., :-2] + slope * pt.maximum(side * (wanted - end), 0.0)
    peak = disconnected_grad(terms.max(axis=-1))
    sizes = pt.exp(terms - peak[..., None]) * (step * distances * (1 + squeeze))
    total = sizes.sum(axis=-1)
    error = abs((sizes * (-1.0) ** np.arange(_TERMS)).sum(axis=-1)) + sizes[..., -1]
    return peak + pt.log(total), pt.maximum(error / total, _RESOLVED)


def log_real_tails(log_density: LogPmf, value: Tensor, largest: float) -> tuple[Tensor, Tensor]:
    """Return log P(Y <= value) and log P(Y > value), for real values from 0 to under the `largest`, 1 or infinity.

    At 0, and at 1 if that is the largest, `log_density` must give the log of any point mass.
    """
    is_bounded, is_above = largest == 1, value > 0
    inner, ends = (
        pt.switch(is_above, value, 0.5),
        log_density(pt.zeros_like(value)[..., None] + np.arange(2.0)),
    )
    start = pt.log(inner) - pt.log1p(-inner) if is_bounded else pt.log(inner)
    (lower, lower_error), (upper, upper_error) = (
        _log_integral(log_density, start, side, is_bounded) for side in (-1, 1)
    )
    lower = pt.switch(is_above, _log_sum_exp(ends[..., 0], lower), ends[..., 0])
    upper = _log_sum_exp(ends[..., 1], upper) if is_bounded else upper
    takes_upper = is_above & pt.switch(
        pt.eq(lower_error, upper_error), upper < lower, upper_error < lower_error
    )
    return _with_complement(pt.minimum(lower, 0.0), pt.minimum(upper, 0.0), takes_upper)
