"""Gauss rules for sums over whole numbers, so that a long smooth sum costs no more than a short one.

The rule of level k adds up the values at 0, 1, ..., 16 * 2**k - 1 from 16 nodes, and is exact for polynomials of degree
31. That of level 0 is the sum itself. The last rule is their limit, Gauss-Legendre's for an integral from 0 to 1.
"""

import numpy as np

from zibayes.numerics.rows import Array

ORDER = 16
INTEGRAL = 56  # the level of the last rule


def _rules() -> tuple[Array, Array, Array]:
    """Return the nodes and weights (level, node), from the recurrence of the discrete Chebyshev polynomials.

    Also return the two highest of those polynomials at the nodes, (level, polynomial, node), with a mean square of 1.
    """
    sizes, k = ORDER * 2.0 ** np.arange(INTEGRAL + 1)[:, None], np.arange(1, ORDER)
    recurrence = np.zeros((len(sizes), ORDER, ORDER))
    recurrence[:, k, k - 1] = k / 2 * np.sqrt((1 - (k / sizes) ** 2) / (4 * k**2 - 1))
    centred, vectors = np.linalg.eigh(recurrence)
    nodes, weights = sizes * centred + (sizes - 1) / 2, sizes * vectors[:, 0] ** 2
    nodes[0], weights[0] = np.arange(ORDER), 1.0
    nodes[INTEGRAL], weights[INTEGRAL] = centred[INTEGRAL] + 0.5, vectors[INTEGRAL, 0] ** 2
    return nodes, weights, vectors[:, -2:] / vectors[:, :1]


NODES, WEIGHTS, HIGHEST = _rules()
