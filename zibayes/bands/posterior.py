"""A posterior's band, from as many draws as its level needs."""

from collections.abc import Callable

import numpy as np

from zibayes import limits
from zibayes.bands.limits import LEAST_IN_TAIL, DrawnLimits, Limits
from zibayes.bands.request import Request
from zibayes.estimation.intervals import summarise_draws
from zibayes.estimation.result import Result
from zibayes.estimation.sampler.posterior import Posterior
from zibayes.exceptions import ApproximationWarning
from zibayes.families.quantities import Curve

_FEWEST_FURTHER, _MOST_DRAWS = 4_000, 128_000


def posterior_band(
    find: Callable[[Curve, float], DrawnLimits],
    result: Result,
    request: Request,
    level: float,
    seed: int | None,
) -> Limits:
    """The draws of a converged fit are doubled until they do. The estimate and pointwise limits keep to its own."""
    assert isinstance(result, Posterior)
    draws = result.uncertainty.values
    curve = request.function(draws)
    found, ((estimate, _, *pointwise), warnings) = find(curve, level), summarise_draws(curve, level)
    most = min(_MOST_DRAWS, limits.TABLE_CELLS // request.cells_a_draw)
    while found.shortfall and result.converged and most * (1 - level) >= LEAST_IN_TAIL:
        count = max(len(draws), _FEWEST_FURTHER)
        if len(draws) + count > most or (further := result.further_draws(len(draws), count)) is None:
            break
        draws = np.vstack([draws, further])
        found = find(request.function(draws), level)
    if found.shortfall:
        message = (
            f"{len(draws):,} draws are too few for a band at level {level:g} on this grid: {found.shortfall}. "
            "Sample more draws, or use a lower level or a coarser grid."
        )
        warnings = (ApproximationWarning(message), *warnings)
    return Limits(np.array([estimate, found.lower, found.upper, *pointwise]), tuple(warnings))
