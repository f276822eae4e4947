"""The table of average marginal effects and contrasts."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from zibayes.analysis.effects import average_change
from zibayes.analysis.uncertainty import Uncertainty
from zibayes.design.columns import as_numbers, label, require_column
from zibayes.design.design import Design
from zibayes.design.grid import check_pairs
from zibayes.numerics.rows import Array
from zibayes.results.structure import Structure

_MOST_DRAWS = 1000

# The covariate, the comparison in words, its two values, and what the change is divided by.
Comparison = tuple[str, str, Any, Any, Any]


def _contrast(name: str, high: Any, low: Any) -> Comparison:
    return name, f"{label(high)} - {label(low)}", high, low, 1.0


def _slope(name: str, column: pd.Series) -> Comparison:
    values = as_numbers(column)
    step = 1e-3 * np.where(values == 0, 1e-3 * values.std(), np.minimum(values.std(), np.abs(values)))
    step = np.maximum(step, 1e-9 * values.std())
    # Kept inside the data's range, where splines and logs are defined.
    high, low = np.minimum(values + step, values.max()), np.maximum(values - step, values.min())
    if column.dtype.kind == "M":
        return (
            name,
            "slope per day",
            pd.to_datetime(high, unit="D"),
            pd.to_datetime(low, unit="D"),
            high - low,
        )
    return name, "slope", high, low, high - low


def _comparisons(design: Design, between: Mapping[str, Any] | None) -> Iterator[Comparison]:
    if between is not None:
        check_pairs(between)
        for name, (high, low) in between.items():
            require_column(name, design.covariates, "between", source="the model")
            yield _contrast(name, high, low)
        return
    factors = [factor for matrix in design.matrices.values() for factor in matrix.terms.factors.values()]
    stepped = {name for factor in factors if factor.jumps for name in factor.columns}
    for name in dict.fromkeys(name for factor in factors for name in factor.columns):
        column = design.table[name]
        levels = design.levels(name) or ([0, 1] if set(column.unique()) == {0, 1} else None)
        if levels is not None:
            yield from (_contrast(name, level, levels[0]) for level in levels[1:])
        else:
            yield _contrast(name, column.max(), column.min()) if name in stepped else _slope(name, column)


def effects_table(
    structure: Structure, uncertainty: Uncertainty, weights: Array, quantity: str, level: float, between: Any
) -> pd.DataFrame:
    """Average each comparison over the fitted rows, which have these `weights`."""
    design, family, sample = structure.design, structure.family, structure.sample
    # The design's table is in the data's order, and the sample's rows may not be.
    order = np.argsort(sample.positions)
    data = np.zeros_like(sample.rows.data)
    data[-1] = sample.rows.trials[order] if family.uses_trials(quantity) else 1.0
    frame, categories, table = pd.DataFrame(design.table), family.categories(quantity), {}
    for name, words, high, low, divisor in _comparisons(design, between):
        versions = (
            structure.rows_of(frame.assign(**{name: x}), trials=False).rows.with_data(data)
            for x in (high, low)
        )
        function = average_change(
            family, quantity, next(versions), next(versions), weights[order] / weights.sum() / divisor
        )
        for k, values in enumerate(uncertainty.thinned(_MOST_DRAWS).interval(function, level).T):
            table[(name, words, *([categories[k]] if categories else []))] = values
    names = ["covariate", "comparison", *(["category"] if categories else [])]
    index = pd.MultiIndex.from_tuples(list(table), names=names)
    return pd.DataFrame(
        list(table.values()), index, columns=["estimate", "se", "lower", "upper"], dtype=float
    )
