"""Decide which factors of each term get contrasts, and which a column for every level.

A term spans one *piece* for each subset of its factors: the product of those factors' contrasts and of all the term's
numbers. Each term is coded to add the pieces that no earlier term spans, so the design has full rank, and its span
does not depend on the reference levels.
"""

import itertools
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace

from zibayes.formulas.expressions import Expression

Piece = frozenset[Expression]


@dataclass(frozen=True)
class Coded:
    """A run of columns: the product of some variables, of which those in `full` have a column for every level."""

    variables: tuple[Expression, ...]
    full: frozenset[Expression] = frozenset()


@dataclass(frozen=True)
class Term:
    """A product of variables. The intercept has none."""

    variables: tuple[Expression, ...]
    follows_r: bool = True  # otherwise a True/False variable is a number in it, as in the line of a smooth
    is_line: bool = False  # it belongs to a smooth
    coding: tuple[Coded, ...] | None = None  # known once the data have said which variables are factors
    scale: float = 1.0  # a saved fit may have a term such as 0.1:x

    @property
    def label(self) -> str:
        return ":".join(variable.text for variable in self.variables) or "1"


def _pieces(variables: Sequence[Expression], factors: Collection[Expression]) -> list[tuple[Expression, ...]]:
    """List the products whose columns a term spans: all its numeric variables with each subset of its factors."""
    choices = [[(variable,), ()] if variable in factors else [(variable,)] for variable in variables]
    return [sum(chosen, ()) for chosen in itertools.product(*choices)]


def _merged(runs: Iterable[Coded], factors: Collection[Expression]) -> list[Coded]:
    """Merge blocks of columns that differ by one factor's contrasts: x and x:g[T.b] become x:g[a] and x:g[b]."""
    kept: list[Coded] = []
    for run in sorted(runs, key=lambda run: len(run.variables)):
        for other in kept:
            extra = set(run.variables) ^ set(other.variables)
            if len(extra) == 1 and extra <= set(run.variables) & set(factors) and run.full == other.full:
                joined = replace(run, full=run.full | extra)
                kept = _merged([*(rest for rest in kept if rest is not other), joined], factors)
                break
        else:
            kept.append(run)
    return kept


def coded(terms: Iterable[Term], factors: set[Expression], booleans: set[Expression]) -> tuple[Term, ...]:
    """Return the terms with their codings. As in R, a True/False variable is a factor with two levels."""
    found, spanned = [], set[Piece]()
    for term in terms:
        categorical = factors | booleans if term.follows_r else factors
        new = [piece for piece in _pieces(term.variables, categorical) if frozenset(piece) not in spanned]
        spanned.update(map(frozenset, new))
        found.append(replace(term, coding=tuple(_merged(map(Coded, new), categorical))))
    return tuple(found)


def _full_in_r(
    written: Sequence[tuple[Expression, ...]], k: int, factors: set[Expression]
) -> set[Expression]:
    """Return the factors of term k to which R gives a column for every level.

    R gives a factor contrasts if the rest of its term stands anywhere in an earlier term.
    """
    full = set()
    for factor in factors.intersection(written[k]):
        rest = set(written[k]) - {factor}
        if rest and not any(rest.issubset(earlier) for earlier in reversed(written[:k])):
            full.add(factor)
    return full


def lost_in_r(terms: Sequence[Term], factors: set[Expression]) -> list[Term]:
    """Return the lower-order terms that these imply, but that R leaves out of its design.

    In x:z + x:g, R assumes that the slope of x is already fitted, and so fixes it at 0 in the reference level of g.
    """
    written = [term.variables for term in terms if term.follows_r]
    others = [term.variables for term in terms if not term.follows_r]
    in_r = {frozenset(piece) for variables in others for piece in _pieces(variables, factors)}
    has_constant = () in written
    for k, variables in enumerate(written):
        full = _full_in_r(written, k, factors)
        if not has_constant and factors.intersection(variables):
            # Without an intercept, R gives the first factor in the formula a column for every level.
            full.add(next(variable for variable in variables if variable in factors))
            has_constant = True
        in_r.update(map(frozenset, _pieces(variables, full)))
    implied = dict.fromkeys(piece for variables in written for piece in _pieces(variables, factors))
    return [Term(piece) for piece in implied if frozenset(piece) not in in_r]
