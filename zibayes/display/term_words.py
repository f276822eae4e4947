"""Put a coefficient's name into words, such as `health: poor vs average` for `health[T.poor]`."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from zibayes.design.columns import label, level_words
from zibayes.design.expressions import Expression
from zibayes.design.matrix import Matrix
from zibayes.display.markup import TIMES


def _spellings(matrix: Matrix, factor: Expression) -> dict[str, str]:
    """Map each way in which a column's name may spell a level of a factor to the words for that level."""
    found: dict[str, str] = {}
    for level in matrix.levels.get(factor.levels_of or factor, []):
        words = level_words(level)
        as_number = [str(int(level)), str(float(level))] if isinstance(level, bool | np.bool_) else []
        found |= dict.fromkeys([*as_number, str(level), label(level), words], words)
    return found


def _reference(matrix: Matrix, factor: Expression) -> str | None:
    """Return the one level that a factor's treatment contrasts leave out, or None if there is no such level."""
    known = _spellings(matrix, factor)
    named = {
        words
        for spelling, words in known.items()
        if any(f"{factor.text}[T.{spelling}]" in name for name in matrix.names)
    }
    left = set(known.values()) - named
    return left.pop() if len(left) == 1 else None


def _factor_words(matrix: Matrix, factor: Expression, bracket: str | None, labels: Mapping[str, str]) -> str:
    """Put one factor of a coefficient into words, given what stands in its square brackets."""
    source = factor.levels_of or factor
    name = labels.get(source.text) or re.sub(
        r"[\w.]+",
        lambda word: labels.get(word[0], word[0]) if word[0] in source.columns else word[0],
        source.text,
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
    pattern = ":".join(rf"{re.escape(factor.text)}(?:\[(.*)\])?" for factor in factors)
    match = re.fullmatch(pattern, column, re.DOTALL)
    return list(zip(factors, match.groups(), strict=True)) if match else []


def name_pieces(matrix: Matrix, column: str) -> list[str]:
    """Split a coefficient's name into its factors. A level may itself hold a colon, as a time of day does."""
    return [
        factor.text + ("" if bracket is None else f"[{bracket}]")
        for factor, bracket in _brackets(matrix, column)
    ] or [column]


class FirstOrder:
    """Joins the pieces of a name in the order in which they were first seen, so that `b:a` matches `a:b`."""

    def __init__(self) -> None:
        self._orders: dict[tuple[str, ...], Sequence[str]] = {}

    def join(self, separator: str, pieces: Sequence[str]) -> str:
        return separator.join(self._orders.setdefault((separator, *sorted(pieces)), pieces))


def given_label(name: str, labels: Mapping[str, str]) -> str | None:
    """Return the user's words for a name, whichever way round they wrote an interaction."""
    pieces = sorted(name.split(":"))
    return labels.get(
        name, next((words for key, words in labels.items() if sorted(str(key).split(":")) == pieces), None)
    )


def term_words(matrix: Matrix, column: str, labels: Mapping[str, str], order: FirstOrder) -> str:
    """Put a coefficient's name into words. `labels` may rename the whole coefficient, or any column in it."""
    if (given := given_label(column, labels)) is not None:
        return given
    words = [_factor_words(matrix, *pair, labels) for pair in _brackets(matrix, column)] or [column]
    return order.join(
        f" {TIMES} ", [f"({piece})" if len(words) > 1 and " vs " in piece else piece for piece in words]
    )
