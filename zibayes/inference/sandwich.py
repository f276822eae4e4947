"""Limits and tests for the solution of estimating equations."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import special

from zibayes.estimation.equations.solution import Solution
from zibayes.estimation.gaussian import Gaussian
from zibayes.inference.wald import FixedDegrees, JointTest, Wald, wald_statistics
from zibayes.numerics.rows import Array


@dataclass(frozen=True, eq=False)
class _Hotelling(Wald):
    solution: Solution = field(kw_only=True)

    @cached_property
    def _joint_normal(self) -> Gaussian:
        """It can take refits, so it waits for a test of several coefficients."""
        is_own = self.gaussian is self.solution.on_data_scale
        return self.solution.normal_for_joint_tests if is_own else self.gaussian

    def joint_test(self, own: Array, wider: Array) -> JointTest:
        """An estimated covariance makes Wald's statistic Hotelling's T², and this test Rao's for additional information."""
        df, covariance_df, count = int(own.sum()), self.solution.covariance_df, (own | wider).sum()
        if (denominator := covariance_df - count + 1) < 1:
            return JointTest(np.nan, df, np.nan, denominator_df=0)
        statistic, rest = wald_statistics(self.gaussian, own, wider)
        gain, rest = wald_statistics(self._joint_normal, own, wider) if count > 1 else (statistic, rest)
        f = denominator / df * gain / (covariance_df + rest)
        return JointTest(statistic, df, float(special.fdtrc(df, denominator, f)), f, denominator)

    def with_covariance(self, other: Gaussian) -> Wald:
        return _Hotelling(other, self.degrees, self.description, solution=self.solution)


def sandwich_uncertainty(solution: Solution) -> Wald:
    """Return the default limits and tests."""
    if np.isinf(df := solution.covariance_df):
        return Wald(solution.on_data_scale)
    description = f"limits by t on {df:,.0f} degrees of freedom"
    return _Hotelling(solution.on_data_scale, FixedDegrees(df), description, solution=solution)
