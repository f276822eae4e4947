"""The table of joint tests of whole terms."""

import numpy as np
import pandas as pd

from zibayes.estimation.result import Result
from zibayes.estimation.sampler.posterior import Posterior
from zibayes.exceptions import ApproximationWarning, BoundaryWarning, ZibayesError, warn
from zibayes.inference.default import wald_of
from zibayes.inference.wald import JointTest
from zibayes.specification.specification import Specification, ordered_index


def _tested_factors(specification: Specification) -> list[frozenset[str]]:
    """Return the variables in each coefficient's term; none for the untested intercepts and smooths' linear parts."""
    known = {}
    for part in (part for part in specification.family.parts if part.formula):
        terms = specification.design.matrices[str(part.formula)].terms
        for label, variables in terms.factors_of.items():
            if label not in terms.slopes_of_smooths:
                known[part.name, label] = frozenset(variable.code for variable in variables)
    each = zip(specification.names, specification.term_of, strict=True)
    return [known.get((part, label), frozenset()) for (part, _), label in each]


def _warn_of_missing(tests: dict[tuple[str, str], JointTest], result: Result) -> None:
    """Warn of the terms that got no test, with the reason."""
    missing = {key: test for key, test in tests.items() if np.isnan(test.statistic)}
    if many := [": ".join(key) for key, test in missing.items() if not test.denominator_df]:
        reason = "more coefficients than the degrees of freedom of the clusters can test"
        advice = "Merge levels, or model the clusters by a random term."
        warn(ApproximationWarning(f"[{', '.join(many)}] have {reason}. {advice}"))
    if lost := [": ".join(key) for key, test in missing.items() if test.denominator_df and key[0] != "all"]:
        fact = f"[{', '.join(lost)}] are on the boundary, where there is no Wald test."
        if len(missing) < len(tests):
            fact += " The other tests take no evidence from the rows that cause this."
        advice = "Use zb.lr_test" if result.estimated_by == "mle" else "Merge levels, or use a simpler model"
        warn(BoundaryWarning(f"{fact} {advice}."))


def anova_table(result: Result, method: str | None = None) -> pd.DataFrame:
    """Tabulate Type II tests: a term is tested as if the interactions that contain it were 0, whatever the contrasts.

    There is no test where a prior rules out those zeros.
    """
    if isinstance(result, Posterior):
        raise ZibayesError(
            "A posterior has no p-values. Use anova() of mle(), or zb.compare with and without the term."
        )
    specification, terms = result.specification, _tested_factors(result.specification)
    parts, tester = np.array([part for part, _ in specification.names]), wald_of(result, method)
    rows, signed = {}, set()
    for part in [*dict.fromkeys(parts.tolist()), "all"]:
        for factors in filter(None, dict.fromkeys(terms)):
            tested = np.array([other == factors for other in terms]) & ((parts == part) | (part == "all"))
            if tested.any():
                wider = np.array([other > factors for other in terms]) & np.isin(parts, parts[tested])
                key = part, specification.term_of[terms.index(factors)]
                if result.has_known_sign[tested | wider].any():
                    signed.add(key)
                    rows[key] = JointTest(np.nan, tested.sum(), np.nan, np.nan, np.nan)
                else:
                    rows[key] = tester.joint_test(tested, wider)
    _warn_of_missing({key: test for key, test in rows.items() if key not in signed}, result)
    index = ordered_index(list(rows), ["part", "term"])
    table = pd.DataFrame(list(rows.values()), index, JointTest._fields, dtype=float)
    if not np.isfinite(table["denominator_df"]).any():
        table = table.drop(columns=["f", "denominator_df"])
    return table.astype({"df": int}).iloc[np.lexsort(index.codes[::-1])]
