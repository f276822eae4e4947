"""A coefficient's name as a reader would say it: `health: poor vs average` for `health[T.poor]`."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from zibayes.design.columns import label, level_words
from zibayes.design.expressions import Expression
from zibayes.design.matrix import Matrix
from zibayes.display.markup import TIMES


def _spellings(matrix: Matrix, factor: Expression) -> dict[str, str]:
    """From each way in which a column's name may spell a level, to its words."""
    found: dict[str, str] = {}
    for level in matrix.levels.get(factor.levels_of or factor, []):
        words = level_words(level)
        as_number = [str(int(level)), str(float(level))] if isinstance(level, bool | np.bool_) else []
        found |= dict.fromkeys([*as_number, str(level), label(level), words], words)
    return found


def _reference(matrix: Matrix, factor: Expression) -> str | None:
    """The one level that treatment contrasts leave out."""
    known = _spellings(matrix, factor)
    named = {
        own for it, own in known.items() if any(f"{factor.text}[T.{it}]" in name for name in matrix.names)
    }
    left = set(known.values()) - named
    return left.pop() if len(left) == 1 else None


def _factor_words(matrix: Matrix, factor: Expression, bracket: str | None, labels: Mapping[str, str]) -> str:
    own = factor.levels_of or factor
    name = labels.get(own.text) or re.sub(
        r"[\w.]+", lambda word: labels.get(word[0], word[0]) if word[0] in own.columns else word[0], own.text
    )
    if bracket is None:
        return name
    if not (known := _spellings(matrix, factor)):
        return f"{name} [{bracket}]"
    reference = _reference(matrix, factor)
    if bracket.startswith("T.") and bracket[2:] in known and (reference is not None or bracket not in known):
        return f"{name}: {known[bracket[2:]]}" + f" vs {reference}" * (reference is not None)
    if bracket in known:
        return f"{name}: {known[bracket]}"
    if bracket.startswith("S."):
        return f"{name}: {known.get(bracket[2:], bracket[2:])} vs the mean"
    return f"{name}: contrast {bracket}"


def _brackets(matrix: Matrix, column: str) -> list[tuple[Expression, str | None]]:
    """Return each factor of a coefficient with what stands in its square brackets; nothing for an intercept."""
    factors = matrix.terms.factors_of[matrix.term_of[matrix.names.index(column)]]
    pattern = ":".join(rf"{re.escape(own.text)}(?:\[(.*)\])?" for own in factors)
    match = re.fullmatch(pattern, column, re.DOTALL)
    return list(zip(factors, match.groups(), strict=True)) if match else []


def name_pieces(matrix: Matrix, column: str) -> list[str]:
    """Split a coefficient's name into its factors. A level may itself hold a colon, as a time of day does."""
    return [own.text + ("" if it is None else f"[{it}]") for own, it in _brackets(matrix, column)] or [column]


class FirstOrder:
    """Writes the same pieces always in the order in which they first came, so that `b:a` is matched with `a:b`."""

    def __init__(self) -> None:
        self._orders: dict[tuple[str, ...], Sequence[str]] = {}

    def join(self, separator: str, pieces: Sequence[str]) -> str:
        return separator.join(self._orders.setdefault((separator, *sorted(pieces)), pieces))


def given_label(name: str, labels: Mapping[str, str]) -> str | None:
    """Return the user's words for a name, whichever way round they wrote an interaction."""
    pieces = sorted(name.split(":"))
    return labels.get(
        name, next((own for key, own in labels.items() if sorted(str(key).split(":")) == pieces), None)
    )


def term_words(matrix: Matrix, column: str, labels: Mapping[str, str], order: FirstOrder) -> str:
    """`labels` renames a whole coefficient, or any column in it."""
    if (given := given_label(column, labels)) is not None:
        return given
    words = [_factor_words(matrix, own, it, labels) for own, it in _brackets(matrix, column)] or [column]
    return order.join(
        f" {TIMES} ", [f"({own})" if len(words) > 1 and " vs " in own else own for own in words]
    )
