"""Read a random term, such as (1 + x | g)."""

import re
from collections.abc import Collection
from dataclasses import dataclass

from zibayes.exceptions import ZibayesError
from zibayes.formulas.aliases import split_outside_brackets, suggest_backticks
from zibayes.formulas.columns import require_column

_FORMS = "Write it as (1 | g), (1 + x | g), (0 + x | g), (1 + x || g), (1 | a/b), (1 | a:b) or (1 |p| g)."


@dataclass(frozen=True)
class RandomTerm:
    """Effects that vary between the levels of one grouping factor."""

    effects: str  # the text before the bar
    group: tuple[str, ...]  # the columns whose combinations are the levels
    correlated: bool = True
    label: str | None = None  # terms that share one are correlated with each other


def _group_column(text: str, columns: Collection[str], role: str, term: str) -> str:
    """Read the name of one grouping column, which may stand in C(...) or in backticks."""
    if wrapped := re.fullmatch(r"C\s*\((.*)\)", text):
        text = wrapped[1].strip()
    if quoted := re.fullmatch(r"`([^`]*)`", text):
        text = quoted[1]
    elif text not in columns and not re.fullmatch(r"[\w.]+", text):
        raise ZibayesError(
            f"In {role.lower()}, the groups of {term} must be a column, or columns joined by ':' or '/'. "
            "Compute anything else as a column first."
        )
    require_column(text, columns, f"The random term {term}")
    return text


def _groups(text: str, columns: Collection[str], role: str, term: str) -> list[tuple[str, ...]]:
    """Expand the text after a random term's bar into grouping factors, where a/b stands for a and a:b."""
    found: list[tuple[str, ...]] = []
    for summand in split_outside_brackets(text, "+"):
        outer: tuple[str, ...] = ()
        for level in split_outside_brackets(summand, "/"):
            names = (_group_column(name, columns, role, term) for name in split_outside_brackets(level, ":"))
            found.append(outer := tuple(dict.fromkeys([*outer, *names])))
    return found


def read_random_term(term: str, columns: Collection[str], role: str) -> list[RandomTerm]:
    """Return one term for each grouping factor that it names."""
    effects, *middle, group = split_outside_brackets(term[1:-1], "|")
    if not effects or not group or len(middle) > 1 or not re.fullmatch(r"\w*", "".join(middle)):
        raise ZibayesError(f"In {role.lower()}, the random term {term} cannot be read. {_FORMS}")
    try:
        groups = _groups(group, columns, role, term)
    except ZibayesError:
        suggest_backticks(group, columns, role.lower())
        raise
    return [RandomTerm(effects, group, middle != [""], "".join(middle) or None) for group in groups]
