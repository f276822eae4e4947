"""Both tails of a distribution of counts, from its log pmf, as PyTensor graphs that have a gradient.

Each tail is summed on its own, so a small one keeps its digits. A long sum takes its first and last terms as they are.
The rest is an integral of the pmf (Euler-Maclaurin), by a Gauss-Legendre rule on the logit of the distance along the
range. That resolves a tail of any length, but not a narrow peak, so a tail that holds one is the other's complement.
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


def log_tails(log_pmf: LogPmf, count: Tensor, largest: Tensor) -> tuple[Tensor, Tensor]:
    """Return log P(Y <= count) and log P(Y > count), for whole counts from 0 to under the `largest`.

    The pmf must be smooth above 0, with at most one peak between its ends. Zero may have any mass.
    """
    one = pt.ones_like(count)
    zero = log_pmf(pt.zeros_like(count)[..., None])[..., 0]
    rest, is_lower_resolved = _log_sum(log_pmf, one, pt.maximum(count, 1))
    upper, is_upper_resolved = _log_sum(log_pmf, count + 1, pt.minimum(largest, _LARGEST_COUNT))
    peak = disconnected_grad(pt.maximum(zero, rest))  # the gradient of PyTensor's logaddexp can underflow
    lower = pt.switch(count > 0, peak + pt.log(pt.exp(zero - peak) + pt.exp(rest - peak)), zero)

    nonzero = _log_complement(zero, ~is_upper_resolved)
    share_left = _log_complement(rest - nonzero, ~is_upper_resolved & (count > 0)) * (count > 0)
    upper = pt.switch(is_upper_resolved, upper, nonzero + share_left)

    # The larger tail is the complement of the smaller, so that its log keeps its digits near 0.
    is_upper_small = (upper < _LOG_HALF) | ~is_lower_resolved
    return (
        pt.switch(is_upper_small, _log_complement(upper, is_upper_small), lower),
        pt.switch(is_upper_small, upper, _log_complement(lower, ~is_upper_small)),
    )
