"""Keep out of a band's average the tied levels whose estimates are infinite, since one of them would decide it."""

import numpy as np

from zibayes.bands.grid import Tied
from zibayes.bands.request import Request
from zibayes.estimation.result import Result
from zibayes.estimation.sampler.posterior import Posterior
from zibayes.exceptions import BoundaryWarning, first_few
from zibayes.numerics.rows import Array


def _count_infinite(result: Result, request: Request, columns: Array) -> int:
    """Count the linear predictors behind the curve that have no finite estimate at `columns` (coefficient, point)."""
    normal, family = result.point_estimate().on_data_scale, request.specification.family
    return sum(
        int(normal.runs_off((normal.axes[own] * normal.sds).T @ columns[own]).sum())
        for part, own in zip(family.predictor_parts, request.sides[0].slices, strict=True)
        if part in request.parts_behind
    )


def _is_decided_by_one(result: Result, request: Request) -> bool:
    if isinstance(result, Posterior) or not request.grid.tied:
        return False
    return _count_infinite(result, request, request.shift_by_ties) > 0


def with_finite_levels(result: Result, request: Request) -> Request:
    """Narrow each tied column to the levels at which the fewest predictors are infinite."""
    chosen: dict[str, object] = {}
    for name, levels in sorted(request.grid.tied.items()) if _is_decided_by_one(result, request) else ():
        each = (request.holding(chosen | {name: level}) for level in levels)
        counts = [
            _count_infinite(result, own, np.hstack([side.columns for side in own.sides])) for own in each
        ]
        kept = Tied(level for level, count in zip(levels, counts, strict=True) if count == min(counts))
        chosen[name] = kept if len(kept) > 1 else kept[0]
    return request.holding(chosen) if chosen else request


def tie_warnings(result: Result, request: Request) -> list[BoundaryWarning]:
    """Warn if no choice of levels gave a finite average."""
    if not _is_decided_by_one(result, request):
        return []
    message = (
        f"The band averages over the equally common levels of {first_few(request.grid.tied)}, and one that has no "
        "finite estimate decides that average. Choose levels with at=, or show them all with by=."
    )
    return [BoundaryWarning(message)]
