"""The log posterior density that the chains sample, in compiled code.

A position holds the coefficients on the free scale, and then any latent variables, such as random effects. The
likelihood is called by its address, so a model with latent variables passes their joint density with the data instead.
"""

from collections.abc import Callable

import numba
import numpy as np

from zibayes.estimation.sampler.free_scale import (
    FreeScale,
    pull_back,
    pull_back_bounded,
    to_bounded,
    to_internal,
)
from zibayes.numerics.kernels.intrinsics import Pointer
from zibayes.numerics.kernels.native import (
    ABSENT,
    Native,
    call_native,
    handle_at,
    indices_at,
    matrix_at,
    number_at,
    vector_at,
)
from zibayes.numerics.kernels.prior_density import sheared_log_density
from zibayes.numerics.rows import Array
from zibayes.numerics.special.bounded_density import add_bounded_priors
from zibayes.priors.log_prior import LogPrior

_LIKELIHOOD, _PYMC_PRIORS, _SIZE, _STRETCHES, _ORDERED, _LIMITS, _INVERSE_AXES = range(7)
_LOADINGS, _CENTRES, _INVERSE_DF, _SHEAR, _BOUNDED_LOADINGS, _FORMS = range(7, 13)


def _log_density(position: Pointer, out: Pointer, table: Pointer) -> float:
    """Return the log posterior density at a position, and write its gradient to `out`."""
    size, loadings = number_at(table, _SIZE), matrix_at(table, _LOADINGS)
    stretches, ordered = matrix_at(table, _STRETCHES), indices_at(table, _ORDERED)
    limits, inverse_axes = matrix_at(table, _LIMITS), matrix_at(table, _INVERSE_AXES)
    free, gradient = numba.carray(position, size), numba.carray(out, size)
    point, term = np.empty(size), np.empty(size)
    for j in range(size):
        point[j], gradient[j] = free[j], 0.0
    log_jacobian = to_internal(free, stretches, ordered, point) + to_bounded(limits, inverse_axes, point)
    centres, inverse_df = vector_at(table, _CENTRES), vector_at(table, _INVERSE_DF)
    value, of_prior = sheared_log_density(
        loadings, centres, inverse_df, matrix_at(table, _SHEAR), point[: loadings.shape[1]]
    )
    value += add_bounded_priors(
        matrix_at(table, _BOUNDED_LOADINGS), matrix_at(table, _FORMS), point[: len(of_prior)], of_prior
    )
    if handle_at(table, _LIKELIHOOD)[0] != ABSENT:
        value += call_native(handle_at(table, _LIKELIHOOD), point, gradient)
    for j in range(len(of_prior)):
        gradient[j] += of_prior[j]
    if handle_at(table, _PYMC_PRIORS)[0] != ABSENT:
        value += call_native(handle_at(table, _PYMC_PRIORS), point, term)
        for j in range(len(of_prior)):
            gradient[j] += term[j]
    pull_back_bounded(free, limits, inverse_axes, gradient)
    pull_back(free, stretches, ordered, gradient)
    return value + log_jacobian


def log_posterior(likelihood: Native | int, prior: LogPrior, scale: FreeScale, latent: int = 0) -> Native:
    """Return the log density, up to a constant, of the coefficients and `latent` more variables.

    The likelihood may be `ABSENT`. Only a prior that needs PyMC calls back into Python.
    """
    size = prior.loadings.shape[1]
    by_pymc = Native.from_python(prior.of_others, size) if prior.others else ABSENT
    compiled_priors = (*prior.arrays, prior.bounded.loadings, prior.bounded.forms)
    return Native.of(_log_density, likelihood, by_pymc, size + latent, *scale.arrays, *compiled_priors)


def batched_log_posterior(
    likelihood: Callable[[Array], Array], prior: LogPrior, scale: FreeScale
) -> Callable[[Array], Array]:
    """Return the same log density as a function of many positions. It is -inf where it cannot be computed."""
    log_prior = log_posterior(ABSENT, prior, scale)

    def log_densities(positions: Array) -> Array:
        with np.errstate(invalid="ignore"):
            values = likelihood(scale.internal(positions)[0]) + log_prior.values(positions)
        return np.where(np.isfinite(values), values, -np.inf)

    return log_densities
