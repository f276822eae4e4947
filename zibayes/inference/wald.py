"""Limits, bands and tests from a normal approximation, by t where its covariance is itself an estimate."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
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
from zibayes.inference.intervals import t_quantile, two_sided_p, z_values
from zibayes.inference.simultaneous import Simulated, Simultaneous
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


@dataclass(frozen=True, eq=False)
class _WithFurtherAxes:
    """Degrees of freedom where further axes, for random effects, follow those of the coefficients."""

    of_coefficients: Degrees
    count: int  # of the coefficients' axes
    further: Array | float  # the degrees of freedom of the variance along the others

    def __call__(self, loadings: Array) -> Array:
        first, rest = loadings[: self.count], (loadings[self.count :] ** 2).sum(axis=0)
        variance = (first**2).sum(axis=0)
        # Both variances rest on the same SDs, so their errors add.
        error = variance / np.sqrt(self.of_coefficients(first)) + rest / np.sqrt(self.further)
        return np.divide(variance + rest, error, out=np.full(error.shape, np.inf), where=error > 0) ** 2


class Found(NamedTuple):
    """Limits, with what is to be said of them."""

    values: Array
    warnings: Sequence[ZibayesWarning] = ()
    by_profile: bool = False


class JointTest(NamedTuple):
    """A test that several coefficients are 0."""

    statistic: float  # on the scale of chi-square
    df: int
    p_value: float
    f: float = np.nan
    denominator_df: float = np.inf  # 0 if the clusters are too few for a test


def contrasts(normal: Gaussian, own: Array, wider: Array) -> tuple[Array, Array]:
    """Turn the `wider` and then the `own` coefficients into uncorrelated contrasts, each adjusted for those before it.

    Returns their z values, and their loadings (axis, contrast), which have unit length.
    """
    chosen = np.r_[np.flatnonzero(wider), np.flatnonzero(own)]
    loadings, root = np.linalg.qr((normal.axes * normal.sds)[chosen].T)
    return linalg.solve_triangular(root, normal.point[chosen], trans="T", check_finite=False), loadings


def wald_statistics(normal: Gaussian, own: Array, wider: Array) -> tuple[float, float]:
    """Return Wald's statistic for the `own` coefficients given that the `wider` ones are 0, and that for the latter.

    A direction in which the estimate runs off has no information. If setting the wider coefficients to 0 removes
    every such direction from the own ones, as an interaction does for a cell of zeros, the other cells still give a
    test. Otherwise the first statistic is NaN, since it would ignore the strongest evidence against the hypothesis.
    """
    (z, loadings), split = contrasts(normal, own, wider), wider.sum()
    runs_off = (loadings[normal.flat, split:] ** 2).sum() > 0.5
    return np.nan if runs_off else float(z[split:] @ z[split:]), float(z[:split] @ z[:split])


@dataclass(frozen=True, eq=False)
class Wald:
    """An estimate with a normal distribution. Limits come from the delta method on the unbounded scale.

    `gaussian` gives the limits and tests. If it has been corrected for a small sample, `fitted` is the fit's own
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
    def evaluations(self) -> int:
        """How many coefficient vectors an interval needs."""
        return 2 * len(self.gaussian.sds) + 1

    @property
    def on_boundary(self) -> Gaussian | None:
        """The estimate, if some of its coefficients run off."""
        return self.reported if self.reported.flat.any() else None

    @property
    def quadratic(self) -> "Wald":
        """The same, with every limit from the normal approximation."""
        return self

    def is_profiled(self, function: Function) -> Array:
        """Return, for each value of a function, whether its limits come from the likelihood itself."""
        return np.zeros(at_point(function, self.gaussian.point).values.shape, dtype=bool)

    def thinned(self, most: int) -> "Wald":
        """The same distribution, in at most so many draws."""
        return self

    def extended(self, gaussian: Gaussian, fitted: Gaussian, further_df: Array | float = np.inf) -> "Wald":
        """Return the same for distributions that have random effects too, along further axes."""
        degrees = _WithFurtherAxes(self.degrees, len(self.gaussian.sds), further_df)
        return Wald(gaussian, degrees, self.description, fitted)

    def limits(self, function: Function, centre: Curve, loadings: Array, multiples: Array) -> Found:
        """Return the limits (multiple, side, ...) on the unbounded scale, for multiples (multiple, ...) of the SEs."""
        margins = multiples * standard_errors(loadings)
        return Found(np.stack([centre.values - margins, centre.values + margins], axis=1))

    def _natural_limits(self, function: Function, multiples: Callable[[Array, Array], list[Array]]) -> Found:
        """Return the estimate, and then a lower and an upper limit for each of the `multiples` of loadings and df."""
        centre, loadings = linearise(function, self.gaussian)
        estimate = (centre if self.fitted is None else at_point(function, self.fitted.point)).natural()
        found = self.limits(function, centre, loadings, np.array(multiples(loadings, self.degrees(loadings))))
        lower, upper = centre.natural(found.values).swapaxes(0, 1)
        # Corrected limits are not centred on the estimate, and at a low level they could leave it out.
        pairs = np.stack([np.minimum(lower, estimate), np.maximum(upper, estimate)], axis=1)
        return found._replace(values=np.concatenate([[estimate], *pairs]))

    def _se(self, function: Function) -> Array:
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

        (estimate, lower, upper), warnings, _ = self._natural_limits(function, multiples)
        raise_warnings(warnings)
        errors = self._se(function) if se else np.full(estimate.shape, np.nan)
        return np.array([estimate, errors, lower, upper, np.zeros_like(estimate)])

    def band(self, function: Function, level: float, jointly: Simultaneous) -> Found:
        """Return the estimate, the limits that hold at once, and the pointwise ones, along the first axis."""
        return self._natural_limits(
            function, lambda loadings, df: [jointly.multiples(loadings, df, level), t_quantile(level, df)]
        )

    def summary(self, level: float, function: Function = coefficients) -> dict[str, Array]:
        """Return the columns of a summary, for the coefficients or for a function of them."""
        estimate, reported = linearise(function, self.reported)
        centre, loadings = linearise(function, self.gaussian)
        se = np.where(
            self.reported.runs_off(reported), np.nan, standard_errors(reported[~self.reported.flat])
        )
        flat, df = self.gaussian.flat, self.degrees(loadings)
        spread = np.where(self.gaussian.runs_off(loadings), np.nan, standard_errors(loadings[~flat]))
        margin, z = t_quantile(level, df) * spread, z_values(centre.values, spread)
        return {
            "estimate": estimate.values,
            "se": se,
            "lower": np.minimum(centre.values - margin, estimate.values),
            "upper": np.maximum(centre.values + margin, estimate.values),
            "z": z,
            "p_value": two_sided_p(z, df),
        }

    def joint_test(self, own: Array, wider: Array) -> JointTest:
        """Test the `own` coefficients, given that the `wider` ones are 0, against chi-square."""
        statistic, df = wald_statistics(self.gaussian, own, wider)[0], int(own.sum())
        return JointTest(statistic, df, float(special.chdtrc(df, statistic)))

    def with_covariance(self, other: Gaussian) -> "Wald":
        """Return limits from another covariance of the same estimate, on the same degrees of freedom."""
        return Wald(other, _OnOtherAxes(self.degrees, self.gaussian, other), self.description)


@dataclass(frozen=True, eq=False)
class _OnOtherAxes:
    degrees: Degrees
    own: Gaussian
    other: Gaussian

    def __call__(self, loadings: Array) -> Array:
        return self.degrees(on_other_axes(loadings, self.other, self.own))
