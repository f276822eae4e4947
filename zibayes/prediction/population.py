"""The rows that a quantity is averaged over, with their weights, and versions of them with some covariates set."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from zibayes import limits
from zibayes.arguments import check_choice
from zibayes.design.design import Design
from zibayes.design.newdata import conform, new_column, new_weights
from zibayes.design.sample import Sample
from zibayes.estimation.pooled import missing_cells
from zibayes.estimation.result import Result
from zibayes.exceptions import ZibayesError, plural, warn_of_data
from zibayes.families.quantities import OF_INFLATION
from zibayes.formulas import columns as cols
from zibayes.formulas.columns import Frame
from zibayes.numerics.rows import Array, Rows
from zibayes.prediction.groups import GROUPS
from zibayes.prediction.nesting import Nesting
from zibayes.prediction.quantities import encode_settings, quantity_to_encode
from zibayes.specification.specification import Specification

Weights = str | ArrayLike
Setting = Mapping[str, object]


def _read_weights(weights: Weights, source: pd.DataFrame, positions: Array, called: str) -> Array:
    """Return the user's weights at some positions of a frame, which messages know as `called`. Refuse invalid ones."""
    if isinstance(weights, str):
        cols.require_column(weights, source.columns.to_list(), "weights", source=called)
        weights = source[weights]
    if np.ndim(weights) != 1 or np.size(weights) != len(source):
        raise ZibayesError(
            f"weights must name a column, or give one number for each of the {len(source):,} rows of {called}; "
            f"got a {type(weights).__name__} of shape {np.shape(weights)}."
        )
    if isinstance(weights, pd.Series) and weights.index.is_unique and source.index.isin(weights.index).all():
        weights = weights.reindex(source.index)
    column = cols.plain_column(cols.as_frame({"weights": weights}, "weights").iloc[positions], "weights")
    index = source.index[positions]
    values = cols.numbers_from(column, index, "weights")
    for bad, rule in (
        (np.isnan(values), "have a value in every row"),
        ((values < 0) | np.isinf(values), "be finite and not negative"),
    ):
        cols.refuse_rows(
            bad, index, values, f"weights must {rule}", "To leave a row out, give it a weight of 0."
        )
    if not values.any():
        raise ZibayesError("weights are all 0, so there are no rows to average over.")
    return values


def _new_sample(specification: Specification, frame: pd.DataFrame, quantity: str, groups: str) -> Sample:
    """Encode new rows, with the trials, clusters and frequency weights of those that give them."""
    design = specification.design
    has_trials = "probability" in quantity and set(design.trial_columns) <= set(frame)
    trials = has_trials or specification.family.base.uses_trials(quantity)
    needed = quantity_to_encode(specification, quantity, groups)
    sample = specification.rows_of(
        frame, trials, quantity=needed, levels=groups == "own", keep_empty_cells=True
    )
    if not len(sample.positions):
        raise ZibayesError("newdata has no row without missing values, so there is nothing to average over.")
    if lost := len(frame) - len(sample.positions):
        warn_of_data(f"The average leaves out {plural(lost, 'row')} of newdata with missing values.")
    sample = replace(sample, rows=replace(sample.rows, weights=new_weights(design, frame, sample)))
    if quantity in OF_INFLATION and design.cluster is not None and design.cluster in frame:
        clusters = cols.plain_column(frame.iloc[sample.positions], design.cluster)
        sizes = clusters.groupby(clusters, observed=True, dropna=False).transform("size").to_numpy()
        sample = replace(sample, rows=replace(sample.rows, weights=sample.rows.weights / sizes))
    return sample


def _new_table(design: Design, frame: pd.DataFrame) -> pd.DataFrame:
    """Return complete new rows with the kinds of column that `design.table` has.

    A covariate that they lack is one that the quantity does not depend on, and takes a fitted value.
    """
    table = {name: new_column(design, frame, name) for name in design.columns if name in frame}
    for name in design.covariates:
        is_given = name in table and not table[name].hasnans
        stand_in = design.table[name].iloc[np.zeros(len(frame), dtype=int)].reset_index(drop=True)
        table[name] = conform(design, table[name], frame.index) if is_given else stand_in
    return pd.DataFrame(table, pd.RangeIndex(len(frame)))


class Version(NamedTuple):
    """A population's rows at one setting. They are repeated for each cell of any factors nested with those set."""

    frame: pd.DataFrame
    rows: Rows
    in_empty_cell: Array  # for each row of the population


@dataclass(frozen=True, eq=False)
class Population:
    """The rows over which one quantity is averaged, in the order of their data frame."""

    specification: Specification
    quantity: str
    groups: str
    source: pd.DataFrame  # the whole data frame
    positions: Array  # of the rows in it
    table: pd.DataFrame  # their inputs
    trials: Array
    weights: Array
    weightless: Array  # the positions of the rows that are left out for their weight of 0
    data_sets: Array | None = None  # which imputed one each row is from, counting from 1; 0 if it is in all

    @classmethod
    def of(
        cls,
        result: Result,
        quantity: str | None,
        groups: str,
        newdata: Frame | None = None,
        weights: Weights | None = None,
        to_be_set: Collection[str] = (),
    ) -> Self:
        """Take the fitted rows or new ones, which need not have the covariates that are `to_be_set`.

        Without `weights`, a row counts by any frequency and sampling weights, and as the family's quantity asks.
        """
        check_choice("groups", groups, GROUPS)
        if newdata is None and len(result.members) > 1:
            return cls._stacked([cls.of(each, quantity, groups, None, weights) for each in result.members])
        specification = result.specification
        design, quantity = specification.design, specification.check_quantity(quantity)
        if newdata is None:
            source, sample, counts = design.source, specification.sample, result.row_weights
            table = pd.DataFrame(design.table)
        else:
            source = cols.as_frame(newdata, "newdata")
            stand_ins = {name: design.table[name].iloc[0] for name in to_be_set if name not in source}
            frame = source.assign(**stand_ins)
            sample = _new_sample(specification, frame, quantity, groups)
            table, counts = _new_table(design, frame.iloc[sample.positions]), sample.rows.weights
        order = np.argsort(sample.positions)
        positions, trials = sample.positions[order], sample.rows.trials[order]
        if weights is None:
            counts = (counts * specification.family.averaging_weights(quantity, sample.rows))[order]
        else:
            counts = _read_weights(weights, source, positions, "the data" if newdata is None else "newdata")
        if not (kept := counts > 0).any():
            raise ZibayesError(
                "Every row of newdata has a weight of 0 or no trials, so there is nothing to average over."
            )
        table = table[kept].reset_index(drop=True)
        return cls(
            specification,
            quantity,
            groups,
            source,
            positions[kept],
            table,
            trials[kept],
            counts[kept],
            positions[~kept],
        )

    @classmethod
    def _stacked(cls, each: Sequence[Self]) -> Self:
        """Join the fitted rows of some imputed data sets. A row that differs among them has a copy from each."""
        first, sources = each[0], [it.source for it in each]
        changed = missing_cells(
            sources,
            [name for name in first.source if not all(first.source[name].equals(it[name]) for it in sources)],
        )
        differs = np.any(list(changed.values()), axis=0)
        taken = [differs[it.positions] | (it is first) for it in each]

        def joined(of_one: Callable[[int, Self], Array]) -> Array:
            return np.concatenate([of_one(k, it)[taken[k]] for k, it in enumerate(each)])

        return replace(
            first,
            source=pd.concat(sources),
            positions=joined(lambda k, it: it.positions + k * len(first.source)),
            table=pd.concat(
                [it.table[kept] for it, kept in zip(each, taken, strict=True)], ignore_index=True
            ),
            trials=joined(lambda _, it: it.trials),
            weights=joined(lambda _, it: it.weights / np.where(differs[it.positions], len(each), 1)),
            data_sets=joined(lambda k, it: (k + 1) * differs[it.positions]),
        )

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def cells(self) -> int:
        """The size of the rows' design matrix."""
        return len(self) * len(self.specification.sample.rows.take(np.arange(1)).stacked)

    @cached_property
    def _nesting(self) -> Nesting:
        """The design's nested factors, which cannot be changed one at a time."""
        return Nesting(self.specification.design)

    def versions(self, each: Sequence[Setting], sets_trials: bool = False) -> list[Version]:
        """Encode the rows at each setting. They keep their trials, unless a setting `sets_trials`.

        Any `data_sets` stand in place of the response, which no average needs. So they stay with rows that are merged.
        """
        specification, is_own, found = self.specification, self.groups == "own", []
        for frame, shares in zip(*self._nesting.frames(self.table, each, self.cells), strict=True):
            sample = encode_settings(specification, self.quantity, self.groups, frame, sets_trials, is_own)
            rows = replace(sample.rows, weights=np.outer(shares, self.weights).ravel())
            if specification.family.base.uses_trials(self.quantity) and not sets_trials:
                rows = rows.with_data(np.vstack([rows.response, np.tile(self.trials, len(shares))]))
            if self.data_sets is not None:
                rows = rows.with_data(np.vstack([np.tile(self.data_sets, len(shares)), rows.data[1:]]))
            found.append(Version(frame, rows, sample.in_empty_cell.reshape(len(shares), -1).any(axis=0)))
        return found

    def members(self, rows: Rows, chosen: Array) -> Rows:
        """Return the rows of a version that stand for some of the population's."""
        return rows.take(np.arange(len(rows)).reshape(-1, len(self))[:, chosen].ravel())

    def distinct(
        self, each: Sequence[Setting], subgroups: Sequence[Array], sets_trials: bool = False
    ) -> tuple[list[Rows], Array]:
        """Return the distinct rows of each subgroup at each setting, and whether any of them lies in an empty cell.

        The settings change fastest.
        """
        found = {}
        for k, setting in enumerate(each):
            ((_, rows, in_empty_cell),) = self.versions([setting], sets_trials)
            for j, chosen in enumerate(subgroups):
                found[j, k] = self.members(rows, chosen).collapsed()[0], in_empty_cell[chosen].any()
            if k == 0:
                cells = len(each) * sum(rows.stacked.size for rows, _ in found.values())
                way_out = "Ask for fewer points or settings."
                limits.check_limit(cells, limits.DESIGN_CELLS, "settings times design matrix cells", way_out)
        sets, is_lost = zip(*(found[key] for key in sorted(found)), strict=True)
        return list(sets), np.array(is_lost)
