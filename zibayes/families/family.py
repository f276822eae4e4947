"""A base distribution with a zero mechanism: all that the rest of the library asks of a response.

Arrays of linear predictors, `eta`, are (predictor, ..., row), where the middle axes run over draws. A *unit*
gives one term of the log-likelihood. Here it is a row; in `ClusteredFamily` it is a run of rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import pytensor.tensor as pt
from scipy import special

from zibayes.exceptions import ZibayesError
from zibayes.families.base_distributions.base import BaseDistribution
from zibayes.families.parts import Part
from zibayes.families.quantities import OF_INFLATION, Curve, from_log
from zibayes.families.support import Support
from zibayes.families.zero_mechanisms.mechanism import ZeroMechanism
from zibayes.numerics.graphs.kernel_ops import row_log_kernel
from zibayes.numerics.kernels.kernel import Kernel
from zibayes.numerics.kernels.likelihood import Likelihood
from zibayes.numerics.rows import Array, Rows, draw_by_unit
from zibayes.numerics.special.elementwise import logaddexp
from zibayes.numerics.special.links import LOG_ZERO, LOGIT, LogPair
from zibayes.numerics.special.ops import Tensor
from zibayes.numerics.special.tails import log_real_tails, log_tails


@dataclass(frozen=True)
class Family:
    """The distribution of the response in independent rows, as a function of linear predictors."""

    base: BaseDistribution
    zeros: ZeroMechanism = field(default_factory=ZeroMechanism)

    pmf_cost: ClassVar[int] = 1  # in evaluations of the kernel
    is_clustered: ClassVar[bool] = False

    # ---- Parts and support

    @cached_property
    def support(self) -> Support:
        """The base distribution's support, with the point mass of any structural zeros."""
        masses = (self.base.zero,) * self.has_structural_zeros + self.base.support.point_masses
        return replace(self.base.support, point_masses=tuple(dict.fromkeys(masses)))

    @cached_property
    def parts(self) -> tuple[Part, ...]:
        """Its parts, in the order of the coefficients."""
        return self.zeros.parts(self.base, "cluster" if self.is_clustered else "unit")

    @cached_property
    def predictor_parts(self) -> tuple[Part, ...]:
        """For each linear predictor, its part."""
        return tuple(part for part in self.parts for _ in part.constants)

    @property
    def has_structural_zeros(self) -> bool:
        return any(part.inflation for part in self.parts)

    @property
    def name(self) -> str:
        return self.zeros.name(self.base)

    def parts_behind(self, quantity: str) -> tuple[Part, ...]:
        """Return the parts that a quantity depends on."""
        return self.zeros.parts_behind(self.parts, quantity, self.base)

    # ---- Related families

    @cached_property
    def uncensored(self) -> Self:
        """The family of the outcome itself, whatever cap it is recorded under."""
        return self if self.base.uncensored is self.base else replace(self, base=self.base.uncensored)

    @property
    def is_capped(self) -> bool:
        """Whether the response is recorded under caps, which then take the place of the trials."""
        return self.uncensored is not self

    def is_censored(self, rows: Rows) -> Array:
        """Return whether each row's response stands for that value or more."""
        return (rows.response[0] >= rows.trials) & self.is_capped

    def has_density(self, rows: Rows) -> Array:
        """Return whether each row's response is a real number at no point mass."""
        return (
            self.support.is_inside(rows.response[0]) & ~self.is_censored(rows) & (not self.support.is_integer)
        )

    def without_inflation(self) -> Self:
        """Return the family with no structural zeros, which is the null hypothesis of a test for them."""
        if self.base.support.excludes_zero:
            raise ZibayesError(
                "A hurdle or a zero-truncated model has no extra zeros to test, as its other part gives none. To compare it with another model, use "
                "zb.compare or zb.vuong."
            )
        if not self.zeros.is_latent:
            raise ZibayesError(
                "This model has no structural zeros to test. Test a model that has, such as one with zero='~ 1'."
            )
        return replace(self, zeros=ZeroMechanism())

    def without_random_intercept(self) -> "Family":
        """Return the family whose susceptible rows are independent."""
        return self

    def can_become(self, simpler: "Family") -> bool:
        """Return whether another family is this one, or its form without structural zeros, a ceiling or a dispersion."""
        same_zeros = type(simpler.zeros) is type(self.zeros) and simpler.is_clustered == self.is_clustered
        same_zeros |= not simpler.has_structural_zeros and (
            self.zeros.is_latent or not self.has_structural_zeros
        )
        return same_zeros and simpler.base.name in self.base.special_cases

    # ---- Likelihood

    @cached_property
    def kernel(self) -> Kernel:
        return self.zeros.kernel(self.base)

    def likelihood(self, rows: Rows) -> Likelihood:
        """Return the compiled log-likelihood of a data set."""
        return self.zeros.likelihood(self.base, rows, self._constants(rows))

    def start(self, rows: Rows) -> list[float]:
        """Guess each linear predictor."""
        zero_share = float(np.average(self.looks_structural(rows), weights=rows.weights))
        rows = rows.ungrouped()
        return [*self.zeros.start(self.base, rows, zero_share), *self.base.later_start(rows)]

    def _constants(self, rows: Rows) -> Array:
        """Return the terms of each unit's log density that are free of parameters."""
        return rows.per_unit(self.base.log_constant(rows.data, special.gammaln))

    def looks_structural(self, rows: Rows) -> Array:
        """Return, for each unit, whether its response is that of a structural zero."""
        return rows.per_unit((~self.base.is_zero(rows.data, np.equal)).astype(int)) == 0

    def informs_the_base(self, rows: Rows, part: Part) -> Array | None:
        """Return which rows say anything of a part of the base distribution, or None if all do."""
        if not self.support.is_integer and part.is_dispersion and not self.base.dispersion_moves_zeros:
            return self.support.is_inside(rows.response[0])
        if part.inflation or not self.base.support.excludes_zero:
            return None
        if not self.support.is_integer:
            return (
                rows.response[0] > 0
                if part.formula == "ceiling"
                else self.support.is_inside(rows.response[0])
            )
        return ~self.looks_structural(rows) & (self.base.largest(rows.trials) > 1)

    def has_single_trials(self, rows: Rows) -> bool:
        """Return whether no unit shows more than the outcome of one trial."""
        most = rows.per_unit(self.base.largest(rows.trials) + np.zeros(len(rows))).max()
        return self.support.is_integer and bool(most <= 1)

    def is_weakly_identified(self, rows: Rows) -> bool:
        """Return whether only the shapes of the links tell structural zeros from the others."""
        return self.zeros.is_latent and self.has_single_trials(rows)

    @property
    def may_have_several_modes(self) -> bool:
        """Whether a group's effects can have several modes, as with latent zeros or a formula for a dispersion."""
        return self.zeros.is_latent or any(
            part.formula not in ("main", None) and not part.inflation for part in self.parts
        )

    # ---- In a PyMC model

    @property
    def unit_dims(self) -> tuple[str, ...]:
        """The axes of the observed variable. The first runs over the units."""
        return ("row", "category") if self.support.columns > 1 else ("row",)

    @property
    def vector_inputs(self) -> list[bool]:
        """For each predictor and then the trials, whether a unit has a vector of them."""
        return [False] * (len(self.predictor_parts) + 1)

    def observed(self, rows: Rows, responses: Array) -> Array:
        """Lay responses (..., row, column) out along `unit_dims`."""
        return (responses if self.support.columns > 1 else responses[..., 0]).astype(self.support.dtype)

    def by_unit(self, rows: Rows, eta: Sequence[Tensor]) -> tuple[list[Tensor], Array]:
        """Return the rows' predictors and trials, laid out as `vector_inputs` says."""
        return list(eta), rows.trials

    def log_density(self, eta: Sequence[Tensor], data: Sequence[Tensor]) -> Tensor:
        """Return the log density of each unit, as a PyTensor graph."""
        within_limit = [*data[:-1], pt.minimum(data[-1], self.base.most_trials)]
        return row_log_kernel(self.kernel, eta, within_limit) + self.base.log_constant(data, pt.gammaln)

    def log_tails(self, eta: Sequence[Tensor], trials: Tensor, value: Tensor) -> tuple[Tensor, Tensor]:
        """Return log P(Y <= value) and the log survival function log P(Y > value), as graphs, for a response of one column."""
        is_integer = self.support.is_integer
        value = pt.broadcast_arrays(pt.floor(value) if is_integer else value, trials, *eta)[0]
        is_below, is_above = value < 0, value >= self.base.largest(trials)
        trials = pt.maximum(trials, 1.0)  # a row with none is below or above

        def log_pmf(counts: Tensor) -> Tensor:
            return self.uncensored.log_density([x[..., None] for x in eta], [counts, trials[..., None]])

        value = pt.switch(is_below | is_above, 0.0, value)
        if is_integer:
            lower, upper = log_tails(log_pmf, value, self.uncensored.base.largest(trials))
        else:
            lower, upper = log_real_tails(log_pmf, value, self.support.top)
        return (
            pt.switch(is_below, -np.inf, pt.switch(is_above, 0.0, lower)),
            pt.switch(is_below, 0.0, pt.switch(is_above, -np.inf, upper)),
        )

    def in_support(self, data: Sequence[Tensor]) -> Tensor:
        """Return whether each unit's response is possible."""
        return self.support.contains(data)

    # ---- Prediction

    def base_predictors(self, eta: Array) -> Array:
        """Return the linear predictors of the base distribution."""
        return self.zeros.split(self.base, eta)[0]

    def zero_logs(self, eta: Array) -> LogPair:
        """Return log P(structural zero) and its complement."""
        if (zero := self.zeros.split(self.base, eta)[1]) is None:
            return np.full(eta.shape[1:], LOG_ZERO), np.zeros(eta.shape[1:])
        return zero.logs()

    def curve(self, quantity: str, eta: Array, trials: Array) -> Curve:
        """Return any of the family's quantities, such as the mean."""
        if quantity == "any_zero":
            return Curve(
                lambda: from_log(self.log_pmf(eta, trials, 0.0)),
                LOGIT,
                direct=lambda: self._zero_probability(eta, trials),
            )
        return self.zeros.curve(self.base, quantity, eta, trials)

    def _zero_probability(self, eta: Array, trials: Array) -> Array:
        """Return P(Y = 0), counting both structural and sampling zeros, as (..., row, column)."""
        base_eta, zero = self.zeros.split(self.base, eta)
        chance = self.base.zero_chance(base_eta, trials)
        if zero is not None:
            # In the order in which several columns lie in memory, or NumPy's inner loop would run over them.
            gain = np.asfortranarray(self.base.structural_response(trials) == 0, dtype=float) - chance
            gain *= zero.event()[..., None]
            chance += gain
        return chance

    def averaging_weights(self, quantity: str, rows: Rows) -> Array:
        """Return each row's weight in the average of a quantity. A probability per trial is weighted by the trials."""
        if quantity in OF_INFLATION:
            return rows.per_row(1 / rows.sizes)
        return rows.trials if "probability" in quantity else np.ones(len(rows))

    def log_pmf(self, eta: Array, trials: Array, count: Array | float) -> Array:
        """Return log P(Y = count), (..., row, column), for a count that is possible in each row.

        For a real response away from its point masses, this is the log density.
        """
        if self.support.columns > 1:
            return self._marginal_log_pmf(eta, trials, count)
        return self.base.log_pmf_by(self.kernel, eta, trials, count)

    def _marginal_log_pmf(self, eta: Array, trials: Array, count: Array | float) -> Array:
        """Return log P(Y = count) for each row and column alone, mixing the base distribution with structural zeros."""
        structural = np.asarray(count)[..., None] == self.base.structural_response(trials)
        log_zero, log_susceptible = (logs[..., None] for logs in self.zero_logs(eta))
        susceptible = log_susceptible + self.base.log_pmf(self.base_predictors(eta), trials, count)
        return logaddexp(susceptible, np.where(structural, log_zero, LOG_ZERO))

    def moments(self, eta: Array, trials: Array) -> tuple[Array, Array]:
        """Return the mean and the variance of each row, (..., row, column)."""
        zero, susceptible = np.exp(self.zero_logs(eta))[..., None]
        (mean, variance), other = (
            self.base.moments(self.base_predictors(eta), trials),
            self.base.structural_response(trials),
        )
        return zero * other + susceptible * mean, susceptible * (variance + zero * (mean - other) ** 2)

    def cdf(self, eta: Array, trials: Array, counts: Array) -> Array:
        """Return P(Y <= counts), (..., row, column), for any `counts` (row, column), which are whole if the response is."""
        largest = np.broadcast_to(self.base.largest(trials), len(trials))[:, None]
        possible = np.maximum(np.minimum(counts, self.support.just_below(largest)), 0)
        base = self.base.cdf(self.base_predictors(eta), np.maximum(trials, 1), possible)
        zero, susceptible = np.exp(self.zero_logs(eta))[..., None]
        mixed = zero * (counts >= self.base.structural_response(trials)) + susceptible * np.clip(base, 0, 1)
        return np.where(counts < 0, 0.0, np.where(counts >= largest, 1.0, mixed))

    def draw(self, eta: Array, trials: Array, rng: np.random.Generator, starts: Array | None = None) -> Array:
        """Draw responses (..., row, column). `starts` marks the clusters of a family that has them."""
        uniform = draw_by_unit(rng.random, eta.shape[1:], starts if self.is_clustered else None)
        is_structural = (uniform < np.exp(self.zero_logs(eta)[0])) | (trials == 0)  # such rows pad clusters
        response = self._draw_susceptible(self.base_predictors(eta), trials, rng, starts)
        drawn = np.where(is_structural[..., None], self.base.structural_response(trials), response)
        return drawn.astype(self.support.dtype)

    def _draw_susceptible(
        self, eta: Array, trials: Array, rng: np.random.Generator, starts: Array | None
    ) -> Array:
        """Draw the responses of susceptible units, from the base predictors."""
        return self.base.draw(eta, trials, rng)
