"""Read a formula as the releases that wrote formats 1 to 4 did, since those files hold only its text.

They multiplied it out by formulaic's rules, took True and False for 1 and 0, and left the knots of bs() unsorted.
"""

import itertools
import math
from collections.abc import Collection
from dataclasses import replace
from functools import partial

from formulaic import Formula
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import Factor, Operator, OrderedSet
from formulaic.parser.types import Term as FormulaicTerm

from zibayes.formulas.aliases import split_outside_brackets, unalias, with_aliases
from zibayes.formulas.coding import Term
from zibayes.formulas.expressions import Expression, column_expression, parse_expression
from zibayes.formulas.formula import ResolvedFormula, Terms, with_lines
from zibayes.formulas.grammar import tokens
from zibayes.formulas.random_terms import read_random_term
from zibayes.formulas.smooth_terms import SmoothTerm, read_smooth

_ROLE = "The formula"
_PLACEHOLDER = "zb_special"  # for a smooth or a random term; no column has this alias


def _power(base: OrderedSet[FormulaicTerm], power: OrderedSet[FormulaicTerm]) -> OrderedSet[FormulaicTerm]:
    """Expand a power of a sum of terms step by step, since formulaic would go through all n**k products."""
    terms = base
    for _ in range(min(int(str(next(iter(power)))), len(base)) - 1):
        terms = OrderedSet(left * right for left, right in itertools.product(terms, base))
    return terms


class _Resolver(DefaultOperatorResolver):
    """formulaic's operators, with `_power` for its powers."""

    @property
    def operators(self) -> list[Operator]:
        power = partial(Operator, arity=2, associativity="right", to_terms=_power)
        return [
            power(usual.symbol, precedence=usual.precedence) if usual.symbol in ("**", "^") else usual
            for usual in super().operators
        ]


def _term(term: FormulaicTerm, columns: Collection[str]) -> Term:
    """Convert one of formulaic's terms to ours."""

    def read(factor: Factor) -> Expression:
        if factor.eval_method is Factor.EvalMethod.LOOKUP:
            return column_expression(unalias(factor.expr), columns, _ROLE)
        return parse_expression(factor.expr, columns, _ROLE, in_formula=True)

    numbers = [factor for factor in term.factors if factor.eval_method is Factor.EvalMethod.LITERAL]
    variables = dict.fromkeys(read(factor) for factor in term.factors if factor not in numbers)
    scale = math.prod((float(number.expr) for number in numbers), start=1.0)
    return Term(tuple(variables), follows_r=False, scale=scale)


def _smooth(text: str, fixed: list[Term], columns: Collection[str]) -> SmoothTerm:
    """Read a smooth as earlier file formats did, and find its linear part among the fixed terms.

    That line could be written with I(x) or {x / 2}, but in no other units.
    """
    smooth = read_smooth(text, columns, _ROLE)
    spelt = (
        (replace(smooth, line=variable), term.variables)
        for term in fixed
        for variable in term.variables
        if variable.code in smooth.covariate.as_factor
    )
    return next((candidate for candidate, variables in spelt if candidate.is_line(variables)), smooth)


def _terms(text: str, columns: Collection[str]) -> Terms:
    """Read a right-hand side by formulaic's rules, as the earlier formats did."""
    found = list(tokens(text))
    plain = " ".join(_PLACEHOLDER if token.kind in ("smooth", "random") else token.text for token in found)
    parsed = Formula(with_aliases(plain, ()), _parser=DefaultFormulaParser(operator_resolver=_Resolver()))
    fixed = [_term(term, columns) for term in parsed if str(term) != _PLACEHOLDER]
    texts = tuple(token.text for token in found if token.kind == "random")
    random = (term for text in texts for term in read_random_term(text, columns, _ROLE))
    smooths = tuple(_smooth(token.text, fixed, columns) for token in found if token.kind == "smooth")
    with_effects = tuple((term, _terms(term.effects, columns)) for term in random)
    return with_lines(Terms(text, tuple(fixed), with_effects, texts, smooths))


def read_as_before(formula: str, columns: Collection[str]) -> ResolvedFormula:
    """Resolve a formula of one or two sides. Its terms are coded when the model is built."""
    *left, right = split_outside_brackets(formula, "~")
    sums = left if not any(left) or left[0] in columns else split_outside_brackets(left[0], "+")
    responses = [parse_expression(summand, columns, "The response") for summand in sums if summand]
    return ResolvedFormula.of(formula, _terms(" ".join(right.splitlines()), columns), responses)
