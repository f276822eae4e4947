"""The table of joint tests of whole terms."""

import numpy as np
import pandas as pd

from zibayes.estimation.result import Result
from zibayes.estimation.sampler.posterior import Posterior
from zibayes.exceptions import ApproximationWarning, BoundaryWarning, ZibayesError, warn
from zibayes.inference.default import wald_of
from zibayes.inference.wald import JointTest
from zibayes.specification.specification import Specification, ordered_index


def _factors(specification: Specification) -> list[tuple[frozenset[str], bool]]:
    """Return, for each coefficient, the factors of its term, and whether that term is to be tested."""
    known = {}
    for part in (part for part in specification.family.parts if part.formula):
        terms = specification.design.matrices[str(part.formula)].terms
        for label, variables in terms.factors_of.items():
            factors = frozenset(variable.code for variable in variables)
            known[part.name, label] = factors, bool(factors) and label not in terms.slopes_of_smooths
    each = zip(specification.names, specification.term_of, strict=True)
    return [known.get((part, label), (frozenset(), False)) for (part, _), label in each]


def _warn_of_missing(tests: dict[tuple[str, str], JointTest], result: Result) -> None:
    """Warn of the terms that got no test, with the reason."""
    missing = {key: test for key, test in tests.items() if np.isnan(test.statistic)}
    if many := [": ".join(key) for key, test in missing.items() if not test.denominator_df]:
        reason = "more coefficients than the degrees of freedom of the clusters can test"
        advice = "Merge levels, or model the clusters by a random term."
        warn(ApproximationWarning(f"[{', '.join(many)}] have {reason}. {advice}"))
    if lost := [": ".join(key) for key, test in missing.items() if test.denominator_df and key[0] != "all"]:
        reason = "on the boundary, where there is no Wald test"
        advice = (
            "Use zb.lr_test." if result.estimated_by == "mle" else "Merge levels, or use a simpler model."
        )
        rest = " The other tests take no evidence from the rows that cause this." * (
            len(missing) < len(tests)
        )
        warn(BoundaryWarning(f"[{', '.join(lost)}] are {reason}.{rest} {advice}"))


def anova_table(result: Result, method: str | None = None) -> pd.DataFrame:
    """Tabulate Type II tests: a term is tested as if the interactions that contain it were 0, whatever the contrasts."""
    if isinstance(result, Posterior):
        raise ZibayesError(
            "A posterior has no p-values. Use anova() of mle(), or zb.compare with and without the term."
        )
    specification, terms = result.specification, _factors(result.specification)
    parts = np.array([part for part, _ in specification.names])
    tester = wald_of(result, method)
    labels: dict[frozenset[str], str] = {}
    for (factors, tested), label in zip(terms, specification.term_of, strict=True):
        if tested:
            labels.setdefault(factors, label)
    rows = {}
    for part in [*dict.fromkeys(parts.tolist()), "all"]:
        for factors, label in labels.items():
            tested_here = np.array([other == factors and tested for other, tested in terms]) & (
                (parts == part) | (part == "all")
            )
            if tested_here.any():
                wider = np.array([other > factors and tested for other, tested in terms]) & np.isin(
                    parts, parts[tested_here]
                )
                rows[part, label] = tester.joint_test(tested_here, wider)
    _warn_of_missing(rows, result)
    index = ordered_index(list(rows), ["part", "term"])
    table = pd.DataFrame(list(rows.values()), index, JointTest._fields, dtype=float)
    table = (
        table if np.isfinite(table["denominator_df"]).any() else table.drop(columns=["f", "denominator_df"])
    )
    return table.astype({"df": int}).iloc[np.lexsort(index.codes[::-1])]
