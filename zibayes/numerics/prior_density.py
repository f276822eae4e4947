"""The log density of the common priors, in compiled code."""

import numpy as np

from zibayes.numerics.kernel import compiled
from zibayes.numerics.rows import Array

LAPLACE = -1.0  # stands in the place of a heaviness


@compiled
def prior_log_density(loadings: Array, centres: Array, heaviness: Array, point: Array) -> tuple[float, Array]:
    """Of independent standard variables `centres - loadings @ point`, up to a constant, with its gradient.

    `heaviness` is 1 / degrees of freedom for a t variable, so 0 for a normal one; or else `LAPLACE`.
    """
    value, gradient = 0.0, np.zeros(len(point))
    for i in range(len(centres)):
        residual = centres[i]
        for j in range(len(point)):
            residual -= loadings[i, j] * point[j]
        if heaviness[i] == LAPLACE:
            fall, pull = abs(residual), np.sign(residual)
        elif heaviness[i] == 0.0:
            fall, pull = 0.5 * residual * residual, residual
        else:
            excess = heaviness[i] * residual * residual
            fall = 0.5 * (1.0 + 1.0 / heaviness[i]) * np.log1p(excess)
            pull = (1.0 + heaviness[i]) * residual / (1.0 + excess)
        value -= fall
        for j in range(len(point)):
            gradient[j] += pull * loadings[i, j]
    return value, gradient
