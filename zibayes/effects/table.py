"""The table of average marginal effects and contrasts."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain, islice
from numbers import Real

import numpy as np
import pandas as pd

from zibayes import limits
from zibayes.arguments import Between
from zibayes.design.columns import level_words
from zibayes.design.newdata import warn_of_empty_cells, with_values
from zibayes.design.sample import Sample
from zibayes.display.statistic import with_statistic
from zibayes.effects.averages import (
    average_slope,
    average_value,
    contrasts,
    moves_with_boundary,
    relative_slope,
    weighted_sum,
)
from zibayes.effects.comparisons import Comparisons, find_comparisons
from zibayes.effects.derived import warn_of_no_limits
from zibayes.effects.nesting import Nesting
from zibayes.effects.populations import Settings, settings, subgroups
from zibayes.effects.slopes import design_slopes
from zibayes.estimation.result import Result
from zibayes.exceptions import ZibayesError, first_few
from zibayes.families.averaged import AnyFamily
from zibayes.inference.default import Uncertainty, uncertainty_of
from zibayes.inference.functions import COLUMNS, Function, linearise
from zibayes.inference.likelihood import Profile
from zibayes.inference.wald import Wald
from zibayes.numerics.rows import Array, Rows
from zibayes.numerics.threads import one_blas_thread
from zibayes.prediction.groups import View, encode_settings
from zibayes.specification.specification import ordered_index

_MOST_DRAWS = 1000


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
    method: str | None


@dataclass(frozen=True, eq=False)
class _SubgroupEffects:
    """One covariate's comparisons in one subgroup."""

    values: Array  # (column, comparison, category)
    in_empty_cell: Array  # (comparison,)
    on_boundary: Array  # (comparison,)


@dataclass(frozen=True, eq=False)
class _Versions:
    """Copies of the fitted rows with a covariate set to each of its values.

    For a slope there are two versions: the rows as they are, and their derivatives in the covariate.
    """

    family: AnyFamily
    uncertainty: Uncertainty
    rows: list[list[Rows]]  # for each version, in each cell of the factors that are nested with those set
    shares: Sequence[Array]  # for each value, the weights of its cells
    in_empty_cell: Array  # (value, row)


@dataclass(frozen=True, eq=False)
class _Averager:
    """Averages the comparisons of one question over the fitted rows, which it keeps in the data's order."""

    result: Result
    question: Question
    _uncertainties: dict[tuple[bytes, ...], Uncertainty] = field(default_factory=dict)

    @cached_property
    def _data_and_weights(self) -> tuple[Array, Array]:
        """The data array (zero responses, and the trials) and the averaging weight of each fitted row."""
        sample, family = self.result.specification.sample, self.result.specification.family
        order, data = np.argsort(sample.positions), np.zeros_like(sample.rows.data)
        data[-1] = sample.rows.trials[order] if family.base.uses_trials(self.question.quantity) else 1.0
        weights = self.result.row_weights * family.averaging_weights(self.question.quantity, sample.rows)
        return data, weights[order]

    @cached_property
    def _nesting(self) -> Nesting:
        """The design's nested factors, which cannot be changed one at a time."""
        return Nesting(self.result.specification.design)

    def _sample(self, frame: pd.DataFrame) -> Sample:
        """Encode a changed copy of the fitted rows, as `predict` would."""
        quantity, groups = self.question.quantity, self.question.groups
        sample = encode_settings(
            self.result.specification, frame, quantity, groups, trials=False, levels=groups == "own"
        )
        rows = sample.rows if groups == "own" else sample.rows.in_one_group()
        return replace(sample, rows=rows.with_data(self._data_and_weights[0]))

    def _slopes(self, name: str, frame: pd.DataFrame, rows: Rows, held: Mapping[str, object]) -> Rows:
        """Return the derivatives of some rows. Along a slope, a row stays in its groups."""
        specification = self.result.specification
        if (slopes := design_slopes(specification.design, specification.blocks, name, frame)) is None:
            raise ZibayesError(f"{name!r} has no finite slope at {dict(held)}. Use between= there.")
        return rows.unstacked(slopes.stacked)

    def _versions(self, comparisons: Comparisons, held: Mapping[str, object]) -> _Versions:
        """Encode the fitted rows at each value that the comparisons need, with some columns `held`."""
        design = self.result.specification.design
        each = [{**held, comparisons.covariate: value} for value in comparisons.values] or [dict(held)]
        cells, shares = zip(*map(self._nesting.completed, each), strict=True)
        size = sum(map(len, cells)) * self.result.specification.sample.rows.stacked.size
        if any(len(of_version) > 1 for of_version in cells):
            limits.check_limit(
                size,
                limits.DESIGN_CELLS,
                "nested levels times design matrix cells",
                "Name a pair in between=.",
            )
        fitted = pd.DataFrame(design.table)
        frames = [[with_values(design, fitted, cell) for cell in of_version] for of_version in cells]
        samples = [list(map(self._sample, of_version)) for of_version in frames]
        rows = [[sample.rows for sample in of_version] for of_version in samples]
        if not comparisons.values:
            in_cells = zip(frames[0], rows[0], strict=True)
            rows.append([self._slopes(comparisons.covariate, *cell, held) for cell in in_cells])
        view = View(
            self.result,
            self.question.groups,
            list(chain(*rows)),
            self.question.quantity,
            self.question.method,
        ).expected
        # The joint distribution of many groups' effects is costly, and most comparisons take the same groups.
        levels = tuple(codes.tobytes() for codes in view.levels)
        if levels not in self._uncertainties:
            self._uncertainties.clear()
            self._uncertainties[levels] = view.uncertainty
        prepared = iter(view.rows)
        return _Versions(
            view.family,
            self._uncertainties[levels],
            [list(islice(prepared, len(of_version))) for of_version in rows],
            shares,
            np.array(
                [np.any([sample.in_empty_cell for sample in of_version], axis=0) for of_version in samples]
            ),
        )

    def _function(self, versions: _Versions, weights: Array, pairs: Array | None) -> Function:
        """Return the function from the coefficients to the contrast of each pair, or to the slope if there are none."""
        quantity, ratio = self.question.quantity, self.question.ratio
        family, rows, shares = versions.family, versions.rows, versions.shares

        def value(k: int) -> Function:
            return weighted_sum(
                [average_value(family, quantity, cell, weights) for cell in rows[k]], shares[k]
            )

        if pairs is not None:
            return contrasts({k: value(k) for k in np.unique(pairs).tolist()}, pairs, ratio)
        about = None
        if isinstance(versions.uncertainty, Profile):
            sds = self.result.specification.sample.rows.columns.std(axis=1)
            about = versions.uncertainty.reported.point, np.pad(sds, (0, len(rows[1][0].columns) - len(sds)))
        slopes = [
            average_slope(family, quantity, cell, move, weights, about)
            for cell, move in zip(*rows, strict=True)
        ]
        slope = weighted_sum(slopes, shares[0])
        return relative_slope(slope, value(0)) if ratio else slope

    def _in_subgroup(self, comparisons: Comparisons, versions: _Versions, chosen: Array) -> _SubgroupEffects:
        """Estimate the comparisons over the `chosen` rows, and mark those in empty cells or on the boundary."""
        question, weights = self.question, self._data_and_weights[1]
        family, uncertainty = versions.family, versions.uncertainty
        pairs = np.array(comparisons.pairs or [(0, 0)])
        lost = versions.in_empty_cell[:, chosen].any(axis=1)[pairs].any(axis=1)
        categories = len(family.base.categories(question.quantity) or [0])
        found = _SubgroupEffects(
            np.full((len(COLUMNS), len(pairs), categories), np.nan), lost, np.zeros_like(lost)
        )
        if lost.all():
            return found
        rows, pairs = [[cell.take(chosen) for cell in cells] for cells in versions.rows], pairs[~lost]
        function = self._function(
            replace(versions, rows=rows),
            weights[chosen] / weights[chosen].sum(),
            pairs if comparisons.values else None,
        )
        runaway = np.zeros((len(pairs), categories), dtype=bool)
        if (estimate := uncertainty.on_boundary) is not None:
            designs = [np.mean([cell.stacked for cell in cells], axis=0) for cells in rows]
            moves = [designs[a] - designs[b] for a, b in pairs] if comparisons.values else designs[1:]
            along = [
                moves_with_boundary(family, question.quantity, rows[0][0].unstacked(move), estimate)
                for move in moves
            ]
            runaway = np.array(along)[:, None] | estimate.runs_off(linearise(function, estimate)[1])
        # The likelihood still gives limits where an estimate has no SE.
        no_limits = (
            runaway & ~uncertainty.is_profiled(function)
            if isinstance(uncertainty, Wald) and runaway.any()
            else runaway
        )
        together = ~no_limits if question.pairwise and len(pairs) > 1 else None
        values = uncertainty.thinned(_MOST_DRAWS).interval(function, question.level, together)
        values[1, runaway], values[2:4, no_limits] = np.nan, np.nan
        found.values[:, ~lost], found.on_boundary[~lost] = values, no_limits.any(axis=1)
        return found

    def compare(
        self,
        comparisons: Comparisons,
        held: Mapping[str, object],
        members: Mapping[tuple[Hashable, ...], Array],
    ) -> Iterator[tuple[tuple[Hashable, ...], _SubgroupEffects]]:
        """Yield each subgroup's key, and the comparisons estimated in it."""
        versions = self._versions(comparisons, held)
        return ((key, self._in_subgroup(comparisons, versions, chosen)) for key, chosen in members.items())

    def words(self, comparisons: Comparisons) -> list[str]:
        """Return a label for each comparison, such as "b - a" or "slope"."""
        ratio, design = self.question.ratio, self.result.specification.design
        is_duration = design.source[comparisons.covariate].dtype.kind == "m"
        if comparisons.values:
            words = [
                level_words(
                    pd.Timedelta(days=value).round("ms") if is_duration and isinstance(value, Real) else value
                )
                for value in comparisons.values
            ]
            return [f"{words[a]} {'-/'[ratio]} {words[b]}" for a, b in comparisons.pairs]
        if is_duration or design.table[comparisons.covariate].dtype.kind == "M":
            return ["per day" if ratio else "slope per day"]
        return ["per unit" if ratio else "slope"]


@one_blas_thread()
def effects_table(result: Result, question: Question) -> pd.DataFrame:
    """Average each comparison over the fitted rows of each subgroup, at each setting."""
    if question.method is not None:
        uncertainty_of(result, question.method)  # refuses a method that the result does not offer
    specification, averager = result.specification, _Averager(result, question)
    (by, members), (varied, held) = (
        subgroups(specification.design, question.by),
        settings(specification.design, question.at),
    )
    if set(by) & set(held[0]):
        raise ZibayesError("A column may stand in by= or in at=, not in both.")
    categories = specification.family.base.categories(question.quantity)
    table, empty, runaways = {}, dict[str, None](), dict[str, None]()
    for comparisons in find_comparisons(specification, question.between, held[0], question.pairwise):
        each = [
            ((*(setting[name] for name in varied), *key), found)
            for setting in held
            for key, found in averager.compare(comparisons, setting, members)
        ]
        for k, words in enumerate(averager.words(comparisons)):
            for key, found in each:
                for category, values in zip(categories or [None], found.values[:, k].T, strict=True):
                    table[(comparisons.covariate, words, *key, *([category] if categories else []))] = values
                empty |= dict.fromkeys([f"{comparisons.covariate}: {words}"] * int(found.in_empty_cell[k]))
                runaways |= dict.fromkeys([f"{comparisons.covariate}: {words}"] * int(found.on_boundary[k]))
    if empty:
        lost = f"of {first_few(empty)} where that would move rows into such a cell. Those are NaN; by= gives the subgroups that have one"
        warn_of_empty_cells(specification.design, lost)
    if runaways:
        warn_of_no_limits(f"The effects [{', '.join(runaways)}]")
    taken = ["covariate", "comparison", *(["category"] if categories else [])]
    names = [*taken[:2], *(name + "_" * (name in taken) for name in (*varied, *by)), *taken[2:]]
    return with_statistic(
        pd.DataFrame(list(table.values()), ordered_index(list(table), names), COLUMNS, dtype=float)
    )
