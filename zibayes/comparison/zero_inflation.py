"""The likelihood ratio test of a model against itself without structural zeros."""

from dataclasses import dataclass

import numpy as np

from zibayes.comparison.likelihood_ratio import NO_GAIN, chi_square_p
from zibayes.comparison.test_result import TestResult
from zibayes.context import quietly
from zibayes.estimation.optimiser.maximum import find_maximum
from zibayes.estimation.optimiser.search import find_optima
from zibayes.estimation.replicates import Plan, run_replicates
from zibayes.exceptions import ConvergenceWarning, warn
from zibayes.numerics.rows import Array
from zibayes.specification.problem import Problem
from zibayes.specification.specification import Specification


@dataclass(frozen=True, eq=False)
class _Gain:
    """Twice the gain in log-likelihood of the second problem over the first, on any response."""

    problems: tuple[Problem, Problem]
    null_coefficients: Array

    def on(self, data: Array) -> float:
        values = []
        for problem in self.problems:
            refitted = problem.with_rows(problem.rows.with_data(data))
            values.append(
                find_optima(refitted, refitted.objective(with_prior=False), thorough=False)[0].value
            )
        return max(2 * (values[1] - values[0]), 0.0)

    def __call__(self, rng: np.random.Generator) -> float:
        null = self.problems[0]
        drawn = null.family.draw(
            null.rows.predictors(self.null_coefficients), null.rows.trials, rng, null.rows.starts
        )
        return self.on(np.vstack([drawn.T, null.rows.trials]))


def _parametric_bootstrap_p(null: Problem, wider: Problem, null_coefficients: Array, plan: Plan) -> float:
    """The share of data sets drawn from the null fit on which the wider model gains at least as much."""
    first, second = (p.with_rows(p.rows.unweighted()) for p in (null, wider))
    gain = _Gain((first, second), null_coefficients)
    # The observed gain is found by the same short search as the simulated ones, or the test would be unfair.
    observed = gain.on(first.rows.data)
    simulated = np.fromiter(run_replicates(gain, plan, "Simulating without inflation", batch=5), float)
    return float((1 + (simulated >= observed - NO_GAIN).sum()) / (1 + len(simulated)))


def inflation_test(specification: Specification, plan: Plan) -> TestResult:
    """Fit both by maximum likelihood, on the same rows."""
    uninflated = specification.without_inflation()
    with quietly():  # under the null hypothesis, a fit on the boundary is what one expects
        wider, null = find_maximum(specification, "mle"), find_maximum(uninflated, "mle")
    if not (wider.converged and null.converged):
        warn(
            ConvergenceWarning("One of the two fits behind this test did not converge, so do not rely on it.")
        )
    statistic = max(2 * (wider.loglik - null.loglik), 0.0)
    added = [name for name in specification.names if name not in uninflated.names]
    if [term for _, term in added] == ["Intercept"]:
        p_value, reference = (
            chi_square_p(statistic, 1, one_on_boundary=True),
            "an equal mixture of 0 and chi-square(1)",
        )
    else:
        p_value = _parametric_bootstrap_p(
            uninflated.problem, specification.problem, null.on_data_scale.point, plan
        )
        reference = f"{plan.replications:,} data sets simulated without inflation"
    return TestResult("Likelihood ratio test for zero inflation", statistic, p_value, f"against {reference}")
