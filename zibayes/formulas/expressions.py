"""The small language inside formulas: columns, constants, arithmetic and the listed functions."""

import ast
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import lru_cache
from types import CodeType
from typing import TypeGuard

import numpy as np
import pandas as pd

from zibayes import limits
from zibayes.exceptions import ZibayesError, plural, refuse_unless_saved
from zibayes.formulas import functions
from zibayes.formulas.aliases import ALIAS, alias, aliased, suggest_backticks, unalias, with_aliases
from zibayes.formulas.columns import Table, require_column

_SYNTAX = (
    *(ast.Expression, ast.Call, ast.keyword, ast.Constant, ast.List, ast.Tuple, ast.Load),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop),
    *(ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE),
)


def _degree(node: ast.AST, columns: Collection[str]) -> float:
    """Return an expression's degree as a polynomial in the columns."""
    if isinstance(node, ast.Name):
        return float(node.id in columns)
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult | ast.Div):
        return _degree(node.left, columns) + _degree(node.right, columns)
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow):
        power = node.right.operand if isinstance(node.right, ast.UnaryOp) else node.right
        if isinstance(power, ast.Constant) and isinstance(power.value, int | float):
            return _degree(node.left, columns) * power.value
    return max((_degree(child, columns) for child in ast.iter_child_nodes(node)), default=0.0)


def _is_call(node: ast.AST, names: Collection[str]) -> TypeGuard[ast.Call]:
    """Return whether a node calls one of these functions with an argument, with or without `np.` before it."""
    return (
        isinstance(node, ast.Call) and bool(node.args) and ast.unparse(node.func).removeprefix("np.") in names
    )


def _is_and_or(node: ast.AST) -> bool:
    """Return whether a node is an & or a |."""
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)


def _is_logic(node: ast.AST) -> bool:
    """Return whether a node is an &, a | or a ~."""
    return _is_and_or(node) or isinstance(getattr(node, "op", None), ast.Invert)


def _names_in(node: ast.AST) -> set[str]:
    """Return the names of the variables and functions in a syntax tree, which is a constant if it has none."""
    return {inner.id for inner in ast.walk(node) if isinstance(inner, ast.Name)}


def _is_step(node: ast.AST) -> bool:
    """Return whether a node is a step function: a comparison, a rounding, // or %."""
    divides = isinstance(getattr(node, "op", None), ast.FloorDiv | ast.Mod)
    return divides or isinstance(node, ast.Compare) or _is_call(node, functions.ROUNDINGS)


def _without_units(node: ast.expr) -> ast.expr:
    """Strip an expression of the shifts and rescalings by constants that surround it."""
    if _is_call(node, ("I", *functions.RESCALINGS)):
        return _without_units(node.args[0])
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub | ast.Mult | ast.Div):
        if not _names_in(node.right):
            return _without_units(node.left)
        if not _names_in(node.left) and not isinstance(node.op, ast.Div):
            return _without_units(node.right)
    return node


@lru_cache(maxsize=1024)
def _compiled(code: str) -> CodeType:
    """Compile an expression's code.

    A True/False column comes as 1 and 0, so beside &, | and ~ a column is True unless it is 0, as in R.
    """
    tree = ast.parse(code, mode="eval")
    for node in filter(_is_logic, list(ast.walk(tree))):
        for side, operand in ast.iter_fields(node):
            if isinstance(operand, ast.Name):
                setattr(node, side, ast.parse(f"abs({operand.id}) > 0", mode="eval").body)
    return compile(tree, "<formula>", "eval")


@dataclass(frozen=True)
class Expression:
    """A checked expression over aliased columns."""

    code: str
    columns: tuple[str, ...]
    levels_of: "Expression | None" = None  # for C(...): what it takes its levels from
    width: int = 1  # about how many columns a polynomial or spline gives

    @property
    def text(self) -> str:
        return unalias(self.code)

    @property
    def _tree(self) -> ast.expr:
        """Parse the expression's code into a syntax tree."""
        return ast.parse(self.code, mode="eval").body

    @property
    def steps(self) -> list["Expression"]:
        """What in it changes in steps, so that it has no slope: comparisons, rounding and the levels of C(...)."""
        if self.column is not None:
            return []
        found = []
        for node in ast.walk(self._tree):
            if _is_step(node) or _is_call(node, ("C",)):
                step = node.args[0] if _is_call(node, ("C",)) else node
                columns = tuple(name for name in self.columns if alias(name) in _names_in(step))
                found.append(Expression(ast.unparse(step), columns))
        return found

    @property
    def degree(self) -> float:
        """Its degree as a polynomial in its columns, or in functions of them: 2 for I(log(x)**2)."""
        return _degree(self._tree, {alias(name) for name in self.columns})

    @property
    def as_term(self) -> str:
        """Its code as a term of a formula, where arithmetic goes inside I(...)."""
        return self.code if isinstance(self._tree, ast.Name | ast.Call) else f"I({self.code})"

    @property
    def source(self) -> str:
        """Text that reads back as this expression, alone or as a term of a formula."""
        return ALIAS.sub(lambda match: f"`{unalias(match[0])}`", self.as_term)

    @property
    def as_factor(self) -> tuple[str, str]:
        """The codes that it may have in a formula."""
        return self.code, f"I({self.code})"

    @property
    def column(self) -> str | None:
        """The column's name, if the expression is nothing more."""
        return self.columns[0] if self.columns and self.code == alias(self.columns[0]) else None

    def takes_log_of(self, name: str) -> bool:
        """Return whether a column stands inside a logarithm."""
        logs = (node for node in ast.walk(self._tree) if _is_call(node, functions.LOGARITHMS))
        return any(alias(name) in _names_in(node) for node in logs)

    def is_rescaling_of(self, other: "Expression") -> bool:
        """Return whether the two differ only in origin and units, as x, scale(x) and I((x - 50) / 10) do."""
        return ast.unparse(_without_units(self._tree)) == ast.unparse(_without_units(other._tree))

    def is_logical(self, table: Table) -> bool:
        """Return whether R would take its values for TRUE and FALSE, and not for numbers."""
        node = self._tree
        while _is_call(node, ("I",)):
            node = node.args[0]
        if isinstance(node, ast.Name):
            return table[self.columns[0]].dtype == "boolean"
        return isinstance(node, ast.Compare) or _is_logic(node)

    def compute(self, table: Table, states: list[functions.State]) -> object:
        """Return its value, from plain columns. Functions such as scale() fill the `states`, or else follow them."""
        if self.column is not None:
            return table[self.column]
        try:
            with np.errstate(all="ignore"):
                # Safe: `parse_expression` let through only arithmetic on columns and the listed functions.
                names = functions.functions_with(states) | aliased(table, self.columns)
                return eval(_compiled(self.code), {"__builtins__": {}}, names)
        except Exception as error:
            raise ZibayesError(f"Cannot compute {self.text!r}: {unalias(str(error)).rstrip('.')}.") from None

    def evaluate(self, table: Table) -> pd.Series:
        """Return the value of an expression that learns nothing from the data."""
        if self.column is not None:
            return table[self.column]
        states: list[functions.State] = []
        values = self.compute(table, states)
        if states or not isinstance(values, pd.Series | np.ndarray):
            raise ZibayesError(f"Cannot compute {self.text!r} outside its formula.")
        return pd.Series(values, name=self.text)


def column_expression(name: str, columns: Collection[str], role: str) -> Expression:
    """Return the expression that is one column."""
    require_column(name, columns, role)
    return Expression(alias(name), (name,))


def _is_truth(node: ast.AST) -> bool:
    """Return whether a node is a comparison, an &, | or ~, or a product or signed form of those."""
    if _is_logic(node):
        return True
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult):
        return _is_truth(node.left) and _is_truth(node.right)
    return _is_truth(node.operand) if isinstance(node, ast.UnaryOp) else isinstance(node, ast.Compare)


class _Checker(ast.NodeTransformer):
    """Refuses what the language lacks, and gives columns their aliases."""

    def __init__(self, columns: Collection[str], role: str, calls: Collection[str]) -> None:
        self.columns, self.role, self.calls = columns, role, calls
        self.place = role.replace("The ", "the ", 1)
        self.found: list[str] = []

    def generic_visit(self, node: ast.AST) -> ast.AST:
        if not isinstance(node, _SYNTAX) or isinstance(node, ast.LShift):
            raise ZibayesError(
                f"{self.role} may use only columns, constants, arithmetic, comparisons and the listed "
                f"functions; {unalias(ast.unparse(node))!r} is none of these. Compute it as a column first."
            )
        return super().generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        before = len(self.found)
        self.generic_visit(node)
        if isinstance(node.op, ast.Add | ast.Sub) and _is_truth(node.left) and _is_truth(node.right):
            refuse_unless_saved(
                f"In {self.place}, True + True would be True. To count, write 1*(a > 0) + 1*(b > 0)."
            )
        if isinstance(node.op, ast.BitXor):
            raise ZibayesError(f"In {self.place}, write a power as I(x**2), not I(x^2).")
        if isinstance(node.op, ast.Pow) and len(self.found) == before and "**" in ast.unparse(node.right):
            raise ZibayesError(f"In {self.place}, write {ast.unparse(node)} as a number.")
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        if isinstance(node.op, ast.USub) and _is_truth(node.operand):
            refuse_unless_saved(
                f"In {self.place}, a minus before a comparison is ambiguous. For -1 write -1*(a > 0), and for 'not' "
                "write ~(a > 0)."
            )
        return self.generic_visit(node)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        if any(map(_is_and_or, [node.left, *node.comparators])):
            refuse_unless_saved(
                f"In {self.place}, & and | are computed before a comparison, unlike in R. Put each comparison in "
                "brackets, as in I((a > 0) & (b > 0))."
            )
        return self.generic_visit(node)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        return node if ast.unparse(node) in functions.CONTRAST_CALLS else self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        name = unalias(node.id)
        if name in functions.CONTRASTS and name not in self.columns:
            return node
        require_column(name, self.columns, self.role)
        self.found.append(name)
        return ast.Name(alias(name), ast.Load())

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function = ast.unparse(node.func)
        if function not in self.calls or any(k.arg is None or k.arg.startswith("_") for k in node.keywords):
            listed = ", ".join(sorted(name for name in self.calls if not name.startswith("np.")))
            raise ZibayesError(
                f"{self.role} calls {unalias(function)}(...), which is not allowed there. The functions are: "
                f"{listed}. Compute anything else as a column first."
            )
        # NumPy would write its result into a further argument.
        count = functions.ELEMENTWISE.get(function.removeprefix("np."))
        if count and len(node.args) + len(node.keywords) != count:
            hint = " For another base, use log2 or log10." * function.endswith("log")
            refuse_unless_saved(f"In {self.place}, {function}() takes {plural(count, 'argument')}.{hint}")
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(argument) for argument in node.keywords]
        return node


def parse_expression(text: str, columns: Collection[str], role: str, in_formula: bool = False) -> Expression:
    """Check an expression. Outside a formula's terms only elementwise functions are allowed."""
    if not isinstance(text, str):
        raise ZibayesError(f"{role} must be text, such as 'log(exposure)'; got a {type(text).__name__}.")
    if not in_formula and text.strip() in columns:
        return column_expression(text.strip(), columns, role)
    code = with_aliases(text, columns).strip()
    checker = _Checker(columns, role, functions.ALL_CALLS if in_formula else functions.PLAIN_CALLS)
    try:
        body = checker.visit(ast.parse(code, mode="eval")).body
    except (SyntaxError, RecursionError, ZibayesError) as error:
        suggest_backticks(text, columns, role)
        if isinstance(error, ZibayesError):
            raise
        raise ZibayesError(f"Cannot read {text!r} in {role}: it is not a valid expression.") from None
    if not checker.found:
        raise ZibayesError(f"{text!r} in {role} uses no column of the data.")
    levels_of, width = None, 1
    if _is_call(body, ("C",)):
        levels_of = parse_expression(ast.unparse(body.args[0]), columns, role)
    elif isinstance(body, ast.Call) and ast.unparse(body.func) in functions.BASES:
        sizes = [*body.args[1:2], *(k.value for k in body.keywords if k.arg in ("df", "degree"))]
        whole = [
            size.value for size in sizes if isinstance(size, ast.Constant) and isinstance(size.value, int)
        ]
        width = max([1, *whole])
        limits.check_limit(width, limits.COEFFICIENTS, f"columns in {text!r}", "Ask for fewer.")
    return Expression(ast.unparse(body), tuple(dict.fromkeys(checker.found)), levels_of, width)


def with_sorted_knots(expression: Expression) -> Expression:
    """Sort the knots that were given to bs(), as R does. Unsorted ones would give no spline at all."""
    if "bs(" not in expression.code:
        return expression
    tree = ast.parse(expression.code, mode="eval")
    for call in (node for node in ast.walk(tree) if _is_call(node, ("bs",))):
        by_name = [keyword.value for keyword in call.keywords if keyword.arg == "knots"]
        for knots in call.args[2:3] + by_name:
            if isinstance(knots, ast.List | ast.Tuple):
                knots.elts.sort(key=lambda knot: Expression(f"({ast.unparse(knot)}) + 0", ()).compute({}, []))  # type: ignore[arg-type, return-value]
            elif ast.unparse(knots) != "None":
                raise ZibayesError(
                    f"The knots of {expression.text} must be a list of numbers, as in knots=[3, 5]."
                )
    return replace(expression, code=ast.unparse(tree))
