"""The fractional binomial (Lee 2021): successes in trials whose correlation falls off as a power law."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from zibayes import limits
from zibayes.families.base import Part
from zibayes.families.binomial import Binomial
from zibayes.numerics.fractional import draw_fractional, fractional_kernel, largest_dependence
from zibayes.numerics.kernel import Kernel
from zibayes.numerics.kernel_ops import row_log_kernel
from zibayes.numerics.links import LOGIT, ProbabilityLink
from zibayes.numerics.ops import Tensor
from zibayes.numerics.rows import Array, Rows

_KERNEL = Kernel(fractional_kernel)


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
            Part("hurst", LOGIT, "H; the nearer to 1, the more slowly correlation fades", formula="hurst"),
            Part(
                "dependence", LOGIT, "c, as a share of the largest that p and H allow", formula="dependence"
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
        p, hurst, share = expit(eta).reshape(3, -1)
        every_trials = np.broadcast_to(trials, eta.shape[1:]).flatten()
        return draw_fractional(p, hurst, share * largest_dependence(p, hurst), every_trials, rng).reshape(
            *eta.shape[1:], 1
        )

    def start(self, rows: Rows) -> list[float]:
        return [*super().start(rows), 0.5, 0.0]
