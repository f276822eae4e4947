"""The table of average marginal effects and contrasts."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from zibayes.arguments import Between, check_flag
from zibayes.design.newdata import warn_of_empty_cells
from zibayes.display.lines import category_keys, line_index
from zibayes.display.statistic import with_statistic
from zibayes.effects.changes import average_slope, contrasts, relative_slope
from zibayes.effects.comparisons import Comparisons, find_comparisons
from zibayes.effects.derived import warn_of_no_limits
from zibayes.effects.slopes import design_slopes
from zibayes.effects.subgroups import Averaging
from zibayes.estimation.gaussian import Gaussian
from zibayes.estimation.result import Result
from zibayes.estimation.sampler.posterior import Posterior
from zibayes.exceptions import ZibayesError, first_few, raise_warnings
from zibayes.inference.default import uncertainty_of
from zibayes.inference.functions import COLUMNS, Function, linearise
from zibayes.inference.likelihood import Profile
from zibayes.inference.null_values import tested_interval
from zibayes.inference.wald import Wald
from zibayes.numerics.chunks import chunks
from zibayes.numerics.rows import Array, Rows
from zibayes.numerics.threads import one_blas_thread
from zibayes.prediction.averages import average
from zibayes.prediction.extreme_groups import extreme_group_warnings
from zibayes.prediction.groups import View
from zibayes.prediction.population import Setting

_FEWEST_DRAWS, _ROWS_TIMES_DRAWS = 1000, 20_000_000  # over more rows, a table takes evenly thinned draws

# From a view, the versions of one subgroup's rows, the pairs among them and their number, to (column, pair, category).
_Summary = Callable[[View, list[Rows], Array | None, int], Array]


def _marked(marks: pd.Series) -> list[str]:
    """Return "covariate: comparison" once for each comparison that is flagged with a 1 in any row of `marks`."""
    return list(dict.fromkeys(f"{covariate}: {words}" for covariate, words, *_ in marks.index[marks == 1]))


def _moves_with_boundary(view: View, quantity: str, move: Rows, estimate: Gaussian) -> bool:
    """Say whether a change of the design rests on coefficients that have no finite estimate.

    Out there the quantity is saturated, so the delta method would find the effect precisely known.
    """
    behind, squares = view.family.parts_behind(quantity), np.zeros(len(estimate.sds))
    is_behind = [part in behind for part in view.family.predictor_parts]
    for some in chunks(len(move), len(squares) * len(is_behind)):
        moves = view.prepared(move.take(some).without_offsets()).predictors(estimate.scaled_axes.T)
        squares += (moves[is_behind] ** 2).sum(axis=(0, 2))
    return bool(estimate.runs_off(np.sqrt(squares)))


@dataclass(frozen=True, eq=False)
class Effects:
    """Averages comparisons between *versions* of a population's rows, in which some covariates are set to a value.

    For a slope there are two versions: the rows, and their derivatives in the covariate.
    """

    result: Result
    averaging: Averaging
    between: Between | None
    ratio: bool
    pairwise: bool
    method: str | None = None

    def __post_init__(self) -> None:
        check_flag("ratio", self.ratio)
        check_flag("pairwise", self.pairwise)
        if self.method is not None:
            uncertainty_of(self.result, self.method)  # refuses a method that the result does not offer

    @property
    def _quantity(self) -> str:
        return self.averaging.population.quantity

    @property
    def _categories(self) -> list[tuple[Hashable, ...]]:
        return category_keys(self.result.specification, self._quantity)

    @cached_property
    def _view(self) -> View:
        """The view that every comparison takes, with rows of its own."""
        groups, is_stacked = self.averaging.population.groups, self.averaging.population.data_sets is not None
        return View(
            self.result,
            groups,
            [],
            self._quantity,
            self.method,
            averages_new_groups=True,
            is_stacked=is_stacked,
        )

    def _signed_covariates(self) -> set[str]:
        """Return the covariates that reach the quantity through a coefficient whose prior rules out 0."""
        specification = self.result.specification
        behind = [part.name for part in self._view.family.parts_behind(self._quantity)]
        is_behind = np.isin([part for part, _ in specification.names], behind)
        return specification.columns_of(self.result.has_known_sign & is_behind)

    def _versions(self, comparisons: Comparisons, held: Setting) -> tuple[list[Rows], Array]:
        """Return the rows at each compared value, and masks of those in empty cells.

        Without values to compare, return the rows and the derivative of their design in the covariate.
        """
        specification, name = self.result.specification, comparisons.covariate
        versions = self.averaging.population.versions(
            [{**held, name: value} for value in comparisons.values] or [held]
        )
        rows = [version.rows for version in versions]
        if not comparisons.values:
            if (
                slopes := design_slopes(specification.design, specification.blocks, name, versions[0].frame)
            ) is None:
                raise ZibayesError(
                    f"{name!r} has no finite slope at {dict(held) or 'some rows'}. Use between= there."
                )
            rows.append(rows[0].unstacked(slopes.stacked))  # along a slope, a row stays in its groups
        return rows, np.array([version.in_empty_cell for version in versions])

    def _function(self, view: View, rows: list[Rows], pairs: Array | None) -> Function:
        """Return a function from coefficients to each pair's contrast, or without pairs the average derivative."""
        if pairs is not None:
            return contrasts(
                {k: average(view, rows[k]) for k in np.unique(pairs).tolist()}, pairs, self.ratio
            )
        estimate = view.uncertainty.reported.point if isinstance(view.uncertainty, Profile) else None
        slope = average_slope(view, rows[0], rows[1], estimate)
        return relative_slope(slope, average(view, rows[0])) if self.ratio else slope

    def _interval(self, level: float, view: View, rows: list[Rows], pairs: Array | None, count: int) -> Array:
        """Return the `COLUMNS` of the effects over `count` rows, then their tests, and flags for missing intervals."""
        function, uncertainty = self._function(view, rows, pairs), view.uncertainty
        no_se = no_limits = np.zeros((1 if pairs is None else len(pairs), len(self._categories)), dtype=bool)
        if (estimate := uncertainty.on_boundary) is not None:
            # Where cells are nested, a version holds several copies of the rows.
            designs = [np.mean(np.hsplit(some.stacked, len(some) // count), axis=0) for some in rows]
            moves = designs[1:] if pairs is None else [designs[a] - designs[b] for a, b in pairs]
            unstacked = rows[0].take(np.arange(count)).unstacked
            along = [
                [_moves_with_boundary(view, self._quantity, unstacked(move), estimate)] for move in moves
            ]
            no_se = no_limits = np.array(along) | estimate.runs_off(linearise(function, estimate)[1])
            if isinstance(uncertainty, Wald) and no_se.any():  # the likelihood may still give limits
                no_limits = no_se & ~uncertainty.is_profiled(function)
        together = ~no_limits if self.pairwise and len(no_limits) > 1 else None
        most = max(_FEWEST_DRAWS, _ROWS_TIMES_DRAWS // (len(self.averaging.population) * view.group_count))
        values = tested_interval(uncertainty.thinned(most), function, level, together)
        values[1, no_se], values[2:4, no_limits], values[-1, no_limits] = np.nan, np.nan, np.nan
        return np.concatenate([values, [no_limits]])

    def _compare(
        self, comparisons: Comparisons, held: Setting, summary: _Summary, width: int
    ) -> Iterator[tuple[tuple, Array]]:
        """Yield each subgroup's key and its effects, as (column, comparison, category). A last column flags empty cells."""
        rows, in_empty_cell = self._versions(comparisons, held)
        view, pairs = replace(self._view, given=rows), np.array(comparisons.pairs or [(0, 0)])
        for key, chosen in self.averaging.subgroups.items():
            lost = in_empty_cell[:, chosen].any(axis=1)[pairs].any(axis=1)
            found = np.full((width + 1, len(pairs), len(self._categories)), np.nan)
            found[-1, lost] = 1
            if len(chosen) and not lost.all():
                members = [self.averaging.population.members(version, chosen) for version in rows]
                found[:-1, ~lost] = summary(
                    view, members, pairs[~lost] if comparisons.values else None, len(chosen)
                )
            yield key, found

    @one_blas_thread()
    def _tabulate(self, summary: _Summary, columns: Sequence[Hashable]) -> pd.DataFrame:
        """Summarise each comparison in each subgroup, at each setting."""
        specification, averaging = self.result.specification, self.averaging
        population, held, lines = averaging.population, averaging.settings, {}
        if specification.design.random.factors:
            rows = population.versions(held[:1])[0].rows
            raise_warnings(extreme_group_warnings(self.result, self._quantity, population.groups, [rows]))
        for comparisons in find_comparisons(
            specification, self.between, held[0], self.pairwise, population.cells
        ):
            each = [
                ((*(setting[name] for name in averaging.varied), *key), found)
                for setting in held
                for key, found in self._compare(comparisons, setting, summary, len(columns))
            ]
            for k, words in enumerate(comparisons.labels(specification.design, self.ratio)):
                for key, found in each:
                    for category, values in zip(self._categories, found[:, k].T, strict=True):
                        lines[comparisons.covariate, words, *key, *category] = values
        last = ["category"] * any(self._categories)
        index = line_index(list(lines), ["covariate", "comparison"], [*averaging.varied, *averaging.by], last)
        values = np.reshape(list(lines.values()), (len(lines), len(columns) + 1))
        if empty := _marked(pd.Series(values[:, -1], index)):
            lost = f"of {first_few(empty)} where that would move rows into such a cell. Those are NaN; by= gives the subgroups that have one"
            warn_of_empty_cells(specification.design, lost)
        return pd.DataFrame(values[:, :-1], index, columns)

    def table(self, level: float) -> pd.DataFrame:
        """Return the estimate, SE, limits and test of each effect."""
        test = "probability_positive" if isinstance(self.result, Posterior) else "p_value"
        table = self._tabulate(partial(self._interval, level), [*COLUMNS, test, "on_boundary"])
        table.loc[table.index.isin(self._signed_covariates(), level="covariate"), test] = np.nan
        if runaways := _marked(table["on_boundary"]):
            warn_of_no_limits(f"The effects [{', '.join(runaways)}]")
        return with_statistic(table[[*COLUMNS[:-1], test, COLUMNS[-1]]])

    def draws(self) -> pd.DataFrame:
        """Return the same rows as `table`, with a column for each draw of a posterior."""

        def values(view: View, rows: list[Rows], pairs: Array | None, count: int) -> Array:
            return self._function(view, rows, pairs)(view.plug_ins).natural()

        return self._tabulate(values, range(len(self.result.plug_ins)))
