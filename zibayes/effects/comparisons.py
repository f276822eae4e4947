"""Choose which changes of each covariate are compared."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import combinations
from numbers import Real

import numpy as np
import pandas as pd

from zibayes import limits
from zibayes.arguments import Between
from zibayes.design.design import Design
from zibayes.effects.slopes import design_slopes
from zibayes.exceptions import ZibayesError
from zibayes.formulas.columns import level_words, require_column
from zibayes.numerics.rows import Array
from zibayes.specification.specification import Specification

_MOST_PAIRED, _MOST_STEPS = 50, 20
_CELLS_AT_ONCE = 5_000_000


@dataclass(frozen=True)
class Comparisons:
    """The comparisons of one covariate: pairs of its values or, if it has no values, its slope."""

    covariate: str
    values: tuple[object, ...] = ()
    pairs: tuple[tuple[int, int], ...] = ()  # places among the values: the first less the second

    def labels(self, design: Design, ratio: bool) -> list[str]:
        """Return a label for each comparison, such as "b - a" or "slope"."""
        is_duration = design.source[self.covariate].dtype.kind == "m"

        def words(value: object) -> str:
            in_days = is_duration and isinstance(value, Real)
            return level_words(pd.Timedelta(days=value).round("ms") if in_days else value)

        if self.values:
            return [f"{words(self.values[a])} {'-/'[ratio]} {words(self.values[b])}" for a, b in self.pairs]
        if is_duration or design.table[self.covariate].dtype.kind == "M":
            return ["per day" if ratio else "slope per day"]
        return ["per unit" if ratio else "slope"]


def _step_ends(design: Design, name: str, values: pd.Series) -> list[int]:
    """Return the index in sorted `values` of the last value on each step but the first of terms like `I(x > 5)`.

    The list is empty if the steps are too many, or depend on another column.
    """
    steps = [step for expression in design.expressions for step in expression.steps if name in step.columns]
    if not steps or any(len(step.columns) > 1 for step in steps):  # I(x > z) steps elsewhere in each row
        return []
    heights = pd.DataFrame({k: step.evaluate({name: values}) for k, step in enumerate(steps)})
    ends = np.flatnonzero(~heights.duplicated(keep="last") & (heights != heights.iloc[0]).any(axis=1))
    return ends.tolist() if len(ends) < _MOST_STEPS else []


def _step_values(specification: Specification, name: str) -> list[object]:
    """Return the values to compare for a covariate in a step such as `I(age >= 18)`: its minimum, then one per step."""
    design = specification.design
    values = design.table[name].drop_duplicates().sort_values(ignore_index=True)
    frame, last = pd.DataFrame(design.table), len(values) - 1
    weights = np.sqrt(np.arange(len(frame)) + 2.0)

    def design_of(rows: pd.DataFrame) -> Array:
        return design.unchecked_rows(rows, specification.blocks).stacked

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


def _pairs_of_values(covariate: str, values: list, cells: int, pairwise: bool) -> Iterator[Comparisons]:
    """Yield the comparisons of each value with the first, or if `pairwise` with every earlier one.

    Each value needs a design matrix of so many `cells`, so comparisons with the first come in batches.
    """
    if pairwise:
        way_out = "Merge levels, or name a pair in between=."
        limits.check_limit(len(values), _MOST_PAIRED, f"levels of {covariate!r} to pair", way_out)
        limits.check_limit(
            len(values) * cells, limits.DESIGN_CELLS, "levels to pair times design matrix cells", way_out
        )
        yield Comparisons(
            covariate, tuple(values), tuple((b, a) for a, b in combinations(range(len(values)), 2))
        )
        return
    count = max(_CELLS_AT_ONCE // cells, 1)
    for start in range(1, len(values), count):
        batch = values[start : start + count]
        yield Comparisons(covariate, (values[0], *batch), tuple((k + 1, 0) for k in range(len(batch))))


def find_comparisons(
    specification: Specification, between: Between | None, held: Collection[str], pairwise: bool, cells: int
) -> Iterator[Comparisons]:
    """Yield the comparisons of each covariate. One that is `held` keeps its slope, but gets no contrasts.

    The design matrix of the rows to average over has so many `cells`.
    """
    design, blocks = specification.design, specification.blocks
    if between is not None:
        if pairwise:
            raise ZibayesError(
                "between= names one pair, and pairwise=True takes them all. Use one or the other."
            )
        for name, (high, low) in between.items():
            require_column(name, design.covariates, "between", source="the model")
            if name in held:
                raise ZibayesError("A column may stand in between= or in at=, not in both.")
            yield Comparisons(name, (low, high), ((1, 0),))
        return
    stepped = {
        name for expression in design.expressions for step in expression.steps for name in step.columns
    }
    for name in dict.fromkeys(name for matrix in design.all_matrices for name in matrix.terms.columns):
        levels = design.levels(name) or ([0, 1] if set(design.table[name].unique()) == {0, 1} else None)
        if not levels and name not in stepped and design_slopes(design, blocks, name) is not None:
            yield Comparisons(name)
        elif name not in held:
            yield from _pairs_of_values(name, levels or _step_values(specification, name), cells, pairwise)
