"""The fractional binomial (Lee 2021): successes in trials whose correlation falls off as a power law."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import expit

from zibayes import limits
from zibayes.families.base_distributions.binomial import Binomial
from zibayes.families.parts import Part
from zibayes.numerics.kernels.kernel import Kernel
from zibayes.numerics.rows import Array
from zibayes.numerics.special.fractional import fractional_kernel, largest_dependence
from zibayes.numerics.special.fractional_gaps import draw_fractional, fractional_cdf
from zibayes.numerics.special.links import LOGIT
from zibayes.numerics.special.ops import ArrayOrTensor, DataColumns, Elementwise, Tensor

_KERNEL = Kernel("fractional", fractional_kernel, has_higher_derivatives=False)


def _parameters(eta: Array) -> tuple[Array, Array, Array]:
    """Return flat arrays of p, the Hurst exponent H and the dependence c, from the logits of p, H and c / c_max."""
    p, hurst, share = expit(eta).reshape(3, -1)
    return p, hurst, share * largest_dependence(p, hurst)


@dataclass(frozen=True)
class Fractional(Binomial):
    """Its extra zeros come from dependence between trials; none is structural."""

    name = "fractional binomial"
    most_trials = limits.FRACTIONAL_TRIALS
    starts = 6
    takes_point_masses = False

    @property
    def dispersion_parts(self) -> tuple[Part, ...]:
        part = partial(Part, link=LOGIT, is_dispersion=True, has_null=False, measure="")
        hurst = "H; the nearer to 1, the more slowly correlation fades"
        dependence = "c, as a share of the largest that p and H allow"
        return (
            part("hurst", meaning=hurst, formula="hurst", start=0.5),
            part("dependence", meaning=dependence, formula="dependence"),
        )

    @property
    def kernel(self) -> Kernel:
        return _KERNEL  # a recursion over the trials, written in numba

    def log_kernel(self, eta: Sequence[Tensor], data: Sequence[Tensor]) -> Tensor:
        raise TypeError(
            "The fractional binomial has no graph that a zero mechanism could be compiled around."
        )

    def log_constant(self, data: DataColumns, gammaln: Elementwise) -> ArrayOrTensor:
        return 0.0 * data[0]

    def draw(self, eta: Array, trials: Array, rng: np.random.Generator) -> Array:
        every_trials = np.broadcast_to(trials, eta.shape[1:]).flatten()
        return draw_fractional(*_parameters(eta), every_trials, rng).reshape(*eta.shape[1:], 1)

    def cdf(self, eta: Array, trials: Array, counts: Array) -> Array:
        every = (np.broadcast_to(values, eta.shape[1:]).flatten() for values in (trials, counts[:, 0]))
        return fractional_cdf(*_parameters(eta), *every).reshape(*eta.shape[1:], 1)

    def moments(self, eta: Array, trials: Array) -> tuple[Array, Array]:
        mean, variance = super().moments(eta, trials)
        p, hurst, c = (values.reshape(eta.shape[1:]) for values in _parameters(eta))
        lags = sum(np.maximum(trials - k, 0) * k ** (2 * hurst - 2) for k in range(1, int(trials.max())))
        return mean, variance + (2 * p * c * lags)[..., None]
