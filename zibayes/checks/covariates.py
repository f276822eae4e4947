"""Test the residuals against each covariate and each pair, to find a missing curve, term or interaction."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Self

import numpy as np
import pandas as pd

from zibayes.checks.p_values import ALARM
from zibayes.checks.replicates import Layout, Replicates
from zibayes.design.aliases import quoted
from zibayes.design.columns import as_numbers
from zibayes.design.design import Design
from zibayes.design.expressions import Expression
from zibayes.estimation.score_tests import ScoreTests
from zibayes.numerics.rows import Array, Rows
from zibayes.specification.specification import Specification

_CURVE_DEGREE = 4
_MOST_KURTOSIS = 5.0  # that of a normal distribution is 3
MOST_COLUMNS = 50  # in one test
_MOST_PAIRED = 25  # covariates
_MOST_UNITS, _FEWEST_UNITS, _MOST_CELLS = 100_000, 25_000, 25_000_000
_MOST_FINDINGS = 4


@dataclass(frozen=True, eq=False)
class Covariate:
    """A column of the data, and the columns that a test adds for it."""

    name: str
    codes: Array  # (row,): the position of each row's value
    counts: Array  # how often each value occurs
    values: Array | None  # in order; None for a factor

    @classmethod
    def of(cls, design: Design, column: pd.Series, weights: Array) -> Self:
        """Encode a column of the data, given the weight of each row."""
        name, (codes, values) = str(column.name), pd.factorize(column, sort=True)
        is_factor = name in design.table and design.levels(name) is not None
        return cls(
            name, codes, np.bincount(codes, weights), None if is_factor else as_numbers(pd.Series(values))
        )

    def _centred(self, columns: Array) -> Array:
        """Centre columns that have an entry for each distinct value, and expand them to the rows."""
        return (columns - (columns @ self.counts / self.counts.sum())[:, None])[:, self.codes]

    @property
    def _ranks(self) -> Array:
        """The weighted mid-rank of each distinct value, scaled to lie between -1 and 1."""
        return (2 * np.cumsum(self.counts) - self.counts) / self.counts.sum() - 1

    @property
    def curve(self) -> Array:
        """The columns that test for any shape: a factor's indicators, or polynomials in the ranks.

        Ranks are used so that outliers have no effect. A factor with too many levels gets no columns.
        """
        size = len(self.counts)
        if self.values is None:
            return self._centred(np.eye(size)[1:] if size <= MOST_COLUMNS else np.empty((0, size)))
        return self._centred(
            np.polynomial.legendre.legvander(self._ranks, min(_CURVE_DEGREE, size - 1))[:, 1:].T
        )

    @property
    def line(self) -> Array:
        """The columns that test for a trend: a factor's indicators, the values, or ranks if the tails are long."""
        if self.values is None or len(self.counts) < 3:
            return self.curve
        gaps = self.values - np.average(self.values, weights=self.counts)
        gaps /= np.abs(gaps).max()
        second, fourth = (np.average(gaps**power, weights=self.counts) for power in (2, 4))
        return self._centred((gaps if fourth <= _MOST_KURTOSIS * second**2 else self._ranks)[None])

    def varies_within(self, rows: Rows) -> bool:
        """Say whether the covariate differs between the rows of any cluster."""
        return bool((self.codes != rows.per_row(self.codes[rows.bounds[:-1]])).any())


@dataclass(frozen=True)
class Pattern:
    """The result of one score test for a term that a formula may lack."""

    covariates: tuple[str, ...]
    formula: str
    statistic: float
    df: int
    p_value: float


def checked_columns(design: Design) -> dict[str, pd.Series]:
    """Return the columns that are tested: the covariates, the offsets' columns and the trials."""
    columns = {name: design.table[name] for name in design.covariates}
    if isinstance(design.trials, Expression):
        columns[design.trials.text] = design.trials.evaluate(design.table)
    return {name: column for name, column in columns.items() if name not in design.response_columns}


def _candidates(
    design: Design, covariates: list[Covariate], formula: str
) -> Iterator[tuple[tuple[str, ...], Array]]:
    """Yield the columns to test in a formula: each covariate's curve or levels, and each product that it lacks."""
    matrix = design.matrices[formula]
    for covariate in covariates:
        columns = covariate.curve
        yield (covariate.name,), columns
        if covariate.values is not None and len(columns) > 2 and covariate.name in matrix.terms.columns:
            squares = covariate.line**2  # a parabola is the commonest fault, and shows best alone
            yield (covariate.name,), squares - squares.mean()
    # Outside `main`, which has most information, only the covariates in the formula are paired.
    paired = design.covariates if formula == "main" else matrix.terms.columns
    lines = {x.name: x.line for x in [c for c in covariates if c.name in paired][:_MOST_PAIRED]}
    for pair in combinations(lines, 2):
        first, second = (lines[name] for name in pair)
        if len(first) * len(second) <= MOST_COLUMNS and not any(
            set(pair) <= used for used in matrix.term_columns
        ):
            yield pair, (first[:, None] * second).reshape(-1, first.shape[1])


def prepare_tests(
    specification: Specification, layout: Layout, data: Replicates
) -> tuple[ScoreTests, list[Covariate]]:
    """Set up the score tests and their covariates, on a sample of the units if those are very many."""
    rows, table, responses, weights = data.rows, layout.covariates, data.responses, data.weights
    most = int(np.clip(_MOST_CELLS // len(rows.columns), _FEWEST_UNITS, _MOST_UNITS))
    if len(rows.weights) > most:
        labels = layout.independent
        kept = np.random.default_rng(0).permutation(labels.max() + 1) <= labels.max() * most / len(labels)
        units = np.flatnonzero(kept[labels])
        members = rows.members(units)
        rows, table = rows.take(units), table.iloc[members]
        responses, weights = responses[:2, members], weights[:2, units]
    covariates = [
        Covariate.of(specification.design, table[name], rows.per_row(rows.weights)) for name in table
    ]
    return ScoreTests(specification.problem, rows, data.points, responses, weights), covariates


def adjusted(patterns: list[Pattern]) -> list[Pattern]:
    """Keep the tests that could be made, worst first, with Bonferroni's p-values."""
    found = sorted((test for test in patterns if test.df), key=lambda test: (test.p_value, -test.statistic))
    return [replace(test, p_value=min(test.p_value * len(found), 1.0)) for test in found]


def find_patterns(
    specification: Specification, tests: ScoreTests, covariates: list[Covariate]
) -> list[Pattern]:
    """Test each covariate and pair in every formula. Return the worst test of each, with the worst of all first."""
    design, family, found = specification.design, specification.family, []
    for formula in design.matrices:
        predictors = [k for k, part in enumerate(family.predictor_parts) if part.formula == formula]
        allowed = [x for x in covariates if formula == "main" or not x.varies_within(tests.rows)]
        for names, columns in _candidates(design, allowed, formula):
            if len(columns):
                found.append(Pattern(names, formula, *tests.test(predictors, columns)))
    found = adjusted(found)
    behind = map(family.parts_behind, ("mean", "structural_zero"))
    of_the_mean = {part.formula for parts in behind for part in parts} - {"precision"}
    worst: dict[tuple[str, ...], Pattern] = {}
    for test in found:
        so_far = worst.setdefault(test.covariates, test)
        # A wrong mean shows in the spread too, so it is the one to mend first.
        if so_far.formula not in of_the_mean and test.formula in of_the_mean and test.p_value <= ALARM:
            worst[test.covariates] = test
    return sorted(worst.values(), key=found.index)


def pattern_table(patterns: list[Pattern]) -> pd.DataFrame:
    """Tabulate the tests by covariate, with a pair written as `a:b`."""
    rows = [(test.formula, test.statistic, test.df, test.p_value) for test in patterns]
    index = pd.Index([":".join(test.covariates) for test in patterns], name="covariate")
    table = pd.DataFrame(rows, index, ["part", "statistic", "df", "p_value"])
    return table.astype({"statistic": float, "df": int, "p_value": float})


def _advice(design: Design, pattern: Pattern) -> str:
    """Explain a pattern in the residuals, and suggest the term to add."""
    terms = design.matrices[pattern.formula].terms
    where = "the formula" if pattern.formula == "main" else f"{pattern.formula}="
    if len(pattern.covariates) == 2:
        first, second = pattern.covariates
        smoothed = {smooth.covariate.column for smooth in terms.smooths if not smooth.by}
        x, by = (first, second) if first in smoothed else (second, first)
        term = f"s({quoted(x)}, by={quoted(by)})" if x in smoothed else f"{quoted(first)} * {quoted(second)}"
        return (
            f"An interaction seems to be missing: the effect of {first!r} depends on {second!r}. "
            f"Try {term} in {where}."
        )
    (name,) = pattern.covariates
    if name not in design.table:
        return f"The residuals follow the trials, {name!r}. Make them a column, and try its log in {where}."
    values, is_factor = design.table[name].nunique(), design.levels(name) is not None
    curve = f"C({quoted(name)})" if values <= _CURVE_DEGREE + 1 else f"s({quoted(name)})"
    if name not in terms.columns:
        line = f"log({quoted(name)})" if [name] == design.trial_columns else quoted(name)
        term = quoted(name) if is_factor or values == 2 else f"{line}, or a curve such as {curve},"
        return f"The residuals follow {name!r}, which {where} lacks. Try {term} there."
    if any(name in smooth.covariate.columns for smooth in terms.smooths):
        return f"The residuals follow a curve in {name!r} that its smooth misses. Try a larger k, or a smooth of its log, in {where}."
    if any(name in factor.columns and factor.width > 2 for factor in terms.factors.values()):
        return f"The residuals follow a curve in {name!r} that its spline or polynomial misses. Try {curve} in {where}."
    return f"The residuals follow a curve in {name!r} that the model misses. Try {curve} in {where}."


def pattern_findings(design: Design, patterns: list[Pattern]) -> list[str]:
    """Explain the clearest patterns. One fault can show in several tests, so the rest are only named."""
    alarms = [test for test in patterns if test.p_value <= ALARM]
    findings = [_advice(design, test) for test in alarms[:_MOST_FINDINGS]]
    if rest := alarms[_MOST_FINDINGS:]:
        names = ", ".join(":".join(test.covariates) for test in rest)
        findings.append(f"The residuals also follow {names}. Mend the clearer faults first, and check again.")
    return findings
