"""The table of average marginal effects and contrasts."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from zibayes.arguments import Between, check_pairs
from zibayes.design.columns import label, require_column
from zibayes.effects.averages import average_contrast, average_slope, rests_on_boundary
from zibayes.effects.slopes import design_slopes
from zibayes.effects.steps import step_contrasts
from zibayes.estimation.result import Result
from zibayes.exceptions import BoundaryWarning, warn
from zibayes.numerics.rows import Rows
from zibayes.prediction.groups import View
from zibayes.specification.specification import Specification

_MOST_DRAWS = 1000


@dataclass(frozen=True)
class _Comparison:
    """The fitted rows, in the data's order, and how their design moves."""

    covariate: str
    words: str
    rows: Rows
    move: Rows
    is_slope: bool = False


def _contrast(specification: Specification, name: str, high: object, low: object) -> _Comparison:
    frame = pd.DataFrame(specification.design.table)
    end, start = (specification.rows_of(frame.assign(**{name: x}), trials=False).rows for x in (high, low))
    move = start.unstacked(end.stacked - start.stacked)
    return _Comparison(name, f"{label(high)} - {label(low)}", start, move)


def _comparisons(specification: Specification, between: Between | None) -> Iterator[_Comparison]:
    design, blocks = specification.design, specification.blocks
    if between is not None:
        check_pairs(between)
        for name, (high, low) in between.items():
            require_column(name, design.covariates, "between", source="the model")
            yield _contrast(specification, name, high, low)
        return
    stepped = {name for own in design.expressions for step in own.steps for name in step.columns}
    for name in dict.fromkeys(name for matrix in design.all_matrices for name in matrix.terms.columns):
        column = design.table[name]
        if levels := design.levels(name) or ([0, 1] if set(column.unique()) == {0, 1} else None):
            yield from (_contrast(specification, name, level, levels[0]) for level in levels[1:])
        elif name not in stepped and (slopes := design_slopes(design, blocks, name)) is not None:
            words = "slope per day" if column.dtype.kind == "M" else "slope"
            yield _Comparison(
                name, words, design.unchecked_rows(pd.DataFrame(design.table), blocks), slopes, is_slope=True
            )
        else:
            yield from (
                _contrast(specification, name, *pair) for pair in step_contrasts(design, blocks, name)
            )


def _in_groups(specification: Specification, rows: Rows, groups: str) -> Rows:
    """A row keeps its own groups, even where a covariate that is changed helps to name them."""
    pairs = zip(rows.groupings, specification.design.random.factors, strict=True)
    return replace(
        rows, groupings=tuple(replace(own, codes=factor.codes * (groups == "own")) for own, factor in pairs)
    )


def effects_table(
    result: Result, quantity: str, level: float, between: Between | None, groups: str
) -> pd.DataFrame:
    """Average each comparison over the fitted rows."""
    specification, uncertainty = result.specification, None
    family, sample = specification.family, specification.sample
    # The design's table is in the data's order, and the sample's rows may not be.
    order = np.argsort(sample.positions)
    data = np.zeros_like(sample.rows.data)
    data[-1] = sample.rows.trials[order] if family.base.uses_trials(quantity) else 1.0
    weights = (result.row_weights * family.averaging_weights(quantity, sample.rows))[order]
    categories, table, runaways = family.base.categories(quantity), {}, []
    for own in _comparisons(specification, between):
        average = average_slope if own.is_slope else average_contrast
        view = View(
            result, groups, [_in_groups(specification, rows, groups) for rows in (own.rows, own.move)]
        )
        (rows, move), uncertainty = (
            view.rows,
            uncertainty or view.uncertainty,
        )  # the same for every comparison
        function = average(view.family, quantity, rows.with_data(data), move, weights / weights.sum())
        found = uncertainty.thinned(_MOST_DRAWS).interval(function, level)
        if (estimate := uncertainty.on_boundary) is not None:
            lost = rests_on_boundary(view.family, quantity, move, function, estimate)
            found[1:, lost] = np.nan
            runaways += [f"{own.covariate}: {own.words}"] * bool(lost.any())
        for k, values in enumerate(found.T):
            table[(own.covariate, own.words, *([categories[k]] if categories else []))] = values
    if runaways:
        reason = "rest on coefficients that have no finite estimate, so they have no SE or limits"
        warn(
            BoundaryWarning(
                f"The effects [{', '.join(runaways)}] {reason}. Take them from map() or sample()."
            )
        )
    names = ["covariate", "comparison", *(["category"] if categories else [])]
    index = pd.MultiIndex.from_tuples(list(table), names=names)
    return pd.DataFrame(
        list(table.values()), index, columns=["estimate", "se", "lower", "upper"], dtype=float
    )
