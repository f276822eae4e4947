"""Profile limits under a sandwich covariance, where the weighted likelihood is far from quadratic.

A likelihood ratio from weighted or clustered rows is a chi-square times the design effect of what is tested (Rao and
Scott 1984). So the profile gives a limit its shape, and the sandwich gives its size.
"""

import copy
from dataclasses import dataclass, field, replace

import numpy as np

from zibayes.estimation.equations.solution import Solution
from zibayes.estimation.gaussian import Gaussian
from zibayes.estimation.optimiser.maximum import Maximum
from zibayes.inference.functions import coefficients, linearise
from zibayes.inference.intervals import two_sided_p
from zibayes.inference.likelihood import Profile
from zibayes.inference.maximum import choose_profiled, profiled_names
from zibayes.inference.profile.region import Calibration, Region
from zibayes.inference.wald import JointTest, Wald
from zibayes.numerics.likelihood import Likelihood
from zibayes.numerics.rows import Array
from zibayes.numerics.threads import one_blas_thread
from zibayes.specification.problem import Problem


@dataclass(frozen=True, eq=False)
class _WeightedMaximum(Maximum):
    weighted: Problem

    @property
    def problem(self) -> Problem:
        return self.weighted


@dataclass(frozen=True, eq=False)
class _WeightedProfile(Profile):
    sandwich: Wald = field(kw_only=True)

    @property
    def quadratic(self) -> Wald:
        return self.sandwich

    def with_covariance(self, other: Gaussian) -> Wald:
        return self.sandwich.with_covariance(other)

    def _calibrated(self, loadings: Array) -> Calibration:
        by_model = self.region.maximum.on_data_scale
        turn = (
            np.linalg.solve(self.gaussian.axes, by_model.axes).T * by_model.sds[:, None] / self.gaussian.sds
        )
        robust, plain = ((own**2).sum(axis=0) for own in (loadings, np.tensordot(turn, loadings, 1)))
        effects = np.divide(robust, plain, out=np.ones(plain.shape), where=plain > 0)
        return Calibration(self.degrees(loadings), effects, estimates_variance=False)

    def joint_test(self, own: Array, wider: Array) -> JointTest:
        """Only a single coefficient has one design effect, so only its test is by likelihood ratio."""
        if own.sum() > 1 or wider.any() or not self.profiled[own].any():
            return self.sandwich.joint_test(own, wider)
        z, df = self.summary(0.95)["z"][own], self.degrees(linearise(coefficients, self.gaussian)[1])[own]
        return JointTest(float(z[0] ** 2), 1, float(two_sided_p(z, df)[0]), float(z[0] ** 2), float(df[0]))


@one_blas_thread()
@np.errstate(all="ignore")
def with_profile(solution: Solution, likelihood: Likelihood, sandwich: Wald, by_model: Gaussian) -> Wald:
    """Return the `sandwich`'s limits, but by the profile of the weighted `likelihood` wherever that is needed."""
    # A coefficient that runs off has no design effect of its own, and takes the largest of the others'.
    largest = np.nanmax(np.diag(sandwich.gaussian.covariance) / np.diag(by_model.covariance))
    if not (solution.converged and largest > 0):
        return sandwich
    problem = copy.copy(solution.problem)
    problem.likelihood = likelihood.reweighted(likelihood.rows.weights / largest)
    by_model = replace(by_model, sds=by_model.sds * np.where(by_model.flat, 1.0, np.sqrt(largest)))
    internal, specification = by_model.mapped(problem.coordinates.internal_from_data), solution.specification
    maximum = _WeightedMaximum(
        specification, "mle", True, solution.warnings, internal, by_model, np.nan, problem
    )
    none = np.zeros(len(internal.point), dtype=bool)
    region = Region(maximum, None, internal)
    profile = choose_profiled(
        _WeightedProfile(
            sandwich.gaussian,
            sandwich.degrees,
            fitted=sandwich.fitted,
            region=region,
            profiled=none,
            sandwich=sandwich,
        )
    )
    if not profile.profiled.any():
        return sandwich
    return replace(
        profile,
        description=f"{sandwich.description}; from the weighted profile in {profiled_names(specification, profile.profiled)}",
    )
