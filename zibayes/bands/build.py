"""Build the band that a request asks of a fit."""

import numpy as np
import pandas as pd

from zibayes import limits
from zibayes.arguments import check_choice, check_level, checked_seed
from zibayes.bands.band import LIMITS, Band
from zibayes.bands.finite_levels import tie_warnings, with_finite_levels
from zibayes.bands.grid import discrete_columns
from zibayes.bands.methods import PROFILED, methods_for
from zibayes.bands.request import Request
from zibayes.estimation.result import Result
from zibayes.exceptions import raise_warnings
from zibayes.inference.default import evaluations, wald_of
from zibayes.prediction.extreme_groups import extreme_group_warnings

_MOST_WORK = 20_000_000_000  # evaluations of the family, which take a few minutes
_WAY_OUT = "Use a coarser grid or fewer draws."


def build_band(result: Result, request: Request, level: float, method: str | None, seed: int | None) -> Band:
    """Find the limits, if the grid is small enough, and label them."""
    check_level(level)
    if isinstance(method, str) and method == "profile":
        wald_of(result, method)  # refuses with the reason
    request = with_finite_levels(result, request).estimable()
    methods, design, grid = methods_for(result), request.specification.design, request.grid
    if method is None:
        # Order statistics need tens of draws for each point that varies by itself, as those of a field or a series do.
        is_rough = bool(design.random.correlated if request.groups == "own" else request.mapped)
        method = "max_t" if is_rough and "max_t" in methods else next(iter(methods))
    check_choice(f"For this kind of fit ({result.method}), method", method, methods)
    categories = request.specification.family.base.categories(request.quantity)
    cells = request.cells_per_draw * evaluations(result)
    limits.check_limit(cells, limits.TABLE_CELLS, "grid points times draws", _WAY_OUT)
    work = request.work_per_draw(result) * evaluations(result)
    limits.check_limit(work, _MOST_WORK, "grid points times averaged rows or groups times draws", _WAY_OUT)
    found = methods[method](result, request, level, checked_seed(seed))
    statistic = {"statistic": "median"} if found.is_median else {}
    taken = {*LIMITS, *statistic, *(["category"] if categories else [])}
    names = {name: f"{name}_" if name in taken else name for name in grid.points.columns}
    points, by = grid.points.rename(columns=names), [names[name] for name in grid.by]
    if categories:
        points = pd.concat([points.assign(category=category) for category in categories], ignore_index=True)
        by.append("category")
    values = pd.DataFrame(found.values.transpose(2, 1, 0).reshape(-1, len(LIMITS)), columns=LIMITS)
    of_groups = (
        []
        if request.mapped
        else extreme_group_warnings(result, request.quantity, request.groups, request.sides)
    )
    sites = pd.DataFrame({names[name]: design.table[name] for name in grid.over})
    is_surface = (
        len(grid.over) == 2
        and not discrete_columns(design, grid)
        and all(dtype.kind == "f" for dtype in sites.dtypes)
    )
    return Band(
        quantity=request.quantity,
        level=level,
        method="monte_carlo" if method == PROFILED and not found.by_profile else method,
        over=tuple(names[name] for name in grid.over),
        by=tuple(by),
        warnings=raise_warnings([*tie_warnings(result, request), *of_groups, *found.warnings]),
        _table=pd.concat([points, values.assign(**statistic)], axis=1),
        _at=grid.held,
        _label=request.label + f" ({result.method} median)" * found.is_median,
        _source=source
        if (source := result.estimated_by) in ("posterior", "prior", "robust")
        else source.upper(),
        _observed=None if design.levels(grid.over[0]) else design.table[grid.over[0]],
        _baseline=0.0 if request.between else None,
        _discrete=frozenset(names[name] for name in discrete_columns(design, grid)),
        _sites=sites.drop_duplicates() if is_surface else None,
        _shares_a_unit=set(grid.over) in map(set, design.maps),
        _is_unbounded="mean" in request.quantity
        and request.specification.family.uncensored.support.highest == np.inf,
    )
