"""The likelihood ratio test of nested models."""

import numpy as np
from scipy import linalg, special

from zibayes.comparison.matching import matching_rows, matching_units
from zibayes.comparison.nested_effects import added_effects, lies_within
from zibayes.comparison.same_integration import integrated_alike
from zibayes.comparison.test_result import TestResult
from zibayes.estimation.optimiser.maximum import Maximum
from zibayes.exceptions import ConvergenceWarning, ZibayesError, warn
from zibayes.inference.default import wald_of
from zibayes.inference.dispersions import Dispersions
from zibayes.inference.likelihood import Profile
from zibayes.inference.profile.nulls import constrained_fall
from zibayes.inference.wald import JointTest
from zibayes.numerics.rows import Array
from zibayes.specification.specification import Specification

NO_GAIN = 1e-6  # twice the gain in log-likelihood, below which two optima are the same
_AMPLE_DF = 10_000  # F is then chi-square to three digits


def chi_square_p(statistic: float, df: int, one_on_boundary: bool = False) -> float:
    """The upper tail of chi-square, or of its equal mixture with one degree of freedom fewer."""
    if statistic < NO_GAIN:
        return 1.0
    tails = [float(special.chdtrc(own, statistic)) if own else 0.0 for own in (df, df - one_on_boundary)]
    return sum(tails) / 2


def _constraints(small: Specification, large: Specification, match: Array) -> Array | None:
    """Return the contrasts (contrast, coefficient) that the small model fixes, in the parts that both models have.

    A last column holds their values, which are 0 unless the offsets differ. Returns None if one of its linear predictors is not a special case of the large model's.
    """
    a, b = small.sample.rows, large.sample.rows
    wide = {(part.name, part.link): k for k, part in enumerate(large.family.predictor_parts)}
    identity = np.eye(len(large.problem.names))
    found = [np.zeros((0, len(identity) + 1))]
    for k, part in enumerate(small.family.predictor_parts):
        if (other := wide.get((part.name, part.link))) is None:
            return None
        if part.formula is None:
            continue
        place, columns = b.slices[other], a.columns[a.slices[k]]
        wider = large.problem.rows.columns[place][:, match]
        spanning = np.vstack([wider, np.ones((int(part.intercept_in is not None), len(a)))])
        narrower = np.vstack([columns, a.offset(k) - b.offset(other)[match]])
        if not lies_within(narrower, spanning):
            return None
        free = np.linalg.lstsq(spanning.T, narrower.T, rcond=None)[0][: len(wider)]
        fixed = linalg.qr(free[:, :-1])[0][:, len(columns) :].T
        found.append(np.column_stack([fixed @ identity[place], fixed @ free[:, -1]]))
    return np.vstack(found)


def _nesting(small: Specification, large: Specification) -> tuple[Array, list[str], int]:
    """Return how the large model extends the small one, or refuse models that are not nested.

    That is the contrasts that it frees, the parts that it adds (once for each parameter), and how many SDs it adds.
    """
    match = matching_rows(small, large, "The two fits")
    constraints = _constraints(small, large, match) if large.family.can_become(small.family) else None
    sds = added_effects(small, large, match)
    if constraints is None or sds is None or len(small.problem.names) >= len(large.problem.names):
        raise ZibayesError(
            "lr_test needs a smaller model, then a larger one of which it is a special case. For models that "
            "are not nested use zb.vuong or zb.compare."
        )
    matching_units(small, large, "The two fits")
    shared = {part.name for part in small.family.parts}
    return constraints, [part.name for part in large.problem.parts if part.name not in shared], sds


@np.errstate(all="ignore")
def _corrected(small: Maximum, large: Maximum, constraints: Array) -> JointTest | None:
    """Return the test with the small-sample corrections of the large fit's limits, if any of them applies."""
    contrasts, values = constraints[:, :-1], constraints[:, -1]
    of_dispersions = contrasts[:, Dispersions.of(large.problem).positions].any()
    if of_dispersions or not isinstance(limits := wald_of(large), Profile):
        return None
    fall = plain = large.loglik - small.loglik
    if (gentle := limits.gentle) is not None:
        fall = min(plain, constrained_fall(gentle.surface(), gentle.peak.point, contrasts, values))
    gaussian = limits.gaussian
    test = limits.ratio_test(fall, np.linalg.qr((contrasts @ (gaussian.axes * gaussian.sds)).T)[0])
    return test if test.denominator_df < _AMPLE_DF or fall < plain else None


def likelihood_ratio_test(small: Maximum, large: Maximum, correction: bool) -> TestResult:
    """Test against chi-square, against F in a small sample, or on the boundary against a mixture of chi-squares."""
    constraints, added, sds = _nesting(small.specification, large.specification)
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
    if not (small.converged and large.converged):
        warn(ConvergenceWarning("A fit did not converge, so its log-likelihood and this test may be wrong."))
    if correction and len(constraints) == df and (test := _corrected(small, large, constraints)):
        is_f = test.denominator_df < _AMPLE_DF
        reference = f"F({df}, {test.denominator_df:.1f})" if is_f else f"chi-square({df})"
        words = f"against {reference}, after a correction for a small sample{integrals}"
        return TestResult("Likelihood ratio test", statistic, test.p_value, words)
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
