"""Limits, bands and tests from a normal approximation, by t where its covariance is itself an estimate."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from zibayes.estimation.gaussian import Gaussian
from zibayes.exceptions import ZibayesWarning, raise_warnings
from zibayes.families.quantities import Curve
from zibayes.inference.functions import (
    Function,
    at_point,
    coefficients,
    linearise,
    on_other_axes,
    standard_errors,
)
from zibayes.inference.intervals import t_quantile, two_sided_p
from zibayes.inference.simultaneous import Simulated, Simultaneous
from zibayes.numerics.arrays import safe_divide
from zibayes.numerics.rows import Array

_JOINT_DRAWS = 200_000  # the multiple of the SE is then good to about 0.01 at a level of 0.95

# From the loadings (axis, ...) of some functions to the degrees of freedom (...) of their variances.
Degrees = Callable[[Array], Array]


@dataclass(frozen=True)
class FixedDegrees:
    """The same degrees of freedom for every function. They are infinite if the covariance is taken as known."""

    df: float = np.inf

    def __call__(self, loadings: Array) -> Array:
        return np.full(loadings.shape[1:], self.df)


def _df_with_effects(
    of_coefficients: Degrees, count: int, further_df: Array | float, loadings: Array
) -> Array:
    """Return the degrees of freedom where `count` axes are the coefficients', and further ones are random effects'."""
    variance, rest = (loadings[:count] ** 2).sum(axis=0), (loadings[count:] ** 2).sum(axis=0)
    # Both variances rest on the same SDs, so their errors add.
    error = variance / np.sqrt(of_coefficients(loadings[:count])) + rest / np.sqrt(further_df)
    return safe_divide(variance + rest, error, np.inf) ** 2


def _df_on_other_axes(degrees: Degrees, original: Gaussian, other: Gaussian, loadings: Array) -> Array:
    """Return the degrees of freedom under the `original` distribution, from loadings under the `other`."""
    return degrees(on_other_axes(loadings, other, original))


class Limits(NamedTuple):
    """Limits, with the warnings about them."""

    values: Array
    warnings: Sequence[ZibayesWarning] = ()
    by_profile: bool = False  # whether any is from the likelihood itself
    is_median: bool = False  # whether the estimate among them is a posterior's median, and not its mean


class JointTest(NamedTuple):
    """A test that several coefficients are 0."""

    statistic: float  # on the scale of chi-square
    df: int
    p_value: float
    f: float = np.nan
    denominator_df: float = np.inf  # 0 if the clusters are too few for a test


def f_test(statistic: float, df: int, f: float, denominator_df: float) -> JointTest:
    """Refer `f` to the F distribution, whose denominator may have infinite degrees of freedom."""
    is_chi_square = np.isinf(denominator_df)
    p_value = special.chdtrc(df, df * f) if is_chi_square else special.fdtrc(df, denominator_df, f)
    return JointTest(statistic, df, float(p_value), f, denominator_df)


def contrasts(normal: Gaussian, tested: Array, wider: Array) -> tuple[Array, Array]:
    """Turn the `wider` and then the `tested` coefficients into uncorrelated contrasts, each adjusted for those before it.

    Returns their weights (contrast, coefficient), and their loadings (axis, contrast), which have unit length.
    """
    chosen = np.r_[np.flatnonzero(wider), np.flatnonzero(tested)]
    loadings, root = np.linalg.qr(normal.scaled_axes[chosen].T)
    rows = np.eye(len(normal.point))[chosen]
    return linalg.solve_triangular(root, rows, trans="T", check_finite=False), loadings


def wald_statistics(normal: Gaussian, tested: Array, wider: Array) -> tuple[float, float]:
    """Return Wald's statistic for the `tested` coefficients given that the `wider` ones are 0, and that for the latter.

    A direction in which the estimate runs off has no information. If setting the wider coefficients to 0 removes
    every such direction from the tested ones, as an interaction does for a cell of zeros, the other cells still give a
    test. Otherwise the first statistic is NaN, since it would ignore the strongest evidence against the hypothesis.
    """
    (weights, loadings), split = contrasts(normal, tested, wider), wider.sum()
    z, runs_off = weights @ normal.point, (loadings[normal.flat, split:] ** 2).sum() > 0.5
    return np.nan if runs_off else float(z[split:] @ z[split:]), float(z[:split] @ z[:split])


def _finite_errors(gaussian: Gaussian, loadings: Array) -> Array:
    """Return the SEs of functions with these loadings, and NaN for those that have no finite estimate."""
    return np.where(gaussian.runs_off(loadings), np.nan, standard_errors(loadings[~gaussian.flat]))


@dataclass(frozen=True, eq=False)
class Wald:
    """An estimate with a normal distribution. Limits come from the delta method on the unbounded scale.

    `gaussian` gives the limits and tests. If it has been corrected for a small sample, `fitted` is the uncorrected
    distribution, which gives the estimates and SEs.
    """

    gaussian: Gaussian
    degrees: Degrees = FixedDegrees()
    description: str = "Wald limits"  # completes "95% ..."
    fitted: Gaussian | None = None

    @property
    def reported(self) -> Gaussian:
        """The distribution behind the estimates and SEs."""
        return self.fitted or self.gaussian

    @property
    def on_boundary(self) -> Gaussian | None:
        """The estimate, if some of its coefficients run off."""
        return self.reported if self.reported.flat.any() else None

    @property
    def quadratic(self) -> "Wald":
        """These limits without any profile, so that all come from the normal approximation."""
        return self

    def profiling_dispersions(self) -> "Wald":
        """Return these limits, but by profile for what depends on a dispersion that the data do not pin down.

        They are then the same whether a model has an SD or its log as its parameter.
        """
        return self

    def is_profiled(self, function: Function) -> Array:
        """Return, for each value of a function, whether its limits come from the likelihood itself."""
        return np.zeros(at_point(function, self.gaussian.point).values.shape, dtype=bool)

    def thinned(self, most: int) -> "Wald":
        """Return this distribution as it is, since it has no draws to thin."""
        return self

    def extended(self, gaussian: Gaussian, fitted: Gaussian, further_df: Array | float = np.inf) -> "Wald":
        """Return these limits for distributions that have random effects too, along further axes."""
        degrees = partial(_df_with_effects, self.degrees, len(self.gaussian.sds), further_df)
        return Wald(gaussian, degrees, self.description, fitted)

    def limits(self, function: Function, centre: Curve, loadings: Array, multiples: Array) -> Limits:
        """Return the limits (multiple, side, ...) on the unbounded scale, for multiples (multiple, ...) of the SEs."""
        margins = multiples * standard_errors(loadings)
        return Limits(np.stack([centre.values - margins, centre.values + margins], axis=1))

    def _natural_limits(self, function: Function, multiples: Callable[[Array, Array], list[Array]]) -> Limits:
        """Return the estimate on the natural scale, then a lower and an upper limit for each set of critical values.

        `multiples` computes those sets from the function's loadings and degrees of freedom.
        """
        centre, loadings = linearise(function, self.gaussian)
        estimate = (centre if self.fitted is None else at_point(function, self.fitted.point)).natural()
        found = self.limits(function, centre, loadings, np.array(multiples(loadings, self.degrees(loadings))))
        lower, upper = centre.natural(found.values).swapaxes(0, 1)
        # Corrected limits are not centred on the estimate, and at a low level they could leave it out.
        pairs = np.stack([np.minimum(lower, estimate), np.maximum(upper, estimate)], axis=1)
        return found._replace(values=np.concatenate([[estimate], *pairs]))

    def _se(self, function: Function) -> Array:
        """Return the SEs on the natural scale, by the delta method."""
        curve, loadings = linearise(function, self.reported)
        slope = (curve.natural(curve.values + 1e-5) - curve.natural(curve.values - 1e-5)) / 2e-5
        return slope * standard_errors(loadings)

    def interval(
        self, function: Function, level: float, together: Array | None = None, se: bool = True
    ) -> Array:
        """Return the `COLUMNS` along the first axis. The limits marked as `together` hold at once."""

        def multiples(loadings: Array, df: Array) -> list[Array]:
            found = t_quantile(level, df)
            if together is not None and together.sum() > 1:
                jointly = Simulated(np.random.default_rng(0), _JOINT_DRAWS)
                found[together] = jointly.multiples(loadings[:, together], df[together], level)
            return [found]

        (estimate, lower, upper), warnings, *_ = self._natural_limits(function, multiples)
        raise_warnings(warnings)
        errors = self._se(function) if se else np.full(estimate.shape, np.nan)
        return np.array([estimate, errors, lower, upper, np.zeros_like(estimate)])

    def band(self, function: Function, level: float, jointly: Simultaneous) -> Limits:
        """Return the estimate, the limits that hold at once, and the pointwise ones, along the first axis."""
        return self._natural_limits(
            function, lambda loadings, df: [jointly.multiples(loadings, df, level), t_quantile(level, df)]
        )

    def summary(self, level: float, function: Function = coefficients) -> dict[str, Array]:
        """Return the columns of a summary, for the coefficients or for a function of them."""
        estimate, reported = linearise(function, self.reported)
        centre, loadings = linearise(function, self.gaussian)
        spread, df = _finite_errors(self.gaussian, loadings), self.degrees(loadings)
        margin, z = t_quantile(level, df) * spread, safe_divide(centre.values, spread, np.nan)
        return {
            "estimate": estimate.values,
            "se": _finite_errors(self.reported, reported),
            "lower": np.minimum(centre.values - margin, estimate.values),
            "upper": np.maximum(centre.values + margin, estimate.values),
            "z": z,
            "p_value": two_sided_p(z, df),
        }

    def joint_test(self, tested: Array, wider: Array) -> JointTest:
        """Test the `tested` coefficients, given that the `wider` ones are 0, against chi-square."""
        statistic, df = wald_statistics(self.gaussian, tested, wider)[0], int(tested.sum())
        return JointTest(statistic, df, float(special.chdtrc(df, statistic)))

    def with_covariance(self, other: Gaussian) -> "Wald":
        """Return limits from another covariance of the same estimate, on the same degrees of freedom."""
        degrees = partial(_df_on_other_axes, self.degrees, self.gaussian, other)
        return replace(self, gaussian=other, degrees=degrees, fitted=None)
