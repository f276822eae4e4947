"""Multiply out a formula, and stop as soon as it has more terms than any model may."""

from functools import lru_cache

from formulaic import Formula
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import Operator, OrderedSet, Term

from zibayes import limits

_PRODUCTS, _POWERS = ("*", ":"), ("**", "^")


def _product(first: OrderedSet[Term], second: OrderedSet[Term]) -> OrderedSet[Term]:
    terms: dict[Term, None] = {}
    for left in first:
        terms |= dict.fromkeys(left * right for right in second)
        limits.check_limit(
            len(terms),
            limits.COEFFICIENTS,
            "coefficients in the formula, at the least",
            "Ask for fewer interactions.",
        )
    return OrderedSet(terms)


def _bounded(operator: Operator) -> Operator:
    """formulaic would go through all n**k products of a power, and multiply out anything."""

    def to_terms(first: OrderedSet[Term], second: OrderedSet[Term]) -> OrderedSet[Term]:
        if operator.symbol in _PRODUCTS:
            _product(first, second)
            return operator.to_terms(first, second)
        power = str(next(iter(second), ""))
        if not power.isdecimal() or int(power) < 1:
            return operator.to_terms(first, second)  # which explains the mistake
        terms = first
        for _ in range(min(int(power), len(first)) - 1):
            terms = _product(terms, first)
        return terms

    return Operator(
        operator.symbol,
        arity=2,
        precedence=operator.precedence,
        associativity=operator.associativity,
        to_terms=to_terms,
    )


class _Resolver(DefaultOperatorResolver):
    @property
    def operators(self) -> list[Operator]:
        return [_bounded(own) if own.symbol in (*_PRODUCTS, *_POWERS) else own for own in super().operators]


@lru_cache(maxsize=128)  # a simulation builds the same model thousands of times
def expand(text: str) -> Formula:
    """formulaic's terms of a formula."""
    return Formula(text, _parser=DefaultFormulaParser(operator_resolver=_Resolver()))
