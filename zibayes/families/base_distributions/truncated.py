"""Any distribution of one count, given that the count is above zero.

Its density is the whole distribution's, over 1 - exp(-H), where H is minus the log density of a zero. As H vanishes,
the truncated distribution tends to a limit while H loses its digits. So H, the distribution function and the
moments are worked out at predictors that are *raised* towards where H is safe, along a path that keeps that limit.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pytensor.tensor as pt

from zibayes.families.base_distributions.base import BaseDistribution
from zibayes.families.base_distributions.binomial import Binomial
from zibayes.families.base_distributions.poisson import Poisson
from zibayes.families.parts import Part
from zibayes.families.quantities import Chance, Curve, from_log, mixed_mean
from zibayes.families.support import Support
from zibayes.numerics.graphs.codegen import compile_kernel
from zibayes.numerics.kernels.kernel import Kernel
from zibayes.numerics.rows import Array, Rows
from zibayes.numerics.special import ops
from zibayes.numerics.special.distribution_functions import mixed_binomial_cdf
from zibayes.numerics.special.links import LOG, LOG_ZERO, LOGIT
from zibayes.numerics.special.ops import ArrayOrTensor, DataColumns, Elementwise, Tensor
from zibayes.numerics.special.quantiles import count_quantiles

_RARE = 1e-6  # a chance of being above zero; raising one to this moves the truncated distribution by as much
_NEGLIGIBLE = 1e-20  # the same for a kernel, in which H keeps its digits
_WORTH_REDRAWING = 0.25  # the least chance of being above zero at which rejection sampling is used
_PLENTY = 250  # non-zero rows for each coefficient, from which one start is enough


@dataclass(frozen=True)
class Truncated(BaseDistribution):
    """Its linear predictors are those of the `whole` distribution."""

    whole: BaseDistribution

    # ---- What counts and successes do differently

    @abstractmethod
    def _raised_graph(self, eta: Sequence[Tensor]) -> tuple[list[Tensor], Tensor]:
        """Return graphs of the predictors, increased where H = -log P(Y = 0) is too tiny, and of the gain in log H."""

    @abstractmethod
    def _raised(self, eta: Array, trials: Array) -> Array:
        """Return the predictors, increased where needed so that the untruncated P(Y > 0) is at least about `_RARE`."""

    # ---- Parts and words

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"zero-truncated {self.whole.name}"

    @property
    def at_infinite_precision(self) -> str | None:  # type: ignore[override]
        return (limit := self.whole.at_infinite_precision) and f"zero-truncated {limit}"

    @property
    def variance(self) -> str | None:  # type: ignore[override]
        return self.whole.variance

    @property
    def special_cases(self) -> tuple[str, ...]:
        return tuple(f"zero-truncated {name}" for name in self.whole.special_cases)

    @property
    def quantities(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.whole.quantities

    @property
    def support(self) -> Support:
        return replace(self.whole.support, lowest=1)

    def location_parts(self, scope: str) -> tuple[Part, ...]:
        return self.whole.location_parts(", before the zeros are cut off")

    @property
    def dispersion_parts(self) -> tuple[Part, ...]:
        return self.whole.dispersion_parts

    @property
    def mean_parts(self) -> tuple[Part, ...]:
        return self.dispersion_parts

    @property
    def structural_zero(self) -> str:
        return "probability of a zero"

    # ---- The distribution

    def log_above_zero(self, eta: Sequence[Tensor], data: Sequence[Tensor]) -> Tensor:
        """Return log P(Y > 0) under the whole distribution. The last of the `data` are the trials."""
        raised, gain = self._raised_graph(eta)
        return ops.log_gompertz(pt.log(self.whole.zero_hazard(raised, data[-1])) - gain)

    @cached_property
    def _above_zero_kernel(self) -> Kernel:
        """Return the compiled function for log P(Y > 0) under the untruncated distribution."""
        return compile_kernel(f"above zero {self!r}", self.log_above_zero, self.predictors, 1)

    def _log_above_zero(self, eta: Array, trials: Array) -> Array:
        """Return log P(Y > 0) under the untruncated distribution, for arrays of predictors."""
        return self._above_zero_kernel.value(eta, trials[None])

    def log_kernel(self, eta: Sequence[Tensor], data: Sequence[Tensor]) -> Tensor:
        above = self.whole.log_kernel(eta, data) - self.log_above_zero(eta, data)
        return pt.switch(pt.eq(data[0], 0.0), pt.constant(LOG_ZERO, dtype="float64"), above)

    def log_constant(self, data: DataColumns, gammaln: Elementwise) -> ArrayOrTensor:
        return self.whole.log_constant(data, gammaln)

    def zero_chance(self, eta: Array, trials: Array) -> Array:
        return np.zeros((*eta.shape[1:], 1))

    def cdf(self, eta: Array, trials: Array, counts: Array) -> Array:
        eta = self._raised(eta, trials)
        beyond = (1 - self.whole.cdf(eta, trials, counts)) / np.exp(self._log_above_zero(eta, trials))[
            ..., None
        ]
        return np.where(counts < 1, 0.0, np.clip(1 - beyond, 0, 1))

    def moments(self, eta: Array, trials: Array) -> tuple[Array, Array]:
        eta = self._raised(eta, trials)
        (mean, variance), log_above = (
            self.whole.moments(eta, trials),
            self._log_above_zero(eta, trials)[..., None],
        )
        above = np.exp(log_above)
        return mean / above, np.maximum(variance / above + (mean / above) ** 2 * np.expm1(log_above), 0.0)

    def _quantile(self, eta: Array, trials: Array, shares: Array) -> Array:
        """Find each row's quantile, for predictors (predictor, row)."""

        def cdf(rows: Array, counts: Array) -> Array:
            return self.cdf(eta[:, rows], trials[rows], counts[:, None])[:, 0]

        return count_quantiles(cdf, shares, 1, self.largest(trials))

    def draw(self, eta: Array, trials: Array, rng: np.random.Generator) -> Array:
        shape = eta.shape[1:]
        eta, trials = eta.reshape(len(eta), -1), np.broadcast_to(trials, shape).ravel()
        out = self.whole.draw(eta, trials, rng)[:, 0]
        zeros = np.flatnonzero(out == 0)
        is_rare = ~(self._log_above_zero(eta[:, zeros], trials[zeros]) > np.log(_WORTH_REDRAWING))
        rare, zeros = zeros[is_rare], zeros[~is_rare]
        out[rare] = self._quantile(eta[:, rare], trials[rare], rng.random(len(rare)))
        while len(zeros):
            out[zeros] = self.whole.draw(eta[:, zeros], trials[zeros], rng)[:, 0]
            zeros = zeros[out[zeros] == 0]
        return out.reshape(*shape, 1)

    def starts_for(self, rows: Rows) -> int:
        """Return one start where the likelihood is concave: under the canonical link, with no dispersion to estimate."""
        is_concave = not self.dispersion_parts and self.location_parts("")[0].link in (LOG, LOGIT)
        return 1 if is_concave else self.starts

    def start(self, rows: Rows, susceptible: float) -> list[float]:
        return self.whole.start(rows, susceptible)


@dataclass(frozen=True)
class TruncatedCounts(Truncated):
    """The mean and any theta are raised by one factor, which keeps the logarithmic series where that is the limit."""

    whole: Poisson

    def _raised_graph(self, eta: Sequence[Tensor]) -> tuple[list[Tensor], Tensor]:
        """Return graphs of the predictors, increased where H = -log P(Y = 0) is too tiny, and of the gain in log H."""
        rates = self.whole.log_rates(eta)
        short = np.log(_NEGLIGIBLE) - (pt.switch(rates[0] < rates[1], *rates) if rates[1:] else rates[0])
        gain = pt.switch(short > 0.0, short, 0.0)
        return self.whole.with_rate_raised(eta, gain), gain

    def _raised(self, eta: Array, trials: Array) -> Array:
        """Return the predictors, increased where needed so that the untruncated P(Y > 0) is at least about `_RARE`."""
        gain = np.maximum(np.log(_RARE) - np.min(self.whole.log_rates(list(eta)), axis=0), 0.0)
        return np.array(self.whole.with_rate_raised(list(eta), gain))

    def starts_for(self, rows: Rows) -> int:
        """Return one start for many rows with one theta, since a second maximum takes an outlier among few rows."""
        main, last = (columns.stop - columns.start for columns in (rows.slices[0], rows.slices[-1]))
        is_plain = last == 1 and rows.weights @ (rows.response[0] > 0) >= _PLENTY * main
        return 1 if is_plain else super().starts_for(rows)

    def curve(self, quantity: str, eta: Array, trials: Array, zero: Chance | None = None) -> Curve:
        log_mean = np.maximum(eta[0] - self._log_above_zero(eta, trials), 1e-300)
        if zero is None:  # on a scale that keeps it above 1
            return Curve((log_mean + np.log(-np.expm1(-log_mean)))[..., None], LOG, low=1.0)
        return mixed_mean(log_mean, zero)


@dataclass(frozen=True)
class TruncatedSuccesses(Truncated):
    """The probability of a success is raised. That of a trial, given some success, depends on the trials."""

    whole: Binomial

    def _raised_graph(self, eta: Sequence[Tensor]) -> tuple[list[Tensor], Tensor]:
        """Return graphs of the predictors, increased where H = -log P(Y = 0) is too tiny, and of the gain in log H."""
        link = self.whole.link
        floor = float(link.forward(_NEGLIGIBLE))
        is_low = eta[0] < floor
        gain = pt.switch(is_low, np.log(_NEGLIGIBLE) - link.graph_logs(eta[0])[0], 0.0)
        return [pt.switch(is_low, floor, eta[0]), *eta[1:]], gain

    def _raised(self, eta: Array, trials: Array) -> Array:
        """Return the predictors, increased where needed so that the untruncated P(Y > 0) is at least about `_RARE`."""
        # For a small probability p, H is about p times this effective number of independent trials.
        effective = trials
        if self.dispersion_parts:
            phi = np.exp(np.clip(eta[-1], -35.0, 35.0))
            effective = 1 + phi * np.log1p((trials - 1) / (phi + 1))
        return np.array([np.maximum(eta[0], self.whole.link.forward(_RARE / effective)), *eta[1:]])

    def cdf(self, eta: Array, trials: Array, counts: Array) -> Array:
        from_whole = super().cdf
        if not self.dispersion_parts:
            return from_whole(eta, trials, counts)

        def middle(eta: Array, trials: Array, counts: Array) -> Array:
            return from_whole(eta, trials, counts[:, None])[..., 0]

        # Near an end the whole distribution would sum its pmf, and the rounding of its P(0) can exceed H.
        return mixed_binomial_cdf(eta, trials, counts[:, 0], self.pmf, middle)[..., None]

    def uses_trials(self, quantity: str) -> bool:
        return "mean" in quantity or "probability" in quantity

    def curve(self, quantity: str, eta: Array, trials: Array, zero: Chance | None = None) -> Curve:
        link, least = self.whole.link, 1 / trials[:, None]
        log_share = (link.logs(eta[0])[0] - self._log_above_zero(eta, trials))[..., None]
        span = trials[:, None] if "mean" in quantity else 1.0
        if zero is not None:
            return Curve(from_log(log_share + zero.logs()[1][..., None], link), link, span)
        # On a scale that keeps it above one success.
        gain = np.maximum(np.expm1(log_share - np.log(least)), 1e-300) / np.maximum(trials[:, None] - 1, 1)
        return Curve(from_log(np.log(gain), link), link, span * (1 - least), span * least)
