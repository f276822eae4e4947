"""Test the residuals against each covariate and each pair, to find a missing curve, term or interaction."""

from collections.abc import Collection, Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from zibayes.checks.advice import ties_masses_to_mean, two_part_model
from zibayes.checks.p_values import ALARM
from zibayes.checks.replicates import Replicates
from zibayes.design.design import Design
from zibayes.estimation.refit_tests import RefitTests
from zibayes.estimation.score_tests import ScoreTests
from zibayes.formulas.aliases import quoted
from zibayes.formulas.columns import as_numbers
from zibayes.formulas.expressions import Expression
from zibayes.numerics.rows import Array
from zibayes.specification.specification import Specification

_CURVE_DEGREE = 4
_MOST_KURTOSIS = 5.0  # that of a normal distribution is 3
MOST_COLUMNS = 50  # in one test
_MOST_PAIRED = 25  # covariates
_MOST_UNITS, _FEWEST_UNITS, _MOST_CELLS = 100_000, 25_000, 25_000_000
_MOST_FINDINGS = 4
_FEWEST_REFITS, _MOST_REFITS, _REFITTED_CELLS = 2, 30, 5_000_000


class Covariate:
    """A column of the data, and the columns that a test adds for it."""

    def __init__(self, design: Design, column: pd.Series, weights: Array) -> None:
        self.name = str(column.name)
        self.codes, values = pd.factorize(column, sort=True)  # each row's place among the sorted values
        self.counts = np.bincount(self.codes, weights)  # how often each value occurs
        is_factor = self.name in design.table and design.levels(self.name) is not None
        self.values = None if is_factor else as_numbers(pd.Series(values))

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
        polynomials = np.polynomial.legendre.legvander(self._ranks, min(_CURVE_DEGREE, size - 1))
        return self._centred(polynomials[:, 1:].T)

    @property
    def line(self) -> Array:
        """The columns that test for a trend: a factor's indicators, the values, or ranks if the tails are long."""
        if self.values is None or len(self.counts) < 3:
            return self.curve
        gaps = self.values - np.average(self.values, weights=self.counts)
        gaps /= np.abs(gaps).max()
        second, fourth = (np.average(gaps**power, weights=self.counts) for power in (2, 4))
        return self._centred((gaps if fourth <= _MOST_KURTOSIS * second**2 else self._ranks)[None])


class Pattern(NamedTuple):
    """The result of one score test for a term that a formula may lack."""

    covariates: tuple[str, ...]
    part: str  # the formula's keyword
    statistic: float
    df: int
    p_value: float


def checked_columns(design: Design, positions: Array) -> pd.DataFrame:
    """Return the columns that are tested, at some positions in the data: the covariates, the offsets' and the trials."""
    columns = {name: design.table[name] for name in design.covariates}
    if isinstance(design.trials, Expression):
        columns[design.trials.text] = design.trials.evaluate(design.table)
    places = np.searchsorted(design.positions, positions)
    table = pd.DataFrame({name: column.array[places] for name, column in columns.items()}, range(len(places)))
    return table.drop(columns=list(design.response_columns), errors="ignore")


def _candidates(
    design: Design, covariates: list[Covariate], formula: str
) -> Iterator[tuple[tuple[str, ...], Array]]:
    """Yield names and columns to test as additions to a formula: each covariate, and each missing interaction."""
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
        is_a_term = any(set(pair) <= used for used in matrix.term_columns)
        if len(first) * len(second) <= MOST_COLUMNS and not is_a_term:
            yield pair, (first[:, None] * second).reshape(-1, first.shape[1])


def prepare_tests(specification: Specification, data: Replicates) -> tuple[ScoreTests, list[Covariate]]:
    """Set up the score tests and their covariates, on a sample of the units if those are very many."""
    rows, table, responses, weights = data.rows, data.covariates, data.responses, data.weights
    most = int(np.clip(_MOST_CELLS // len(rows.columns), _FEWEST_UNITS, _MOST_UNITS))
    if len(rows.weights) > most:
        labels = data.labels
        kept = np.random.default_rng(0).permutation(labels.max() + 1) <= labels.max() * most / len(labels)
        units = np.flatnonzero(kept[labels])
        members = rows.members(units)
        rows, table = rows.take(units), table.iloc[members]
        responses, weights = responses[:2, members], weights[:2, units]
    covariates = [Covariate(specification.design, table[name], rows.row_weights) for name in table]
    return ScoreTests(specification.problem, rows, data.points, responses, weights), covariates


def worst_patterns(patterns: list[Pattern], preferred: Collection[str] = ()) -> list[Pattern]:
    """Return the worst test of each covariate or pair, worst first, with Bonferroni's p-values for all that were made.

    A test in one of the `preferred` formulas is chosen over a worse one, if it alarms.
    """
    made = sorted((test for test in patterns if test.df), key=lambda test: (test.p_value, -test.statistic))
    made = [test._replace(p_value=min(test.p_value * len(made), 1.0)) for test in made]
    worst: dict[tuple[str, ...], Pattern] = {}
    for test in [*(test for test in made if test.part in preferred and test.p_value <= ALARM), *made]:
        worst.setdefault(test.covariates, test)
    return sorted(worst.values(), key=made.index)


def _with_refits(
    specification: Specification, tests: ScoreTests, covariates: list[Covariate], found: list[Pattern]
) -> list[Pattern]:
    """Test the candidates for `main` again by refitting, and keep the clearer test of each.

    Where there are too many, those with the clearest score tests are taken.
    """
    rows, found = tests.rows, found.copy()
    most = np.clip(_REFITTED_CELLS // rows.columns.size, _FEWEST_REFITS, _MOST_REFITS)
    places = [k for k, test in enumerate(found) if test.part == "main"]
    chosen = sorted(places, key=lambda k: found[k].p_value)[:most]
    refits = RefitTests(specification.family, rows, tests.points.mean(axis=0))
    candidates = (each for each in _candidates(specification.design, covariates, "main") if len(each[1]))
    for k, (names, columns) in zip(places, candidates, strict=True):
        if (
            k in chosen
            and (again := Pattern(names, "main", *refits.test(columns))).p_value < found[k].p_value
        ):
            found[k] = again
    return found


def find_patterns(
    specification: Specification, tests: ScoreTests, covariates: list[Covariate]
) -> list[Pattern]:
    """Test each covariate and pair in every formula. Return the worst test of each, with the worst of all first."""
    design, family, found = specification.design, specification.family, []
    # A slope in a real response's further dispersions, such as a power, would mean another thing in other units.
    skipped = [] if family.support.is_integer else [part.formula for part in family.base.dispersion_parts[1:]]
    for formula in (own for own in design.matrices if own not in skipped):
        predictors = [k for k, part in enumerate(family.predictor_parts) if part.formula == formula]
        allowed = [x for x in covariates if formula == "main" or tests.rows.is_of_units(x.codes)]
        for names, columns in _candidates(design, allowed, formula):
            if len(columns):
                found.append(Pattern(names, formula, *tests.test(predictors, columns)))
    # A dispersion can take up a fault of the mean, and hide it from the score tests. But a refit would not shrink.
    if family.base.dispersion_parts and not specification.problem.priors.horseshoes:
        found = _with_refits(specification, tests, covariates, found)
    # A wrong mean shows in the spread too, so it is the one to mend first.
    of_the_mean = [*family.parts_behind("mean"), *family.parts_behind("structural_zero")]
    return worst_patterns(found, {str(part.formula) for part in of_the_mean} - {"precision"})


def pattern_table(patterns: list[Pattern]) -> pd.DataFrame:
    """Tabulate the tests by covariate, with a pair written as `a:b`."""
    index = pd.Index([":".join(test.covariates) for test in patterns], name="covariate")
    table = pd.DataFrame(patterns, index, Pattern._fields).drop(columns="covariates")
    return table.astype({"statistic": float, "df": int, "p_value": float})


def _advice(design: Design, pattern: Pattern) -> str:
    """Explain a pattern in the residuals, and suggest the term to add."""
    terms = design.matrices[pattern.part].terms
    where = "the formula" if pattern.part == "main" else f"{pattern.part}="
    if len(pattern.covariates) == 2:
        first, second = pattern.covariates
        smoothed = {smooth.covariate.column for smooth in terms.smooths if not (smooth.by or smooth.second)}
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
    if any(name in smooth.columns for smooth in terms.smooths):
        return f"The residuals follow a curve in {name!r} that its smooth misses. Try a larger k, or a smooth of its log, in {where}."
    if any(name in factor.columns and factor.width > 2 for factor in terms.factors.values()):
        return f"The residuals follow a curve in {name!r} that its spline or polynomial misses. Try {curve} in {where}."
    return f"The residuals follow a curve in {name!r} that the model misses. Try {curve} in {where}."


def pattern_findings(specification: Specification, patterns: list[Pattern]) -> list[str]:
    """Explain the clearest patterns. One fault can show in several tests, so the rest are only named."""
    alarms = [test for test in patterns if test.p_value <= ALARM]
    family, findings = specification.family, []
    for test in alarms[:_MOST_FINDINGS]:
        findings.append(_advice(specification.design, test))
        if test.part == "precision" and ties_masses_to_mean(family) and np.isinf(family.support.top):
            findings[-1] += (
                f" If it acts on the zeros otherwise than on the rest, try {two_part_model(family)}."
            )
    if rest := alarms[_MOST_FINDINGS:]:
        names = ", ".join(":".join(test.covariates) for test in rest)
        findings.append(f"The residuals also follow {names}. Mend the clearer faults first, and check again.")
    return findings
