"""The log density of the common priors, in compiled code."""

import numpy as np

from zibayes.numerics.kernels.kernel import compiled
from zibayes.numerics.rows import Array

# Codes that stand in `inverse_df` for distributions other than a t.
LAPLACE = -1.0
JOINED = -2.0  # the variable is one multivariate t with the next


@compiled
def prior_log_density(
    loadings: Array, centres: Array, inverse_df: Array, point: Array
) -> tuple[float, Array]:
    """Return the log density of standard variables `centres - loadings @ point`, up to a constant, and its gradient.

    `inverse_df` is 1 / degrees of freedom for a t variable, so 0 for a normal one; or else `LAPLACE` or `JOINED`.
    """
    value, gradient, residuals = 0.0, np.zeros(len(point)), np.empty(len(centres))
    first, squares = 0, 0.0
    for i in range(len(centres)):
        residual = centres[i]
        for j in range(len(point)):
            residual -= loadings[i, j] * point[j]
        residuals[i] = residual
        squares += residual * residual
        if inverse_df[i] == JOINED:
            continue
        if inverse_df[i] == LAPLACE:
            fall, precision = abs(residual), 1.0 / abs(residual) if residual != 0.0 else 0.0
        elif inverse_df[i] == 0.0:
            fall, precision = 0.5 * squares, 1.0
        else:
            size, excess = i + 1 - first, inverse_df[i] * squares
            fall = 0.5 * (size + 1.0 / inverse_df[i]) * np.log1p(excess)
            precision = (1.0 + size * inverse_df[i]) / (1.0 + excess)
        value -= fall
        for k in range(first, i + 1):
            pull = precision * residuals[k]
            for j in range(len(point)):
                gradient[j] += pull * loadings[k, j]
        first, squares = i + 1, 0.0
    return value, gradient


@compiled
def sheared_log_density(
    loadings: Array, centres: Array, inverse_df: Array, shear: Array, point: Array
) -> tuple[float, Array]:
    """Return `prior_log_density` at `point + shear[0] / (1 + exp(shear[1] @ point))`, if `shear` has any columns."""
    if not shear.size:
        return prior_log_density(loadings, centres, inverse_df, point)
    share = 1.0 / (1.0 + np.exp((shear[1] * point).sum()))
    value, gradient = prior_log_density(loadings, centres, inverse_df, point + share * shear[0])
    return value, gradient + share * (share - 1.0) * (gradient * shear[0]).sum() * shear[1]
