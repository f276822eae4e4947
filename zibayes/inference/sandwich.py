"""Limits and tests for the solution of estimating equations."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import special

from zibayes.estimation.equations.solution import Solution
from zibayes.estimation.gaussian import Gaussian
from zibayes.inference.cluster_degrees import ClusterDegrees
from zibayes.inference.wald import FixedDegrees, JointTest, Wald, wald_statistics
from zibayes.numerics.rows import Array


@dataclass(frozen=True, eq=False)
class _Hotelling(Wald):
    """Limits by t, and joint tests by F, since the covariance is estimated from the clusters."""

    solution: Solution = field(kw_only=True)
    of_clusters: ClusterDegrees | None = field(kw_only=True, default=None)  # None takes the survey's own df

    @cached_property
    def _joint_normal(self) -> Gaussian:
        """It can take refits, so it waits for a test of several coefficients."""
        is_own = self.gaussian is self.solution.on_data_scale
        return self.solution.normal_for_joint_tests if is_own else self.gaussian

    def _joint_df(self, chosen: Array) -> float:
        if self.of_clusters is None:
            return self.solution.equations.survey.df
        gaussian = self.of_clusters.gaussian
        return self.of_clusters.together((gaussian.axes * gaussian.sds)[chosen].T)

    def joint_test(self, own: Array, wider: Array) -> JointTest:
        """An estimated covariance makes Wald's statistic Hotelling's T², and this test Rao's for additional information."""
        df, covariance_df, count = int(own.sum()), self._joint_df(own | wider), (own | wider).sum()
        if (denominator := covariance_df - count + 1) < 1e-3:  # 0, but for rounding
            return JointTest(np.nan, df, np.nan, denominator_df=0)
        statistic, rest = wald_statistics(self.gaussian, own, wider)
        gain, rest = wald_statistics(self._joint_normal, own, wider) if count > 1 else (statistic, rest)
        f = denominator / df * gain / (covariance_df + rest)
        return JointTest(statistic, df, float(special.fdtrc(df, denominator, f)), f, denominator)

    def with_covariance(self, other: Gaussian) -> Wald:
        return replace(self, gaussian=other, degrees=super().with_covariance(other).degrees, fitted=None)


def _in_words(degrees: Array) -> str:
    ends = [f"{own:,.1f}" if own < 9.95 else f"{own:,.0f}" for own in (degrees.min(), degrees.max())]
    return " to ".join(dict.fromkeys(ends))


def sandwich_uncertainty(solution: Solution) -> Wald:
    """Return the default limits and tests."""
    gaussian, fitted, source = solution.on_data_scale, None, ""
    if gaussian.unbounded.all():
        return Wald(gaussian)
    if solution.options.get("jackknife") is not None:
        df = solution.equations.survey.df
        description = f"limits by t on {df:,.0f} degrees of freedom"
        return _Hotelling(gaussian, FixedDegrees(df), description, solution=solution)
    coordinates = solution.problem.coordinates
    if solution.method != "robust":  # whose own covariance is the corrected one
        corrected = solution.leverages.corrected(gaussian.mapped(coordinates.internal_from_data))
        fitted, source = gaussian, " from the bias-reduced (CR2) sandwich,"
        gaussian = replace(corrected.mapped(coordinates.data_from_internal), point=fitted.point)
    degrees = ClusterDegrees(solution.leverages, gaussian, coordinates.internal_from_data)
    span = _in_words(degrees((gaussian.axes * gaussian.sds).T)[~solution.on_data_scale.unbounded])
    description = (
        f"limits{source} by t on each estimate's own degrees of freedom ({span} for the coefficients)"
    )
    return _Hotelling(gaussian, degrees, description, fitted, solution=solution, of_clusters=degrees)
