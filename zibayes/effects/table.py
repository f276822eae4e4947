"""The table of average marginal effects and contrasts."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from zibayes.arguments import Between
from zibayes.design.columns import label
from zibayes.design.newdata import warn_of_empty_cells, with_values
from zibayes.effects.averages import (
    average_slope,
    average_value,
    contrasts,
    moves_with_boundary,
    relative_slope,
)
from zibayes.effects.comparisons import Comparisons, find_comparisons
from zibayes.effects.populations import Settings, settings, subgroups
from zibayes.effects.slopes import design_slopes
from zibayes.estimation.result import Result
from zibayes.estimation.uncertainty import Function, Uncertainty, linearise
from zibayes.exceptions import BoundaryWarning, ZibayesError, first_few, warn
from zibayes.numerics.rows import Array, Rows
from zibayes.numerics.threads import one_blas_thread
from zibayes.prediction.groups import View
from zibayes.specification.specification import ordered_index

_MOST_DRAWS = 1000
_COLUMNS = ["estimate", "se", "lower", "upper"]


@dataclass(frozen=True)
class Question:
    """The arguments of `effects`."""

    quantity: str
    level: float
    between: Between | None
    groups: str
    by: str | list[str] | None
    at: Settings | None
    ratio: bool
    pairwise: bool


@dataclass(frozen=True, eq=False)
class _Found:
    """One covariate's comparisons in one subgroup."""

    values: Array  # (column, comparison, category)
    in_empty_cell: Array  # (comparison,)
    on_boundary: Array  # (comparison,)


@dataclass(frozen=True, eq=False)
class _Averager:
    """Works on the fitted rows, in the data's order."""

    result: Result
    question: Question

    @cached_property
    def _data_and_weights(self) -> tuple[Array, Array]:
        sample, family = self.result.specification.sample, self.result.specification.family
        order, data = np.argsort(sample.positions), np.zeros_like(sample.rows.data)
        data[-1] = sample.rows.trials[order] if family.base.uses_trials(self.question.quantity) else 1.0
        weights = self.result.row_weights * family.averaging_weights(self.question.quantity, sample.rows)
        return data, weights[order]

    def _view(self, versions: list[Rows]) -> View:
        """A row keeps its own groups, even where a covariate that is changed helps to name them."""
        factors, groups = self.result.specification.design.random.factors, self.question.groups

        def in_groups(rows: Rows) -> Rows:
            pairs = zip(rows.groupings, factors, strict=True)
            groupings = tuple(replace(own, codes=factor.codes * (groups == "own")) for own, factor in pairs)
            return replace(rows, groupings=groupings, data=self._data_and_weights[0])

        return View(self.result, groups, list(map(in_groups, versions)))

    @cached_property
    def _uncertainty(self) -> Uncertainty:
        """It is the same for every version of the rows."""
        design, blocks = self.result.specification.design, self.result.specification.blocks
        return self._view([design.unchecked_rows(pd.DataFrame(design.table), blocks)]).uncertainty

    def _versions(self, own: Comparisons, held: Mapping[str, object]) -> tuple[View, Array]:
        """The rows at each value, or else as they are and their slopes; and (value, row) those in empty cells."""
        specification, design = self.result.specification, self.result.specification.design
        frame = with_values(design, pd.DataFrame(design.table), held)
        samples = [
            specification.rows_of(it, trials=False, quantity=self.question.quantity, keep_empty_cells=True)
            for it in [frame.assign(**{own.covariate: value}) for value in own.values] or [frame]
        ]
        versions = [it.rows for it in samples]
        if not own.values:
            if (slopes := design_slopes(design, specification.blocks, own.covariate, frame)) is None:
                raise ZibayesError(
                    f"{own.covariate!r} has no finite slope at {dict(held)}. Use between= there."
                )
            versions.append(slopes)
        return self._view(versions), np.array([it.in_empty_cell for it in samples])

    def _function(self, view: View, rows: list[Rows], weights: Array, pairs: Array | None) -> Function:
        quantity, ratio = self.question.quantity, self.question.ratio
        if pairs is not None:
            used = np.unique(pairs).tolist()
            averages = {k: average_value(view.family, quantity, rows[k], weights) for k in used}
            return contrasts(averages, pairs, ratio)
        slope = average_slope(view.family, quantity, rows[0], rows[1], weights)
        return (
            relative_slope(slope, average_value(view.family, quantity, rows[0], weights)) if ratio else slope
        )

    def _in_subgroup(self, own: Comparisons, view: View, empty: Array, chosen: Array) -> _Found:
        question, weights = self.question, self._data_and_weights[1]
        pairs = np.array(own.pairs or [(0, 0)])
        lost = empty[:, chosen].any(axis=1)[pairs].any(axis=1)
        categories = len(view.family.base.categories(question.quantity) or [0])
        found = _Found(np.full((len(_COLUMNS), len(pairs), categories), np.nan), lost, np.zeros_like(lost))
        if lost.all():
            return found
        rows, pairs = [it.take(chosen) for it in view.rows], pairs[~lost]
        function = self._function(
            view, rows, weights[chosen] / weights[chosen].sum(), pairs if own.values else None
        )
        runaway = np.zeros((len(pairs), categories), dtype=bool)
        if (estimate := self._uncertainty.on_boundary) is not None:
            moves = (
                [rows[b].unstacked(rows[a].stacked - rows[b].stacked) for a, b in pairs]
                if own.values
                else rows[1:]
            )
            along = [moves_with_boundary(view.family, question.quantity, it, estimate) for it in moves]
            runaway = np.array(along)[:, None] | estimate.runs_off(linearise(function, estimate)[1])
        together = ~runaway if question.pairwise and len(pairs) > 1 else None
        values = self._uncertainty.thinned(_MOST_DRAWS).interval(function, question.level, together)
        values[1:, runaway] = np.nan
        found.values[:, ~lost], found.on_boundary[~lost] = values, runaway.any(axis=1)
        return found

    def compare(
        self, own: Comparisons, held: Mapping[str, object], members: Mapping[tuple[Hashable, ...], Array]
    ) -> Iterator[tuple[tuple[Hashable, ...], _Found]]:
        """In each subgroup."""
        view, empty = self._versions(own, held)
        return ((key, self._in_subgroup(own, view, empty, chosen)) for key, chosen in members.items())

    def words(self, own: Comparisons) -> list[str]:
        """For each comparison."""
        ratio = self.question.ratio
        if own.values:
            return [f"{label(own.values[a])} {'-/'[ratio]} {label(own.values[b])}" for a, b in own.pairs]
        if self.result.specification.design.table[own.covariate].dtype.kind == "M":
            return ["per day" if ratio else "slope per day"]
        return ["per unit" if ratio else "slope"]


@one_blas_thread()
def effects_table(result: Result, question: Question) -> pd.DataFrame:
    """Average each comparison over the fitted rows of each subgroup, at each setting."""
    specification, averager = result.specification, _Averager(result, question)
    (by, members), (varied, held) = (
        subgroups(specification.design, question.by),
        settings(specification.design, question.at),
    )
    if set(by) & set(held[0]):
        raise ZibayesError("A column may stand in by= or in at=, not in both.")
    categories = specification.family.base.categories(question.quantity)
    table, empty, runaways = {}, dict[str, None](), dict[str, None]()
    for own in find_comparisons(specification, question.between, held[0], question.pairwise):
        each = [
            ((*(setting[name] for name in varied), *key), found)
            for setting in held
            for key, found in averager.compare(own, setting, members)
        ]
        for k, words in enumerate(averager.words(own)):
            for key, found in each:
                for category, values in zip(categories or [None], found.values[:, k].T, strict=True):
                    table[(own.covariate, words, *key, *([category] if categories else []))] = values
                empty |= dict.fromkeys([f"{own.covariate}: {words}"] * int(found.in_empty_cell[k]))
                runaways |= dict.fromkeys([f"{own.covariate}: {words}"] * int(found.on_boundary[k]))
    if empty:
        lost = f"of {first_few(empty)} where that would move rows into such a cell. Those are NaN; by= gives the subgroups that have one"
        warn_of_empty_cells(specification.design, lost)
    if runaways:
        reason = "rest on coefficients that have no finite estimate, so they have no SE or limits"
        warn(
            BoundaryWarning(
                f"The effects [{', '.join(runaways)}] {reason}. Take them from map() or sample()."
            )
        )
    taken = ["covariate", "comparison", *(["category"] if categories else [])]
    names = [*taken[:2], *(name + "_" * (name in taken) for name in (*varied, *by)), *taken[2:]]
    return pd.DataFrame(list(table.values()), ordered_index(list(table), names), _COLUMNS, dtype=float)
