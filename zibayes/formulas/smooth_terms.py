"""Read the smooths of a formula, such as s(x, k=20, by=g), and find the fixed terms that they need."""

import ast
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from zibayes import limits
from zibayes.exceptions import ZibayesError
from zibayes.formulas.aliases import suggest_backticks, unalias, with_aliases
from zibayes.formulas.columns import label
from zibayes.formulas.expressions import Expression, parse_expression
from zibayes.formulas.functions import RESCALINGS
from zibayes.formulas.grammar import Product

DEFAULT_K, LEAST_K = 10, 3
SURFACE_K, LEAST_SURFACE_K = 30, 4
_FORM = "Write it as s(x), with any of k=10, by=g and cyclic=True; or as s(x, y, k=30) for a surface."


@dataclass(frozen=True)
class SmoothTerm:
    """A penalised spline. Its straight line is a fixed term, in which the covariate is spelt as `line`."""

    text: str
    label: str
    covariate: Expression
    line: Expression
    k: int | None = None
    by: Expression | None = None
    cyclic: bool = False
    period: tuple[float, float] | None = None
    second: Expression | None = None  # the other covariate of a surface, whose plane is two fixed terms

    @property
    def covariates(self) -> list[Expression]:
        return [self.covariate, *([self.second] if self.second else [])]

    @property
    def columns(self) -> tuple[str, ...]:
        """The data's columns in its covariates."""
        return tuple(dict.fromkeys(name for covariate in self.covariates for name in covariate.columns))

    @property
    def expressions(self) -> list[Expression]:
        """The curve as a function of its columns, and what multiplies it."""
        curve = Expression(f"s({', '.join(it.code for it in self.covariates)})", self.columns)
        return [curve, *([self.by] if self.by else [])]

    def is_line(self, variables: Sequence[Expression]) -> bool:
        """Return whether a term with these variables is the covariate times `by`, with or without C(...)."""
        others = [variable for variable in variables if variable != self.line]
        if self.by is None or self.cyclic or len(variables) != 2 or len(others) != 1:
            return False
        return (others[0].levels_of or others[0]).code in (self.by.levels_of or self.by).as_factor


def _as_term(expression: Expression) -> Expression:
    """Wrap arithmetic in I(...), as it would be written in a formula."""
    return replace(expression, code=expression.as_term)


def fixed_terms_of(
    smooths: Sequence[SmoothTerm], written: Sequence[Product], grouped: Collection[tuple[str, ...]]
) -> list[Product]:
    """Return the smooths' straight lines, and heights for the levels of `by` unless `grouped` by a random intercept."""
    added: list[Product] = []
    heights = [term[0].levels_of or term[0] for term in written if len(term) == 1]
    for term in smooths:
        by = (_as_term(term.by),) if term.by else ()
        if term.by and (term.by.levels_of or term.by) not in heights and term.by.columns not in grouped:
            added.append(by)
        if (same := next(filter(term.is_line, written), None)) and term.by not in same:
            added.append((term.line,))  # spelt otherwise, `by` may be a 0/1 number
        if not term.cyclic:
            added.append(same or tuple(dict.fromkeys((*by, term.line))))
        if term.second:
            added.append((_as_term(term.second),))
    return added


def _constant(node: ast.expr | None) -> object:
    """Return the value of a node that is a literal, and otherwise the node itself."""
    try:
        return node and ast.literal_eval(node)
    except (ValueError, TypeError):
        return node


def _read_k(node: ast.expr | None, where: str, least: int = LEAST_K) -> int | None:
    """Read and check a smooth's `k`, its number of knots. Return None if it is not given."""
    if (k := _constant(node)) is None:
        return None
    if type(k) is not int or k < least:
        raise ZibayesError(f"{where} needs a whole number of {least} or more for k, its number of knots.")
    limits.check_limit(k, limits.SMOOTH_COLUMNS, "knots in a smooth", "Ask for a smaller k.")
    return k


def _cycle(node: ast.expr | None, where: str) -> tuple[bool, tuple[float, float] | None]:
    """Read the argument `cyclic` of a smooth. Return whether it is cyclic, and the cycle's ends if they are given."""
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


def read_smooth(text: str, columns: Collection[str], role: str) -> SmoothTerm:
    """Read one smooth by itself."""
    where = f"In {role.lower()}, the smooth {text}"
    try:
        call = ast.parse(with_aliases(text, columns), mode="eval").body
    except (SyntaxError, RecursionError):
        suggest_backticks(text, columns, role.lower())
        raise ZibayesError(f"{where} cannot be read. {_FORM}") from None
    assert isinstance(call, ast.Call)
    if len(call.args) not in (1, 2) or any(
        isinstance(_constant(node), int | float) for node in call.args[1:]
    ):
        raise ZibayesError(
            f"{where} must have one or two covariates, and its other arguments by name. {_FORM}"
        )
    given = {keyword.arg: keyword.value for keyword in call.keywords}
    for name in (name for name in given if name not in ("k", "by", "cyclic", "bs")):
        advice = "For a spline without a penalty write ns(x, df=4)." if name in ("fx", "df") else _FORM
        raise ZibayesError(f"{where} has no argument {unalias(str(name))}=. {advice}")
    if len(call.args) == 2 and (set(given) - {"k", "bs"} or _constant(given.get("bs")) not in (None, "tp")):
        raise ZibayesError(f"{where} is a thin-plate surface, which takes only k=.")
    if (basis := _constant(given.get("bs"))) not in (None, "cr", "cc") and len(call.args) == 1:
        raise ZibayesError(
            f'{where} takes only "cr", the default cubic spline, or "cc", a cyclic one, for bs. For "re" write a '
            "random term, (1 | g)."
        )

    def expression(node: ast.expr, in_formula: bool) -> Expression:
        is_name = isinstance(node, ast.Constant) and node.value in columns
        code = f"`{ast.literal_eval(node)}`" if is_name else ast.unparse(node)
        try:
            return parse_expression(code, columns, f"The smooth {text}", in_formula)
        except ZibayesError:
            suggest_backticks(text, columns, role.lower())
            raise

    def called(node: ast.expr) -> str | None:
        return ast.unparse(node.func) if isinstance(node, ast.Call) and node.args else None

    if len(call.args) == 2:
        if any(called(node) in RESCALINGS for node in call.args):
            raise ZibayesError(
                f"{where} has a rescaled covariate, which changes a surface. Compute it as a column first."
            )
        x, y = (expression(node, False) for node in call.args)
        if x == y:
            raise ZibayesError(f"{where} has one covariate twice. {_FORM}")
        k = _read_k(given.get("k"), where, LEAST_SURFACE_K)
        return SmoothTerm(text, f"s({x.text}, {y.text})", x, _as_term(x), k, second=y)
    by = None if _constant(given.get("by")) is None else expression(given["by"], called(given["by"]) == "C")
    # A curve is the same in any units, so only its line need be rescaled.
    written = call.args[0]
    rescaled = written.args[0] if isinstance(written, ast.Call) and called(written) in RESCALINGS else None
    covariate, line = expression(rescaled or written, False), expression(written, bool(rescaled))
    if by and by.columns == covariate.columns and not by.levels_of:
        raise ZibayesError(f"{where} has its own covariate in by=. Leave by= out.")
    cyclic, period = _cycle(given.get("cyclic"), where)
    if period and rescaled:
        raise ZibayesError(
            f"{where} has a cycle, whose ends are in the data's units. Write s({covariate.source}, ...)."
        )
    k = _read_k(given.get("k"), where)
    return SmoothTerm(
        text, f"s({line.text})", covariate, _as_term(line), k, by, cyclic or basis == "cc", period
    )


def _label(smooth: SmoothTerm, smooths: Sequence[SmoothTerm]) -> str:
    """Return a smooth's label, with cyclic=... added to a cyclic one where two smooths would have the same name."""
    alike = [other for other in smooths if other.label == smooth.label]
    if not smooth.cyclic or len({other.by for other in alike}) == len(alike):
        return smooth.label
    cycle = f"({label(smooth.period[0])}, {label(smooth.period[1])})" if smooth.period else "True"
    return f"{smooth.label[:-1]}, cyclic={cycle})"


def _linear_term_for(
    smooth: SmoothTerm, written: Sequence[Product], earlier: Sequence[SmoothTerm]
) -> Expression:
    """Return the variable for a smooth's linear part: a rescaling such as center(x) that the formula has, or else x."""
    variables = [variable for term in written if len(term) <= 2 for variable in term]
    candidates = [*variables, *(other.line for other in earlier)]
    spellings = [variable for variable in candidates if variable.is_rescaling_of(smooth.line)]
    as_lines = [it for it in spellings if any(map(replace(smooth, line=it).is_line, written))]
    alone = [it for it in spellings if (it,) in written or it not in variables]
    return [*as_lines, *alone, smooth.line][0]


def read_smooths(
    texts: Sequence[str], written: Sequence[Product], columns: Collection[str], role: str
) -> list[SmoothTerm]:
    """Read the smooths of one formula, beside the fixed terms that were `written`."""
    smooths, seen = [read_smooth(text, columns, role) for text in texts], dict[object, SmoothTerm]()
    found: list[SmoothTerm] = []
    for smooth in smooths:
        line = _linear_term_for(smooth, written, found)
        curve = (smooth.covariate, smooth.period) if smooth.cyclic else line  # s(x / 10) is s(x)
        key = frozenset(smooth.covariates) if smooth.second else (curve, smooth.by)
        if (first := seen.setdefault(key, smooth)) is not smooth:
            raise ZibayesError(
                f"In {role.lower()}, {first.text} and {smooth.text} are the same smooth. Keep one."
            )
        found.append(replace(smooth, label=_label(smooth, smooths), line=line))
    return found
