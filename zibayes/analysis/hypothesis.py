"""Test statistics and their laws."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from zibayes.inference.optimise import find_optima
from zibayes.inference.problem import Problem
from zibayes.inference.replicates import Plan, run_replicates
from zibayes.numerics.rows import Array, Rows

NO_GAIN = 1e-6  # twice the gain in log-likelihood, below which two optima are the same


def chi_square_p(statistic: float, df: int, one_on_boundary: bool = False) -> float:
    """The upper tail of chi-square, or of its equal mixture with one degree of freedom fewer."""
    if statistic < NO_GAIN:
        return 1.0
    tails = [float(special.chdtrc(own, statistic)) if own else 0.0 for own in (df, df - one_on_boundary)]
    return sum(tails) / 2


def vuong_statistic(differences: Array, weights: Array, penalty: float) -> float:
    """From pointwise differences in log-likelihood; NaN if they do not vary."""
    count = weights.sum()
    sd = np.sqrt(weights @ (differences - weights @ differences / count) ** 2 / (count - 1))
    return float((weights @ differences - penalty) / (np.sqrt(count) * sd)) if sd > 1e-7 else np.nan


def lies_within(columns: Array, wider: Array) -> bool:
    """Whether each of `columns` is a linear combination of `wider`; both are (column, row)."""
    basis = np.linalg.qr(wider.T)[0]
    residuals = columns - columns @ basis @ basis.T
    return bool((np.linalg.norm(residuals, axis=1) <= 1e-6 * np.linalg.norm(columns, axis=1)).all())


def unweighted(rows: Rows) -> Rows:
    """Each unit written out as often as its weight says, so that each copy can be drawn afresh."""
    copies = rows.take(rows.copies)
    return replace(copies, weights=np.ones(len(copies.weights)))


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


def parametric_bootstrap_p(null: Problem, wider: Problem, null_coefficients: Array, plan: Plan) -> float:
    """The share of data sets drawn from the null fit on which the wider model gains at least as much."""
    first, second = (p.with_rows(unweighted(p.rows)) for p in (null, wider))
    gain = _Gain((first, second), null_coefficients)
    # The observed gain is found by the same short search as the simulated ones, or the test would be unfair.
    observed = gain.on(first.rows.data)
    simulated = np.fromiter(run_replicates(gain, plan, "Simulating without inflation", batch=5), float)
    return float((1 + (simulated >= observed - NO_GAIN).sum()) / (1 + len(simulated)))
