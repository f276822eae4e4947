"""Limits and tests for estimates that are pooled over m imputed data sets, by Rubin's rules.

A function's variance is T = Ū + (1 + 1/m) B, where Ū is the mean of its variances and B the variance of its estimates.
The share λ = (1 + 1/m) B / T is owed to the missing values.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from zibayes.estimation.gaussian import Gaussian
from zibayes.estimation.pooled import Combined, combined, on_shared_scale
from zibayes.estimation.result import Result
from zibayes.inference.wald import Degrees, JointTest, Wald, contrasts, f_test, wald_statistics
from zibayes.numerics.arrays import safe_divide
from zibayes.numerics.rows import Array

_ASKED = 5  # data sets, for the degrees of freedom that complete data would have


def barnard_rubin(share: Array, count: int, complete: Array | float) -> Array:
    """Return the degrees of freedom for the share λ, from `count` imputations and those of complete data."""
    inverse = 1 / np.asarray(complete, dtype=float)
    return 1 / np.maximum(
        share**2 / (count - 1) + inverse * (1 + 3 * inverse) / ((1 + inverse) * (1 - share)), 1e-300
    )


def missing_information(share: Array, df: Array) -> Array:
    """Return the fraction of missing information, which is λ with a correction for the degrees of freedom."""
    return share + (1 - share) * 2 / (df + 3)


@dataclass(frozen=True, eq=False)
class RubinDegrees:
    """Barnard and Rubin's (1999) degrees of freedom."""

    between: Array  # as in `Combined`
    within: Sequence[tuple[Array, Degrees]]  # of a few data sets, each with its own degrees of freedom
    residual_df: float

    def share(self, loadings: Array) -> Array:
        """Return λ for each function."""
        between = (np.tensordot(self.between, loadings, 1) ** 2).sum(axis=0)
        return np.minimum(safe_divide(between, (loadings**2).sum(axis=0)), 1 - 1e-9)

    def complete(self, loadings: Array) -> Array:
        """Return the degrees of freedom that each function would have with no missing values."""
        inverses = [1 / degrees(np.tensordot(turn, loadings, 1)) for turn, degrees in self.within]
        return 1 / np.fmax(np.mean(inverses, axis=0), 1 / self.residual_df)

    def __call__(self, loadings: Array) -> Array:
        return np.maximum(
            barnard_rubin(self.share(loadings), len(self.between), self.complete(loadings)), 1.0
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Rubin(Wald):
    """Its joint test is that of Li, Raghunathan and Rubin (1991), which takes λ as equal for all the contrasts."""

    degrees: RubinDegrees

    def joint_test(self, tested: Array, wider: Array) -> JointTest:
        tested, wider = (np.pad(mask, (0, len(self.gaussian.point) - len(mask))) for mask in (tested, wider))
        (weights, loadings), count, m = (
            contrasts(self.gaussian, tested, wider),
            int(tested.sum()),
            len(self.degrees.between),
        )
        if np.isnan(wald_statistics(self.gaussian, tested, wider)[0]):
            return JointTest(np.nan, count, np.nan)
        z, loadings = (weights @ self.gaussian.point)[wider.sum() :], loadings[:, wider.sum() :]
        between = self.degrees.between @ loadings
        inverse = np.linalg.inv(np.eye(count) - between.T @ between)
        increase, total = max(np.trace(inverse) / count - 1, 1e-12), count * (m - 1)
        if count > 1 and total > 4:
            df = 4 + (total - 4) * (1 + (1 - 2 / total) / increase) ** 2
        else:
            df = total * (1 + 1 / count) * (1 + 1 / increase) ** 2 / 2
        complete = 1 / (1 / self.degrees.complete(loadings)).mean()
        observed = complete * (complete + 1) / (complete + 3) / (1 + increase)
        statistic = float(z @ inverse @ z / (1 + increase))
        return f_test(statistic, count, statistic / count, float(max(1 / (1 / df + 1 / observed), 1.0)))


def pooled_limits(each: Sequence[Wald], members: Sequence[Result], with_weights: bool = False) -> Rubin:
    """Pool the normal approximations of some data sets, with any corrections that they have for a small sample.

    If `with_weights`, further coefficients are the log weights of the data sets. To first order, the values that these
    have in one data set put all the weight on it.
    """
    specification, count = members[0].specification, len(members)

    def together(gaussians: Sequence[Gaussian]) -> Combined:
        pairs = zip(gaussians, members, strict=True)
        found = [on_shared_scale(it, own.specification, specification) for it, own in pairs]
        if with_weights:
            found = [
                replace(it, point=np.append(it.point, logs), axes=np.pad(it.axes, [(0, count), (0, 0)]))
                for it, logs in zip(found, count * np.eye(count), strict=True)
            ]
        return combined(found)

    gaussian, within, between = together([it.gaussian for it in each])
    is_corrected = any(it.fitted is not None for it in each)
    residual_df = max(specification.problem.nobs - len(specification.problem.names), 1)
    degrees = RubinDegrees(
        between, list(zip(within[:_ASKED], (it.degrees for it in each), strict=False)), residual_df
    )
    description = "limits by Rubin's rules, with Barnard and Rubin's t"
    description += ", after each fit's correction for a small sample" * is_corrected
    fitted = together([it.reported for it in each]).gaussian if is_corrected else None
    return Rubin(gaussian, description=description, fitted=fitted, degrees=degrees)


def pooled_interval(each: Array, multiple: float) -> Array:
    """Pool (data set, estimate and lower and upper limit, ...) where limits are not symmetric, as those of an SD.

    Each side's distance takes the place of `multiple` SEs in Rubin's rules.
    """
    estimates, count = each[:, 0], len(each)
    between = (1 + 1 / count) * estimates.var(axis=0, ddof=1) * multiple**2
    lower, upper = np.sqrt(((each[:, 1:] - estimates[:, None]) ** 2).mean(axis=0) + between)
    mean = estimates.mean(axis=0)
    # No limit may pass those of all the data sets, which keeps it in its range.
    return np.array(
        [
            mean,
            np.maximum(mean - lower, each[:, 1].min(axis=0)),
            np.minimum(mean + upper, each[:, 2].max(axis=0)),
        ]
    )
