"""Joint Wald tests of whole terms."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, special

from zibayes.comparison.likelihood_ratio import chi_square_p
from zibayes.estimation.bootstrap import normal_behind
from zibayes.estimation.equations.solution import Solution
from zibayes.estimation.gaussian import Gaussian
from zibayes.estimation.result import Result
from zibayes.estimation.sampler.posterior import Posterior
from zibayes.exceptions import ApproximationWarning, BoundaryWarning, ZibayesError, warn
from zibayes.numerics.rows import Array
from zibayes.specification.specification import Specification, ordered_index


def wald_statistic(estimate: Array, covariance: Array, chosen: Array) -> float:
    """That some coefficients are all 0; NaN if one is on the boundary."""
    own = covariance[np.ix_(chosen, chosen)]
    if np.isnan(own).any():
        return np.nan
    se = np.sqrt(np.diag(own))
    return float(estimate[chosen] / se @ np.linalg.solve(own / np.outer(se, se), estimate[chosen] / se))


def _wald_statistics(normal: Gaussian, own: Array, wider: Array) -> tuple[float, float]:
    """Return Wald's statistic for the `own` coefficients given that the `wider` ones are 0, and that for the latter.

    A direction in which the estimate runs off has no information. If setting the wider coefficients to 0 removes
    every such direction from the own ones, as an interaction does for a cell of zeros, the other cells still give a
    test. Otherwise the first statistic is NaN, since it would ignore the strongest evidence against the hypothesis.
    """
    chosen, split = np.r_[np.flatnonzero(wider), np.flatnonzero(own)], wider.sum()
    # The QR factors turn the coefficients into uncorrelated contrasts, each adjusted for those before it.
    loadings, root = np.linalg.qr((normal.axes * normal.sds)[chosen].T)
    squares = linalg.solve_triangular(root, normal.point[chosen], trans="T", check_finite=False) ** 2
    runs_off = (loadings[normal.flat, split:] ** 2).sum() > 0.5
    return np.nan if runs_off else float(squares[split:].sum()), float(squares[:split].sum())


def _factors(specification: Specification) -> list[tuple[frozenset[str], bool]]:
    """For each coefficient, the factors of its term, and whether that term is to be tested."""
    known = {}
    for part in (own for own in specification.family.parts if own.formula):
        terms = specification.design.matrices[str(part.formula)].terms
        for label, variables in terms.factors_of.items():
            factors = frozenset(own.code for own in variables)
            known[part.name, label] = factors, bool(factors) and label not in terms.slopes_of_smooths
    each = zip(specification.names, specification.term_of, strict=True)
    return [known.get((part, label), (frozenset(), False)) for (part, _), label in each]


class _Test(NamedTuple):
    statistic: float
    df: int
    p_value: float
    f: float = np.nan
    denominator_df: float = np.inf  # 0 if the clusters are too few for a test


@dataclass(frozen=True, eq=False)
class _Tester:
    result: Result

    @cached_property
    def _normal(self) -> Gaussian:
        return normal_behind(self.result)

    @cached_property
    def _joint_normal(self) -> Gaussian:
        """It can take refits, so it waits for a test of several coefficients."""
        return self.result.normal_for_joint_tests if isinstance(self.result, Solution) else self._normal

    def test(self, own: Array, wider: Array) -> _Test:
        """Of some coefficients, given that the `wider` ones are 0.

        An estimated covariance makes Wald's statistic Hotelling's T², and this test Rao's for additional information.
        """
        df, covariance_df, count = int(own.sum()), self.result.covariance_df, (own | wider).sum()
        if (denominator := covariance_df - count + 1) < 1:
            return _Test(np.nan, df, np.nan, denominator_df=0)
        statistic, rest = _wald_statistics(self._normal, own, wider)
        if np.isinf(covariance_df):
            return _Test(statistic, df, np.nan if np.isnan(statistic) else chi_square_p(statistic, df))
        gain, rest = _wald_statistics(self._joint_normal, own, wider) if count > 1 else (statistic, rest)
        f = denominator / df * gain / (covariance_df + rest)
        return _Test(statistic, df, float(special.fdtrc(df, denominator, f)), f, denominator)


def _warn_of_missing(tests: dict[tuple[str, str], _Test], result: Result) -> None:
    missing = {key: own for key, own in tests.items() if np.isnan(own.statistic)}
    if many := [": ".join(key) for key, own in missing.items() if not own.denominator_df]:
        reason = f"more coefficients than the {result.covariance_df:.0f} degrees of freedom of the clusters can test"
        advice = "Merge levels, or model the clusters by a random term."
        warn(ApproximationWarning(f"[{', '.join(many)}] have {reason}. {advice}"))
    if lost := [": ".join(key) for key, own in missing.items() if own.denominator_df and key[0] != "all"]:
        reason = "on the boundary, where there is no Wald test"
        advice = (
            "Use zb.lr_test." if result.estimated_by == "mle" else "Merge levels, or use a simpler model."
        )
        rest = " The other tests take no evidence from the rows that cause this." * (
            len(missing) < len(tests)
        )
        warn(BoundaryWarning(f"[{', '.join(lost)}] are {reason}.{rest} {advice}"))


def anova_table(result: Result) -> pd.DataFrame:
    """Type II tests: a term is tested as if the interactions that contain it were 0, whatever the contrasts."""
    if isinstance(result, Posterior):
        raise ZibayesError(
            "A posterior has no p-values. Use anova() of mle(), or zb.compare with and without the term."
        )
    specification, terms = result.specification, _factors(result.specification)
    parts, tester = np.array([part for part, _ in specification.names]), _Tester(result)
    labels: dict[frozenset[str], str] = {}
    for (factors, tested), label in zip(terms, specification.term_of, strict=True):
        if tested:
            labels.setdefault(factors, label)
    rows = {}
    for part in [*dict.fromkeys(parts.tolist()), "all"]:
        for factors, label in labels.items():
            own = np.array([other == factors and tested for other, tested in terms]) & (
                (parts == part) | (part == "all")
            )
            if own.any():
                wider = np.array([other > factors and tested for other, tested in terms]) & np.isin(
                    parts, parts[own]
                )
                rows[part, label] = tester.test(own, wider)
    _warn_of_missing(rows, result)
    index = ordered_index(list(rows), ["part", "term"])
    table = pd.DataFrame(list(rows.values()), index, _Test._fields, dtype=float)
    table = table if np.isfinite(result.covariance_df) else table.drop(columns=["f", "denominator_df"])
    return table.astype({name: int for name in table if "df" in name}).iloc[np.lexsort(index.codes[::-1])]
