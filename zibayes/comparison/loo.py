"""Leave-one-out cross-validation by Pareto-smoothed importance sampling, a few units at a time."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from zibayes import _compat
from zibayes.comparison.loo_groups import group_log_likelihoods, groups_of_rows
from zibayes.display.overview import Overview, Printable
from zibayes.estimation.sampler.posterior import Posterior
from zibayes.exceptions import ApproximationWarning, plural, warn
from zibayes.numerics.chunks import chunks
from zibayes.numerics.integration.structure import factors_within
from zibayes.numerics.kernels.likelihood import Likelihood
from zibayes.numerics.rows import Array
from zibayes.numerics.special.pareto import leave_out
from zibayes.numerics.threads import one_blas_thread

_FEW_DRAWS = 100


@dataclass(frozen=True, eq=False, repr=False)
class Loo(Printable):
    """Leave-one-out cross-validation by Pareto-smoothed importance sampling.

    Attributes
    ----------
    elpd_loo : float
        The expected log predictive density; higher is better.
    se : float
        Its standard error.
    p_loo : float
        The effective number of parameters.
    pointwise, pareto_k : pandas.Series
        For each unit left out (a row, a cluster or a group): its term of `elpd_loo`, before any weight, and the
        diagnostic that should stay under 0.7.
    """

    elpd_loo: float
    se: float
    p_loo: float
    pointwise: pd.Series
    pareto_k: pd.Series

    @property
    def elpd(self) -> float:
        """`elpd_loo`, under the name that ArviZ 1 gives it."""
        return self.elpd_loo

    def _overview(self) -> Overview:
        """Return the text and tables that it prints."""
        facts = [f"elpd {self.elpd_loo:.2f} (SE {self.se:.2f}), p_loo {self.p_loo:.2f}"]
        facts.append(f"largest Pareto k {self.pareto_k.max():.2f}")
        return Overview(f"Leave-one-out cross-validation over {plural(len(self.pointwise), 'unit')}", facts)


def weighted_sum_se(values: np.ndarray, weights: np.ndarray) -> float:
    """Return the standard error of a sum of independent terms, each of which occurs `weights` times."""
    squares = weights @ (values - np.average(values, weights=weights)) ** 2
    return float(np.sqrt(squares * weights.sum() / max(weights.sum() - 1, 1)))


def _by_unit(likelihood: Likelihood, draws: Array, efficiency: float) -> Array:
    """Return the leave-one-out elpd, the in-sample log predictive density and the Pareto k of each row or cluster."""
    units = len(likelihood.rows.weights)
    out, tail = np.empty((3, units)), _compat.pareto_tail(len(draws), efficiency)
    for some in chunks(units, len(draws) * len(likelihood.rows) // units):
        out[:, some] = leave_out(likelihood.take(some).pointwise(draws).T, *tail)
    return out


@one_blas_thread()
def _left_out(posterior: Posterior, by: str | None) -> tuple[Array, Array, pd.Index, int]:
    """Run PSIS-LOO over units or the groups of `by`. Return (elpd, lpd, k), weights, labels and the number of draws."""
    specification, efficiency = posterior.specification, _compat.relative_efficiency(posterior.chains.draws)
    if by is None:
        problem, (likelihood, draws) = specification.problem, posterior.given_effects
        found = _by_unit(likelihood, draws, efficiency)[:, problem.distinct_of_unit]
        return found, problem.rows.weights, specification.unit_labels(), len(draws)
    codes, labels = groups_of_rows(specification, by)
    values = group_log_likelihoods(posterior, codes)
    found = leave_out(np.ascontiguousarray(values.T), *_compat.pareto_tail(len(values), efficiency))
    return found, np.ones(len(labels)), labels, len(values)


def leave_one_out(posterior: Posterior, by: str | None) -> Loo:
    """Leave out each row or cluster in turn or, if `by` names a column, each of its groups.

    Warn if a Pareto k is too high for so many draws (Vehtari et al. 2024).
    """
    rows = posterior.specification.sample.rows
    if by is None and factors_within(rows, rows.unit_of_row):
        by = posterior.specification.design.cluster  # a cluster that is left out takes its effects along
    found = posterior.remember(("loo", by), lambda: _left_out(posterior, by))
    (elpd, in_sample, pareto_k), weights, labels, draws = found
    threshold = min(1 - 1 / np.log10(max(draws, 11)), 0.7)
    if high := int((pareto_k > threshold).sum()):
        fact = f"Pareto k is above {threshold:.2f} for {high} of {plural(len(labels), 'unit')}"
        if draws < _FEW_DRAWS:
            advice = "Take more draws."
        elif by is None:
            advice = "Look at those units (loo().pareto_k), and try a model with heavier tails."
        else:
            advice = "Such a group moves the posterior too far when it is left out; refit without it, and predict it."
        warn(ApproximationWarning(f"{fact}, so LOO is unreliable. {advice}"))
    return Loo(
        elpd_loo=float(weights @ elpd),
        se=weighted_sum_se(elpd, weights),
        p_loo=float(weights @ (in_sample - elpd)),
        pointwise=pd.Series(elpd, labels, name="elpd_loo", copy=True),
        pareto_k=pd.Series(pareto_k, labels, name="pareto_k", copy=True),
    )
