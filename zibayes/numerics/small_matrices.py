"""Products of small matrices. Unlike BLAS, they neither wake threads nor hand over Python's lock."""

import numba
import numpy as np

from zibayes.numerics.cache import cached
from zibayes.numerics.rows import Array

_holding_the_lock = cached(numba.njit, fastmath={"contract", "reassoc"})


@_holding_the_lock
def affine(matrix: Array, vector: Array, shift: Array) -> Array:
    """shift + matrix @ vector."""
    out = shift.copy()
    for i in range(len(out)):
        for j in range(len(vector)):
            out[i] += matrix[i, j] * vector[j]
    return out


@_holding_the_lock
def normal_log_density(loadings: Array, centres: Array, point: Array) -> tuple[float, Array]:
    """-|centres - loadings @ point|² / 2 and its gradient."""
    value, gradient = 0.0, np.zeros(len(point))
    for i, residual in enumerate(affine(loadings, -point, centres)):
        value -= 0.5 * residual * residual
        for j in range(len(point)):
            gradient[j] += residual * loadings[i, j]
    return value, gradient
