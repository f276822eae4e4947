"""The joint log posterior density, in compiled code.

A position holds the fixed effects on their free scale, the covariance parameters on theirs, and the coordinates of
the random effects.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numba
import numpy as np
from scipy import linalg

from zibayes.estimation.sampler.free_scale import FreeScale, pull_back, to_internal
from zibayes.estimation.sampler.joint import transport as maps
from zibayes.estimation.sampler.joint.transport import Transport
from zibayes.numerics.intrinsics import Pointer
from zibayes.numerics.kernel import compiled, copy_into
from zibayes.numerics.native import ABSENT, Native, call_native, handle_at, indices_at, matrix_at, vector_at
from zibayes.numerics.prior_density import prior_log_density
from zibayes.numerics.rows import Array
from zibayes.priors.assignment import FLAT
from zibayes.priors.covariance import SD_FREEDOM
from zibayes.priors.log_prior import LogPrior
from zibayes.specification.mixed_problem import MixedProblem

_LIKELIHOOD, _OTHER_PRIORS, _STRETCHES, _ORDERED, _LOADINGS, _CENTRES, _HEAVINESS, _SD_SCALES, _SHAPES = (
    range(10, 19)
)


@compiled
def _transport_in(table: Pointer) -> Transport:
    """It stands first."""
    return Transport(
        indices_at(table, 0),
        indices_at(table, 1),
        indices_at(table, 2),
        vector_at(table, 3),
        vector_at(table, 4),
        matrix_at(table, 5),
        vector_at(table, 6),
        indices_at(table, 7),
        indices_at(table, 8),
        vector_at(table, 9),
    )


@compiled
def _log_prior(table: Pointer, point: Array) -> tuple[float, Array]:
    """Of the fixed effects on the internal scale, and the covariance parameters on the free one."""
    loadings, centres = matrix_at(table, _LOADINGS), vector_at(table, _CENTRES)
    value, gradient = prior_log_density(loadings, centres, vector_at(table, _HEAVINESS), point)
    if handle_at(table, _OTHER_PRIORS)[0] != ABSENT:
        more = np.empty(len(point))
        value += call_native(handle_at(table, _OTHER_PRIORS), point, more)
        gradient += more
    scales, shapes = vector_at(table, _SD_SCALES), vector_at(table, _SHAPES)
    for k in range(len(scales)):
        j = len(point) - len(scales) + k
        if scales[k] > 0.0:
            excess = (math.exp(point[j]) / scales[k]) ** 2 / SD_FREEDOM
            value += point[j] - 0.5 * (SD_FREEDOM + 1.0) * math.log1p(excess)
            gradient[j] += 1.0 - (SD_FREEDOM + 1.0) * excess / (1.0 + excess)
        elif shapes[k] > 0.0:
            value -= 2.0 * shapes[k] * math.log(math.cosh(point[j]))
            gradient[j] -= 2.0 * shapes[k] * math.tanh(point[j])
    return value, gradient


def _log_density(position: Pointer, slopes: Pointer, table: Pointer) -> float:
    transport, stretches, ordered = (
        _transport_in(table),
        matrix_at(table, _STRETCHES),
        indices_at(table, _ORDERED),
    )
    fixed, size = len(stretches), len(stretches) + len(vector_at(table, _SHAPES))
    free, out = (
        numba.carray(position, size + len(transport.scales)),
        numba.carray(slopes, size + len(transport.scales)),
    )
    point, gradient = free.copy(), np.empty(len(free))
    value = to_internal(free[:fixed], stretches, ordered, point)
    roots = maps.roots_from(transport, free[fixed:size])
    effects = maps.effects_from(transport, point[:fixed], roots, free[size:], point[size:])
    of_prior, in_point = _log_prior(table, point[:size])
    value += effects.log_density + of_prior + call_native(handle_at(table, _LIKELIHOOD), point, gradient)

    for j in range(fixed):
        in_point[j] += gradient[j]
    in_roots = maps.effects_back(transport, roots, effects, gradient[size:], in_point[:fixed], out[size:])
    maps.roots_back(transport, free[fixed:size], roots, in_roots, in_point[fixed:])
    pull_back(free[:fixed], stretches, ordered, in_point)
    copy_into(out, in_point)
    return value


@dataclass(frozen=True, eq=False)
class JointTarget:
    """The posterior of a problem, less the likelihood's constant, in the coordinates of any transport."""

    problem: MixedProblem

    @cached_property
    def _scale(self) -> FreeScale:
        return FreeScale.of(self.problem.fixed)

    @cached_property
    def _arguments(self) -> list[Array | int | Native]:
        problem, given = self.problem, self.problem.likelihood.given
        fixed, random, covariances = problem.priors, problem.random.priors, problem.random.covariances
        columns = covariances.standardised(given.rows)
        groupings = tuple(
            replace(
                own,
                columns=np.vstack(
                    [z for z, block in zip(columns, covariances.blocks, strict=True) if block.factor == f]
                ),
            )
            for f, own in enumerate(given.rows.groupings)
        )
        likelihood = replace(given, rows=problem.with_effects(replace(given.rows, groupings=groupings)))
        prior = LogPrior.of(
            [*fixed.distributions, *(own or FLAT for own in random.stated)],
            linalg.block_diag(fixed.from_internal, np.eye(len(covariances))),
            np.append(fixed.shift, random.shifts),
        )
        return [
            likelihood.native(),
            Native.from_python(prior.of_others, len(problem.names)) if prior.others else ABSENT,
            *(self._scale.stretches, self._scale.ordered, prior.loadings, prior.centres, prior.heaviness),
            *(random.scales * random.is_default, random.beta_shapes),
        ]

    def native(self, transport: Transport) -> Native:
        return Native.of(_log_density, *transport, *self._arguments)

    def internal(self, free: Array) -> Array:
        """The coefficients (..., coefficient) on the internal scale."""
        fixed, random = np.split(free, [len(self.problem.fixed.names)], axis=-1)
        return np.concatenate(
            [self._scale.internal(fixed)[0], self.problem.random.priors.parameters(random)], axis=-1
        )

    def free(self, points: Array) -> Array:
        """The inverse of `internal`."""
        fixed, random = np.split(points, [len(self.problem.fixed.names)], axis=-1)
        return np.concatenate([self._scale.free(fixed), self.problem.random.priors.free(random)], axis=-1)

    def free_root(self, point: Array, root: Array) -> Array:
        """A root of a covariance on the free scale, from one on the internal scale about a point."""
        own = self.problem.variance_parameters
        fixed = self._scale.normal(point[: own.start], root[: own.start])[1]
        return np.vstack([fixed, self.problem.random.priors.jacobian(point[own]) @ root[own]])

    def to_effects(self, transport: Transport, free: Array, positions: Array) -> None:
        """Replace the coordinates (draw, effect) of the effects by their values in the data's units."""
        own, structure = self.problem.variance_parameters, self.problem.likelihood.structure
        fixed, random = (np.ascontiguousarray(x) for x in (self.internal(free)[:, : own.start], free[:, own]))
        maps.to_effects(transport, fixed, random, positions)
        for block in self.problem.random.covariances.blocks:
            members = structure.by_factor(positions)[block.factor][..., block.members]
            members[...] = members @ block.scale.T
