"""Limits and tests for the solution of estimating equations."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import linalg, special

from zibayes.estimation.equations.gee import GEE
from zibayes.estimation.equations.solution import Solution
from zibayes.estimation.gaussian import Gaussian
from zibayes.inference.cluster_degrees import ClusterDegrees
from zibayes.inference.wald import FixedDegrees, JointTest, Wald, wald_statistics
from zibayes.inference.weighted_profile import with_profile
from zibayes.numerics.rows import Array


def _f_test(statistic: float, df: int, denominator: float, ratio: float) -> JointTest:
    """Return the test in which `ratio` is that of two independent chi-squares, on `df` and `denominator`."""
    f = denominator / df * ratio
    return JointTest(statistic, df, float(special.fdtrc(df, denominator, f)), f, denominator)


@dataclass(frozen=True, eq=False)
class _Hotelling(Wald):
    """Limits and tests from the plain sandwich or the jackknife, on the survey's own degrees of freedom."""

    solution: Solution = field(kw_only=True)

    @cached_property
    def _joint_normal(self) -> Gaussian:
        """It can take refits, so it waits for a test of several coefficients."""
        is_own = self.gaussian is self.solution.on_data_scale
        return self.solution.normal_for_joint_tests if is_own else self.gaussian

    def joint_test(self, own: Array, wider: Array) -> JointTest:
        """An estimated covariance makes Wald's statistic Hotelling's T², and this test Rao's for additional information."""
        df, covariance_df, count = int(own.sum()), self.solution.equations.survey.df, (own | wider).sum()
        if (denominator := covariance_df - count + 1) < 1:
            return JointTest(np.nan, df, np.nan, denominator_df=0)
        statistic, rest = wald_statistics(self.gaussian, own, wider)
        gain, rest = wald_statistics(self._joint_normal, own, wider) if count > 1 else (statistic, rest)
        return _f_test(statistic, df, denominator, gain / (covariance_df + rest))

    def with_covariance(self, other: Gaussian) -> Wald:
        return replace(self, gaussian=other)


@dataclass(frozen=True, eq=False)
class _BiasReduced(Wald):
    """Limits and tests from the bias-reduced sandwich, each on its own degrees of freedom."""

    of_clusters: ClusterDegrees = field(kw_only=True)
    by_model: Gaussian = field(kw_only=True)  # with the inverse of the information as its covariance

    def _contrasts(self, own: Array, wider: Array) -> Array:
        """Return the `own` coefficients adjusted for the `wider` ones, as (contrast, coefficient).

        The model's covariance gives the adjustment. The sandwich's would be noisy, and would cost the test its power.
        """
        chosen = np.r_[np.flatnonzero(wider), np.flatnonzero(own)]
        root = np.linalg.qr((self.by_model.axes * self.by_model.sds)[chosen].T, mode="r")
        return linalg.solve_triangular(root, np.eye(len(self.gaussian.point))[chosen], trans="T")[
            wider.sum() :
        ]

    def joint_test(self, own: Array, wider: Array) -> JointTest:
        """Test the contrasts by Hotelling's T², on the degrees of freedom of their joint covariance."""
        contrasts, df = self._contrasts(own, wider), int(own.sum())
        corrected = self.of_clusters.gaussian.mapped(contrasts)
        covariance_df = self.of_clusters.together((corrected.axes * corrected.sds).T)
        if (denominator := covariance_df - df + 1) < 1e-3:  # 0, but for rounding
            return JointTest(np.nan, df, np.nan, denominator_df=0)
        every = np.ones(df, dtype=bool)
        statistic = wald_statistics(self.gaussian.mapped(contrasts), every, ~every)[0]
        return _f_test(statistic, df, denominator, statistic / covariance_df)

    def with_covariance(self, other: Gaussian) -> Wald:
        return replace(self, gaussian=other, degrees=super().with_covariance(other).degrees, fitted=None)


def _in_words(degrees: Array) -> str:
    ends = [f"{own:,.1f}" if own < 9.95 else f"{own:,.0f}" for own in (degrees.min(), degrees.max())]
    return " to ".join(dict.fromkeys(ends))


def sandwich_uncertainty(solution: Solution) -> Wald:
    """Return the default limits and tests."""
    gaussian, fitted, source = solution.on_data_scale, None, ""
    shown = np.flatnonzero(~gaussian.unbounded[: len(solution.problem.without_effects.names)])
    if not len(shown):
        return Wald(gaussian)
    if solution.options.get("jackknife") is not None:
        df = solution.equations.survey.df
        description = f"limits by t on {df:,.0f} degrees of freedom"
        return _Hotelling(gaussian, FixedDegrees(df), description, solution=solution)
    coordinates, leverages = solution.problem.coordinates, solution.leverages
    internal, to_data = gaussian.mapped(coordinates.internal_from_data), coordinates.data_from_internal
    by_model = internal.with_covariance(leverages.root @ leverages.root.T).mapped(to_data)
    if solution.method != "robust":  # whose own covariance is the corrected one
        fitted, source = gaussian, " from the bias-reduced (CR2) sandwich,"
        gaussian = replace(leverages.corrected(internal).mapped(to_data), point=fitted.point)
    degrees = ClusterDegrees(leverages, gaussian, coordinates.internal_from_data)
    span = _in_words(degrees((gaussian.axes * gaussian.sds).T)[shown])
    description = (
        f"limits{source} by t on each estimate's own degrees of freedom ({span} for the coefficients)"
    )
    wald = _BiasReduced(gaussian, degrees, description, fitted, of_clusters=degrees, by_model=by_model)
    # A GEE has no likelihood, and scaling that of a smooth by a design effect would change how smooth it is.
    if isinstance(solution.equations, GEE) or solution.specification.problem.rows.smooths:
        return wald
    return with_profile(solution, solution.equations.objective.likelihood, wald, by_model)
