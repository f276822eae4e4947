"""Read formula text into checked terms."""

import itertools
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from zibayes import limits
from zibayes.exceptions import ZibayesError
from zibayes.formulas.aliases import blank_quotes, outside_brackets, split_outside_brackets, suggest_backticks
from zibayes.formulas.coding import Term
from zibayes.formulas.expressions import Expression, column_expression, parse_expression, with_sorted_knots
from zibayes.formulas.grammar import Expansion, FormulaSyntaxError, Product, Token, expand
from zibayes.formulas.random_terms import RandomTerm, read_random_term
from zibayes.formulas.smooth_terms import SmoothTerm, fixed_terms_of, read_smooths

_DEEPEST = 50
_R_HABITS = {
    r"\bcbind\s*\(": (
        'uses cbind. Name the successes and the trials: zb.ZIB("a ~ x", data, trials="a + b"). '
        'For several counts write zb.ZIM("a + b + c ~ x", data).'
    ),
    r"\b(exp|gau|mat)\s*\([^()]*[+]\s*0\s*\||\b(diag|us|cs|ou|toep|rr)\s*\([^()]*\|": (
        "uses a covariance structure of glmmTMB. Here there are (1 + x | g) for any correlations, (1 + x || g) for "
        "none, ar1(time | g) for even or uneven times, and gp(x, y) for sites."
    ),
    r"(?<![\w.])(te|ti|t2)\s*\(": "uses a tensor product of mgcv. Write s(x, y) for two covariates of one scale; or else s(x) + s(z), or s(x, by=z).",
    r"\boffset\s*\(": 'has offset(...). Pass it as an argument: offset="log(t)" for main, or zero_offset= for zero.',
    r"\bar1\s*\(\s*(0\s*\+\s*)?(as\.|num)?[fF]actor\s*\(": "has the time as a factor. Give it as a number, as in ar1(year | plot).",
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
    fixed: tuple[Term, ...]  # the intercept first, and then by degree
    random: tuple[tuple[RandomTerm, "Terms"], ...] = ()  # each with the terms before its bar
    random_texts: tuple[str, ...] = ()
    smooths: tuple[SmoothTerm, ...] = ()
    self_products: tuple[Expression, ...] = ()  # the variables that it crosses with themselves, as in x * x

    @cached_property
    def factors(self) -> dict[str, Expression]:
        """The variables of the fixed terms, by their code."""
        return {variable.code: variable for term in self.fixed for variable in term.variables}

    @property
    def expressions(self) -> list[Expression]:
        smoothed = [expression for smooth in self.smooths for expression in smooth.expressions]
        return [*self.factors.values(), *smoothed]

    @property
    def columns(self) -> list[str]:
        """The data's columns in the fixed terms and the smooths."""
        return list(dict.fromkeys(name for factor in self.expressions for name in factor.columns))

    @property
    def slope_columns(self) -> list[str]:
        """The data's columns before the bars of the random terms."""
        return [name for _, effects in self.random for name in effects.columns]

    @property
    def group_columns(self) -> list[str]:
        """The data's columns after those bars."""
        return list(dict.fromkeys(name for term, _ in self.random for name in term.group))

    @property
    def coordinates(self) -> list[str]:
        """Those of them that are times or coordinates."""
        return [name for term, _ in self.random if term.correlation != "car" for name in term.place]

    @cached_property
    def factors_of(self) -> dict[str, list[Expression]]:
        """The variables of each fixed term, by its label."""
        return {term.label: list(term.variables) for term in self.fixed}

    @property
    def has_intercept(self) -> bool:
        return any(not term.variables for term in self.fixed)

    @property
    def slopes_of_smooths(self) -> list[str]:
        """The labels of the smooths' straight lines."""
        smoothed = {it.columns for smooth in self.smooths if not smooth.cyclic for it in smooth.covariates}
        lines = (term for term in self.fixed if term.is_line)
        return [term.label for term in lines if any(it.columns in smoothed for it in term.variables)]

    @property
    def removable(self) -> list[str]:
        """The terms that are neither the intercept nor part of an interaction or a smooth."""
        sets = [set(term.variables) for term in self.fixed]
        return [
            term.label
            for term, variables in zip(self.fixed, sets, strict=True)
            if variables and not term.is_line and not any(variables < other for other in sets)
        ]

    def without(self, dropped: str) -> str:
        """Return the text of these terms, less one."""
        kept = (term for term in self.fixed if term.label != dropped and (term.follows_r or not term.is_line))
        texts = [":".join(variable.source for variable in term.variables) for term in kept if term.variables]
        fixed = (texts or ["1"]) if self.has_intercept else ["0", *texts]
        return " + ".join([*fixed, *(smooth.text for smooth in self.smooths), *self.random_texts])


class ResolvedFormula(str):
    """A formula's text with what it was once read as. A saved fit's model is built from these, and parses nothing."""

    terms: Terms
    responses: list[Expression]

    @classmethod
    def of(cls, text: str, terms: Terms, responses: Sequence[Expression] = ()) -> Self:
        formula = cls(text)
        formula.terms, formula.responses = terms, list(responses)
        return formula


def _sides(text: str, role: str, example: str) -> list[str]:
    """Split a formula at its tilde. Refuse non-text, deep nesting, a | outside brackets and unsupported R syntax."""
    if not isinstance(text, str):
        raise ZibayesError(f"{role} must be text, such as {example!r}; got {type(text).__name__}.")
    bare = blank_quotes(text)
    depth = max(itertools.accumulate((symbol == "(") - (symbol == ")") for symbol in bare), default=0)
    limits.check_limit(depth, _DEEPEST, f"brackets within brackets in {role.lower()}", "Leave some out.")
    for pattern, advice in _R_HABITS.items():
        if re.search(pattern, bare):
            raise ZibayesError(f"{role}, {text!r}, {advice}")
    if "|" in outside_brackets(text):
        raise ZibayesError(f"{role}, {text!r}, {_SECOND_PART}")
    return split_outside_brackets(text, "~")


def split_formula(formula: str, columns: Collection[str], several: bool) -> tuple[list[Expression], str]:
    """Return the response, which is a sum of columns if `several`, and the right-hand side's text."""
    if isinstance(formula, ResolvedFormula):
        return formula.responses, formula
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


def _expand(text: str, columns: Collection[str], role: str) -> Expansion:
    """Multiply a formula's right-hand side out into products of expressions."""

    def read(token: Token) -> Expression:
        if token.kind == "name":
            return column_expression(re.sub(r"^`(.*)`$", r"\1", token.text), columns, role)
        code = token.text[1:-1] if token.text.startswith("{") else token.text
        return with_sorted_knots(parse_expression(code, columns, role, in_formula=True))

    try:
        return expand(text, read)
    except ZibayesError as error:
        suggest_backticks(text, columns, role)
        if isinstance(error, FormulaSyntaxError):
            raise ZibayesError(f"{role}, {text!r}, cannot be read: {error}") from None
        raise


def with_lines(terms: Terms) -> Terms:
    """Add the fixed terms that the smooths need, and put all in order of degree."""
    grouped = [term.group for term, effects in terms.random if effects.has_intercept and not term.correlation]
    found = {frozenset(term.variables): term for term in terms.fixed}
    for line in fixed_terms_of(terms.smooths, [term.variables for term in terms.fixed], grouped):
        term = found.get(frozenset(line), Term(line, follows_r=False))
        found[frozenset(line)] = replace(term, is_line=True)
    return replace(terms, fixed=tuple(sorted(found.values(), key=lambda term: len(term.variables))))


def _read_terms(text: str, columns: Collection[str], role: str) -> Terms:
    """Read a right-hand side as fixed terms, random terms and smooths."""
    found = _expand(text, columns, role)
    written: list[Product] = [*[()] * (found.intercept is not False), *sorted(found.products, key=len)]
    texts = tuple(token.text for token in found.special if token.kind == "random")
    random = tuple(
        (term, _read_terms(term.effects, columns, role))
        for text in texts
        for term in read_random_term(text, columns, role)
    )
    if any(effects.smooths or effects.random for _, effects in random):
        raise ZibayesError(
            f"In {role.lower()}, a smooth or another random term cannot stand in a random term. For a curve for each "
            "group write s(x, by=g), and for nested groups (1 | a/b)."
        )
    of_smooths = [token.text for token in found.special if token.kind == "smooth"]
    smooths = read_smooths(of_smooths, written, columns, role)
    crossed = tuple(it for it in dict.fromkeys(found.self_products) if any(it in term for term in written))
    return with_lines(Terms(text, tuple(map(Term, written)), random, texts, tuple(smooths), crossed))


def parse_terms(text: str, columns: Collection[str], role: str) -> Terms:
    """Check a one-sided formula, with or without its '~'."""
    if isinstance(text, ResolvedFormula):
        return text.terms
    sides = _sides(text, role, "~ x")
    if len(sides) > 2 or not sides[-1] or (len(sides) == 2 and sides[0]):
        raise ZibayesError(f"{role} must be one-sided, such as '~ 1' or '~ x + z'; got {text!r}.")
    return _read_terms(" ".join(sides[-1].splitlines()), columns, role)
