"""Products of small matrices. Unlike BLAS, they neither wake threads nor hand over Python's lock."""

import numpy as np

from zibayes.numerics.cache import cached_njit
from zibayes.numerics.rows import Array

_holding_the_lock = cached_njit(fastmath={"contract", "reassoc"})


@_holding_the_lock
def affine(matrix: Array, vector: Array, shift: Array) -> Array:
    """shift + matrix @ vector."""
    out = shift.copy()
    for i in range(len(out)):
        for j in range(len(vector)):
            out[i] += matrix[i, j] * vector[j]
    return out


@_holding_the_lock
def student_log_density(
    loadings: Array, centres: Array, heaviness: Array, point: Array
) -> tuple[float, Array]:
    """Of independent standard t variables `centres - loadings @ point`, up to a constant, with its gradient.

    `heaviness` is 1 / degrees of freedom, so 0 gives a normal variable.
    """
    value, gradient = 0.0, np.zeros(len(point))
    for i, residual in enumerate(affine(loadings, -point, centres)):
        excess = heaviness[i] * residual * residual
        value -= 0.5 * (
            (1.0 + 1.0 / heaviness[i]) * np.log1p(excess) if heaviness[i] else residual * residual
        )
        pull = (1.0 + heaviness[i]) * residual / (1.0 + excess)
        for j in range(len(point)):
            gradient[j] += pull * loadings[i, j]
    return value, gradient
