"""A family, its rows and its priors, made ready for the optimiser and the sampler."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Self, cast

import numpy as np

from zibayes.exceptions import ZibayesError, plural
from zibayes.families.family import Family
from zibayes.numerics.coordinates import Name
from zibayes.numerics.rows import Array, Rows
from zibayes.numerics.threads import one_blas_thread
from zibayes.priors.assignment import Choice
from zibayes.priors.covariance import JointPrior
from zibayes.priors.defaults import CoefficientPriors, ResolvedPriors, default_prior
from zibayes.priors.horseshoe import resolve_horseshoe
from zibayes.priors.log_prior import LinearPriors, LogPrior, location_information
from zibayes.priors.prior import Prior, is_flat, is_horseshoe
from zibayes.priors.residual_scale import ResidualScale, ScaleOf
from zibayes.priors.support import for_coefficient
from zibayes.specification.objective import Objective
from zibayes.specification.random_effects import RandomEffects
from zibayes.specification.standardise import standardise, use_a_horseshoe

_STEP = 1e-4  # of a finite difference in a linear predictor


class Problem:
    """Holds the likelihood on the internal scale, with identical units merged."""

    random: RandomEffects | None = None  # a `MixedProblem` has some

    @one_blas_thread()
    def __init__(
        self,
        family: Family,
        rows: Rows,
        names: Sequence[Name],
        scale_of: ScaleOf,
        stated: Sequence[Choice | None] | ResolvedPriors,
    ) -> None:
        self.family, self.rows, self.names = family, rows, list(names)
        self._scale_of, self._stated = scale_of, stated
        self.nobs = int(rows.row_weights.sum())
        choices = stated.choices if isinstance(stated, ResolvedPriors) else stated
        self.shrunk = np.array([*map(is_horseshoe, choices)] or [False] * len(names))  # of each fixed effect
        if (free := int((~self.shrunk).sum())) > self.nobs * max(family.base.response_columns - 1, 1):
            widest = family.predictor_parts[np.bincount(rows.predictor[~self.shrunk]).argmax()].name
            raise ZibayesError(
                f"The model has {plural(free, 'coefficient')}{' outside its horseshoe' * bool(self.shrunk.any())} but only "
                f"{plural(self.nobs, 'row')} to estimate them from. Use fewer terms or more data; check that no id is "
                f"used as a factor. If few of the slopes should matter, {use_a_horseshoe(widest)}."
            )
        self.distinct, self.distinct_of_unit = rows.collapsed()
        internal, self.coordinates = standardise(self.distinct, family, names, self.shrunk)
        self.likelihood = family.likelihood(internal)
        self.parts = [family.predictor_parts[k] for k in rows.predictor]  # of each coefficient
        self.ordered = np.flatnonzero([part.ordered for part in self.parts])

    @property
    def without_effects(self) -> "Problem":
        """The problem of the fixed effects alone."""
        return self

    def with_rows(self, rows: Rows) -> "Problem":
        """Return the same model of other rows."""
        return Problem(self.family, rows, self.names, self._scale_of, self._stated)

    def reweighted(self, weights: Array) -> "Problem":
        """Return a copy whose independent units have other weights, all of them above 0."""
        other = copy.copy(self)
        other.likelihood = self.likelihood.reweighted(weights)
        return other

    def afresh(self, most_nodes: int | None = None) -> Self:
        """Return the problem with a likelihood that remembers no earlier modes, so that a task can be repeated.

        Any groups keep their rule of integration, or else take the finest that has at most `most_nodes`.
        """
        return self

    def with_effects(self, rows: Rows) -> Rows:
        """Return rows of the fitted groups that read any random effects from after the coefficients."""
        return rows

    @property
    def variance_parameters(self) -> slice:
        """Where any covariance parameters stand among the coefficients."""
        return slice(len(self.without_effects.names), len(self.names))

    @property
    def independent_units(self) -> Array:
        """For each of the model's rows or clusters, the place of its unit among the likelihood's `frequencies`."""
        return self.distinct_of_unit

    def _sum_by_unit(self, of_rows: Array) -> Array:
        """Add up values (value, row of the likelihood) within each independent unit."""
        return self.likelihood.rows.per_unit(of_rows)

    def unit_scores(self, point: Array) -> Array:
        """Return the gradient (unit, coefficient) of each independent unit's log-likelihood, for one copy of it."""
        rows = self.likelihood.rows
        return self._sum_by_unit(rows.columns * self.likelihood.predictor_slopes(point)[rows.predictor]).T

    def positive_signs(self, point: Array) -> Array:
        """Return the factors of ±1 that make any Cholesky factors' diagonals positive, and change no covariance."""
        return np.ones(len(point))

    @cached_property
    def residual_scale(self) -> ResidualScale:
        with one_blas_thread():
            return ResidualScale(
                self.distinct, self.likelihood.rows, self.coordinates, self._scale_of, self.shrunk
            )

    def _information(self, k: int) -> float:
        """Return the information that all the rows have on a shift of linear predictor k, at the first guess."""
        rows = self.likelihood.rows
        eta, step = rows.predictors(self.first_guess()), _STEP * np.eye(len(rows.slices))[k][:, None]
        below, above = (self.likelihood.at_predictors(eta + sign * step)[1][k] for sign in (-1, 1))
        return float((below - above) @ rows.row_weights / (2 * _STEP))

    @cached_property
    def priors(self) -> CoefficientPriors:
        if isinstance(self._stated, ResolvedPriors):
            return self._stated.of_coefficients(self.coordinates)
        stated, is_intercept = list(self._stated), self.residual_scale.is_intercept
        sizes = np.bincount(self.rows.predictor)[self.rows.predictor]
        for j, choice in enumerate(stated):
            if isinstance(choice, Prior):
                stated[j] = for_coefficient(
                    choice, self.names[j], self.parts[j], is_intercept[j], sizes[j] == 1
                )
        for k in np.unique(self.rows.predictor[self.shrunk]).tolist():
            first, *_ = members = np.flatnonzero(self.shrunk & (self.rows.predictor == k)).tolist()
            facts = self.parts[first].name, len(members), self.nobs, self._information(k)
            horseshoe = resolve_horseshoe(cast(Prior, stated[first]), *facts)
            stated = [horseshoe if j in members else choice for j, choice in enumerate(stated)]
        standard = self.residual_scale.standardised(stated)
        return CoefficientPriors.resolve(stated, self.parts, self.coordinates, standard)

    @property
    def log_prior(self) -> LogPrior | JointPrior | None:
        """The log prior density of all its coefficients, up to a constant, or None if every prior is flat."""
        return self.priors.log_density

    def normalised_log_prior(self, point: Array) -> float:
        """Return the log prior density with its constant, if no prior is flat. Any cutpoints count as unordered."""
        return self.priors.internal.normalised(point)

    @property
    def sampler_priors(self) -> LinearPriors:
        """The priors that the sampler's target adds to its likelihood."""
        return self.priors.internal

    @property
    def has_flat_priors(self) -> bool:
        """Whether some coefficient has no prior."""
        return any(map(is_flat, self.priors.distributions))

    def refuse_horseshoe(self, method: str) -> None:
        """Refuse a method that needs a point estimate, if some slopes have a horseshoe prior."""
        if self.without_effects.shrunk.any():
            raise ZibayesError(
                f"{method} cannot be used under a horseshoe prior. Its density is infinite where a slope is 0, so its "
                "mode is useless; and a method without priors would not shrink the slopes at all. Use sample() and "
                "the posterior's own limits, or remove the horseshoe from priors."
            )

    def has_default_prior(self, j: int) -> bool:
        return self.priors.choices[j] == default_prior(self.parts[j], self.priors.kinds[j])

    def prior_axes(self, point: Array) -> tuple[Array, Array]:
        """Return the combination of the coefficients that each prior is for near a point, and that prior's information."""
        return self.priors.from_internal, np.array(list(map(location_information, self.priors.distributions)))

    def listed(self, chosen: Array | list[int]) -> str:
        """Name some coefficients, chosen by a mask or by position, for a message."""
        return ", ".join("{}: {}".format(*self.names[j]) for j in np.arange(len(self.names))[chosen].tolist())

    def objective(self, with_prior: bool) -> Objective:
        """Return the log-likelihood, or the log posterior density whose mode is the MAP estimate."""
        prior = self.log_prior if with_prior else None
        return Objective(self.likelihood, prior.with_barriers() if prior else None)

    def off_the_boundary(self, point: Array) -> Array:
        """Return a point near another, from which a search can go on."""
        return point

    def first_guess(self) -> Array:
        """Return the family's starting values, on the internal scale."""
        return np.where(self.coordinates.is_intercept, self._start - self.coordinates.mean_offset, 0.0)

    @cached_property
    def _start(self) -> Array:
        """Return, for each coefficient, the family's starting value for the linear predictor that it belongs to."""
        return np.array(self.family.start(self.distinct))[self.rows.predictor]
