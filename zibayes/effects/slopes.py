"""Differentiate a design in one covariate."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from zibayes.design.design import Design
from zibayes.formulas.columns import as_numbers
from zibayes.numerics.rows import Array, Rows
from zibayes.terms.kind import Block

_FIRST_STEP, _SHRINK = 1e-4, 10.0  # the first in SDs of the covariate
_MOST_STEPS, _MOST_WHILE_FALLING = 30, 250  # the slope of x**1.1 at 0 falls to 0, but slowly
_AGREEMENT = 1e-4  # of two steps' slopes; their extrapolation is then good to about 1e-9
_ROUNDING = 4 * np.finfo(float).eps

# From values of the covariate, and which rows they are for, to (column, row).
Columns = Callable[[Array, Array], Array]


def _one_sided(
    columns: Columns, x: Array, here: Array, rows: Array, step: float, negligible: Array
) -> Array | None:
    """Return one-sided numerical derivatives (column, row) of the design in x, or None if some do not converge."""
    first_step = abs(step)
    out, pending = np.full((len(here), len(rows)), np.nan), np.arange(len(rows))
    before = out.copy()
    for count in range(_MOST_WHILE_FALLING):
        active = rows[pending]
        taken = (x[active] + step) - x[active]
        with np.errstate(all="ignore"):
            slopes = (columns(x[active] + taken, active) - here[:, active]) / taken
            allowed = (
                _AGREEMENT * np.abs(slopes) + negligible + _ROUNDING * np.abs(here[:, active]) / first_step
            )
            # Each column keeps the first slope that settles; a change lost in rounding would pass for a slope of 0.
            visible = _ROUNDING * np.abs(here[:, active] / taken) <= 100 * allowed
            settled = (np.abs(slopes - before) <= allowed) & visible & np.isnan(out[:, pending])
            out[:, pending] = np.where(settled, slopes + (slopes - before) / (_SHRINK - 1), out[:, pending])
        left = np.isnan(out[:, pending]).any(axis=0)
        if count >= _MOST_STEPS and not (np.abs(slopes) < np.abs(before))[np.isnan(out[:, pending])].all():
            break
        pending, before, step = pending[left], slopes[:, left], step / _SHRINK
        if not len(pending):
            return out
    return None


def _two_sided(columns: Columns, x: Array, fitted: Array) -> Array | None:
    """Average the design's left and right derivatives in x, within the `fitted` range; None if they do not converge."""
    every, step = np.arange(len(x)), _FIRST_STEP * fitted.std()
    here, ranges = columns(x, every), np.ptp(columns(np.resize(fitted, len(x)), every), axis=1, keepdims=True)
    negligible = 1e-6 * ranges / np.ptp(fitted)
    total, sides = np.zeros(here.shape), np.zeros(len(x))
    for signed_step, has_room in ((step, x + step <= fitted.max()), (-step, x - step >= fitted.min())):
        if not has_room.any():
            continue
        slopes = _one_sided(columns, x, here, np.flatnonzero(has_room), signed_step, negligible)
        if slopes is None:
            return None
        total[:, has_room] += slopes
        sides += has_room
    return total / sides


def design_slopes(
    design: Design, blocks: Sequence[Block], name: str, frame: pd.DataFrame | None = None
) -> Rows | None:
    """Return rows whose columns and offsets are derivatives in a covariate; None if any is infinite or undefined.

    `frame` holds one or more changed copies of `design.table`.
    """
    frame = pd.DataFrame(design.table) if frame is None else frame
    x, every = as_numbers(frame[name]), np.arange(len(frame))

    def rows_at(values: Array, rows: Array) -> Rows:
        return design.unchecked_rows(frame.iloc[rows].reset_index(drop=True).assign(**{name: values}), blocks)

    def columns(values: Array, rows: Array) -> Array:
        return rows_at(values, rows).stacked

    if all(term.column == name for term in design.expressions if name in term.columns):
        # The design is linear in it, so this is exact.
        slopes: Array | None = columns(np.ones(len(x)), every) - columns(np.zeros(len(x)), every)
    else:
        slopes = _two_sided(columns, x, as_numbers(design.table[name]))
    return None if slopes is None else rows_at(x, every).unstacked(slopes)
