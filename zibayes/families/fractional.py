"""The fractional binomial (Lee 2021): successes in trials whose correlation falls off as a power law."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from zibayes import limits
from zibayes.families.base import Part, beyond_the_family
from zibayes.families.binomial import Binomial
from zibayes.numerics.fractional import fractional_kernel, largest_dependence
from zibayes.numerics.fractional_gaps import draw_fractional, fractional_cdf
from zibayes.numerics.kernel import Kernel
from zibayes.numerics.kernel_ops import row_log_kernel
from zibayes.numerics.links import LOGIT, ProbabilityLink
from zibayes.numerics.ops import Tensor
from zibayes.numerics.rows import Array, Rows

_KERNEL = Kernel(fractional_kernel)
_TEST = "To see whether trials depend on each other, use zb.compare with a ZIB that has zero=None."


def _parameters(eta: Array) -> tuple[Array, Array, Array]:
    """p, H and c, flattened."""
    p, hurst, share = expit(eta).reshape(3, -1)
    return p, hurst, share * largest_dependence(p, hurst)


@dataclass(frozen=True)
class Fractional(Binomial):
    """Its extra zeros come from dependence between trials; none is structural."""

    zero_link: ProbabilityLink | None = None

    base_name = "fractional binomial"
    most_trials = limits.FRACTIONAL_TRIALS
    starts = 6

    @property
    def parts(self) -> tuple[Part, ...]:
        return (
            self.main,
            Part(
                "hurst",
                LOGIT,
                "H; the nearer to 1, the more slowly correlation fades",
                formula="hurst",
                better_test=_TEST,
            ),
            Part(
                "dependence",
                LOGIT,
                "c, as a share of the largest that p and H allow",
                formula="dependence",
                better_test=_TEST,
            ),
        )

    @property
    def kernel(self) -> Kernel:
        return _KERNEL

    def base_log_kernel(self, eta: Sequence[Tensor], data: Sequence[Tensor]) -> Tensor:
        return row_log_kernel(self, eta, data)

    def log_constant(self, data: Any, gammaln: Callable[[Any], Any]) -> Any:
        return 0.0 * data[0]

    def base_draw(self, eta: Array, trials: Array, rng: np.random.Generator) -> Array:
        every_trials = np.broadcast_to(trials, eta.shape[1:]).flatten()
        return draw_fractional(*_parameters(eta), every_trials, rng).reshape(*eta.shape[1:], 1)

    def base_cdf(self, eta: Array, trials: Array, counts: Array) -> Array:
        every = (np.broadcast_to(own, eta.shape[1:]).flatten() for own in (trials, counts[:, 0]))
        return fractional_cdf(*_parameters(eta), *every).reshape(*eta.shape[1:], 1)

    def base_moments(self, eta: Array, trials: Array) -> tuple[Array, Array]:
        mean, variance = super().base_moments(eta, trials)
        p, hurst, c = (own.reshape(eta.shape[1:]) for own in _parameters(eta))
        lags = sum(np.maximum(trials - k, 0) * k ** (2 * hurst - 2) for k in range(1, int(trials.max())))
        return mean, variance + (2 * p * c * lags)[..., None]

    @property
    def if_overdispersed(self) -> str:
        return f"{beyond_the_family('hurst= and dependence=')} Or try ZIBetaBinomial."

    @property
    def if_too_many_zeros(self) -> str:
        return "Try ZIBetaBinomial, which can have structural zeros."

    def start(self, rows: Rows) -> list[float]:
        return [*super().start(rows), 0.5, 0.0]
