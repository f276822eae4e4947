"""Decide which factors of each term get contrasts, and which a column for every level.

A term spans one *piece* for each subset of its factors: the product of those factors' contrasts and of all the term's
numbers. Each term is coded to add the pieces that no earlier term spans, so the design has full rank, and its span
does not depend on the reference levels.
"""

import itertools
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace

from zibayes.design.expressions import Expression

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
        return ":".join(own.text for own in self.variables) or "1"


def _pieces(variables: Sequence[Expression], factors: Collection[Expression]) -> list[tuple[Expression, ...]]:
    choices = [[(own,), ()] if own in factors else [(own,)] for own in variables]
    return [sum(chosen, ()) for chosen in itertools.product(*choices)]


def _spanned(terms: Iterable[Term], factors: Collection[Expression]) -> set[Piece]:
    return {frozenset(piece) for term in terms for piece in _pieces(term.variables, factors)}


def _merged(runs: Iterable[Coded], factors: Collection[Expression]) -> list[Coded]:
    """Join runs that differ by the contrasts of one factor: x and x:g[T.b] become x:g[a] and x:g[b]."""
    kept: list[Coded] = []
    for run in sorted(runs, key=lambda own: len(own.variables)):
        for other in kept:
            extra = set(run.variables) ^ set(other.variables)
            if len(extra) == 1 and extra <= set(run.variables) & set(factors) and run.full == other.full:
                joined = replace(run, full=run.full | extra)
                kept = _merged([*(own for own in kept if own is not other), joined], factors)
                break
        else:
            kept.append(run)
    return kept


def coded(terms: Iterable[Term], factors: set[Expression], booleans: set[Expression]) -> tuple[Term, ...]:
    """Return the terms with their codings. As in R, a True/False variable is a factor with two levels."""
    found, spanned = [], set[Piece]()
    for term in terms:
        own = factors | booleans if term.follows_r else factors
        new = [piece for piece in _pieces(term.variables, own) if frozenset(piece) not in spanned]
        spanned.update(map(frozenset, new))
        found.append(replace(term, coding=tuple(_merged(map(Coded, new), own))))
    return tuple(found)


def lost_in_r(terms: Sequence[Term], factors: set[Expression]) -> list[Term]:
    """Return the lower-order terms that these imply, but that R leaves out of its design.

    R gives a factor contrasts if the rest of its term stands anywhere in an earlier term. So in x:z + x:g it takes the
    slope of x for fitted, and fixes it at 0 in the reference level of g.
    """
    written = [term.variables for term in terms if term.follows_r]
    # Without an intercept, R gives the first factor in the formula a column for every level.
    first = (
        None if () in written else next(((it, own) for it in written for own in it if own in factors), None)
    )
    in_r = _spanned((term for term in terms if not term.follows_r), factors)
    for k, variables in enumerate(written):
        full = {
            own
            for own in factors.intersection(variables)
            if (variables, own) == first
            or (
                (rest := set(variables) - {own})
                and not any(rest.issubset(it) for it in reversed(written[:k]))
            )
        }
        in_r.update(map(frozenset, _pieces(variables, full)))
    lost = (own for variables in written for own in _pieces(variables, factors) if frozenset(own) not in in_r)
    return [Term(own) for own in dict.fromkeys(lost)]
