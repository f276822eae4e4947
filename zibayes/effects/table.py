"""The table of average marginal effects and contrasts."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from zibayes.arguments import Between
from zibayes.design.newdata import warn_of_empty_cells
from zibayes.display.statistic import with_statistic
from zibayes.effects.averages import average_slope, average_value, contrasts, relative_slope
from zibayes.effects.comparisons import Comparisons, find_comparisons
from zibayes.effects.derived import warn_of_no_limits
from zibayes.effects.nesting import Nesting
from zibayes.effects.populations import Settings, settings, subgroups
from zibayes.effects.slopes import design_slopes
from zibayes.estimation.gaussian import Gaussian
from zibayes.estimation.result import Result
from zibayes.exceptions import ZibayesError, first_few
from zibayes.inference.default import Uncertainty, uncertainty_of
from zibayes.inference.functions import COLUMNS, Function, linearise
from zibayes.inference.likelihood import Profile
from zibayes.inference.wald import Wald
from zibayes.numerics.rows import Array, Rows
from zibayes.numerics.threads import one_blas_thread
from zibayes.prediction.groups import View
from zibayes.prediction.quantities import encode_settings
from zibayes.specification.specification import ordered_index

_MOST_DRAWS = 1000
_MARKS = ["on_boundary", "in_empty_cell"]  # further columns, which are 1 where an effect needs that warning


def _marked(marks: pd.Series) -> list[str]:
    """Return "covariate: comparison" once for each comparison that is flagged with a 1 in any row of `marks`."""
    return list(dict.fromkeys(f"{covariate}: {words}" for covariate, words, *_ in marks.index[marks == 1]))


def _moves_with_boundary(view: View, quantity: str, move: Rows, estimate: Gaussian) -> bool:
    """Say whether a change of the design rests on coefficients that have no finite estimate.

    Out there the quantity is saturated, so the delta method would find the effect precisely known.
    """
    behind = view.family.parts_behind(quantity)
    moves = move.without_offsets().predictors(estimate.scaled_axes.T)
    moves = moves[[part in behind for part in view.family.predictor_parts]]
    return bool(estimate.runs_off(np.sqrt((moves**2).sum(axis=(0, 2)))))


@dataclass(frozen=True, eq=False)
class Effects:
    """Averages comparisons between *versions* of the fitted rows, in which some covariates are set to a value.

    A version keeps the data's order. It repeats the rows in each cell of any factors that are nested with those set.
    For a slope there are two versions: the rows, and their derivatives in the covariate.
    """

    result: Result
    quantity: str
    level: float
    groups: str
    method: str | None
    ratio: bool
    pairwise: bool
    _uncertainties: dict[tuple[bytes, ...], Uncertainty] = field(default_factory=dict)

    @property
    def _categories(self) -> list[tuple]:
        """The quantity's index suffixes: (category,) for each response category, or one empty tuple."""
        categories = self.result.specification.family.base.categories(self.quantity)
        return [(category,) for category in categories] if categories else [()]

    @cached_property
    def _nesting(self) -> Nesting:
        """The design's nested factors, which cannot be changed one at a time."""
        return Nesting(self.result.specification.design)

    def _version(self, frame: pd.DataFrame, shares: Array) -> tuple[Rows, Array]:
        """Encode counterfactual copies of the data, weighted by `shares`. Also mark the rows in empty cells."""
        specification, quantity, groups = self.result.specification, self.quantity, self.groups
        family, fitted = specification.family, specification.sample.rows
        sample = encode_settings(specification, quantity, groups, frame, trials=False, levels=groups == "own")
        order, data = np.argsort(specification.sample.positions), sample.rows.data.copy()
        if family.base.uses_trials(quantity):
            data[-1] = np.tile(fitted.trials[order], len(shares))
        weights = self.result.row_weights * family.averaging_weights(quantity, fitted)
        rows = replace(sample.rows, data=data, weights=np.outer(shares, weights[order]).ravel())
        return rows, sample.in_empty_cell.reshape(len(shares), -1).any(axis=0)

    def _versions(self, comparisons: Comparisons, held: Mapping[str, object]) -> tuple[View, Array]:
        """Return a view of the counterfactual data for each compared value, and masks of their rows in empty cells.

        Without values to compare, the view has the data and the derivative of their design in the covariate.
        """
        specification, name = self.result.specification, comparisons.covariate
        each = [{**held, name: value} for value in comparisons.values] or [dict(held)]
        frames, shares = self._nesting.frames(each, specification.sample.rows.stacked.size)
        rows, in_empty_cell = zip(*map(self._version, frames, shares), strict=True)
        if not comparisons.values:
            if (slopes := design_slopes(specification.design, specification.blocks, name, frames[0])) is None:
                raise ZibayesError(f"{name!r} has no finite slope at {dict(held)}. Use between= there.")
            rows += (rows[0].unstacked(slopes.stacked),)  # along a slope, a row stays in its groups
        view = View(self.result, self.groups, rows, self.quantity, self.method)
        return view.expected, np.array(in_empty_cell)

    def _uncertainty(self, view: View) -> Uncertainty:
        """Return the view's uncertainty, reusing the last one if it involves the same random-effect levels."""
        levels = tuple(codes.tobytes() for codes in view.levels)
        if levels not in self._uncertainties:
            self._uncertainties.clear()
            self._uncertainties[levels] = view.uncertainty
        return self._uncertainties[levels]

    def _function(self, view: View, rows: list[Rows], pairs: Array | None) -> Function:
        """Return a function from coefficients to each pair's contrast, or without pairs the average derivative."""
        if pairs is not None:
            averages = {k: average_value(view, rows[k]) for k in np.unique(pairs).tolist()}
            return contrasts(averages, pairs, self.ratio)
        uncertainty = self._uncertainty(view)
        estimate = uncertainty.reported.point if isinstance(uncertainty, Profile) else None
        slope = average_slope(view, rows[0], rows[1], estimate)
        return relative_slope(slope, average_value(view, rows[0])) if self.ratio else slope

    def _in_subgroup(self, view: View, pairs: Array | None, chosen: Array) -> Array:
        """Return the `COLUMNS` of the effects averaged over the `chosen` rows, and flags for missing intervals."""
        count, uncertainty = len(self.result.specification.sample.rows), self._uncertainty(view)
        # Where cells are nested, a version holds several copies of the fitted rows.
        rows = [some.take(np.arange(len(some)).reshape(-1, count)[:, chosen].ravel()) for some in view.rows]
        function = self._function(view, rows, pairs)
        no_se = no_limits = np.zeros((1 if pairs is None else len(pairs), len(self._categories)), dtype=bool)
        if (estimate := uncertainty.on_boundary) is not None:
            designs = [np.mean(np.hsplit(some.stacked, len(some) // len(chosen)), axis=0) for some in rows]
            moves = designs[1:] if pairs is None else [designs[a] - designs[b] for a, b in pairs]
            unstacked = view.rows[0].take(chosen).unstacked
            along = [[_moves_with_boundary(view, self.quantity, unstacked(move), estimate)] for move in moves]
            no_se = no_limits = np.array(along) | estimate.runs_off(linearise(function, estimate)[1])
            if isinstance(uncertainty, Wald) and no_se.any():  # the likelihood may still give limits
                no_limits = no_se & ~uncertainty.is_profiled(function)
        together = ~no_limits if self.pairwise and len(no_limits) > 1 else None
        values = uncertainty.thinned(_MOST_DRAWS).interval(function, self.level, together)
        values[1, no_se], values[2:4, no_limits] = np.nan, np.nan
        return np.concatenate([values, [no_limits]])

    def _compare(
        self, comparisons: Comparisons, held: Mapping[str, object], members: Mapping[tuple, Array]
    ) -> Iterator[tuple[tuple, Array]]:
        """Yield each subgroup's key and its effects, as an array (`COLUMNS` then `_MARKS`, comparison, category)."""
        view, in_empty_cell = self._versions(comparisons, held)
        pairs = np.array(comparisons.pairs or [(0, 0)])
        for key, chosen in members.items():
            lost = in_empty_cell[:, chosen].any(axis=1)[pairs].any(axis=1)
            found = np.full((len(COLUMNS) + len(_MARKS), len(pairs), len(self._categories)), np.nan)
            found[-1, lost] = 1
            if not lost.all():
                kept = pairs[~lost] if comparisons.values else None
                found[:-1, ~lost] = self._in_subgroup(view, kept, chosen)
            yield key, found

    @one_blas_thread()
    def table(self, between: Between | None, by: str | list[str] | None, at: Settings | None) -> pd.DataFrame:
        """Average each comparison over the fitted rows of each subgroup, at each setting."""
        if self.method is not None:
            uncertainty_of(self.result, self.method)  # refuses a method that the result does not offer
        specification, design = self.result.specification, self.result.specification.design
        (by, members), (varied, held) = subgroups(design, by), settings(design, at)
        if set(by) & set(held[0]):
            raise ZibayesError("A column may stand in by= or in at=, not in both.")
        lines = {}
        for comparisons in find_comparisons(specification, between, held[0], self.pairwise):
            each = [
                ((*(setting[name] for name in varied), *key), found)
                for setting in held
                for key, found in self._compare(comparisons, setting, members)
            ]
            for k, words in enumerate(comparisons.labels(design, self.ratio)):
                for key, found in each:
                    for category, values in zip(self._categories, found[:, k].T, strict=True):
                        lines[comparisons.covariate, words, *key, *category] = values
        taken = ["covariate", "comparison", *["category"] * len(self._categories[0])]
        names = [*taken[:2], *(name + "_" * (name in taken) for name in (*varied, *by)), *taken[2:]]
        index = ordered_index(list(lines), names)
        table = pd.DataFrame(list(lines.values()), index, [*COLUMNS, *_MARKS], dtype=float)
        if empty := _marked(table.pop("in_empty_cell")):
            lost = f"of {first_few(empty)} where that would move rows into such a cell. Those are NaN; by= gives the subgroups that have one"
            warn_of_empty_cells(design, lost)
        if runaways := _marked(table.pop("on_boundary")):
            warn_of_no_limits(f"The effects [{', '.join(runaways)}]")
        return with_statistic(table)
