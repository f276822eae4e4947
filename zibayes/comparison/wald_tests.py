"""Joint Wald tests of whole terms."""

import numpy as np
import pandas as pd
from scipy import special

from zibayes.comparison.likelihood_ratio import chi_square_p
from zibayes.design.aliases import unalias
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


def _factors(specification: Specification) -> list[tuple[frozenset[str], bool]]:
    """For each coefficient, the factors of its term, and whether that term is to be tested."""
    known = {}
    for part in (own for own in specification.family.parts if own.formula):
        terms = specification.design.matrices[str(part.formula)].terms
        for term in terms.formula:
            label, factors = unalias(str(term)), frozenset(own.expr for own in term.factors)
            known[part.name, label] = factors, bool(term.degree) and label not in terms.slopes_of_smooths
    each = zip(specification.names, specification.term_of, strict=True)
    return [known.get((part, label), (frozenset(), False)) for (part, _), label in each]


def _test(
    estimate: Array, covariance: Array, joint: Array, own: Array, wider: Array, covariance_df: float
) -> tuple[float, ...]:
    """Of some coefficients, given that the `wider` ones are 0. F takes the `joint` covariance if there are several.

    An estimated covariance makes Wald's statistic Hotelling's T², and this test Rao's for additional information.
    """
    df, denominator = int(own.sum()), covariance_df - (own | wider).sum() + 1
    if denominator < 1:
        return np.nan, df, np.nan, np.nan, 0
    both, rest = (wald_statistic(estimate, covariance, chosen) for chosen in (own | wider, wider))
    statistic = both - rest
    if np.isinf(covariance_df):
        return statistic, df, np.nan if np.isnan(statistic) else chi_square_p(statistic, df)
    if (own | wider).sum() > 1:
        both, rest = (wald_statistic(estimate, joint, chosen) for chosen in (own | wider, wider))
    f = denominator / df * (both - rest) / (covariance_df + rest)
    return statistic, df, float(special.fdtrc(df, denominator, np.maximum(f, 0.0))), f, denominator


def anova_table(result: Result) -> pd.DataFrame:
    """Type II tests: a term is tested as if the interactions that contain it were 0, whatever the contrasts."""
    if isinstance(result, Posterior):
        raise ZibayesError(
            "A posterior has no p-values. Use anova() of mle(), or zb.compare with and without the term."
        )
    specification, terms = result.specification, _factors(result.specification)
    parts, size = np.array([part for part, _ in specification.names]), len(terms)
    estimate, covariance = result.uncertainty.point[:size], result.uncertainty.covariance[:size, :size]
    joint = result.covariance_for_joint_tests[:size, :size]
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
                rows[part, label] = _test(estimate, covariance, joint, own, wider, result.covariance_df)
    columns = [
        "statistic",
        "df",
        "p_value",
        *["f", "denominator_df"] * bool(np.isfinite(result.covariance_df)),
    ]
    table = pd.DataFrame(
        list(rows.values()), ordered_index(list(rows), ["part", "term"]), columns, dtype=float
    )
    if many := [f"{part}: {label}" for (part, label), own in rows.items() if own[-1] == 0 and len(own) > 3]:
        reason = f"more coefficients than the {result.covariance_df:.0f} degrees of freedom of the clusters can test"
        warn(
            ApproximationWarning(
                f"[{', '.join(many)}] have {reason}. Merge levels, or model the clusters by a random term."
            )
        )
    if lost := [
        f"{part}: {label}"
        for (part, label), own in rows.items()
        if np.isnan(own[0]) and part != "all" and f"{part}: {label}" not in many
    ]:
        warn(
            BoundaryWarning(
                f"[{', '.join(lost)}] are on the boundary, where there is no Wald test. Use zb.lr_test."
            )
        )
    return table.astype({name: int for name in columns if "df" in name}).iloc[
        np.lexsort(table.index.codes[::-1])
    ]
