"""The result of a hypothesis test, and the test that any inflated fit offers."""

from dataclasses import dataclass
from typing import Any

from zibayes.analysis.hypothesis import chi_square_p, parametric_bootstrap_p
from zibayes.context import quietly
from zibayes.exceptions import ConvergenceWarning, ZibayesError, warn
from zibayes.inference.replicates import Plan
from zibayes.results.overview import Overview, Printable


@dataclass(frozen=True, repr=False)
class TestResult(Printable):
    """A test statistic and its p-value.

    Attributes
    ----------
    name : str
        What was tested.
    statistic, p_value : float
    reference : str
        The law that the statistic was held against.
    """

    __test__ = False  # its name would otherwise draw pytest's attention

    name: str
    statistic: float
    p_value: float
    reference: str

    def _overview(self) -> Overview:
        return Overview(
            self.name, [f"statistic {self.statistic:.4f}, p-value {self.p_value:.4g}", self.reference]
        )


def inflation_test(model: Any, plan: Plan) -> TestResult:
    """The likelihood ratio test of a model against itself without structural zeros."""
    if not model._structure.family.inflated:
        raise ZibayesError(
            "This model has no structural zeros to test. Test a model that has, such as one with zero='~ 1'."
        )
    with quietly():  # under the null hypothesis, a fit on the boundary is what one expects
        wider, null = model.mle(), model._uninflated().mle()
    if not (wider.converged and null.converged):
        warn(
            ConvergenceWarning("One of the two fits behind this test did not converge, so do not rely on it.")
        )
    statistic = max(2 * (wider.loglik - null.loglik), 0.0)
    added = [name for name in wider.coef.index if name not in null.coef.index]
    if [term for _, term in added] == ["Intercept"]:
        p_value, reference = (
            chi_square_p(statistic, 1, one_on_boundary=True),
            "an equal mixture of 0 and chi-square(1)",
        )
    else:
        p_value = parametric_bootstrap_p(
            null._structure.problem, wider._structure.problem, null.coef.to_numpy(), plan
        )
        reference = f"{plan.replications:,} data sets simulated without inflation"
    return TestResult("Likelihood ratio test for zero inflation", statistic, p_value, f"against {reference}")
