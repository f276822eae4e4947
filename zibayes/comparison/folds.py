"""Refit a posterior without some units, and score those. Refitted LOO and k-fold cross-validation both do this."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from zibayes.comparison.scores import log_likelihoods, unit_scores
from zibayes.comparison.units import Units
from zibayes.estimation.bridge import bridge
from zibayes.estimation.optimiser.multistart import NoEstimateError
from zibayes.estimation.replicates import run_tasks
from zibayes.estimation.reweighting import reweighted_posterior
from zibayes.estimation.sampler.posterior import Posterior
from zibayes.exceptions import ConvergenceWarning, plural, warn
from zibayes.numerics.rows import Array

_LARGEST_ERROR, _MOST_HALVINGS = 0.1, 4  # of a bridge; and how often a longer one is split in two


class Fold(NamedTuple):
    """The units that are left out together, and how many copies of each."""

    units: Array
    copies: Array


class Scored(NamedTuple):
    """The scores of a fold's units, which are NaN if the refit is improper, and whether its chains converged."""

    scores: Array
    converged: bool


def _score_alone(posterior: Posterior, units: Units, fold: Fold, rng: np.random.Generator) -> Scored:
    """Score the only unit of a fold, as the ratio of the normalising constants of the fit and the refit.

    The mean of an outlier's likelihood over the refit's draws would be too low, since few of them come near it. A bridge
    uses the fit's draws too. Where the two hardly overlap, it passes through refits with a share of the unit's weight.
    """
    unit, refits = units.take(fold.units), list[bool]()

    def at_share(share: float) -> Array:
        """Return the unit's log-likelihood (chain, draw), at draws that have seen this share of it."""
        found = posterior
        if share < 1:
            found = reweighted_posterior(
                posterior, units.weights_without(fold.units, fold.copies - share), rng
            )
            refits.append(found.converged)
        return np.concatenate(list(log_likelihoods(found, unit))).reshape(found.chains.draws.shape[:2])

    def log_ratio(low: float, high: float, at_low: Array, at_high: Array, halvings: int) -> float:
        value, error = bridge((high - low) * at_high, (high - low) * at_low)
        # With few draws no bridge is accurate, and more of them would not help.
        if error < max(_LARGEST_ERROR, 5 / np.sqrt(at_low.size)) or not halvings:
            return value
        middle = (np.sqrt(low) + np.sqrt(high)) ** 2 / 4  # a posterior's SD goes with the root of the weight
        at_middle = at_share(middle)
        first = log_ratio(low, middle, at_low, at_middle, halvings - 1)
        return first + log_ratio(middle, high, at_middle, at_high, halvings - 1)

    return Scored(np.array([log_ratio(0.0, 1.0, at_share(0.0), at_share(1.0), _MOST_HALVINGS)]), all(refits))


def _score_together(posterior: Posterior, units: Units, fold: Fold, rng: np.random.Generator) -> Scored:
    """Score a fold's units as new data. A group that has no rows left is a new one."""
    weights = units.weights_without(*fold)
    refit = reweighted_posterior(posterior, weights, rng)
    of_rows = units.rows.per_row(weights)
    emptied = [np.bincount(term.codes, of_rows)[term.codes] == 0 for term in units.rows.groupings]
    return Scored(unit_scores(refit, units.with_new_groups(emptied).take(fold.units)), refit.converged)


def _score(posterior: Posterior, units: Units, fold: Fold, rng: np.random.Generator) -> Scored:
    """Refit without one fold, and score it."""
    try:
        return (_score_alone if fold.copies.sum() == 1 else _score_together)(posterior, units, fold, rng)
    except (NoEstimateError, LinAlgError):
        if not posterior.specification.problem.has_flat_priors:
            raise
        return Scored(np.full(len(fold.units), np.nan), True)


def score_folds(
    posterior: Posterior,
    units: Units,
    folds: Sequence[Fold],
    seed: int | None,
    n_jobs: int | None,
    shown: bool,
    description: str,
) -> list[Scored]:
    """Refit without each fold in turn, and score it. The `description` stands beside any progress bar."""
    posterior.refuse_if_extended("refit it")  # before a progress bar shows, or a worker starts
    tasks = [partial(_score, posterior, units, fold) for fold in folds]
    return list(run_tasks(tasks, seed, n_jobs, shown, description))


def mean_scores(posterior: Posterior, units: Units, folds: Sequence[Fold], found: Sequence[Scored]) -> Array:
    """Return each unit's mean score over its copies in the folds; NaN if it is in none. Warn of refits that failed."""
    if posterior.converged and (failed := sum(not scored.converged for scored in found)):
        fact = f"The sampler did not converge in {failed} of {plural(len(folds), 'refit')}"
        warn(ConvergenceWarning(f"{fact}, so elpd is less accurate. Take more draws, or use tighter priors."))
    members, copies = map(np.concatenate, zip(*folds, strict=True))
    scores = np.concatenate([scored.scores for scored in found])
    with np.errstate(invalid="ignore"):
        return np.bincount(members, copies * scores, len(units)) / np.bincount(members, copies, len(units))
