"""Keep out of a band's average the tied levels whose estimates are infinite, since one of them would decide it."""

import numpy as np

from zibayes.bands.grid import one_or_tied
from zibayes.bands.request import Request
from zibayes.estimation.result import Result
from zibayes.estimation.sampler.posterior import Posterior
from zibayes.exceptions import BoundaryWarning, first_few
from zibayes.numerics.rows import Array


def _count_infinite(result: Result, request: Request, columns: Array) -> int:
    """Count the linear predictors behind the curve that have no finite estimate at `columns` (coefficient, point)."""
    normal, family = result.point_estimate().on_data_scale, request.specification.family
    behind = request.view(result).family.parts_behind(request.quantity)
    return sum(
        int(normal.runs_off((normal.axes[run] * normal.sds).T @ columns[run]).sum())
        for part, run in zip(family.predictor_parts, request.sides[0].slices, strict=True)
        if part in behind
    )


def _average_is_infinite(result: Result, request: Request) -> bool:
    """Say whether averaging over factor levels tied for most common uses a coefficient with no finite estimate."""
    if isinstance(result, Posterior) or not request.grid.tied:
        return False
    return _count_infinite(result, request, request.shift_by_ties) > 0


def _without_extreme_levels(request: Request) -> Request:
    """Drop from levels tied for most common those whose responses are all 0 or all maximal, unless none would be left.

    This holds for every method: under a prior such a level has a finite estimate, but only the prior decides it.
    """
    design, chosen = request.specification.design, {}
    for name, levels in request.grid.tied.items():
        column, counts = design.table[name], design.response.counts
        is_below = counts < request.specification.family.base.largest(design.response.trials)
        between = set(column[counts.any(axis=0)].unique()) & set(column[is_below.any(axis=0)].unique())
        if 0 < len(kept := [level for level in levels if level in between]) < len(levels):
            chosen[name] = one_or_tied(kept)
    return request.holding(chosen)


def with_finite_levels(result: Result, request: Request) -> Request:
    """Narrow each tied column to the levels that are not extreme, and then to those with the fewest infinite predictors."""
    request = _without_extreme_levels(request)
    if not _average_is_infinite(result, request):
        return request
    chosen: dict[str, object] = {}
    for name, levels in sorted(request.grid.tied.items()):
        each = (request.holding(chosen | {name: level}).sides for level in levels)
        counts = [
            _count_infinite(result, request, np.hstack([side.columns for side in sides])) for sides in each
        ]
        chosen[name] = one_or_tied(
            [level for level, count in zip(levels, counts, strict=True) if count == min(counts)]
        )
    return request.holding(chosen)


def tie_warnings(result: Result, request: Request) -> list[BoundaryWarning]:
    """Warn if no choice of levels gave a finite average."""
    if not _average_is_infinite(result, request):
        return []
    message = (
        f"The band averages over the equally common levels of {first_few(request.grid.tied)}, and one that has no "
        "finite estimate decides that average. Choose levels with at=, or show them all with by=."
    )
    return [BoundaryWarning(message)]
