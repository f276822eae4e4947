"""The joint log density of the data and the random effects, in compiled code. It is the target's likelihood.

It takes the fixed effects on the internal scale, the covariance parameters on the free scale, and the effects in the
coordinates of a transport. It includes the default priors of the SDs, and the LKJ priors of the correlations.
"""

import math
from dataclasses import replace

import numba
import numpy as np

from zibayes.estimation.sampler.free_scale import FreeScale
from zibayes.estimation.sampler.random_terms import transport as maps
from zibayes.estimation.sampler.random_terms.transport import Transport
from zibayes.estimation.sampler.target import log_posterior
from zibayes.numerics.kernels.intrinsics import Pointer
from zibayes.numerics.kernels.kernel import compiled, copy_into
from zibayes.numerics.kernels.native import Native, call_native, handle_at, indices_at, matrix_at, vector_at
from zibayes.numerics.rows import Array
from zibayes.priors.covariance import SD_FREEDOM
from zibayes.specification.mixed_problem import MixedProblem

_LIKELIHOOD, _SD_SCALES, _BETA_SHAPES = range(13, 16)  # in the table, after the transport's arrays


@compiled
def _default_log_prior(sd_scales: Array, beta_shapes: Array, free: Array, gradient: Array) -> float:
    """Return the log density of the half-t and LKJ priors on the free scale, and fill in its gradient.

    A covariance parameter has neither prior if both its scale and its shape are 0.
    """
    value = 0.0
    for j in range(len(free)):
        gradient[j] = 0.0
        if sd_scales[j] > 0.0:
            excess = (math.exp(free[j]) / sd_scales[j]) ** 2 / SD_FREEDOM
            value += free[j] - 0.5 * (SD_FREEDOM + 1.0) * math.log1p(excess)
            gradient[j] = 1.0 - (SD_FREEDOM + 1.0) * excess / (1.0 + excess)
        elif beta_shapes[j] > 0.0:
            value -= 2.0 * beta_shapes[j] * math.log(math.cosh(free[j]))
            gradient[j] = -2.0 * beta_shapes[j] * math.tanh(free[j])
    return value


def _log_density(position: Pointer, out: Pointer, table: Pointer) -> float:
    """Return the joint log density at a position, and write its gradient to `out`."""
    transport = Transport(
        indices_at(table, 0),
        indices_at(table, 1),
        indices_at(table, 2),
        vector_at(table, 3),
        vector_at(table, 4),
        matrix_at(table, 5),
        indices_at(table, 6),
        indices_at(table, 7),
        vector_at(table, 8),
        indices_at(table, 9),
        indices_at(table, 10),
        matrix_at(table, 11),
        indices_at(table, 12),
    )
    sd_scales, beta_shapes = vector_at(table, _SD_SCALES), vector_at(table, _BETA_SHAPES)
    fixed = len(transport.linear_slopes)
    size = fixed + len(sd_scales)
    total = size + len(transport.linear)
    given, gradient = numba.carray(position, total), numba.carray(out, total)
    point, d_point = np.empty(total), np.empty(total)
    copy_into(point, given[:size])
    free, d_free = given[fixed:size], gradient[fixed:size]

    roots = maps.cholesky_factors(transport, free)
    effects = maps.effects_from(transport, given[:fixed], free, roots, given[size:], point[size:])
    value = effects.log_density + _default_log_prior(sd_scales, beta_shapes, free, d_free)
    value += call_native(handle_at(table, _LIKELIHOOD), point, d_point)

    copy_into(gradient, d_point[:fixed])
    d_roots = maps.effects_gradient(
        transport, roots, effects, d_point[size:], gradient[:fixed], gradient[size:]
    )
    maps.add_cholesky_gradient(transport, free, roots, d_roots, d_free)
    maps.add_shape_gradient(transport, effects, d_free)
    return value


def _likelihood_given_effects(problem: MixedProblem) -> Native:
    """Return the log-likelihood given the standardised effects, less its constant."""
    given, covariances = problem.likelihood.given, problem.random.covariances
    by_block = list(zip(covariances.standardised(given.rows), covariances.blocks, strict=True))
    groupings = tuple(
        replace(grouping, columns=np.vstack([z for z, block in by_block if block.factor == f]))
        for f, grouping in enumerate(given.rows.groupings)
    )
    return replace(given, rows=problem.with_effects(replace(given.rows, groupings=groupings))).native()


def joint_log_posterior(problem: MixedProblem, scale: FreeScale, transport: Transport) -> Native:
    """Return the log posterior density of the coefficients and the effects, in the coordinates of a transport."""
    random = problem.random.priors
    defaults = random.scales * random.is_default, random.beta_shapes
    joint = Native.of(_log_density, *transport, _likelihood_given_effects(problem), *defaults)
    return log_posterior(joint, problem.sampler_priors.log_density, scale, scale.effects)
