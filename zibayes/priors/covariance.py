"""The priors of the SDs and correlations of random effects.

They apply to each block's standardised effects. By default an SD is half-t, and the correlations are LKJ. Their
density is that of the log SDs and of the inverse hyperbolic tangents of the partial correlations, in which the
MAP estimate is a mode: it is never at an SD of 0 or a correlation of ±1.

The shape of a correlation between levels is free already. By default rho and a mixing share are uniform, and the
reciprocal of a range is exponential, which shrinks a field towards a constant (Fuglstad et al. 2019).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from zibayes.numerics.coordinates import Name
from zibayes.numerics.integration.correlated.correlations import Correlation, Exponential
from zibayes.numerics.integration.covariances import Covariances
from zibayes.numerics.rows import Array
from zibayes.numerics.special.links import LOG, LOGIT
from zibayes.priors.assignment import FLAT, Choice
from zibayes.priors.log_prior import LinearPriors, LogPrior, location_information
from zibayes.priors.prior import Linked, Prior, is_flat
from zibayes.priors.support import on_link

SD_FREEDOM = 3.0
LKJ_SHAPE = 2.0
_STEP = 1e-6  # relative


def shape_prior(choice: Choice | None, name: Name, correlation: Correlation) -> Prior | None:
    """Return the prior that was stated for a shape, on the scale of twice that shape; None for the default."""
    link = LOG if isinstance(correlation, Exponential) else LOGIT
    return on_link(choice, name, link) if isinstance(choice, Prior) else None


def _default_of_shape(correlation: Correlation) -> Prior:
    if isinstance(correlation, Exponential):
        return Linked(Prior("InverseGamma", alpha=1, beta=correlation.unit), LOG)
    return Linked(Prior("Beta", alpha=1, beta=1), LOGIT)


@dataclass(frozen=True, eq=False)
class CovariancePriors:
    """The priors of a model's covariance parameters.

    Arrays have an entry for each parameter. On the *free* scale that is a log SD for a diagonal entry, and
    otherwise the inverse hyperbolic tangent of a partial correlation.
    """

    covariances: Covariances
    stated: Sequence[Prior | None]  # for a log SD, or LKJ for a correlation; None is the default
    sigmas: Array  # of the default half-t, per SD
    units: Array  # the standardised SD that counts as 1 per SD; it is below 1 for the effect of a rare level
    barriers: bool = False  # as in `LogPrior.with_barriers`

    @cached_property
    def scales(self) -> Array:
        """The scales of the default half-t, for the standardised effects."""
        return self.sigmas * self.units

    @cached_property
    def is_default(self) -> Array:
        """Whether each parameter is an SD with the default prior."""
        return self.covariances.on_diagonal & np.array([prior is None for prior in self.stated])

    @cached_property
    def is_flat(self) -> Array:
        """Whether each parameter has a flat prior. By default a block's correlations have one if all its SDs do."""
        blocks, alone = self.covariances.entries[0], self._stands_alone
        flat = alone & np.array([prior is not None and is_flat(prior) for prior in self.stated])
        unstated = np.array([prior is None for prior in self.stated])
        return np.where(alone, flat, unstated & ~np.isin(blocks, blocks[alone & ~flat]))

    @property
    def _stands_alone(self) -> Array:
        """Whether each parameter is an SD or a shape, which have a prior each."""
        return self.covariances.on_diagonal | self.covariances.is_shape

    @cached_property
    def beta_shapes(self) -> Array:
        """The shape of each partial correlation's symmetric beta distribution under the LKJ prior; 0 for an SD."""
        blocks, _, columns, _ = self.covariances.entries
        sizes = np.array([block.size for block in self.covariances.blocks])[blocks]
        etas = [prior.parameters.get("eta", 0.0) if prior else LKJ_SHAPE for prior in self.stated]
        shapes = etas + (sizes - 2 - columns) / 2
        return np.where(self._stands_alone | self.is_flat, 0.0, shapes)

    @cached_property
    def shifts(self) -> Array:
        """What to add to each standardised log SD to get the log SD that its prior is for; 0 for a correlation."""
        factors = 1 / self.units
        for k, (b, _, _, j) in enumerate(self.covariances.entries.T):
            if (prior := self.stated[k]) and not prior.per_sd and self.covariances.on_diagonal[k]:
                factors[k] = self.covariances.blocks[b].scale[j, j]
        for j, _, correlation in self.covariances.shapes:
            factors[j] = correlation.unit if isinstance(correlation, Exponential) else 1.0
        return np.log(factors)

    @cached_property
    def _own(self) -> list[Prior | None]:
        """The `stated` priors, with the defaults of the shapes."""
        defaults = {j: _default_of_shape(correlation) for j, _, correlation in self.covariances.shapes}
        return [prior or defaults.get(j) for j, prior in enumerate(self.stated)]

    @cached_property
    def on_free_scale(self) -> LinearPriors:
        """All the priors, the defaults too. For a partial correlation r, twice the free value is logit((1 + r) / 2)."""
        found: list[Prior] = []
        for prior, sigma, shape, flat in zip(
            self._own, self.sigmas, self.beta_shapes, self.is_flat, strict=True
        ):
            if shape:
                found.append(Linked(Prior("Beta", alpha=shape, beta=shape), LOGIT))
            else:
                found.append(
                    FLAT if flat else prior or Linked(Prior("HalfStudentT", nu=SD_FREEDOM, sigma=sigma), LOG)
                )
        return LinearPriors(found, np.diag(2.0 - self.covariances.on_diagonal), self.shifts)

    @cached_property
    def stated_for_sds(self) -> LinearPriors:
        """The shapes' priors and the SDs' stated ones, on the free scale, with a flat one for every other parameter."""
        priors = [
            prior if prior and alone else FLAT
            for prior, alone in zip(self._own, self._stands_alone, strict=True)
        ]
        return LinearPriors(priors, np.diag(1.0 + self.covariances.is_shape), self.shifts)

    @cached_property
    def of_stated(self) -> LogPrior:
        """The log density of the SDs' stated priors on the free scale."""
        found = self.stated_for_sds.log_density
        return found.with_barriers() if self.barriers else found

    def with_barriers(self) -> "CovariancePriors":
        """Return the priors whose mode is the MAP estimate."""
        return replace(self, barriers=True) if self.of_stated.bounded.bounds else self

    def inside(self, parameters: Array) -> Array:
        """Return covariance parameters as they are, or moved inside any hard bounds on the SDs."""
        bounds = self.of_stated.bounded.bounds
        return self.parameters(bounds.inside(self.free(parameters))) if bounds else parameters

    @cached_property
    def information(self) -> Array:
        """The mean squared slope of each prior's log density on the free scale."""
        stated = np.array([location_information(prior) for prior in self.stated_for_sds.distributions])
        of_default = 2 * SD_FREEDOM / (SD_FREEDOM + 3)
        stated *= 1 + 3 * self.covariances.is_shape
        return stated + of_default * self.is_default + 4 * self.beta_shapes**2 / (2 * self.beta_shapes + 1)

    def free(self, parameters: Array) -> Array:
        """Convert covariance parameters (..., parameter) to the free scale."""
        found = []
        for triangle in self.covariances.triangles(parameters):
            triangle = triangle * np.where(np.diagonal(triangle, 0, -2, -1) < 0, -1, 1)[..., None, :]
            rest = np.sqrt(np.cumsum(triangle[..., ::-1] ** 2, axis=-1)[..., ::-1])
            free, axes = np.zeros(triangle.shape), np.arange(triangle.shape[-1])
            rows, columns = np.tril_indices(len(axes), -1)
            free[..., rows, columns] = np.arcsinh(triangle[..., rows, columns] / rest[..., rows, columns + 1])
            free[..., axes, axes] = np.log(rest[..., 0])
            found.append(free)
        return self.covariances.parameters(found, parameters)

    def parameters(self, free: Array) -> Array:
        """Convert values on the free scale back to covariance parameters."""
        found = []
        for triangle in self.covariances.triangles(free):
            below, sds = np.tril(triangle, -1), np.exp(np.diagonal(triangle, 0, -2, -1))
            left = np.cumprod(1 / np.cosh(below), axis=-1)
            found.append(sds[..., None] * left * (np.sinh(below) + np.eye(triangle.shape[-1])))
        return self.covariances.parameters(found, free)

    def jacobian(self, parameters: Array) -> Array:
        """Return the derivatives (free, parameter) of the free scale."""
        free = self.free(parameters)
        steps = 1e-5 * np.eye(len(free))
        signs = self.covariances.signs(parameters)
        return np.linalg.inv((self.parameters(free + steps) - self.parameters(free - steps)).T / 2e-5) * signs

    @np.errstate(all="ignore")
    def value_and_gradient(self, parameters: Array) -> tuple[float, Array]:
        """Return the free scale's log density, up to a constant, and its gradient in the parameters."""
        covariances, proper = self.covariances, ~self.is_flat
        free = np.where(proper, self.free(parameters), 0.0)
        excess = self.is_default * np.exp(2 * free) / (SD_FREEDOM * self.scales**2)
        value, slopes = self.of_stated.value_and_gradient(free)
        value += (self.is_default * free - (SD_FREEDOM + 1) / 2 * np.log1p(excess)).sum()
        value -= 2 * self.beta_shapes @ np.log(np.cosh(free))
        slopes = slopes + self.is_default - (SD_FREEDOM + 1) * excess / (1 + excess)
        # All of it is a function of the logs of the sums of squares from each entry to the end of its row.
        found = []
        parts = parameters, slopes * covariances.on_diagonal, self.beta_shapes
        for triangle, in_log_sd, shapes in zip(*map(covariances.triangles, parts), strict=True):
            weights = np.roll(shapes, 1, axis=1) - shapes
            weights[:, 0] += np.diag(in_log_sd) / 2
            squares = np.cumsum(triangle[:, ::-1] ** 2, axis=1)[:, ::-1]
            found.append(2 * triangle * np.cumsum(np.where(weights != 0, weights / squares, 0.0), axis=1))
        return (float(value) if np.isfinite(value) else -np.inf), covariances.parameters(found, slopes)

    def hessian(self, parameters: Array) -> Array:
        """Return the second derivatives of the log density, by differences of its gradient."""
        sizes = _STEP * np.maximum(np.abs(parameters), 1e-3)
        ahead = np.array([self.value_and_gradient(parameters + step)[1] for step in np.diag(sizes)])
        behind = np.array([self.value_and_gradient(parameters - step)[1] for step in np.diag(sizes)])
        lines = (ahead - behind) / (2 * sizes[:, None])
        return (lines + lines.T) / 2

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Draw covariance parameters (draw, parameter). No prior may be flat."""
        return self.parameters(self.on_free_scale.draw(count, rng, np.arange(0)))


@dataclass(frozen=True, eq=False)
class JointPrior:
    """The log prior of a point that holds the fixed effects and then the covariance parameters."""

    fixed: LogPrior
    random: CovariancePriors

    def value_and_gradient(self, point: Array) -> tuple[float, Array]:
        first, second = np.split(point, [-len(self.random.stated)])
        a, in_first = self.fixed.value_and_gradient(first)
        b, in_second = self.random.value_and_gradient(second)
        return a + b, np.append(in_first, in_second)

    def hessian(self, point: Array, round_corners: bool = False) -> Array:
        first, second = np.split(point, [-len(self.random.stated)])
        return linalg.block_diag(self.fixed.hessian(first, round_corners), self.random.hessian(second))

    def with_barriers(self) -> "JointPrior":
        """Return the log density whose mode is the MAP estimate."""
        return JointPrior(self.fixed.with_barriers(), self.random.with_barriers())

    def inside(self, point: Array) -> Array:
        """Return a point as it is, or moved inside any hard bounds."""
        first, second = np.split(point, [-len(self.random.stated)])
        return np.append(self.fixed.inside(first), self.random.inside(second))
