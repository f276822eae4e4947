"""The Conway-Maxwell-Poisson, by its mean: counts that vary less than the Poisson's, or more."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pytensor.tensor as pt

from zibayes.families.base_distributions.poisson import LOG_LARGEST_DRAW, Poisson
from zibayes.families.parts import Part, precision_part
from zibayes.numerics.kernels.kernel import Kernel
from zibayes.numerics.rows import Array, Rows
from zibayes.numerics.special import com_poisson, ops
from zibayes.numerics.special.censoring import censored
from zibayes.numerics.special.com_poisson_graph import com_poisson_log_pmf
from zibayes.numerics.special.ops import ArrayOrTensor, DataColumns, Elementwise, Tensor

LOG_LARGEST_NU = 5.0  # with more, the variance at a small whole mean would be lost to rounding
_SHARPNESS = 16.0  # log nu levels off smoothly there, so that a search sees a boundary and not a corner
_LOG_LEAST_MEAN = -50.0  # below this, P(y) is proportional to mean^y to every digit


@dataclass(frozen=True)
class COMPoisson(Poisson):
    """P(y) is proportional to lambda^y / y!^nu, where lambda is such that the mean is exp(`main`)."""

    name = "COM-Poisson"

    @property
    def special_cases(self) -> tuple[str, ...]:
        return self.name, "Poisson"

    @property
    def dispersion_parts(self) -> tuple[Part, ...]:
        part = precision_part("nu, where the variance is about mean / nu; 1 gives the Poisson")
        return (replace(part, intercept_prior=(0.0, 1.0), has_null=True),)

    def log_kernel(self, eta: Sequence[Tensor], data: Sequence[Tensor]) -> Tensor:
        log_nu = eta[1] - ops.softplus(_SHARPNESS * (eta[1] - LOG_LARGEST_NU)) / _SHARPNESS
        held = pt.switch(eta[0] > LOG_LARGEST_DRAW, LOG_LARGEST_DRAW, eta[0])
        held = pt.switch(eta[0] < _LOG_LEAST_MEAN, _LOG_LEAST_MEAN, held)
        beyond = (eta[0] - held) * pt.switch(eta[0] < 0.0, data[0], -1.0)
        return com_poisson_log_pmf(held, log_nu, data[0]) + beyond

    def log_constant(self, data: DataColumns, gammaln: Elementwise) -> ArrayOrTensor:
        return 0.0 * data[0]

    def _parameters(self, eta: Array) -> tuple[Array, Array]:
        """Return the logs of the mean and of nu, held as in the kernel. The draws of a row lie side by side."""
        log_nu = eta[1] - np.logaddexp(0.0, _SHARPNESS * (eta[1] - LOG_LARGEST_NU)) / _SHARPNESS
        return np.clip(eta[0], _LOG_LEAST_MEAN, LOG_LARGEST_DRAW).T, log_nu.T

    def draw(self, eta: Array, trials: Array, rng: np.random.Generator) -> Array:
        return com_poisson.draw(*self._parameters(eta), rng).T[..., None]

    @cached_property
    def _survival(self) -> Kernel:
        """The kernel that gives log P(Y >= y) where both its data are y."""
        return censored(self.kernel, self.predictors, is_integer=True)

    def cdf(self, eta: Array, trials: Array, counts: Array) -> Array:
        return -np.expm1(self._survival.value(eta, np.tile(counts[:, 0] + 1, (2, 1))))[..., None]

    def moments(self, eta: Array, trials: Array) -> tuple[Array, Array]:
        variance = com_poisson.results(*self._parameters(eta))[com_poisson.MOMENTS[2, 0]]
        return self._mean(eta), variance.T[..., None]

    def starts_for(self, rows: Rows) -> int:
        """Return one start without structural zeros: given its mean, the distribution is an exponential family."""
        return 1 if len(rows.slices) == self.predictors else self.starts
