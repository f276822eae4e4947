"""The grouped terms of all of a model's formulas, gathered by grouping factor."""

from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from zibayes.exceptions import ZibayesError
from zibayes.formulas.random_terms import RandomTerm
from zibayes.numerics.integration import covariances
from zibayes.numerics.integration.structure import is_nested
from zibayes.numerics.rows import Array, Grouping, Rows
from zibayes.terms.collinearity import triangular_factor
from zibayes.terms.fixed.matrix import Matrix
from zibayes.terms.grouped.correlated import Areas, CorrelatedFactor
from zibayes.terms.grouped.groups import GroupingFactor
from zibayes.terms.grouped.neighbours import Neighbours
from zibayes.terms.kind import Block, Effect, Kind, PlacedTerm
from zibayes.terms.model_frame import ModelFrame


class _Term(NamedTuple):
    written: RandomTerm
    matrix: Matrix  # of the terms before the bar
    factor: GroupingFactor


@dataclass(frozen=True)
class _GroupEffect(Effect):
    """An effect that multiplies one column of a grouped term's matrix."""

    matrix: Matrix
    column: int


class _CorrelatedEffect(_GroupEffect):
    """The one effect of a time, a site or an area."""

    @property
    def sd(self) -> str:
        return self.all_sds


def _scale(columns: Array, predictor: Array, root_shares: Array, orthogonal: bool) -> Array:
    """Return a matrix that scales random-effect columns to mean square 1 and, if asked, orthogonalises each part's."""
    pieces = [triangular_factor(columns[predictor == k], root_shares) for k in np.unique(predictor)]
    factor = linalg.block_diag(*pieces)
    return np.linalg.inv(factor) if orthogonal else np.diag(1 / np.linalg.norm(factor, axis=0))


def _balanced_sd(effect: _GroupEffect) -> float | None:
    """Return the unit of the SD's prior for a factor level's random effect, as in a balanced design, or else None."""
    if effect.term == "Intercept":
        return None
    scale = effect.matrix.balanced_scale(False)
    for members in scale.factor_terms:
        if effect.column in members:
            are_intercepts = np.allclose(effect.matrix.values[members].sum(axis=0), 1)  # as in (0 + f | g)
            return 1.0 if are_intercepts else scale.separately(members)[1][effect.column - members[0]]
    return None


class PlacedFactor(PlacedTerm):
    """The effects of one grouping factor in all linear predictors. Those of each of its `runs` are correlated."""

    effects: list[_GroupEffect]

    def __init__(
        self, factor: GroupingFactor, placed: list[tuple[int, _Term]], blocks: Sequence[Block]
    ) -> None:
        runs: dict[object, list[_GroupEffect]] = {}
        kind = _CorrelatedEffect if factor.correlation else _GroupEffect
        for k, (written, matrix, its_factor) in placed:
            for j, name in enumerate(matrix.names if its_factor is factor else ()):
                key = written.label or (k, matrix, 0 if written.correlated else j)
                runs.setdefault(key, []).append(kind(k, blocks[k].part, factor.name, name, matrix, j))
        self.factor, self.size, self.runs = factor, len(factor), list(runs.values())
        self.effects = [effect for run in self.runs for effect in run]

    @property
    def levels(self) -> list[Hashable]:
        return self.factor.levels

    def columns(self, frame: ModelFrame) -> Grouping:
        matrices = dict.fromkeys(effect.matrix for effect in self.effects)
        values = {matrix: matrix.columns(frame) for matrix in matrices}
        columns = np.array([values[effect.matrix][effect.column] for effect in self.effects])
        predictor = np.array([effect.predictor for effect in self.effects])
        return self.factor.grouping(frame, columns, predictor)

    def covariance(
        self, position: int, rows: Rows, in_data_units: Collection[Effect]
    ) -> Iterator[tuple[covariances.Block, Array]]:
        grouping, root_shares = rows.groupings[position], np.sqrt(rows.row_shares)
        ends = np.cumsum([0, *map(len, self.runs)]).tolist()
        for run, members in zip(self.runs, map(slice, ends, ends[1:]), strict=True):
            # A prior in the data's units is for the SD of an effect as it stands.
            orthogonal, predictor = set(run).isdisjoint(in_data_units), grouping.predictor[members]
            scale = _scale(grouping.columns[members], predictor, root_shares, orthogonal)
            sds = [_balanced_sd(effect) or scale[j, j] for j, effect in enumerate(run)]
            yield (
                covariances.Block(position, members, predictor, scale, self.factor.correlation),
                sds / np.diag(scale),
            )


def _in_order(factors: Iterable[GroupingFactor], clusters: Array | None) -> list[GroupingFactor]:
    """Sort grouping factors: the one with most levels, then the chain of those it is nested in, then the rest by size.

    Only such a chain at the front is solved sparsely. Factors that lie within the `clusters` go before all others,
    since they are integrated out first.
    """

    def spans_clusters(factor: GroupingFactor) -> bool:
        return clusters is not None and bool(factor.correlation or not is_nested(factor.codes, clusters))

    chain, rest = list[GroupingFactor](), list[GroupingFactor]()
    for factor in sorted(factors, key=lambda factor: (spans_clusters(factor), -len(factor))):
        (chain if not chain or is_nested(chain[-1].codes, factor.codes) else rest).append(factor)
    return sorted(chain + rest, key=spans_clusters)


class GroupedTerms(Kind[_Term]):
    """The grouping factors, and the matrix of each term such as (1 + x | g)."""

    def __init__(
        self,
        fixed: Mapping[str, Matrix],
        fitted: ModelFrame,
        zero_by: str | None,
        neighbours: Neighbours | None,
    ) -> None:
        self.by_formula = {key: [] for key in fixed}
        factors: dict[Hashable, GroupingFactor] = {}
        labelled: dict[str, Hashable] = {}
        for key, of_formula in fixed.items():
            for term, effects in of_formula.terms.random:
                if (group := term.name if term.correlation else frozenset(term.group)) not in factors:
                    factors[group] = (
                        CorrelatedFactor.of_term(term, fitted, neighbours)
                        if term.correlation
                        else GroupingFactor.of(fitted.table, term.group)
                    )
                if term.label and labelled.setdefault(term.label, group) != group:
                    raise ZibayesError(
                        f"The terms that share the label |{term.label}| have different groups, so their effects cannot "
                        "be correlated. Give each grouping factor a label of its own."
                    )
                matrix = Matrix(effects, key, fitted, f"The random term in {of_formula.role.lower()}")
                self.by_formula[key].append(_Term(term, matrix, factors[group]))
        if neighbours is not None and not any(isinstance(factor, Areas) for factor in factors.values()):
            raise ZibayesError("neighbours= is for a term such as car(area), and no formula has one.")
        clusters = None if zero_by is None else pd.factorize(fitted.table[zero_by])[0]
        self._ordered = _in_order(factors.values(), clusters)

    @property
    def factors(self) -> list[GroupingFactor]:
        used = {term.factor for terms in self.by_formula.values() for term in terms}
        return [factor for factor in self._ordered if factor in used]

    @property
    def correlated(self) -> list[CorrelatedFactor]:
        """The factors whose levels are correlated."""
        return [factor for factor in self.factors if isinstance(factor, CorrelatedFactor)]

    @property
    def matrices(self) -> list[Matrix]:
        return [term.matrix for terms in self.by_formula.values() for term in terms]

    def placed_terms(self, blocks: Sequence[Block]) -> list[PlacedFactor]:
        return [PlacedFactor(factor, self.placed(blocks), blocks) for factor in self.factors]
