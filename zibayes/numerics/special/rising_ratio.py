"""The log of a ratio of two rising factorials, which keeps its relative accuracy as the ratio tends to 1.

A difference of two `log_rising` has a rounding error that grows with the number of factors. Here the first factors are
summed, and the rest come from Stirling's series, arranged so that every term vanishes with the shift.
"""

import pytensor.tensor as pt

from zibayes.numerics.special import ops
from zibayes.numerics.special.ops import Tensor
from zibayes.numerics.special.stirling import STIRLING

_DIRECT, _TERMS = 5, 6  # good to about 1e-11


def _stirling_change(z: Tensor, shift: Tensor) -> Tensor:
    """Return the change in the tail of Stirling's series from z to z + shift, by Horner's rule for a divided difference."""
    u, v = 1.0 / z, 1.0 / (z + shift)
    value, divided = STIRLING[_TERMS - 1], 0.0  # the polynomial in u², and its divided difference up to v²
    for coefficient in reversed(STIRLING[: _TERMS - 1]):
        value, divided = value * (u * u) + coefficient, divided * (v * v) + value
    return -(shift * u * v) * (value + v * (u + v) * divided)


def log_rising_ratio(log_x: Tensor, log_shift: Tensor, k: Tensor) -> Tensor:
    """Return the sum of log(1 + shift / (x + j)) for j below k, as a graph for a kernel. Both logs must be under 80."""
    x, shift = ops.capped_exp(log_x), ops.capped_exp(log_shift)
    terms = [ops.softplus(log_shift - log_x), *(ops.log1p(shift / (x + float(j))) for j in range(1, _DIRECT))]
    first = sum(pt.switch(k > j + 0.5, term, 0.0) for j, term in enumerate(terms))

    has_more = k > _DIRECT + 0.5
    more = pt.switch(has_more, k - float(_DIRECT), 1.0)
    near = x + float(_DIRECT)
    far = near + more
    leading = (
        shift * ops.log1p(more / (near + shift))
        + more * ops.log1p(shift / far)
        - (near - 0.5) * ops.log1p(shift / (far + shift) * (more / near))
    )
    series = _stirling_change(far, shift) - _stirling_change(near, shift)
    return first + pt.switch(has_more, leading + series, 0.0)
