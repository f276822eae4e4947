"""Split a formula into tokens, and multiply it out into terms by the rules of R."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

from zibayes import limits
from zibayes.exceptions import ZibayesError
from zibayes.formulas.aliases import blank_quotes, outside_brackets
from zibayes.formulas.expressions import Expression
from zibayes.formulas.random_terms import CORRELATED

Product = tuple[Expression, ...]  # the variables of one term, in the order written

_TOKEN = re.compile(r"(?P<name>[\w.]+)(?P<call>\s*\()?|\*\*|%[^%]*%|\S")
_CLOSING = {"(": ")", "{": "}"}
_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, "%in%": 3, ":": 4, "^": 6, "**": 6}
_PRECEDENCE_OF_A_SIGN = 5

_Kind = Literal["number", "name", "call", "smooth", "random", "symbol"]
_SPECIAL_CALLS: dict[str, _Kind] = {"s": "smooth", **dict.fromkeys(CORRELATED, "random")}


class FormulaSyntaxError(ZibayesError):
    """The message is a clause, to which the caller adds which formula it is about."""


class Token(NamedTuple):
    """A call, a smooth or a random term is one token, with all that stands in its brackets."""

    kind: _Kind
    text: str


def _end_of_bracket(masked: str, start: int) -> int:
    """Return the position after the bracket that closes the one at `start`."""
    depth = 0
    for place in range(start, len(masked)):
        depth += (masked[place] == masked[start]) - (masked[place] == _CLOSING[masked[start]])
        if not depth:
            return place + 1
    raise FormulaSyntaxError(f"a {masked[start]!r} is never closed.")


def tokens(text: str) -> Iterator[Token]:
    """Split the right-hand side of a formula."""
    masked, stop = blank_quotes(text), 0
    while match := _TOKEN.search(masked, stop):
        start, stop = match.span()
        if match["call"] or match[0] == "{":
            stop = _end_of_bracket(masked, stop - 1)
            yield Token(_SPECIAL_CALLS.get(match["name"], "call"), text[start:stop])
        elif match["name"]:
            yield Token("number" if re.fullmatch(r"[0-9.]+", match[0]) else "name", text[start:stop])
        elif match[0] == "(" and "|" in outside_brackets(text[stop : _end_of_bracket(masked, start) - 1]):
            stop = _end_of_bracket(masked, start)
            yield Token("random", text[start:stop])
        else:
            yield Token("symbol", match[0])


def _distinct(products: Iterable[Product]) -> list[Product]:
    """Drop repeated terms, and stop as soon as there are more than any model may have."""
    found: dict[frozenset[Expression], Product] = {}
    what = "coefficients in the formula, at the least"
    for product in products:
        found.setdefault(frozenset(product), tuple(dict.fromkeys(product)))
        limits.check_limit(len(found), limits.COEFFICIENTS, what, "Ask for fewer interactions.")
    return list(found.values())


def _interact(left: list[Product], right: list[Product]) -> list[Product]:
    """Return the distinct products of each term on the left with each on the right."""
    return _distinct(first + second for first in left for second in right)


def _variables(products: list[Product]) -> Product:
    """Return the distinct variables in some products, in order of appearance."""
    return tuple(dict.fromkeys(variable for product in products for variable in product))


@dataclass(frozen=True)
class Expansion:
    """What a formula, or a piece of one, multiplies out to."""

    products: list[Product] = field(default_factory=list)
    intercept: bool | None = None  # as in R, the last 0 or 1 decides, whatever brackets it stands in
    special: tuple[Token, ...] = ()  # the smooths and random terms
    self_products: Product = ()  # the variables that are crossed with themselves, as in x * x


def _must_stand_alone(token: Token) -> FormulaSyntaxError:
    """Return the error for a smooth or a random term that is used inside another term."""
    kind, advice = {
        "smooth": ("smooth", "For a curve for each level of g, write s(x, by=g)."),
        "random": ("random term", "For a slope that varies between groups, write (1 + x | g)."),
    }[token.kind]
    return FormulaSyntaxError(
        f"the {kind} {token.text} must stand alone, joined to the others by '+'. {advice}"
    )


def _check_operand(symbol: str, operand: Expansion) -> None:
    """Refuse an operand that has no variables, holds a smooth or random term, or has an ambiguous 0 or 1.

    R drops the 1 of (1 + x):z, and the x of 1 * x, where they keep them.
    """
    if operand.special:
        raise _must_stand_alone(operand.special[0])
    if not operand.products or (operand.intercept is not None and symbol in (":", "/", "%in%")):
        raise FormulaSyntaxError(
            f"{symbol!r} must have variables on both sides, and no 0, 1 or minus sign. Put a 0 or a 1 at the "
            "start, and write z + x:z for (1 + x):z."
        )


def _combine(symbol: str, left: Expansion, right: Expansion) -> Expansion:
    """Apply a binary operator of R's formulas to two expanded operands."""
    first, second, intercept = left.products, right.products, right.intercept
    crossed = left.self_products + right.self_products
    if symbol == "+":
        products = _distinct(first + second)
    elif symbol == "-":
        if right.special:
            raise _must_stand_alone(right.special[0])
        removed = set(map(frozenset, second))
        products = [product for product in first if frozenset(product) not in removed]
        intercept = None if intercept is None else not intercept
    else:
        _check_operand(symbol, left)
        _check_operand(symbol, right)
        if symbol == "/":
            products = _distinct(first + _interact([_variables(first)], second))
        elif symbol == "%in%":
            products = _interact(first, [_variables(second)])
        else:
            products = _distinct((first + second) * (symbol == "*") + _interact(first, second))
            crossed += tuple(variable for variable in _variables(first) if variable in _variables(second))
    intercept = left.intercept if intercept is None else intercept
    return Expansion(products, intercept, left.special + right.special, crossed)


def _power(base: Expansion, power: int) -> Expansion:
    """Expand (a + b + ...)^power into all interactions up to that order."""
    _check_operand("^", base)
    products, variables = base.products, _variables(base.products)
    for _ in range(min(power, len(base.products)) - 1):
        products = _interact(products, base.products)
    crossed = variables if len(variables) == 1 else ()
    return replace(base, products=products, self_products=base.self_products + crossed)


class _Parser:
    """Reads tokens from left to right, by the precedence of R's operators."""

    def __init__(self, text: str, read: Callable[[Token], Expression]) -> None:
        self.read, self.ahead = read, [Token("symbol", ""), *reversed(list(tokens(text)))]

    def unexpected(self, token: Token, wanted: str) -> FormulaSyntaxError:
        found = repr(token.text) if token.text else "the end"
        return FormulaSyntaxError(f"expected {wanted}, but found {found}.")

    def operand(self) -> Expansion:
        match token := self.ahead.pop():
            case Token("symbol", "("):
                return self.until(")")
            case Token("symbol", "+" | "-") if self.ahead[-1].text not in ("+", "-"):
                return _combine(token.text, Expansion(), self.expression(_PRECEDENCE_OF_A_SIGN))
            case Token("number", "0" | "1"):
                return Expansion(intercept=token.text == "1")
            case Token("number"):
                raise FormulaSyntaxError(
                    f"the only numbers that are terms are 0 and 1. For arithmetic write I({token.text} * x), and put "
                    "a column's name that is a number in backticks."
                )
            case Token("smooth" | "random"):
                return Expansion(special=(token,))
            case Token("name" | "call"):
                if token.kind == "name" and self.ahead[-1].text in ("^", "**"):
                    raise FormulaSyntaxError("it has a power, which a formula would ignore. Write I(x**2).")
                return Expansion([(self.read(token),)])
        raise self.unexpected(token, "a term")

    def expression(self, least_precedence: int) -> Expansion:
        found = self.operand()
        while (precedence := _PRECEDENCE.get(self.ahead[-1].text, 0)) >= least_precedence:
            if (symbol := self.ahead.pop().text) not in ("^", "**"):
                found = _combine(symbol, found, self.expression(precedence + 1))
            elif re.fullmatch("[1-9][0-9]*", (power := self.ahead.pop()).text):
                if self.ahead[-1].text in ("^", "**"):
                    raise self.unexpected(self.ahead[-1], "one power only")
                found = _power(found, int(power.text))
            else:
                raise self.unexpected(power, f"a whole number above 0 after {symbol!r}")
        return found

    def until(self, closing: str) -> Expansion:
        found = self.expression(1)
        if (token := self.ahead.pop()).text != closing:
            raise self.unexpected(
                token, "one of + - * / : ^ %in% (arithmetic and comparisons go inside I(...))"
            )
        return found


def expand(text: str, read: Callable[[Token], Expression]) -> Expansion:
    """Multiply out a right-hand side. `read` gives the variable that a name or a call stands for."""
    return _Parser(text, read).until("")
