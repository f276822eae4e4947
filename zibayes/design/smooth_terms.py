"""Find the terms such as s(x, k=20, by=g) in a formula's text."""

import ast
import math
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from zibayes import limits
from zibayes.design.aliases import (
    blank_quotes,
    outside_brackets,
    suggest_backticks,
    unalias,
    without_backticks,
    without_terms,
)
from zibayes.design.expressions import Expression, parse_expression
from zibayes.design.random_terms import RandomTerm
from zibayes.exceptions import ZibayesError

DEFAULT_K, LEAST_K = 10, 3
_CALL = re.compile(r"(?<![\w.])s\s*\(")
_FORM = "Write it as s(x), with any of k=10, by=g and cyclic=True."
_OF_MGCV = {
    "bs": 'The basis is always mgcv\'s "cr". For "cc" write cyclic=True, and for "re" a random term, (1 | g).',
    "fx": "For a spline without a penalty write bs(x, df=4).",
}


@dataclass(frozen=True)
class SmoothTerm:
    """A penalised spline, as it was written."""

    text: str
    covariate: Expression
    k: int | None = None
    by: Expression | None = None
    cyclic: bool = False
    period: tuple[float, float] | None = None

    @property
    def label(self) -> str:
        return f"s({self.covariate.text})"

    @property
    def expressions(self) -> list[Expression]:
        """The curve as a function of its columns, and what multiplies it."""
        curve = Expression(f"s({self.covariate.code})", self.covariate.columns)
        return [curve, *([self.by] if self.by else [])]

    def is_line(self, factors: Sequence[Expression]) -> bool:
        """Whether a term with these factors is the covariate times `by`, with or without C(...)."""
        others = [own for own in factors if own.code not in self.covariate.as_factor]
        if self.by is None or self.cyclic or len(factors) != 2 or len(others) != 1:
            return False
        return (others[0].levels_of or others[0]).code in (self.by.levels_of or self.by).as_factor


def fixed_terms_of(
    smooths: list[SmoothTerm], written: list[list[Expression]], random: list[RandomTerm]
) -> list[str]:
    """The terms that smooths need, beside those that were `written`: straight lines, and heights for the levels of `by`."""
    added, heights = [], [own[0].levels_of or own[0] for own in written if len(own) == 1]
    groups = [term.group for term in random if not re.search(r"^0|\+\s*0|-\s*1", term.effects)]
    for term in smooths:
        if term.by and (term.by.levels_of or term.by) not in heights and term.by.columns not in groups:
            added.append(term.by.source)
        line = [own for own in (term.by, term.covariate) if own]
        if (same := next(filter(term.is_line, written), None)) and term.by not in same:
            added.append(term.covariate.source)  # spelt otherwise, it may be a 0/1 number
        if not term.cyclic:
            added.append(":".join(own.source for own in same or line))
    return added


def has_smooth(text: str) -> bool:
    return bool(_CALL.search(blank_quotes(text)))


def _constant(node: ast.expr | None) -> object:
    try:
        return node and ast.literal_eval(node)
    except (ValueError, TypeError):
        return node


def _k(node: ast.expr | None, where: str) -> int | None:
    if (k := _constant(node)) is None:
        return None
    if type(k) is not int or k < LEAST_K:
        raise ZibayesError(f"{where} needs a whole number of {LEAST_K} or more for k, its number of knots.")
    limits.check_limit(k, limits.SMOOTH_COLUMNS, "knots in a smooth", "Ask for a smaller k.")
    return k


def _cycle(node: ast.expr | None, where: str) -> tuple[bool, tuple[float, float] | None]:
    match _constant(node):
        case None | False:
            return False, None
        case True:
            return True, None
        case (int(start) | float(start), int(end) | float(end)) if 0 < end - start < math.inf:
            return True, (float(start), float(end))
    raise ZibayesError(
        f"{where} needs True or False for cyclic, spelt so, or the two ends of the cycle, as in cyclic=(0, 24)."
    )


def _read(text: str, columns: Collection[str], role: str) -> SmoothTerm:
    where = f"In {role.lower()}, the smooth {text}"
    try:
        call = ast.parse(without_backticks(text), mode="eval").body
    except (SyntaxError, RecursionError):
        suggest_backticks(text, columns, role.lower())
        raise ZibayesError(f"{where} cannot be read. {_FORM}") from None
    assert isinstance(call, ast.Call)
    if len(call.args) != 1:
        raise ZibayesError(
            f"{where} must have one covariate, and its other arguments by name. {_FORM} There are no surfaces: "
            "use s(x) + s(z), or s(x, by=z)."
        )
    given = {own.arg: own.value for own in call.keywords}
    for name in (own for own in given if own not in ("k", "by", "cyclic")):
        raise ZibayesError(f"{where} has no argument {unalias(str(name))}=. {_OF_MGCV.get(str(name), _FORM)}")

    def expression(node: ast.expr, may_be_factor: bool) -> Expression:
        code = (
            f"`{node.value!s}`"
            if isinstance(node, ast.Constant) and node.value in columns
            else ast.unparse(node)
        )
        try:
            return parse_expression(
                code, columns, f"The smooth {text}", may_be_factor and code.startswith("C(")
            )
        except ZibayesError:
            suggest_backticks(text, columns, role.lower())
            raise

    by = None if _constant(given.get("by")) is None else expression(given["by"], True)
    covariate = expression(call.args[0], False)
    if by and by.columns == covariate.columns and not by.levels_of:
        raise ZibayesError(f"{where} has its own covariate in by=. Leave by= out.")
    return SmoothTerm(text, covariate, _k(given.get("k"), where), by, *_cycle(given.get("cyclic"), where))


def take_smooth_terms(text: str, columns: Collection[str], role: str) -> tuple[str, list[SmoothTerm]]:
    """A right-hand side without its smooths, and the smooths."""
    if not has_smooth(text):
        return text, []
    outer, spans = outside_brackets(text), []
    for match in _CALL.finditer(blank_quotes(text)):
        start, opened = match.start(), match.end() - 1
        stop = next(
            (j for j in range(opened + 1, len(text) + 1) if "(" not in outside_brackets(text[opened:j])), 0
        )
        if not stop:
            raise ZibayesError(f"{role}, {text!r}, has a bracket after s that is never closed.")
        if (
            outer[start] != "s"
            or outer[:start].rstrip()[-1:] not in "+"
            or outer[stop:].lstrip()[:1] not in "+-"
        ):
            raise ZibayesError(
                f"In {role.lower()}, the smooth {text[start:stop]} must stand alone, joined to the other terms by '+'. "
                "For a curve for each level of g, write s(x, by=g)."
            )
        spans.append((start, stop))
    smooths = [_read(text[start:stop], columns, role) for start, stop in spans]
    seen: dict[tuple[Expression, Expression | None], SmoothTerm] = {}
    for own in smooths:
        if (first := seen.setdefault((own.covariate, own.by), own)) is not own:
            raise ZibayesError(
                f"In {role.lower()}, {first.text} and {own.text} are the same smooth. Keep one."
            )
    return without_terms(text, spans), smooths
