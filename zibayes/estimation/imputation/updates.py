"""Draw one column's missing values, by weighing candidates for each against the present value.

That leaves their conditional distribution invariant, as a Metropolis step does (Tjelmeland 2004).
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from zibayes.estimation.imputation.columns import Column
from zibayes.estimation.imputation.outcome import Outcome
from zibayes.estimation.imputation.regressions import Regression
from zibayes.numerics.kernels.likelihood import Likelihood
from zibayes.numerics.rows import Array, Rows

_MOST_LISTED, _CANDIDATES = 12, 8  # a column with so few values has them all as candidates; and otherwise
_TURNS = 4  # in which a whole group's rows are drawn
_STEPS = (-2.5, -0.7)  # a local step's size, as a power of ten of the number of values


def candidate_count(column: Column) -> int:
    return len(column.donors) if len(column.donors) <= _MOST_LISTED else _CANDIDATES


def candidates(
    column: Column,
    present: Array,
    regression: Regression,
    predictor: Array,
    is_local: bool,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Return codes (candidate, unit), of which the first are the `present` ones, and their log weights so far.

    They are all the values, or draws from the column's regression, or else steps from a point near the present one.
    """
    count, values = candidate_count(column), len(column.donors)
    if count == values:
        codes = (present + np.arange(count)[:, None]) % count
    elif is_local:
        moves = np.round(
            values * 10 ** rng.uniform(*_STEPS, len(present)) * rng.standard_normal((count, len(present)))
        )
        codes = present + (moves - moves[0]).astype(int)
    else:
        return np.vstack([present, regression.draw(predictor, count - 1, rng)]), np.zeros(
            (count, len(present))
        )
    inside = np.clip(codes, 0, values - 1)
    return inside, np.where(codes == inside, regression.log_density(inside, predictor), -np.inf)


def choose(log_weights: Array, rng: np.random.Generator) -> Array:
    """Draw a candidate for each unit. One whose terms are not finite is never taken, unless it is the present one."""
    return np.argmax(
        np.nan_to_num(log_weights, nan=-np.inf, posinf=-np.inf) + rng.gumbel(size=log_weights.shape), axis=0
    )


def _totals(values: Array, owners: Array, count: int) -> Array:
    """Add up values (candidate, item) by their owners, as (candidate, owner)."""
    places = owners + count * np.arange(len(values))[:, None]
    return np.bincount(places.ravel(), values.ravel(), len(values) * count).reshape(-1, count)


def _turns(rows: Rows, column: Column) -> Array:
    """Say in which turn each unit is drawn, so that only a small share of a group's rows are drawn at once.

    Each is regressed on the mean of the others. Two that are always drawn at once would end up uncorrelated.
    """
    turns = np.zeros(len(column.codes), dtype=np.int64)
    if column.grouping is None and rows.groupings and rows.starts is None:
        groups = max((term.codes for term in rows.groupings), key=np.max)
        missing = column.missing[np.argsort(groups[column.missing], kind="stable")]
        own = groups[missing]
        turns[missing] = (np.arange(len(own)) - own.searchsorted(own)) * _TURNS // np.bincount(groups)[own]
    return turns


@dataclass(frozen=True, eq=False)
class Batch:
    """Missing values of one column that share no term of the likelihood, and so can be drawn at once."""

    outcome: Outcome
    column: Column
    units: Array  # of the column

    @classmethod
    def all_of(cls, outcome: Outcome, column: Column) -> Iterator["Batch"]:
        """Divide a column's missing values. They need several batches only where rows lie in groups or clusters."""
        terms, left = outcome.specification.sample.rows.unit_of_row, column.codes < 0
        turns = _turns(outcome.specification.sample.rows, column)
        while left.any():
            taken = left & (turns == turns[left].min())
            rows = taken[column.unit_of_row]
            units, first = column.unit_of_row[rows], np.full(terms[-1] + 1, len(left))
            np.minimum.at(first, terms[rows], units)
            taken[units[first[terms[rows]] != units]] = False
            left = left & ~taken
            yield cls(outcome, column, np.flatnonzero(taken))

    @cached_property
    def owner_of_row(self) -> Array:
        """For each fitted row, which of the `units` it belongs to, or -1."""
        places = np.full(len(self.column.codes), -1)
        places[self.units] = np.arange(len(self.units))
        return places[self.column.unit_of_row]

    def totals(self, of_rows: Array) -> Array:
        """Add up values (candidate, row) of the rows that belong to the `units`."""
        return _totals(of_rows, self.owner_of_row[self.owner_of_row >= 0], len(self.units))

    @cached_property
    def _copies(self) -> tuple[Array, Array, Likelihood]:
        """Return the rows in the terms that the values bear on, each term's owner, and a likelihood with a copy for each candidate."""
        specification = self.outcome.specification
        rows = specification.rows_with_effects
        owners = np.maximum.reduceat(self.owner_of_row, rows.bounds[:-1])
        terms = np.flatnonzero(owners >= 0)
        copies = rows.take(np.tile(terms, candidate_count(self.column)))
        return rows.members(terms), owners[terms], specification.family.likelihood(copies)

    def predictors(self, codes: Mapping[str, Array], tried: Array, point: Array) -> Array:
        """Return the linear predictors (predictor, candidate, row), from each row's `codes` and the `tried` ones."""
        (members, _, likelihood), name = self._copies, self.column.name
        copied, owners = (
            {key: np.tile(of_rows[members], len(tried)) for key, of_rows in codes.items()},
            self.owner_of_row[members],
        )
        copied[name] = np.where(owners >= 0, tried[:, owners], codes[name][members]).ravel()
        rows = self.outcome.rows_with(likelihood.rows, np.tile(members, len(tried)), copied)
        return rows.predictors(point).reshape(-1, len(tried), len(members))

    def log_likelihoods(self, eta: Array) -> Array:
        """Return the outcome's log-likelihood (candidate, unit), but for a constant."""
        (_, owners, likelihood), count = self._copies, eta.shape[1]
        values = likelihood.at_predictors(eta.reshape(len(eta), -1))[0] * likelihood.rows.weights
        return _totals(values.reshape(count, -1), owners, len(self.units))

    @cached_property
    def intercepts(self) -> Array:
        """Which effects of the column's own groups are intercepts. There are none for a covariate of rows."""
        groupings, f = self.outcome.specification.sample.rows.groupings, self.column.grouping
        if f is None or f >= len(groupings) or groupings[f].places is not None:
            return np.empty(0, dtype=np.int64)
        return np.flatnonzero((groupings[f].columns == 1).all(axis=1))

    def compensate(self, eta: Array, point: Array) -> tuple[Array, Array, Array]:
        """Move each group's intercepts against each candidate's change of the predictors, in place.

        Large groups fix the sum of the two, so a covariate of whole groups could not move by itself. Return the
        effects' places (unit, effect) in the point, their new values (candidate, ...), and their log densities.
        """
        specification, f = self.outcome.specification, self.column.grouping
        assert specification.random is not None and f is not None
        term, owners = specification.rows_with_effects.groupings[f], self.owner_of_row[self._copies[0]]
        places = term.first + len(term.columns) * self.units[:, None] + np.arange(len(term.columns))
        effects, is_own = np.tile(point[places], (eta.shape[1], 1, 1)), owners >= 0
        for j in self.intercepts:
            line = eta[term.predictor[j]]
            shifts = _totals((line - line[0])[:, is_own], owners[is_own], len(self.units)) / np.bincount(
                owners[is_own]
            )
            effects[..., j] -= shifts
            line -= shifts[:, owners] * is_own
        root = specification.random.covariances.roots(point[specification.problem.variance_parameters])[f]
        return places, effects, -((effects @ np.linalg.inv(root).T) ** 2).sum(axis=-1) / 2
