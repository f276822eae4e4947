"""The likelihood ratio test of a model against itself without structural zeros."""

from functools import partial

import numpy as np

from zibayes.comparison.likelihood_ratio import NO_GAIN, chi_square_p
from zibayes.comparison.same_integration import by_laplace, integrated_alike
from zibayes.comparison.test_result import TestResult
from zibayes.context import quietly
from zibayes.estimation.fitting import maximum_of
from zibayes.estimation.mixed.maximum import MixedMaximum
from zibayes.estimation.optimiser.maximum import Maximum
from zibayes.estimation.optimiser.search import search_for
from zibayes.estimation.replicates import Plan, run_replicates
from zibayes.exceptions import ConvergenceWarning, warn
from zibayes.numerics.rows import Array
from zibayes.specification.mixed_problem import MixedProblem
from zibayes.specification.objective import Objective
from zibayes.specification.problem import Problem
from zibayes.specification.specification import Specification


def _gain(problems: list[Problem], integration: str, data: Array) -> float:
    """Return the likelihood-ratio statistic of the second model against the first, both quickly refitted to `data`.

    A fit that fails counts as an infinite gain, which can only raise the p-value.
    """
    on_data = (problem.with_rows(problem.rows.with_data(data)) for problem in problems)
    searches = (search_for(problem, Objective(problem.likelihood), integration) for problem in on_data)
    maxima = (search.refined(search.leads(thorough=False)) for search in searches)
    null, wider = (optima[0].value if optima else -np.inf for optima in maxima)
    return max(2 * (wider - null), 0.0) if np.isfinite([null, wider]).all() else np.inf


def _simulated_gain(
    problems: list[Problem], integration: str, point: Array, smooths: Array, rng: np.random.Generator
) -> float:
    """Return the likelihood-ratio statistic on data drawn from the null, with new random effects but fixed smooths."""
    null, rows = problems[0], problems[0].rows
    if isinstance(null, MixedProblem):
        of_groups = rng.standard_normal(null.random.size - len(smooths))
        effects = null.effects(point, null.recoloured(point, np.append(of_groups, smooths)))
        rows, point = null.with_effects(rows), np.append(point, effects)
    drawn = null.family.draw(rows.predictors(point), rows.trials, rng, rows.starts)
    return _gain(problems, integration, np.vstack([drawn.T, rows.trials]))


def _parametric_bootstrap_p(null: Maximum, wider: Problem, integration: str, plan: Plan) -> float:
    """Return the parametric-bootstrap p-value of the likelihood-ratio test of `null` against the `wider` model."""
    problems = [each.with_rows(each.rows.unweighted()) for each in (null.specification.problem, wider)]
    count = sum(len(smooth.columns) for smooth in problems[0].rows.smooths)
    smooths = null.modes[len(null.modes) - count :] if isinstance(null, MixedMaximum) else np.empty(0)
    # The observed gain is found by the same short search as the simulated ones, or the test would be unfair.
    observed = _gain(problems, integration, problems[0].rows.data)
    task = partial(_simulated_gain, problems, integration, null.on_data_scale.point, smooths)
    simulated = np.fromiter(run_replicates(task, plan, "Simulating without inflation", batch=5), float)
    return float((1 + (simulated >= observed - NO_GAIN).sum()) / (1 + len(simulated)))


def inflation_test(specification: Specification, plan: Plan) -> TestResult:
    """Test for inflation, by fitting the model with and without it by maximum likelihood, on the same rows."""
    specification.problem.refuse_horseshoe("zero_inflation_test(), which compares two maxima,")
    uninflated = specification.without_inflation()
    with quietly():  # under the null hypothesis, a fit on the boundary is what one expects
        (wider, null), _ = integrated_alike(maximum_of(specification, "mle"), maximum_of(uninflated, "mle"))
    if not (wider.converged and null.converged):
        warn(ConvergenceWarning("One of this test's two fits did not converge, so do not rely on it."))
    statistic = max(2 * (wider.loglik - null.loglik), 0.0)
    added = [name for name in specification.problem.names if name not in uninflated.problem.names]
    if [term for _, term in added] == ["Intercept"]:
        p_value = chi_square_p(statistic, 1, one_on_boundary=True)
        reference = "an equal mixture of 0 and chi-square(1)"
    else:
        integration = "laplace" if by_laplace(wider) else "quadrature"
        p_value = _parametric_bootstrap_p(null, specification.problem, integration, plan)
        reference = f"{plan.replications:,} data sets simulated without inflation"
    return TestResult("Likelihood ratio test for zero inflation", statistic, p_value, f"against {reference}")
