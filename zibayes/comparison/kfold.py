"""K-fold cross-validation of a posterior."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from zibayes import limits
from zibayes.arguments import random_stream
from zibayes.comparison.folds import Fold, mean_scores, score_folds
from zibayes.comparison.units import Units
from zibayes.display.overview import Overview, Printable
from zibayes.estimation.sampler.posterior import Posterior
from zibayes.exceptions import ZibayesError, plural


@dataclass(frozen=True, eq=False, repr=False)
class KFold(Printable):
    """K-fold cross-validation.

    Attributes
    ----------
    elpd : float
        The expected log predictive density; higher is better.
    se : float
        Its standard error.
    pointwise : pandas.Series
        The term of `elpd` of each row, cluster or group, before any weight.
    folds : int
        The number of folds.
    """

    elpd: float
    se: float
    pointwise: pd.Series
    folds: int
    _units: Units

    def _overview(self) -> Overview:
        """Return the text that it prints."""
        title = (
            f"{self.folds}-fold cross-validation over {plural(self._units.copies.sum(), self._units.noun)}"
        )
        return Overview(title, [f"elpd {self.elpd:.2f} (SE {self.se:.2f})"])


def _deal(units: Units, count: int, rng: np.random.Generator) -> list[Fold]:
    """Deal the shuffled units into folds in turn. Each further copy of a weighted unit goes to a fold at random."""
    if count > (most := units.copies.sum()):
        raise ZibayesError(f"folds must be at most the number of {units.noun}s, {most:,.0f}; got {count}.")
    limits.check_limit(len(units) * count, limits.TABLE_CELLS, f"{units.noun}s times folds", "Use loo().")
    first = rng.permutation(len(units)) % count
    copies = rng.multinomial(units.copies.astype(int) - 1, np.full(count, 1 / count))
    copies[np.arange(len(units)), first] += 1
    return [Fold(np.flatnonzero(column), column[column > 0]) for column in copies.T if column.any()]


def cross_validate(
    posterior: Posterior, count: int, by: str | None, seed: int | None, n_jobs: int | None, progressbar: bool
) -> KFold:
    """Predict each of so many random folds from a refit to the others."""
    units = Units.fitted(posterior.specification, by)
    folds = _deal(units, count, random_stream(seed, "folds"))
    found = score_folds(posterior, units, folds, seed, n_jobs, progressbar, "Refitting without each fold")
    scores = mean_scores(posterior, units, folds, found)
    if np.isnan(scores).any():
        raise ZibayesError(
            "Without one of the folds the posterior is improper: a coefficient with a flat prior has no rows left "
            "that bound it. Use proper priors, such as the defaults."
        )
    return KFold(*units.total(scores), pd.Series(scores, units.labels, name="elpd"), count, units)
