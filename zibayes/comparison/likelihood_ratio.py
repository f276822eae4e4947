"""The likelihood ratio test of nested models."""

import numpy as np
from scipy import special

from zibayes.comparison.matching import matching_rows, matching_units
from zibayes.comparison.nested_effects import added_effects, lies_within
from zibayes.comparison.same_integration import integrated_alike
from zibayes.comparison.test_result import TestResult
from zibayes.estimation.optimiser.maximum import Maximum
from zibayes.exceptions import ZibayesError
from zibayes.specification.specification import Specification

NO_GAIN = 1e-6  # twice the gain in log-likelihood, below which two optima are the same


def chi_square_p(statistic: float, df: int, one_on_boundary: bool = False) -> float:
    """The upper tail of chi-square, or of its equal mixture with one degree of freedom fewer."""
    if statistic < NO_GAIN:
        return 1.0
    tails = [float(special.chdtrc(own, statistic)) if own else 0.0 for own in (df, df - one_on_boundary)]
    return sum(tails) / 2


def _added_parts(small: Specification, large: Specification) -> tuple[list[str], int]:
    """The parts that only the large model has, once for each parameter; and how many more SDs. Refuses models that are not nested."""
    match = matching_rows(small, large, "The two fits")
    a, b = small.sample.rows, large.sample.rows
    wide = {(part.name, part.link): k for k, part in enumerate(large.family.predictor_parts)}
    nested = large.family.can_become(small.family)
    for k, part in enumerate(small.family.predictor_parts):
        other = wide.get((part.name, part.link))
        if other is None:
            nested = False
        elif nested and part.formula is not None:
            columns = np.vstack([a.columns[a.slices[k]], a.offset(k) - b.offset(other)[match]])
            constant = np.ones((int(part.intercept_in is not None), len(a)))
            nested = lies_within(
                columns, np.vstack([large.problem.rows.columns[b.slices[other]][:, match], constant])
            )
    sds = added_effects(small, large, match)
    if not nested or sds is None or len(small.problem.names) >= len(large.problem.names):
        raise ZibayesError(
            "lr_test needs a smaller model, then a larger one of which it is a special case. For models that "
            f"are not nested use {'' if small.random or large.random else 'zb.vuong or '}zb.compare."
        )
    matching_units(small, large, "The two fits")
    return [
        own.name for own in large.problem.parts if own.name not in {part.name for part in small.family.parts}
    ], sds


def likelihood_ratio_test(small: Maximum, large: Maximum) -> TestResult:
    """Against chi-square or, if the small model lies on the large one's boundary, a mixture of two."""
    added, sds = _added_parts(small.specification, large.specification)
    if len(added) > 1:
        raise ZibayesError(
            f"The smaller model lacks {', '.join(dict.fromkeys(added))} altogether, which takes more than one "
            "coefficient to the boundary, where chi-square does not apply. Test one constant part at a time, "
            "or use fit.zero_inflation_test(), which simulates."
        )
    (small, large), integrals = integrated_alike(small, large)
    statistic, df, on_boundary = (
        max(2 * (large.loglik - small.loglik), 0.0),
        large.df - small.df,
        len(added) + sds,
    )
    reference = (
        f"an equal mixture of chi-square({df - 1}) and chi-square({df})"
        if on_boundary
        else f"chi-square({df})"
    )
    # With several parameters on the boundary, no mixture that can apply has a heavier tail.
    reference += f", which is conservative with {on_boundary} parameters on the boundary" * (on_boundary > 1)
    reference += integrals
    return TestResult(
        "Likelihood ratio test",
        statistic,
        chi_square_p(statistic, df, bool(on_boundary)),
        f"against {reference}",
    )
