"""The likelihood ratio test of a model against itself without structural zeros."""

from dataclasses import dataclass

import numpy as np

from zibayes.comparison.likelihood_ratio import NO_GAIN, chi_square_p
from zibayes.comparison.same_integration import by_laplace, integrated_alike
from zibayes.comparison.test_result import TestResult
from zibayes.context import quietly
from zibayes.estimation.fitting import maximum_of
from zibayes.estimation.mixed.maximum import MixedMaximum
from zibayes.estimation.optimiser.estimate import quick_optima
from zibayes.estimation.optimiser.maximum import Maximum
from zibayes.estimation.replicates import Plan, run_replicates
from zibayes.exceptions import ConvergenceWarning, warn
from zibayes.numerics.rows import Array
from zibayes.specification.mixed_problem import MixedProblem
from zibayes.specification.problem import Problem
from zibayes.specification.specification import Specification


@dataclass(frozen=True, eq=False)
class _Gain:
    """Twice the gain in log-likelihood of the second problem over the first, on any response."""

    problems: tuple[Problem, Problem]
    null_coefficients: Array
    smooths: Array  # their standard normal effects, which stay as they were fitted
    integration: str

    def _highest(self, problem: Problem) -> float:
        """Return the highest log-likelihood that a short search finds."""
        optima = quick_optima(problem, False, self.integration != "laplace")
        return optima[0].value if optima else -np.inf

    def on(self, data: Array) -> float:
        """Return the gain on some data. A fit that fails counts as an infinite gain, which can only raise the p-value."""
        null, wider = (
            self._highest(problem.with_rows(problem.rows.with_data(data))) for problem in self.problems
        )
        return max(2 * (wider - null), 0.0) if np.isfinite([null, wider]).all() else np.inf

    def __call__(self, rng: np.random.Generator) -> float:
        null, point = self.problems[0], self.null_coefficients
        rows = null.rows
        if isinstance(null, MixedProblem):
            of_groups = rng.standard_normal(null.random.size - len(self.smooths))
            effects = null.effects(point, np.append(of_groups, self.smooths))
            rows, point = null.with_effects(rows), np.append(point, effects)
        drawn = null.family.draw(rows.predictors(point), rows.trials, rng, rows.starts)
        return self.on(np.vstack([drawn.T, rows.trials]))


def _parametric_bootstrap_p(null: Maximum, wider: Problem, integration: str, plan: Plan) -> float:
    """Return the share of data sets drawn from the null fit on which the wider model gains at least as much."""
    first, second = (p.with_rows(p.rows.unweighted()) for p in (null.specification.problem, wider))
    count = sum(len(smooth.columns) for smooth in first.rows.smooths)
    smooths = null.modes[len(null.modes) - count :] if isinstance(null, MixedMaximum) else np.empty(0)
    gain = _Gain((first, second), null.on_data_scale.point, smooths, integration)
    # The observed gain is found by the same short search as the simulated ones, or the test would be unfair.
    observed = gain.on(first.rows.data)
    simulated = np.fromiter(run_replicates(gain, plan, "Simulating without inflation", batch=5), float)
    return float((1 + (simulated >= observed - NO_GAIN).sum()) / (1 + len(simulated)))


def inflation_test(specification: Specification, plan: Plan) -> TestResult:
    """Fit both by maximum likelihood, on the same rows."""
    uninflated = specification.without_inflation()
    with quietly():  # under the null hypothesis, a fit on the boundary is what one expects
        (wider, null), _ = integrated_alike(maximum_of(specification, "mle"), maximum_of(uninflated, "mle"))
    if not (wider.converged and null.converged):
        warn(
            ConvergenceWarning("One of the two fits behind this test did not converge, so do not rely on it.")
        )
    statistic = max(2 * (wider.loglik - null.loglik), 0.0)
    added = [name for name in specification.problem.names if name not in uninflated.problem.names]
    if [term for _, term in added] == ["Intercept"]:
        p_value, reference = (
            chi_square_p(statistic, 1, one_on_boundary=True),
            "an equal mixture of 0 and chi-square(1)",
        )
    else:
        integration = "laplace" if by_laplace(wider) else "auto"
        p_value = _parametric_bootstrap_p(null, specification.problem, integration, plan)
        reference = f"{plan.replications:,} data sets simulated without inflation"
    return TestResult("Likelihood ratio test for zero inflation", statistic, p_value, f"against {reference}")
