"""A coefficient's name as a reader would say it: `health: poor vs average` for `health[T.poor]`."""

import re
from collections.abc import Mapping

from zibayes.design.columns import label
from zibayes.design.expressions import Expression
from zibayes.design.matrix import Matrix


def _reference(matrix: Matrix, factor: Expression) -> str | None:
    """The one level that treatment contrasts leave out."""
    levels = matrix.levels.get(factor.levels_of or factor, [])
    left = [
        own
        for own in levels
        if not any(f"{factor.text}[T.{it}]" in name for it in (own, label(own)) for name in matrix.names)
    ]
    return label(left[0]) if len(left) == 1 else None


def _factor_words(matrix: Matrix, factor: Expression, bracket: str | None, labels: Mapping[str, str]) -> str:
    name = (factor.levels_of or factor).text
    if bracket is None:
        return labels.get(name, name)
    if not (levels := matrix.levels.get(factor.levels_of or factor)):
        return f"{labels.get(name, name)} [{bracket}]"
    known = {str(own): label(own) for own in levels}
    if bracket.startswith("T.") and bracket not in known:
        reference = _reference(matrix, factor)
        bracket = known.get(bracket[2:], bracket[2:]) + f" vs {reference}" * (reference is not None)
    elif bracket.startswith("S.") and bracket not in known:
        bracket = f"{bracket[2:]} vs the mean"
    return f"{labels.get(name, name)}: {known.get(bracket, bracket)}"


def term_words(matrix: Matrix, column: str, labels: Mapping[str, str]) -> str:
    """`labels` renames a whole coefficient, or any column in it."""
    factors = matrix.terms.factors_of[matrix.term_of[matrix.names.index(column)]]
    pattern = ":".join(rf"{re.escape(own.text)}(?:\[(.*)\])?" for own in factors)
    if column in labels or not (match := re.fullmatch(pattern, column, re.DOTALL)):
        return labels.get(column, column)
    words = [_factor_words(matrix, own, it, labels) for own, it in zip(factors, match.groups(), strict=True)]
    return " × ".join(f"({own})" if len(words) > 1 and " vs " in own else own for own in words)
