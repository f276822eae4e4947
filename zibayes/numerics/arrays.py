"""Array operations that NumPy lacks. Matrices are symmetric, and may be stacked along leading axes."""

import numpy as np

from zibayes.numerics.rows import Array


def safe_divide(top: Array, bottom: Array, otherwise: float = 0.0) -> Array:
    """Divide, and give `otherwise` where the divisor is not positive."""
    return np.divide(top, bottom, out=np.full(np.broadcast(top, bottom).shape, otherwise), where=bottom > 0)


def from_eigenvalues(values: Array, vectors: Array) -> Array:
    """Return the matrices that have these eigenvalues and eigenvectors."""
    return (vectors * values[..., None, :]) @ vectors.mT


def positive_part(matrices: Array, floor: float = 0.0) -> Array:
    """Return the matrices with every eigenvalue raised to at least `floor`."""
    values, vectors = np.linalg.eigh(matrices)
    return from_eigenvalues(np.maximum(values, floor), vectors)


def absolute_power(matrices: Array, power: float = 1.0, floor: float = 0.0) -> Array:
    """Return a power of the matrices, after their eigenvalues are made positive and raised to at least `floor`."""
    values, vectors = np.linalg.eigh(matrices)
    return from_eigenvalues(np.maximum(np.abs(values), floor) ** power, vectors)
