"""Limits and tests for the solution of estimating equations."""

from dataclasses import dataclass, field, replace

import numpy as np

from zibayes.estimation.equations.gee import GEE
from zibayes.estimation.equations.solution import Solution
from zibayes.estimation.gaussian import Gaussian
from zibayes.inference.cluster_degrees import ClusterDegrees
from zibayes.inference.wald import FixedDegrees, JointTest, Wald, contrasts, f_test, wald_statistics
from zibayes.inference.weighted_profile import with_profile
from zibayes.numerics.rows import Array


def _hotelling_test(statistic: float, df: int, denominator_df: float, ratio: float) -> JointTest:
    """Refer a `ratio` of two independent chi-squares to F. There is no test if the clusters leave it no denominator."""
    if denominator_df < 1e-3:  # 0, but for rounding
        return JointTest(np.nan, df, np.nan, denominator_df=0)
    return f_test(statistic, df, denominator_df / df * ratio, denominator_df)


@dataclass(frozen=True, eq=False)
class _Hotelling(Wald):
    """Limits and tests from the plain sandwich or the jackknife, on the survey's degrees of freedom."""

    solution: Solution = field(kw_only=True)

    def joint_test(self, tested: Array, wider: Array) -> JointTest:
        """An estimated covariance makes Wald's statistic Hotelling's T², and this test Rao's for additional information."""
        solution, count = self.solution, (tested | wider).sum()
        statistic, rest = wald_statistics(self.gaussian, tested, wider)
        gain, covariance_df = statistic, solution.equations.survey.df
        if 1 < count <= covariance_df and self.gaussian is solution.on_data_scale:
            normal = solution.for_joint_tests.to_data_scale(solution.problem)
            gain, rest = wald_statistics(normal, tested, wider)
        ratio = gain / (covariance_df + rest)
        return _hotelling_test(statistic, int(tested.sum()), covariance_df - count + 1, ratio)


@dataclass(frozen=True, eq=False)
class _BiasReduced(Wald):
    """Limits and tests from the bias-reduced sandwich, with separate degrees of freedom for each."""

    of_clusters: ClusterDegrees = field(kw_only=True)
    by_model: Gaussian = field(kw_only=True)  # with the inverse of the information as its covariance

    def joint_test(self, tested: Array, wider: Array) -> JointTest:
        """Test by Hotelling's T², on the degrees of freedom of the contrasts' joint covariance.

        The model's covariance adjusts them for the `wider` coefficients. The sandwich's is noisy, and would cost power.
        """
        weights, df = contrasts(self.by_model, tested, wider)[0][wider.sum() :], int(tested.sum())
        corrected, every = self.of_clusters.gaussian.mapped(weights), np.ones(df, dtype=bool)
        covariance_df = self.of_clusters.together(corrected.scaled_axes.T)
        statistic = wald_statistics(self.gaussian.mapped(weights), every, ~every)[0]
        return _hotelling_test(statistic, df, covariance_df - df + 1, statistic / covariance_df)


def _range_in_words(degrees: Array) -> str:
    """Give the least and greatest degrees of freedom, such as "4.2 to 18", or one number if they print alike."""
    ends = [f"{df:,.1f}" if df < 9.95 else f"{df:,.0f}" for df in (degrees.min(), degrees.max())]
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
    problem, leverages = solution.problem, solution.leverages
    internal = gaussian.to_internal_scale(problem)
    by_model = internal.with_covariance(leverages.root @ leverages.root.T).to_data_scale(problem)
    if solution.method != "robust":  # whose reported covariance is the corrected one already
        fitted, source = gaussian, " from the bias-reduced (CR2) sandwich,"
        gaussian = replace(leverages.corrected(internal).to_data_scale(problem), point=fitted.point)
    degrees = ClusterDegrees(leverages, gaussian, problem.coordinates.internal_from_data)
    span = _range_in_words(degrees(gaussian.scaled_axes.T)[shown])
    description = (
        f"limits{source} by t on each estimate's own degrees of freedom ({span} for the coefficients)"
    )
    wald = _BiasReduced(gaussian, degrees, description, fitted, of_clusters=degrees, by_model=by_model)
    # A GEE has no likelihood, and scaling that of a smooth by a design effect would change how smooth it is.
    if isinstance(solution.equations, GEE) or solution.specification.problem.rows.smooths:
        return wald
    return with_profile(solution, solution.equations.weighted.likelihood.frequencies, wald, by_model)
