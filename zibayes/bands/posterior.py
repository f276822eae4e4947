"""A posterior's band, from as many draws as its level needs."""

from bisect import bisect_left
from collections.abc import Callable

import numpy as np

from zibayes import limits
from zibayes.bands.request import Request
from zibayes.display.statistic import MEDIAN_NOTE
from zibayes.estimation.result import Result
from zibayes.estimation.sampler.posterior import Posterior
from zibayes.exceptions import ApproximationWarning, ConvergenceWarning, ZibayesWarning
from zibayes.families.quantities import Curve
from zibayes.inference.intervals import central_interval, summarise_draws
from zibayes.inference.wald import Limits
from zibayes.numerics.rows import Array

_LEAST_IN_TAIL = 10
_FEWEST_FURTHER, _MOST_DRAWS = 4_000, 128_000
_FURTHER_WORK = 5_000_000_000  # evaluations of the family, up to which an averaged curve takes further draws

# A lower and an upper limit on the natural scale; and how it shows that the curves were too few, if they were.
DrawnLimits = tuple[Array, Array, str | None]


def rank_band(curve: Curve, level: float) -> DrawnLimits:
    """Return the narrowest pair of order statistics that wholly holds a share `level` of the drawn curves."""
    draws, *shape = curve.values.shape
    points = np.ascontiguousarray(curve.values.reshape(draws, -1).T)
    ordered = np.sort(points)

    def outside(k: int) -> float:
        """Return the share of curves that leave the band between the (k + 1)-th values from each end."""
        return float(((points < ordered[:, [k]]) | (points > ordered[:, [-1 - k]])).any(axis=0).mean())

    candidates = range(int(draws * (1 - level) / 2) + 2)
    k = max(bisect_left(candidates, True, key=lambda k: outside(k) > 1 - level + 1e-12) - 1, 0)
    lower, upper = (curve.natural(ordered[:, end].reshape(shape)) for end in (k, -1 - k))
    # A new curve falls outside about as often as a drawn one touches or crosses the limits.
    missed = outside(k + 1)
    shortfall = f"it misses about {missed / (1 - level):.1f} times as often as it should"
    return lower, upper, shortfall if missed > 1.25 * (1 - level) else None


def max_t_band(curve: Curve, level: float) -> DrawnLimits:
    """Return mean ± c·SD on the unbounded scale, where c is a quantile of the curves' largest deviations."""
    draws, mean, sd = len(curve.values), curve.values.mean(axis=0), curve.values.std(axis=0)
    deviations = np.abs(curve.values - mean) / np.where(sd > 0, sd, np.inf)
    margin = sd * np.quantile(deviations.reshape(draws, -1).max(axis=1), level, method="higher")
    shortfall = (
        None if draws * (1 - level) >= _LEAST_IN_TAIL else f"fewer than {_LEAST_IN_TAIL} lie outside it"
    )
    return curve.natural(mean - margin), curve.natural(mean + margin), shortfall


def posterior_band(
    find: Callable[[Curve, float], DrawnLimits],
    result: Result,
    request: Request,
    level: float,
    seed: int | None,
) -> Limits:
    """Compute a posterior's band, doubling the draws of a converged fit until they suffice for the level.

    The estimate uses only the fit's draws, so that it agrees with `predict`.
    """
    assert isinstance(result, Posterior)
    view = request.view(result)
    draws, function = view.draws(result.chains), request.function(view)
    curve = function(draws)
    expected = request.expected(view) if view.has_new_groups else curve
    lower, upper, shortfall = find(curve, level)
    (estimate, *_), unstable = summarise_draws(expected, level)
    warnings = list[ZibayesWarning]()
    if is_median := bool(unstable.any()):  # one statistic for the whole curve, or it would jump
        estimate, warnings = np.median(expected.natural(), axis=0), [ApproximationWarning(MEDIAN_NOTE)]
    cells = max(request.cells_per_draw, result.chains.effects.shape[-1] * view.takes_effects)
    most = min(_MOST_DRAWS, limits.TABLE_CELLS // cells, _FURTHER_WORK // request.work_per_draw(result))
    while shortfall and result.converged and not result.extended and most * (1 - level) >= _LEAST_IN_TAIL:
        count = max(len(draws), _FEWEST_FURTHER)
        if len(draws) + count > most:
            break
        further = result.further_chains(len(draws), count, view.takes_effects)
        if further.faults:
            message = (
                f"The further draws that this band needed did not converge: {'; '.join(further.faults)}. They "
                "were left out, but the fit's draws may have missed the same trouble: sample again with more draws."
            )
            warnings.append(ConvergenceWarning(message))
            break
        draws = np.vstack([draws, view.draws(further, seed=len(draws))])
        lower, upper, shortfall = find(curve := function(draws), level)
    if shortfall:
        advice = "Sample more draws, or use a lower level."
        if not result.converged:
            advice = f"No more were taken, as the fit has not converged. {advice}"
        message = f"{len(draws):,} draws are too few for a band at level {level:g} on this grid: {shortfall}."
        warnings.append(ApproximationWarning(f"{message} {advice}"))
    pointwise = central_interval(curve.natural(), level)
    return Limits(np.array([estimate, lower, upper, *pointwise]), warnings, is_median=is_median)
