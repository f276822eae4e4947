"""Put a coefficient's name into words, such as `health: poor vs average` for `health[T.poor]`."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from zibayes.display.markup import TIMES
from zibayes.formulas.columns import label, level_words
from zibayes.formulas.expressions import Expression
from zibayes.terms.fixed.matrix import Matrix


def _spellings(matrix: Matrix, factor: Expression) -> dict[str, str]:
    """Map each way in which a column's name may spell a level of a factor to the words for that level."""
    found: dict[str, str] = {}
    for level in matrix.levels.get(factor.levels_of or factor, []):
        words = level_words(level)
        as_number = [str(int(level)), str(float(level))] if isinstance(level, bool | np.bool_) else []
        found |= dict.fromkeys([*as_number, str(level), label(level), words], words)
    return found


def _reference(matrix: Matrix, factor: Expression, known: Mapping[str, str]) -> str | None:
    """Return the one level, among the `known` spellings, that a factor's treatment contrasts leave out; or None."""
    left = set(known.values())
    for spelling, words in known.items():
        if any(f"{factor.text}[T.{spelling}]" in name for name in matrix.names):
            left.discard(words)
    return left.pop() if len(left) == 1 else None


def _factor_words(matrix: Matrix, factor: Expression, bracket: str | None, labels: Mapping[str, str]) -> str:
    """Return a label such as "sex: m vs f" for one variable in a coefficient's name, given its [bracket] text."""
    source = factor.levels_of or factor
    renamed = {column: labels.get(column, column) for column in source.columns}
    name = labels.get(source.text) or re.sub(
        r"[\w.]+", lambda word: renamed.get(word[0], word[0]), source.text
    )
    if bracket is None:
        return name
    if not (known := _spellings(matrix, factor)):
        return f"{name} [{bracket}]"
    reference = _reference(matrix, factor, known)
    if bracket.startswith("T.") and bracket[2:] in known and (reference is not None or bracket not in known):
        return f"{name}: {known[bracket[2:]]}" + f" vs {reference}" * (reference is not None)
    if bracket in known:
        return f"{name}: {known[bracket]}"
    if bracket.startswith("S."):
        return f"{name}: {known.get(bracket[2:], bracket[2:])} vs the mean"
    return f"{name}: contrast {bracket}"


def _brackets(matrix: Matrix, column: str) -> list[tuple[Expression, str | None]]:
    """Split a coefficient's name into (variable, text in its square brackets or None) pairs; [] for an intercept."""
    factors = matrix.terms.factors_of[matrix.term_of[matrix.names.index(column)]]
    pattern = ":".join(rf"{re.escape(factor.text)}(?:\[(.*)\])?" for factor in factors)
    match = re.fullmatch(pattern, column, re.DOTALL)
    return list(zip(factors, match.groups(), strict=True)) if match else []


def name_pieces(matrix: Matrix, column: str) -> list[str]:
    """Split a coefficient's name into its factors. A level may itself hold a colon, as a time of day does."""
    pairs = _brackets(matrix, column)
    return [factor.text + f"[{bracket}]" * (bracket is not None) for factor, bracket in pairs] or [column]


class FirstOrder:
    """Joins the pieces of a name in the order in which they were first seen, so that `b:a` matches `a:b`."""

    def __init__(self) -> None:
        self._orders: dict[tuple[str, ...], Sequence[str]] = {}

    def join(self, separator: str, pieces: Sequence[str]) -> str:
        return separator.join(self._orders.setdefault((separator, *sorted(pieces)), pieces))


def given_label(name: str, labels: Mapping[str, str]) -> str | None:
    """Return the user's words for a name, whichever way round they wrote an interaction."""
    pieces = sorted(name.split(":"))
    matches = (words for key, words in labels.items() if sorted(str(key).split(":")) == pieces)
    return labels.get(name, next(matches, None))


def term_words(matrix: Matrix | None, column: str, labels: Mapping[str, str], order: FirstOrder) -> str:
    """Put a coefficient's name into words. `labels` may rename the whole coefficient, or any column in it."""
    if (given := given_label(column, labels)) is not None:
        return given
    if matrix is None:  # a constant, such as a cutpoint
        return column
    words = [_factor_words(matrix, *pair, labels) for pair in _brackets(matrix, column)] or [column]
    words = [f"({piece})" if len(words) > 1 and " vs " in piece else piece for piece in words]
    return order.join(f" {TIMES} ", words)
