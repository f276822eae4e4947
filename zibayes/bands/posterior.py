"""A posterior's band, from as many draws as its level needs."""

from collections.abc import Callable

import numpy as np

from zibayes import limits
from zibayes.bands.limits import LEAST_IN_TAIL, DrawnLimits, Limits
from zibayes.bands.request import Request
from zibayes.estimation.result import Result
from zibayes.estimation.sampler.posterior import Posterior
from zibayes.exceptions import ApproximationWarning, ConvergenceWarning, ZibayesWarning
from zibayes.families.quantities import Curve
from zibayes.inference.intervals import central_interval, median_warning, summarise_draws

_FEWEST_FURTHER, _MOST_DRAWS = 4_000, 128_000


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
    found, ((estimate, *_), unstable) = find(curve, level), summarise_draws(expected, level)
    warnings = list[ZibayesWarning]()
    if is_median := bool(unstable.any()):  # one statistic for the whole curve, or it would jump
        estimate, warnings = np.median(expected.natural(), axis=0), [median_warning()]
    cells = max(request.cells_per_draw, result.chains.effects.shape[-1] * view.takes_effects)
    most = min(_MOST_DRAWS, limits.TABLE_CELLS // cells)
    while found.shortfall and result.converged and most * (1 - level) >= LEAST_IN_TAIL:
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
        found = find(curve := function(draws), level)
    if found.shortfall:
        advice = "Sample more draws, or use a lower level."
        if not result.converged:
            advice = f"No more were taken, as the fit has not converged. {advice}"
        message = (
            f"{len(draws):,} draws are too few for a band at level {level:g} on this grid: {found.shortfall}."
        )
        warnings.append(ApproximationWarning(f"{message} {advice}"))
    pointwise = central_interval(curve.natural(), level)
    return Limits(np.array([estimate, found.lower, found.upper, *pointwise]), tuple(warnings), is_median)
