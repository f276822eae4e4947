"""The function that is maximised or sampled."""

from dataclasses import dataclass
from typing import Protocol

from zibayes.numerics.kernels.likelihood import Likelihood
from zibayes.numerics.rows import Array
from zibayes.priors.covariance import JointPrior
from zibayes.priors.log_prior import LogPrior


class Penalty(Protocol):
    """What is added to a log-likelihood, such as a log prior."""

    def value_and_gradient(self, point: Array) -> tuple[float, Array]: ...

    def hessian(self, point: Array, round_corners: bool = False) -> Array: ...


@dataclass(frozen=True, eq=False)
class Objective:
    """A log-likelihood, with or without a log prior."""

    likelihood: Likelihood
    prior: Penalty | None = None

    def value_and_gradient(self, point: Array) -> tuple[float, Array]:
        value, gradient = self.likelihood.value_and_gradient(point)
        if self.prior is None:
            return value, gradient
        prior_value, prior_gradient = self.prior.value_and_gradient(point)
        return value + prior_value, gradient + prior_gradient

    def inside(self, start: Array) -> Array:
        """Return the start of a search as it is, or moved inside any hard bounds of the priors."""
        return self.prior.inside(start) if isinstance(self.prior, LogPrior | JointPrior) else start

    def information(self, point: Array, round_corners: bool = False, rough: bool = False) -> Array:
        """Return minus the Hessian."""
        hessian = self.likelihood.rough_hessian(point) if rough else self.likelihood.hessian(point)
        return -hessian if self.prior is None else -hessian - self.prior.hessian(point, round_corners)
