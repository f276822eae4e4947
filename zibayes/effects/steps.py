"""Choose the values at which to compare a covariate that has no slope, as in `I(age >= 18)`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from zibayes.design.design import Design
from zibayes.design.sample import Block
from zibayes.numerics.rows import Array

_MOST_STEPS = 20


def _step_ends(design: Design, name: str, values: pd.Series) -> list[int]:
    """Return the position, among the sorted `values`, of the largest on each step but the first.

    The list is empty if the steps are too many, or depend on another column.
    """
    steps = [step for expression in design.expressions for step in expression.steps if name in step.columns]
    if not steps or any(len(step.columns) > 1 for step in steps):  # I(x > z) steps elsewhere in each row
        return []
    heights = pd.DataFrame({k: step.evaluate({name: values}) for k, step in enumerate(steps)})
    ends = np.flatnonzero(~heights.duplicated(keep="last") & (heights != heights.iloc[0]).any(axis=1))
    return ends.tolist() if len(ends) < _MOST_STEPS else []


def step_values(design: Design, blocks: Sequence[Block], name: str) -> list[object]:
    """Return a covariate's smallest value, and then one value on each step that changes its terms."""
    values = design.table[name].drop_duplicates().sort_values(ignore_index=True)
    frame, last = pd.DataFrame(design.table), len(values) - 1
    weights = np.sqrt(np.arange(len(frame)) + 2.0)

    def design_of(rows: pd.DataFrame) -> Array:
        return design.unchecked_rows(rows, blocks).stacked

    def fingerprint(place: int) -> tuple[float, ...]:
        """Summarise the design in which every row has the value at this position, to compare it with others."""
        return tuple((design_of(frame.assign(**{name: values[place]})) * weights).sum(axis=1))

    first = fingerprint(0)
    for places in (_step_ends(design, name, values), [last]):
        distinct = {fingerprint(place): place for place in places}
        if changed := sorted(place for found, place in distinct.items() if found != first):
            return [values[place] for place in (0, *changed)]
    # Both ends are alike, so take a typical value among the rows whose value makes a difference.
    differs = (design_of(frame) != design_of(frame.assign(**{name: values[0]}))).any(axis=0)
    candidates = frame[name][differs].sort_values() if differs.any() else values[-1:]
    return [values[0], candidates.iloc[len(candidates) // 2]]
