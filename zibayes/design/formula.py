"""Read formula text into checked terms."""

import contextlib
import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

from formulaic import SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Factor, Term, Token

from zibayes.design.aliases import (
    blank_quotes,
    outside_brackets,
    split_outside_brackets,
    suggest_backticks,
    unalias,
    without_backticks,
)
from zibayes.design.expansion import expand
from zibayes.design.expressions import Expression, column_expression, parse_expression
from zibayes.design.random_terms import RandomTerm, take_random_terms
from zibayes.design.smooth_terms import SmoothTerm, fixed_terms_of, has_smooth, take_smooth_terms
from zibayes.exceptions import ZibayesError

_R_HABITS = {
    r"\bcbind\s*\(": (
        'uses cbind. Name the successes and the trials: zb.ZIB("a ~ x", data, trials="a + b"). '
        'For several counts write zb.ZIM("a + b + c ~ x", data).'
    ),
    r"\b(diag|us|cs|ar1|ou|toep|rr)\s*\([^()]*\|": (
        "uses a covariance structure of glmmTMB. There are two here: (1 + x | g) for any correlations, and "
        "(1 + x || g) for none."
    ),
    r"(?<![\w.])(te|ti|t2)\s*\(": "uses a surface of mgcv. There are only curves here: s(x) + s(z), or s(x, by=z).",
    r"\boffset\s*\(": 'has offset(...). Pass it as an argument: offset="log(t)" for main, or zero_offset= for zero.',
    r"\b(as\.)?factor\s*\(": "uses factor(...). Write C(x).",
    r"(^|[~+])\s*\.\s*($|[+-])": "uses '.' for all other columns. List them.",
}
_SECOND_PART = (
    'has a "|". Give each part its own argument, as in zb.ZIB("y ~ x", data, trials="n", zero="~ z"). '
    "A random effect stands in brackets, as in (1 | g)."
)


@dataclass(frozen=True)
class Terms:
    """The right-hand side of one formula."""

    text: str
    formula: SimpleFormula  # over aliased columns
    factors: dict[str, Expression]  # by their code
    self_products: tuple[Expression, ...]  # the factors that it crosses with themselves, as in x * x
    random: tuple[tuple[RandomTerm, "Terms"], ...] = ()  # each with the terms before its bar
    random_texts: tuple[str, ...] = ()
    smooths: tuple[SmoothTerm, ...] = ()
    lines: frozenset[Term] = frozenset()  # the fixed terms that belong to the smooths

    @property
    def expressions(self) -> list[Expression]:
        return [*self.factors.values(), *(own for smooth in self.smooths for own in smooth.expressions)]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for factor in self.expressions for name in factor.columns))

    @cached_property
    def factors_of(self) -> dict[str, list[Expression]]:
        """By each term's label."""
        return {
            unalias(str(term)): [self.factors[own.expr] for own in term.factors if own.expr in self.factors]
            for term in self.formula
        }

    @property
    def main_effects(self) -> list[Expression]:
        """The factors that are terms by themselves."""
        return [self.factors[t.factors[0].expr] for t in self.formula if t.degree == len(t.factors) == 1]

    @property
    def slopes_of_smooths(self) -> list[str]:
        """The labels of the smooths' straight lines."""
        smoothed = {own.covariate.columns for own in self.smooths if not own.cyclic}
        lines = (term for term in self.formula if term in self.lines)
        return [
            unalias(str(t)) for t in lines if any(self.factors[f.expr].columns in smoothed for f in t.factors)
        ]

    @property
    def removable(self) -> list[str]:
        """The terms that are neither the intercept nor part of an interaction or a smooth."""
        factors = [set(term.factors) for term in self.formula]
        inner = [t in self.lines or any(set(t.factors) < other for other in factors) for t in self.formula]
        return [
            unalias(str(t)) for t, within in zip(self.formula, inner, strict=True) if t.degree and not within
        ]

    def without(self, dropped: str) -> str:
        """The text of these terms, less one."""
        kept = [term for term in self.formula if unalias(str(term)) != dropped and term not in self.lines]
        texts = [
            ":".join(self.factors[f.expr].source if f.expr in self.factors else f.expr for f in t.factors)
            for t in kept
        ]
        fixed = [text for text in texts if text != "1"] or ["1"] if "1" in texts else ["0", *texts]
        return " + ".join([*fixed, *(own.text for own in self.smooths), *self.random_texts])


def _sides(text: str, role: str, example: str) -> list[str]:
    if not isinstance(text, str):
        raise ZibayesError(f"{role} must be text, such as {example!r}; got {type(text).__name__}.")
    for pattern, advice in [*_R_HABITS.items(), (None, _SECOND_PART)]:
        if re.search(pattern, blank_quotes(text)) if pattern else "|" in outside_brackets(text):
            raise ZibayesError(f"{role}, {text!r}, {advice}")
    return split_outside_brackets(text, "~")


def split_formula(formula: str, columns: Collection[str], several: bool) -> tuple[list[Expression], str]:
    """The response, which is a sum of columns if `several`, and the right-hand side's text."""
    sides = _sides(formula, "The formula", "y ~ x")
    if len(sides) != 2 or not all(sides):
        raise ZibayesError(
            f"The formula needs a response, one '~' and terms, as in 'y ~ x'; got {formula!r}."
        )
    pieces = split_outside_brackets(sides[0], "+") if sides[0] not in columns else [sides[0]]
    if several and len(pieces) < 2:
        raise ZibayesError(f"This model needs two or more counts, as in 'a + b + c ~ x'; got {formula!r}.")
    if not several and len(pieces) > 1:
        raise ZibayesError(
            f"This model takes one response; got {sides[0]!r}. Write I({sides[0]}) for their sum, or use "
            "zb.ZIM for several counts."
        )
    return [parse_expression(piece, columns, "The response") for piece in pieces], sides[1]


def _factors_in(node: ASTNode | Token, crossed: dict[Factor, None]) -> set[Factor]:
    """The factors under a node of a formula's syntax tree. Those that meet themselves go into `crossed`."""
    if isinstance(node, Token):
        return set() if node.kind is Token.Kind.VALUE else {node.to_factor()}
    sides, symbol = [_factors_in(side, crossed) for side in node.args], node.operator.symbol
    if symbol in ("*", ":"):
        crossed |= dict.fromkeys(sorted(sides[0] & sides[1]))
    elif symbol in ("**", "^") and len(sides[0]) == 1:
        crossed |= dict.fromkeys(sides[0])
    return set().union(*sides[: 1 if symbol == "-" else None])


@lru_cache(maxsize=128)
def _self_products(text: str) -> tuple[Factor, ...]:
    crossed: dict[Factor, None] = {}
    if re.search(r"[*:^]", text):
        with contextlib.suppress(RecursionError):  # a thousand terms, which the limit on coefficients refuses
            _factors_in(DefaultFormulaParser().get_ast(text), crossed)
    return tuple(crossed)


def parse_terms(text: str, columns: Collection[str], role: str) -> Terms:
    """Check a one-sided formula, with or without its '~'."""
    sides = _sides(text, role, "~ x")
    if len(sides) > 2 or not sides[-1] or (len(sides) == 2 and sides[0]):
        raise ZibayesError(f"{role} must be one-sided, such as '~ 1' or '~ x + z'; got {text!r}.")
    text = " ".join(sides[-1].splitlines())
    fixed, texts, terms = take_random_terms(text, columns, role)
    if any(has_smooth(term.effects) for term in terms):
        raise ZibayesError(
            f"In {role.lower()}, a smooth cannot stand in a random term. For a curve for each group, write s(x, by=g)."
        )
    random = tuple((term, _fixed_terms(term.effects, columns, role)) for term in terms)
    fixed, smooths = take_smooth_terms(fixed, columns, role)
    found = _fixed_terms(fixed, columns, role)
    if added := " + ".join(fixed_terms_of(smooths, list(found.factors_of.values()), terms)):
        lines = frozenset(term for term in _fixed_terms(added, columns, role).formula if term.degree)
        found = replace(_fixed_terms(f"{fixed} + {added}", columns, role), lines=lines)
    return replace(found, text=text, random=random, random_texts=tuple(texts), smooths=tuple(smooths))


def _fixed_terms(text: str, columns: Collection[str], role: str) -> Terms:
    outer = outside_brackets(text)
    if any(not text[: match.start()].rstrip().endswith(")") for match in re.finditer(r"\^|\*\*", outer)):
        raise ZibayesError(f"{role}, {text!r}, has a power, which a formula would ignore. Write I(x**2).")
    factors: dict[str, Expression] = {}

    def read(factor: Factor) -> Expression:
        if factor.eval_method is Factor.EvalMethod.LOOKUP:
            return column_expression(unalias(factor.expr), columns, role)
        return parse_expression(factor.expr, columns, role, in_formula=True)

    def checked(factor: Factor) -> Factor:
        if factor.eval_method is Factor.EvalMethod.LITERAL:
            return factor
        expression = read(factor)
        factors[expression.code] = expression
        return Factor(expression.code, eval_method=factor.eval_method)

    try:
        parsed = expand(without_backticks(text))
        if not isinstance(parsed, SimpleFormula):
            raise ZibayesError(f"{role}, {text!r}, {_SECOND_PART}")
        terms = [Term([checked(factor) for factor in term.factors]) for term in parsed]
        crossed = tuple(map(read, _self_products(without_backticks(text))))
    except (FormulaicError, SyntaxError, ZibayesError) as error:
        suggest_backticks(text, columns, role)
        if isinstance(error, ZibayesError):
            raise
        raise ZibayesError(
            f"{role}, {text!r}, cannot be read: {unalias(str(error).splitlines()[0])}"
        ) from None
    return Terms(text, SimpleFormula(terms), factors, crossed)
