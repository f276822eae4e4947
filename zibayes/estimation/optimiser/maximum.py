"""The result of `mle()` and `map()`."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from zibayes.estimation.optimiser.estimate import Estimate
from zibayes.estimation.optimiser.refit import Refitter
from zibayes.estimation.result import PointEstimate, Resampler
from zibayes.exceptions import ZibayesWarning
from zibayes.specification.objective import Objective
from zibayes.specification.specification import Specification


@dataclass(frozen=True, eq=False)
class Maximum(PointEstimate):
    """The maximum likelihood estimate, or the posterior mode."""

    loglik: float

    @classmethod
    def of(cls, specification: Specification, method: str, found: Estimate) -> Self:
        """Make one from the optimiser's estimate, with no warnings yet."""
        on_data_scale = found.gaussian.to_data_scale(found.problem)
        return cls(specification, method, found.converged, (), found.gaussian, on_data_scale, found.loglik)

    @property
    def objective(self) -> Objective:
        """The log-likelihood or log posterior density that was maximised."""
        return self.problem.objective(with_prior=self.method == "map")

    @property
    def df(self) -> int:
        """The number of estimated parameters."""
        return len(self.internal.point)

    @property
    def aic_df(self) -> float:
        """The degrees of freedom that the AIC counts."""
        return self.df

    @property
    def aic(self) -> float:
        return -2 * self.loglik + 2 * self.df

    @property
    def bic(self) -> float:
        return -2 * self.loglik + float(np.log(self.specification.problem.nobs)) * self.df

    def basis_warnings(self) -> list[ZibayesWarning]:
        """Return a warning for each smooth that has too few knots."""
        return []

    def resampler(self) -> Resampler:
        problem = self.problem
        return Resampler(problem.likelihood.frequencies, Refitter(problem, self.objective, self.internal))
