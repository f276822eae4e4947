"""Leave-one-out cross-validation by Pareto-smoothed importance sampling, with refits where that fails."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from zibayes import _compat, limits
from zibayes.comparison.folds import Fold, mean_scores, score_folds
from zibayes.comparison.scores import log_likelihoods
from zibayes.comparison.units import Units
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
_MOST_FOLDS = 25


@dataclass(frozen=True, eq=False, repr=False)
class Loo(Printable):
    """Leave-one-out cross-validation.

    Attributes
    ----------
    elpd_loo : float
        The expected log predictive density; higher is better.
    se : float
        Its standard error.
    p_loo : float
        The effective number of parameters.
    pointwise, pareto_k, refitted : pandas.Series
        For each unit left out (a row, a cluster or a group): its term of `elpd_loo`, before any weight; the
        diagnostic of importance sampling, which fails above 0.7; and whether the term comes from a refit instead.
    """

    elpd_loo: float
    se: float
    p_loo: float
    pointwise: pd.Series
    pareto_k: pd.Series
    refitted: pd.Series
    _units: Units

    @property
    def elpd(self) -> float:
        """`elpd_loo`, under the name that ArviZ 1 gives it."""
        return self.elpd_loo

    def _overview(self) -> Overview:
        """Return the text and tables that it prints."""
        noun, diagnostic = self._units.noun, f"largest Pareto k {self.pareto_k.max():.2f}"
        if count := self.refitted.sum():
            diagnostic += f"; refitted for the {plural(count, noun)} where it is too high"
        facts = [f"elpd {self.elpd_loo:.2f} (SE {self.se:.2f}), p_loo {self.p_loo:.2f}", diagnostic]
        return Overview(f"Leave-one-out cross-validation over {plural(len(self.pointwise), noun)}", facts)


def _by_unit(likelihood: Likelihood, draws: Array, efficiency: float) -> Array:
    """Return the leave-one-out elpd, the in-sample log predictive density and the Pareto k of each row or cluster."""
    units = len(likelihood.rows.weights)
    out, tail = np.empty((3, units)), _compat.pareto_tail(len(draws), efficiency)
    for some in chunks(units, len(draws) * len(likelihood.rows) // units):
        out[:, some] = leave_out(likelihood.take(some).pointwise(draws).T, *tail)
    return out


@one_blas_thread()
def _importance_sampled(posterior: Posterior, units: Units) -> tuple[Array, int]:
    """Return each unit's (elpd, in-sample log predictive density, Pareto k), and the number of draws behind them.

    A unit that is left out takes along the effects of the factors that lie within the units, so those are integrated out.
    """
    efficiency, rows = _compat.relative_efficiency(posterior.chains.draws), units.rows
    within = factors_within(rows, units.codes) if (units.copies == 1).all() else []
    if units.by is None and not within:
        (likelihood, draws), distinct = (
            posterior.given_effects,
            posterior.specification.problem.distinct_of_unit,
        )
        return _by_unit(likelihood, draws, efficiency)[:, distinct], len(draws)
    cells = len(posterior.plug_ins) * len(units)
    limits.check_limit(cells, limits.TABLE_CELLS, f"{units.noun}s times draws", "Use kfold().")
    alone = units.with_new_groups([f in within for f in range(len(rows.groupings))])
    values = np.concatenate(list(log_likelihoods(posterior, alone)))
    return leave_out(values.T, *_compat.pareto_tail(len(values), efficiency)), len(values)


def _folds(units: Units, high: Array) -> list[Fold]:
    """Give each of the `high` units a fold of its own or, if they are too many, deal them so as to part each group."""
    first_rows = np.unique(units.codes, return_index=True)[1][high]
    high = high[np.lexsort([high, *(term.codes[first_rows] for term in units.rows.groupings)])]
    dealt = (high[k::_MOST_FOLDS] for k in range(min(len(high), _MOST_FOLDS)))
    return [Fold(members, np.ones(len(members))) for members in dealt]


def _refitted(posterior: Posterior, units: Units, high: Array, n_jobs: int | None) -> Array:
    """Return the scores that refits give to the `high` units, and NaN for the others. The seed follows from the draws."""
    folds, seed = _folds(units, high), posterior.chains.seed
    description = f"LOO: refitting for {plural(len(high), units.noun)} with a high Pareto k"
    found = posterior.remember(
        ("refitted loo", units.by, high.tobytes()),
        lambda: score_folds(posterior, units, folds, seed, n_jobs, posterior.progressbar, description),
    )
    return mean_scores(posterior, units, folds, found)


def leave_one_out(posterior: Posterior, by: str | None, refit: bool, n_jobs: int | None) -> Loo:
    """Leave out each row or cluster in turn or, if `by` names a column, each of its groups.

    Refit for those whose Pareto k is too high for so many draws (Vehtari et al. 2024), or else warn of them.
    """
    if len(posterior.members) > 1:
        posterior.refuse_if_extended("leave out a row")
    units = Units.fitted(posterior.specification, by)
    (elpd, in_sample, pareto_k), draws = posterior.remember(
        ("loo", by), lambda: _importance_sampled(posterior, units)
    )
    threshold = min(1 - 1 / np.log10(max(draws, 11)), 0.7)
    high, refitted = np.flatnonzero(pareto_k > threshold), np.zeros(len(units), dtype=bool)
    if len(high) and refit and not posterior.extended and draws >= _FEW_DRAWS:
        scores = _refitted(posterior, units, high, n_jobs)
        refitted = ~np.isnan(scores)
        elpd = np.where(refitted, scores, elpd)
    fact = f"Pareto k is above {threshold:.2f} for {len(high):,} of {plural(len(units), units.noun)}"
    if refitted.sum() < len(high):
        improper = "Under its flat priors the posterior is improper without some of them. Use proper priors."
        advice = "Take more draws." if draws < _FEW_DRAWS else improper if refit else "Use refit=True."
        if posterior.extended:
            advice = "Refit without them in PyMC, where this model was changed."
        warn(ApproximationWarning(f"{fact}, so LOO is unreliable. {advice}"))
    elif len(high) > _MOST_FOLDS:
        message = (
            f"{fact}, which are too many to refit one at a time. They were left out in {_MOST_FOLDS} folds, so elpd "
            "may be somewhat too low. So many are often a sign that the model needs heavier tails or fewer terms."
        )
        warn(ApproximationWarning(message))
    by_unit = {"elpd_loo": elpd, "pareto_k": pareto_k, "refitted": refitted}
    pointwise, k, marks = (pd.Series(it, units.labels, name=name, copy=True) for name, it in by_unit.items())
    return Loo(*units.total(elpd), units.total(in_sample - elpd)[0], pointwise, k, marks, units)
