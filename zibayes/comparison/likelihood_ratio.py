"""The likelihood ratio test of nested models."""

import numpy as np
from scipy import special

from zibayes.comparison.nesting import nesting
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

NO_GAIN = 1e-6  # twice the gain in log-likelihood, below which two optima are the same
_AMPLE_DF = 10_000  # F is then chi-square to three digits


def chi_square_p(statistic: float, df: int, one_on_boundary: bool = False) -> float:
    """Return the upper tail of chi-square, or of its equal mixture with one degree of freedom fewer."""
    if statistic < NO_GAIN:
        return 1.0
    tails = [float(special.chdtrc(each, statistic)) if each else 0.0 for each in (df, df - one_on_boundary)]
    return sum(tails) / 2


@np.errstate(all="ignore")
def _corrected(small: Maximum, large: Maximum, constraints: Array) -> JointTest | None:
    """Return the likelihood-ratio test with the small-sample corrections of the large fit's intervals, or None."""
    contrasts, values = constraints[:, :-1], constraints[:, -1]
    of_dispersions = contrasts[:, Dispersions.of(large.problem).positions].any()
    if of_dispersions or not isinstance(limits := wald_of(large), Profile):
        return None
    fall = plain = large.loglik - small.loglik
    if (gentle := limits.gentle) is not None:
        fall = min(plain, constrained_fall(gentle.surface(), gentle.peak.point, contrasts, values))
    if plain < 0 < limits.region.above_fit:  # the large fit missed its highest maximum, and is warned of
        fall = np.nan
    gaussian = limits.gaussian
    test = limits.ratio_test(fall, np.linalg.qr((contrasts @ gaussian.scaled_axes).T)[0])
    return test if test.denominator_df < _AMPLE_DF or fall != plain else None


def likelihood_ratio_test(small: Maximum, large: Maximum, correction: bool) -> TestResult:
    """Test against chi-square, against F in a small sample, or on the boundary against a mixture of chi-squares."""
    constraints, added, sds = nesting(small.specification, large.specification)
    if len(added) > 1:
        is_inflation = any(part.inflation and part.name in added for part in large.specification.family.parts)
        other = "fit.zero_inflation_test(), which simulates" if is_inflation else "zb.compare"
        raise ZibayesError(
            f"The smaller model lacks {', '.join(dict.fromkeys(added))} altogether, which takes more than one "
            "coefficient to the boundary, where chi-square does not apply. Test one constant part at a time, "
            f"or use {other}."
        )
    (small, large), integrals = integrated_alike(small, large)
    statistic, df = max(2 * (large.loglik - small.loglik), 0.0), large.df - small.df
    if not (small.converged and large.converged):
        warn(ConvergenceWarning("A fit did not converge, so its log-likelihood and this test may be wrong."))
    on_boundary, reference = len(added) + sds, f"chi-square({df})"
    p_value = chi_square_p(statistic, df, bool(on_boundary))
    if on_boundary:
        reference = f"an equal mixture of chi-square({df - 1}) and {reference}"
        if on_boundary > 1:  # no mixture that can then apply has a heavier tail
            reference += f", which is conservative with {on_boundary} parameters on the boundary"
    elif correction and len(constraints) == df and (test := _corrected(small, large, constraints)):
        if test.denominator_df < _AMPLE_DF:
            reference = f"F({df}, {test.denominator_df:.1f})"
        p_value = test.p_value
        reference += (
            ", but the smaller model fits better"
            if np.isnan(p_value)
            else ", after a correction for a small sample"
        )
    return TestResult("Likelihood ratio test", statistic, p_value, f"against {reference}{integrals}")
