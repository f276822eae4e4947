"""The numerical problem of a model with random effects, whose likelihood has them integrated out."""

import copy
from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg

from zibayes import limits
from zibayes.numerics.coordinates import Coordinates
from zibayes.numerics.integration.marginal import LAPLACE, MarginalLikelihood
from zibayes.numerics.rows import Array, Rows
from zibayes.priors.covariance import JointPrior
from zibayes.priors.defaults import CoefficientPriors
from zibayes.priors.log_prior import LinearPriors, LogPrior
from zibayes.priors.residual_scale import ResidualScale
from zibayes.specification.problem import Problem
from zibayes.specification.random_effects import RandomEffects

_FIRST_SD, LEAST_FIRST_SD = 0.6, 0.1
_FIRST_SHAPE, _LARGEST_FIRST_SHAPE = 0.4, 3.0
_FIRST_SMOOTH_SD = 2.0  # from too stiff a start, a search can end at a straight line through a wiggly curve


def with_coefficients(scales: Coordinates, factors: Array, order: Array) -> Coordinates:
    """Append coefficients that are `factors` times their size on the data's scale, and put all in a new order."""

    def joined(matrix: Array, diagonal: Array) -> Array:
        return linalg.block_diag(matrix, np.diag(diagonal))[np.ix_(order, order)]

    return Coordinates(
        joined(scales.standard_from_data, factors),
        joined(scales.standard_from_internal, np.ones(len(factors))),
        joined(scales.data_from_internal, 1 / factors),
        joined(scales.internal_from_data, factors),
        np.pad(scales.is_intercept, (0, len(factors)))[order],
        np.pad(scales.mean_offset, (0, len(factors)))[order],
    )


class MixedProblem(Problem):
    """Its coefficients are the fixed effects, and then the covariance parameters.

    `fixed` is the same model without its random effects. `priors` and `residual_scale` are of the fixed effects.
    """

    likelihood: MarginalLikelihood
    random: RandomEffects

    def __init__(self, fixed: Problem, random: RandomEffects) -> None:
        self.fixed, self.random = fixed, random
        self.family, self.rows, self.nobs, self.ordered = fixed.family, fixed.rows, fixed.nobs, fixed.ordered
        self.distinct, self.distinct_of_unit = fixed.distinct, fixed.distinct_of_unit
        self.names = [*fixed.names, *random.names]
        self.parts = [*fixed.parts, *(self.family.predictor_parts[k] for k in random.covariances.entries[1])]
        in_order = np.arange(len(self.names))
        self.coordinates = with_coefficients(fixed.coordinates, np.ones(len(random.names)), in_order)
        self.likelihood = MarginalLikelihood.of(fixed.likelihood, random.covariances)
        if len(random.factors) > 1 and random.size**2 > limits.FACTOR_ENTRIES:
            _ = self.likelihood.structure.pattern  # to refuse at once effects that cannot be solved for

    @property
    def without_effects(self) -> Problem:
        return self.fixed

    def with_rows(self, rows: Rows) -> "MixedProblem":
        return MixedProblem(self.fixed.with_rows(rows), self.random)

    def with_likelihood(self, likelihood: MarginalLikelihood) -> Self:
        """Return a copy with another likelihood.

        A likelihood remembers its last modes, so each task that must be repeatable takes a fresh one.
        """
        other = copy.copy(self)
        other.likelihood = likelihood
        return other

    @property
    def smooth_parameters(self) -> slice:
        """Where the smooths' SDs stand."""
        return slice(len(self.names) - len(self.random.smooths), len(self.names))

    def with_effects(self, rows: Rows) -> Rows:
        return rows.placed((len(self.names) + self.likelihood.structure.firsts).tolist())

    def effects(self, point: Array, u: Array) -> Array:
        """Return the random effects (..., effect) in the data's units, from coefficients and the standardised ones."""
        roots = self.random.covariances.roots(point[..., self.variance_parameters])
        pieces = (
            of_factor @ root.mT
            for of_factor, root in zip(self.likelihood.structure.by_factor(u), roots, strict=True)
        )
        return np.concatenate([piece.reshape(*u.shape[:-1], -1) for piece in pieces], axis=-1)

    def recoloured(self, point: Array, values: Array) -> Array:
        """Turn independent standard normal values (..., effect) into standardised effects."""
        found, parameters = values.copy(), point[..., self.variance_parameters]
        for field in self.likelihood.structure.fields:
            found[..., field.numbers] = field.recoloured(parameters, values[..., field.numbers])
        return found

    def new_effects(self, point: Array, rng: np.random.Generator) -> Array:
        """Draw all effects (..., effect) afresh, for each of some coefficient vectors."""
        noise = rng.standard_normal((*point.shape[:-1], self.random.size))
        return self.effects(point, self.recoloured(point, noise))

    def reweighted(self, weights: Array) -> Problem:
        if self.random.factors:
            return super().reweighted(weights)
        # A ridge problem takes the weights from `fixed`.
        return MixedProblem(self.fixed.reweighted(weights), self.random)

    def afresh(self, most_nodes: int | None = None) -> Self:
        nodes = self.likelihood.nodes
        if most_nodes is not None:
            nodes = max(
                (count for count in self.likelihood.node_counts if count <= most_nodes), default=LAPLACE
            )
        return self.with_likelihood(self.likelihood.afresh(nodes))

    @property
    def independent_units(self) -> Array:
        """With groups, a unit is a set of connected ones. A smooth is no draw from a population, so it joins none."""
        if not self.random.factors:
            return self.distinct_of_unit
        # The likelihood has merged and sorted its rows, but their groups keep their numbers.
        structure = self.likelihood.structure.of_groups
        set_of_level = np.empty(structure.levels[0], dtype=np.int64)
        set_of_level[structure.codes[0]] = structure.set_of_row
        return set_of_level[self.rows.groupings[0].codes[self.rows.bounds[:-1]]]

    def _sum_by_unit(self, of_rows: Array) -> Array:
        """Add up values (value, row of the likelihood) within each independent set of rows that random effects link."""
        return np.array([np.bincount(self.likelihood.structure.set_of_row, values) for values in of_rows])

    def positive_signs(self, point: Array) -> Array:
        signs = self.random.covariances.signs(point[self.variance_parameters])
        return np.append(np.ones(len(self.fixed.names)), signs)

    @cached_property
    def residual_scale(self) -> ResidualScale:
        return self.fixed.residual_scale

    @cached_property
    def priors(self) -> CoefficientPriors:
        return self.fixed.priors

    def has_default_prior(self, j: int) -> bool:
        place = j - len(self.fixed.names)
        return self.fixed.has_default_prior(j) if place < 0 else self.random.priors.stated[place] is None

    def prior_axes(self, point: Array) -> tuple[Array, Array]:
        (combinations, information), priors = self.fixed.prior_axes(point), self.random.priors
        if priors.is_flat.any():
            of_sds, more = np.eye(len(priors.stated)), np.zeros(len(priors.stated))
        else:
            of_sds, more = priors.jacobian(point[self.variance_parameters]), priors.information
        return linalg.block_diag(combinations, of_sds), np.append(information, more)

    @property
    def log_prior(self) -> JointPrior | None:
        fixed = self.priors.log_density
        if fixed is None and self.random.priors.is_flat.all():
            return None
        return JointPrior(fixed or LogPrior.flat(len(self.fixed.names)), self.random.priors)

    def normalised_log_prior(self, point: Array) -> float:
        """It is a density of the internal fixed effects, and of the covariance parameters on their free scale."""
        (fixed, parameters), priors = np.split(point, [len(self.fixed.names)]), self.random.priors
        return self.fixed.normalised_log_prior(fixed) + priors.on_free_scale.normalised(
            priors.free(parameters)
        )

    @cached_property
    def sampler_priors(self) -> LinearPriors:
        """The half-t and LKJ priors are left out, since the sampler's density of the effects has them."""
        fixed, of_sds = self.priors.internal, self.random.priors.stated_for_sds
        padding = np.eye(len(self.names), len(self.fixed.names))
        return LinearPriors(
            [*fixed.distributions, *of_sds.distributions],
            linalg.block_diag(fixed.combinations, of_sds.combinations),
            np.append(fixed.shift, of_sds.shift),
            fixed.shear.mapped(padding, padding.T),
        )

    def off_the_boundary(self, point: Array) -> Array:
        """Raise SDs that are near 0, where the gradient vanishes whatever the data say, and bring in extreme shapes."""
        point, shapes = point.copy(), len(self.fixed.names) + np.flatnonzero(self.random.covariances.is_shape)
        point[shapes] = np.clip(point[shapes], -_LARGEST_FIRST_SHAPE, _LARGEST_FIRST_SHAPE)
        diagonal = len(self.fixed.names) + np.flatnonzero(self.random.covariances.on_diagonal)
        point[diagonal] = np.copysign(np.maximum(np.abs(point[diagonal]), LEAST_FIRST_SD), point[diagonal])
        return point

    def first_guess(self) -> Array:
        covariances = self.random.covariances
        point = np.append(
            self.fixed.first_guess(),
            _FIRST_SD * covariances.on_diagonal + _FIRST_SHAPE * covariances.is_shape,
        )
        point[self.smooth_parameters] = _FIRST_SMOOTH_SD
        return point
