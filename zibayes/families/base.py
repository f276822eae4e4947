"""What every family declares, and what all of them share.

Arrays of linear predictors, `eta`, are (predictor, ..., row), where the middle axes run over draws. Results
for the response have a further last axis, over its columns or categories, of length one for most families.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from scipy import special

from zibayes import limits
from zibayes.exceptions import ZibayesError
from zibayes.families.dispersion import Deviations, Dispersion, truncated_deviations
from zibayes.numerics import ops
from zibayes.numerics.codegen import compile_kernel
from zibayes.numerics.kernel import Kernel
from zibayes.numerics.kernel_ops import row_log_kernel
from zibayes.numerics.likelihood import Likelihood, RowLikelihood
from zibayes.numerics.links import LOG, LOGIT, Link, LogPair, ProbabilityLink, log_add
from zibayes.numerics.ops import Tensor
from zibayes.numerics.rows import Array, Rows

QUANTITIES = (
    "mean",
    "conditional_mean",
    "probability",
    "conditional_probability",
    "structural_zero",
    "any_zero",
)
INFLATION_TEST = "To test for structural zeros, use fit.zero_inflation_test()."


@dataclass(frozen=True)
class Part:
    """One block of coefficients, with its link and its default prior."""

    name: str
    link: Link
    meaning: str
    intercept_prior: tuple[float, float] = (0.0, 1.5)
    slope_sd: float = 1.0
    formula: str | None = None  # the keyword whose formula it takes; None if it has only constants
    constants: tuple[str, ...] = ("Intercept",)  # without a formula: each is a linear predictor of its own
    ordered: bool = False  # its constants increase
    intercept_in: str | None = None  # the part whose constants stand in for this part's intercept
    inflation: bool = False  # it decides the share of structural zeros
    # Where 0 is no null for the intercept, the test to use instead. Inflation's intercept is such when alone.
    better_test: str | None = None


def main_part(link: Link, meaning: str, name: str = "main", intercept_in: str | None = None) -> Part:
    """The part that the model's own formula and offset feed."""
    return Part(name, link, meaning, (0.0, 2.5), 1.5, formula="main", intercept_in=intercept_in)


def beyond_the_family(keywords: str) -> str:
    """Advice for a family that allows for overdispersion, through these keywords, and is still too narrow."""
    return f"Try more covariates, in {keywords} too, and look for outliers in plot_qq()."


def precision_part(meaning: str, limit: str) -> Part:
    """The part whose growth removes a family's overdispersion, and leaves the model `limit`."""
    test = f"To test for overdispersion, use zb.lr_test against the {limit}."
    return Part("precision", LOG, meaning, (1.0, 2.0), formula="precision", better_test=test)


@dataclass(frozen=True)
class Curve:
    """A quantity on the scale where it is unbounded: it equals `low + span * link.inverse(values)`."""

    values: Array  # (..., row, category)
    link: Link
    span: Any = 1.0
    low: Any = 0.0

    def natural(self, values: Array | None = None) -> Array:
        """Map values on the unbounded scale, by default its own, back."""
        return self.low + self.span * self.link.inverse(self.values if values is None else values)


def inflate(log_density: Tensor, is_zero: Tensor, zero_logs: LogPair) -> Tensor:
    """Mix a log density with a point mass at zero, whose probability is given as a pair of logs."""
    susceptible = zero_logs[1] + log_density
    return pt.switch(is_zero, ops.logaddexp(zero_logs[0], susceptible), susceptible)


def from_log(log_p: Array, link: ProbabilityLink = LOGIT) -> Array:
    """A probability on a link's scale, from its log alone."""
    log_p = np.minimum(log_p, -1e-300)
    return link.from_logs(log_p, np.log(-np.expm1(log_p)))


@dataclass(frozen=True)
class Family(ABC):
    """A distribution for the response, as a function of linear predictors.

    The fields shown by `repr` decide the compiled kernel, so labels stay out of it.
    """

    zero_link: ProbabilityLink | None = LOGIT
    event: str = field(default="success", compare=False, repr=False)

    base_name: ClassVar[str]
    at_infinite_precision: ClassVar[str | None] = None  # the `base_name` of the family that it becomes
    bounded: ClassVar[bool] = True  # the response has a largest value
    clustered: ClassVar[bool] = False  # a unit is a run of rows
    most_trials: ClassVar[int] = limits.TRIALS
    nonzero_rows: ClassVar[str] = "non-zero rows"
    starts: ClassVar[int] = 3  # tried by the optimiser before it trusts a maximum

    # ---- What a family declares

    @property
    @abstractmethod
    def parts(self) -> tuple[Part, ...]:
        """Its parts, in the order of the coefficients."""

    @abstractmethod
    def base_log_kernel(self, eta: Sequence[Tensor], data: Sequence[Tensor]) -> Tensor:
        """The log density of a susceptible row, less `log_constant`. `data` ends with the trials."""

    @abstractmethod
    def log_constant(self, data: Any, gammaln: Callable[[Any], Any]) -> Any:
        """The terms of the log density that are free of parameters, for arrays or tensors."""

    @abstractmethod
    def base_draw(self, eta: Array, trials: Array, rng: np.random.Generator) -> Array:
        """Responses (..., row, column) of susceptible rows."""

    @abstractmethod
    def base_cdf(self, eta: Array, trials: Array, counts: Array) -> Array:
        """P(Y <= counts) of susceptible rows, (..., row, column); counts are from 0 to under the largest."""

    @abstractmethod
    def base_moments(self, eta: Array, trials: Array) -> tuple[Array, Array]:
        """The mean and the variance of susceptible rows, each (..., row, column)."""

    @property
    @abstractmethod
    def if_overdispersed(self) -> str:
        """What to try when the non-zero rows vary too much."""

    @abstractmethod
    def response_curve(self, quantity: str, eta: Array, trials: Array) -> Curve:
        """A mean or a probability, for the population or for a susceptible row."""

    @abstractmethod
    def start(self, rows: Rows) -> list[float]:
        """A first guess at each linear predictor."""

    # ---- Structure

    @property
    def inflated(self) -> bool:
        return self.zero_link is not None

    @property
    def name(self) -> str:
        return f"zero-inflated {self.base_name}" if self.inflated else self.base_name

    @property
    def among(self) -> str:
        """Whom `main` describes, to end a phrase with."""
        return ", in a susceptible unit" if self.inflated else ""

    @property
    def quantities(self) -> tuple[str, ...]:
        return QUANTITIES

    @property
    def response_columns(self) -> int:
        return 1

    def categories(self, quantity: str) -> tuple[str, ...] | None:
        """The labels of a quantity's last axis, if it has one value for each category."""
        return None

    def outcomes(self, count: int) -> Sequence:
        """What the first `count` values of the response are called."""
        return range(count)

    def uses_trials(self, quantity: str) -> bool:
        return quantity in ("mean", "conditional_mean", "any_zero")

    def zero_parts(self, meaning: str = "probability of a structural zero") -> tuple[Part, ...]:
        """The `zero` part, if there is one."""
        if self.zero_link is None:
            return ()
        return (
            Part("zero", self.zero_link, meaning, formula="zero", inflation=True, better_test=INFLATION_TEST),
        )

    def parts_behind(self, quantity: str) -> tuple[Part, ...]:
        """The parts that a quantity depends on."""
        if quantity == "any_zero":
            return self.parts
        inflation = tuple(part for part in self.parts if part.inflation)
        if quantity == "structural_zero":
            return inflation
        return self.mean_parts if "conditional" in quantity else (*self.mean_parts, *inflation)

    @property
    def mean_parts(self) -> tuple[Part, ...]:
        """The parts that a susceptible row's mean depends on."""
        return tuple(part for part in self.parts if part.formula in ("main", None))

    def averaging_weights(self, quantity: str, rows: Rows) -> Array:
        """How much each row counts in the average of a quantity: one that is per trial counts each trial."""
        if quantity == "structural_zero":
            return rows.per_row(1 / rows.sizes)
        return rows.trials if "probability" in quantity else np.ones(len(rows))

    @cached_property
    def predictor_parts(self) -> tuple[Part, ...]:
        """For each linear predictor, its part."""
        return tuple(part for part in self.parts for _ in part.constants)

    @cached_property
    def zero_index(self) -> int:
        return [part.name for part in self.predictor_parts].index("zero")

    # ---- Log density

    def is_zero(self, data: Any, equal: Callable[[Any, Any], Any]) -> Any:
        """Whether a row is what a structural zero looks like, for arrays or tensors."""
        return equal(data[0], 0.0)

    def log_kernel(self, eta: Sequence[Tensor], data: Sequence[Tensor]) -> Tensor:
        """The log density of a row, less `log_constant`."""
        base = self.base_log_kernel(eta, data)
        return inflate(base, self.is_zero(data, pt.eq), self.graph_zero_logs(eta)) if self.inflated else base

    def graph_zero_logs(self, eta: Sequence[Tensor]) -> LogPair:
        """`zero_logs` of an inflated family, for tensors."""
        assert self.zero_link is not None
        return self.zero_link.graph_logs(eta[self.zero_index])

    def log_density(self, eta: Sequence[Tensor], data: Sequence[Tensor]) -> Tensor:
        """The log density of each unit, as a PyTensor graph."""
        within_limit = [*data[:-1], pt.minimum(data[-1], self.most_trials)]
        return row_log_kernel(self, eta, within_limit) + self.log_constant(data, pt.gammaln)

    def in_support(self, data: Sequence[Tensor]) -> Tensor:
        """Whether each unit's response is possible."""
        return (data[0] >= 0) & (data[0] <= self.largest(data[-1])) if self.bounded else data[0] >= 0

    def largest(self, trials: Any) -> Any:
        """The largest possible response of a bounded family."""
        return trials

    @property
    def kernel(self) -> Kernel:
        return _row_kernel(self)

    def likelihood(self, rows: Rows) -> Likelihood:
        """The compiled log-likelihood of a data set."""
        return RowLikelihood(rows, self.log_constant(rows.data, special.gammaln), self.kernel)

    def log_pmf(self, eta: Array, trials: Array, count: Array | float) -> Array:
        """log P(Y = count), (..., row, column), for a count that is possible in each row."""
        data = np.stack([count + np.zeros(len(trials)), trials])
        return (self.kernel.value(eta, data) + self.log_constant(data, special.gammaln))[..., None]

    def cdf(self, eta: Array, trials: Array, counts: Array) -> Array:
        """P(Y <= counts), (..., row, column), for any whole `counts` (row, column)."""
        largest = np.broadcast_to(self.largest(trials) if self.bounded else np.inf, len(trials))[:, None]
        base = self.base_cdf(eta, np.maximum(trials, 1), np.maximum(np.minimum(counts, largest - 1), 0))
        zero, susceptible = np.exp(self.zero_logs(eta))[..., None]
        mixed = zero * (counts >= self.structural_response(trials)) + susceptible * np.clip(base, 0, 1)
        return np.where(counts < 0, 0.0, np.where(counts >= largest, 1.0, mixed))

    # ---- Quantities and draws

    def zero_logs(self, eta: Array) -> LogPair:
        """log P(structural zero) and its complement."""
        if self.zero_link is None:
            return np.full(eta.shape[1:], -1e300), np.zeros(eta.shape[1:])
        return self.zero_link.logs(eta[self.zero_index])

    def diluted(self, logs: LogPair, eta: Array) -> LogPair:
        """The probability, in the population, of an event that only susceptible rows can have."""
        if not self.inflated:
            return logs
        log_zero, log_susceptible = self.zero_logs(eta)
        return log_susceptible + logs[0], log_add(log_zero, log_susceptible + logs[1])

    def curve(self, quantity: str, eta: Array, trials: Array) -> Curve:
        """Any of the family's quantities."""
        if quantity == "structural_zero":
            link = self.zero_link or LOGIT
            return Curve(link.from_logs(*self.zero_logs(eta))[..., None], link, span=float(self.inflated))
        if quantity == "any_zero":
            return Curve(from_log(self.log_pmf(eta, trials, 0.0)), LOGIT)
        return self.response_curve(quantity, eta, trials)

    def attenuation(self, coefficients: Array) -> Array:
        """For each draw, the factor that averages the coefficients of `main` over a random intercept."""
        raise ZibayesError(
            "population_averaged() is for ClusteredZIB, whose coefficients describe one cluster. For "
            "population effects of this model use effects(), or zb.MarginalZIB."
        )

    def warn_of_attenuation(self) -> None:  # noqa: B027
        """Warn if `attenuation` is only approximate."""

    def structural_response(self, trials: Array) -> Array:
        """The response (row, column) of a structural zero."""
        return np.zeros((len(trials), 1))

    def draw(self, eta: Array, trials: Array, rng: np.random.Generator, starts: Array | None = None) -> Array:
        """Responses (..., row, column). `starts` marks the clusters of a family that has them."""
        structural = rng.random(eta.shape[1:]) < np.exp(self.zero_logs(eta)[0])
        response = self.base_draw(eta, trials, rng)
        return np.where(structural[..., None], self.structural_response(trials), response).astype(np.int64)

    # ---- Checks

    def nonzero_chance(self, eta: Array, trials: Array) -> Array:
        """The probability that a susceptible row does not look like a structural zero."""
        return 1 - self.base_cdf(eta, trials, np.zeros((len(trials), 1)))[..., 0]

    def dispersions(self, rows: Rows) -> list[Dispersion]:
        """What can vary more than the family allows."""
        structural = self.structural_response(rows.trials)

        def at(eta: Array) -> Deviations:
            mean, variance = self.base_moments(eta, rows.trials)
            deviations = truncated_deviations(
                mean - structural, variance, self.nonzero_chance(eta, rows.trials)
            )
            return lambda responses: deviations(responses - structural)

        return [Dispersion("dispersion", self.nonzero_rows, self.if_overdispersed, at)]

    @property
    def if_too_many_zeros(self) -> str:
        """What to try when the data have more zeros than the fit."""
        formulas = [part.formula for part in self.parts if part.inflation]
        return f"Try more covariates in {formulas[0]}=." if formulas else "Try structural zeros: zero='~ 1'."

    # ---- Estimation

    def zero_start(self, rows: Rows) -> list[float]:
        """A first guess at the `zero` predictor: half of the units that look structural are."""
        if self.zero_link is None:
            return []
        share = np.average(self.looks_structural(rows), weights=rows.weights)
        return [float(self.zero_link.forward(np.clip(share / 2, 0.02, 0.5)))]

    def susceptible_start(self, rows: Rows) -> float:
        """The share of susceptible units that goes with `zero_start`."""
        return (
            1.0 if self.zero_link is None else float(1.0 - self.zero_link.inverse(self.zero_start(rows)[0]))
        )

    def looks_structural(self, rows: Rows) -> Array:
        """For each unit, whether its response is that of a structural zero."""
        return rows.per_unit((~self.is_zero(rows.data, np.equal)).astype(int)) == 0

    def has_single_trials(self, rows: Rows) -> bool:
        """Whether no unit shows more than the outcome of one trial."""
        return self.bounded and bool(np.max(self.largest(rows.per_unit(rows.trials))) <= 1)


@cache
def _row_kernel(family: Family) -> Kernel:
    predictors, data_columns = len(family.predictor_parts), family.response_columns + 1
    return compile_kernel(repr(family), family.log_kernel, predictors, data_columns)
