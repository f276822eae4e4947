"""Python names for columns, however they are called, and the way back to their own."""

import keyword
import re
from collections.abc import Collection, Mapping

import pandas as pd
from formulaic.transforms import TRANSFORMS

from zibayes.exceptions import ZibayesError
from zibayes.formulas.columns import as_numbers, is_factor
from zibayes.formulas.functions import FUNCTIONS

_QUOTED = re.compile(r"""`([^`]*)`|"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'""")
_QUOTED_OR_NAME = re.compile(rf"{_QUOTED.pattern}|(?<![\w.])((?!\.?\d)[\w.]++)(?!\s*\()")
ALIAS = re.compile(r"zb_([0-9a-f]+)_")


def alias(name: str) -> str:
    """Return a Python name for a column that cannot shadow a function."""
    harmless = name.isidentifier() and name.isascii() and not keyword.iskeyword(name)
    if harmless and name not in TRANSFORMS and name not in FUNCTIONS and not name.startswith(("_", "zb_")):
        return name
    return f"zb_{name.encode().hex()}_"


def quoted(name: str) -> str:
    """Return a column's name as it must be written in a formula."""
    return name if alias(name) == name else f"`{name}`"


def unalias(text: str) -> str:
    """Replace the aliases in a text by the columns' names."""
    return ALIAS.sub(lambda match: bytes.fromhex(match[1]).decode(), text)


def with_aliases(text: str, columns: Collection[str]) -> str:
    """Replace by its alias each name in backticks, and each column that only R reads as a name, such as a.b or yield."""

    def replacement(match: re.Match[str]) -> str:
        name = match[2] if match[2] in columns and match[2] not in ("True", "False", "None") else ""
        return alias(match[1] or name) if match[1] or "." in name or keyword.iskeyword(name) else match[0]

    return _QUOTED_OR_NAME.sub(replacement, text)


def blank_quotes(text: str) -> str:
    """Mask whatever stands in quotes or backticks, and keep the text's length."""
    return _QUOTED.sub(lambda match: "_" * len(match[0]), text)


def outside_brackets(text: str) -> str:
    """Mask whatever stands in brackets or quotes, and keep the text's length."""
    text = blank_quotes(text)
    while (masked := re.sub(r"[({][^(){}]*[)}]", lambda match: "_" * len(match[0]), text)) != text:
        text = masked
    return text


def split_outside_brackets(text: str, separator: str) -> list[str]:
    """Return the pieces between those separators that stand in no brackets or quotes."""
    cuts = [-1, *(m.start() for m in re.finditer(re.escape(separator), outside_brackets(text))), len(text)]
    return [text[cuts[k] + 1 : cuts[k + 1]].strip() for k in range(len(cuts) - 1)]


def suggest_backticks(text: str, columns: Collection[str], role: str) -> None:
    """Explain a failure to read `text`, if it holds an awkward column name without backticks."""
    bare = blank_quotes(text)
    for name in sorted(columns, key=len, reverse=True):
        is_awkward = name and not re.fullmatch(r"(?!\.?\d)[\w.]+", name)
        if is_awkward and re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", bare):
            raise ZibayesError(f"In {role}, {text!r}, put the column's name in backticks: `{name}`.")


def aliased(table: Mapping[str, pd.Series], columns: Collection[str]) -> dict[str, pd.Series]:
    """Return the columns as expressions see them: factors, or else floats."""
    found = {}
    for name in columns:
        is_ready = is_factor(column := table[name]) or column.dtype == float
        found[alias(name)] = column if is_ready else pd.Series(as_numbers(column), column.index)
    return found
