"""Read a random term, such as (1 + x | g) or ar1(year | plot)."""

import re
from collections.abc import Collection
from dataclasses import dataclass

from zibayes.exceptions import ZibayesError
from zibayes.formulas.aliases import split_outside_brackets, suggest_backticks
from zibayes.formulas.columns import require_column

_FORMS = "Write it as (1 | g), (1 + x | g), (0 + x | g), (1 + x || g), (1 | a/b), (1 | a:b) or (1 |p| g)."
CORRELATED = {  # how each kind of term with correlated levels is written
    "ar1": "ar1(year | plot) for a series in each plot, or ar1(year) for one series",
    "gp": "gp(x, y), with the columns of the coordinates",
    "car": "car(area), and give the model neighbours=",
}


@dataclass(frozen=True)
class RandomTerm:
    """Effects that vary between the levels of one grouping factor."""

    effects: str  # the text before the bar
    group: tuple[str, ...]  # the columns whose combinations are the levels
    correlated: bool = True
    label: str | None = None  # terms that share one are correlated with each other
    correlation: str | None = None  # of its levels, as one of `CORRELATED`

    @property
    def place(self) -> tuple[str, ...]:
        """The columns that say where a level lies, if the levels are correlated."""
        return self.group[-1:] if self.correlation == "ar1" else self.group if self.correlation else ()

    @property
    def series(self) -> tuple[str, ...]:
        """The other columns, whose combinations are independent of each other."""
        return self.group[: len(self.group) - len(self.place)]

    @property
    def name(self) -> str:
        """The name of a term with correlated levels."""
        return (
            f"{self.correlation}({', '.join(self.place)}{' | ' * bool(self.series)}{':'.join(self.series)})"
        )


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


def _read_correlated(term: str, columns: Collection[str], role: str) -> RandomTerm:
    """Read ar1(), gp() or car(). glmmTMB's `+ 0` after the time is allowed."""
    kind, _, inside = (text.strip() for text in term[:-1].partition("("))
    place, *series = split_outside_brackets(inside, "|")
    names = split_outside_brackets(re.sub(r"^0\s*\+|[+]\s*0$|-\s*1$", "", place).strip(), ",")
    is_column = (name in columns or re.fullmatch(r"[\w.]+|`[^`]*`", name) for name in names)
    if len(names) > (3 if kind == "gp" else 1) or len(series) > (kind == "ar1") or not all(is_column):
        raise ZibayesError(
            f"In {role.lower()}, {term} cannot be read. Write {CORRELATED[kind]}. Compute anything else as a column first."
        )
    groups = _groups(series[0], columns, role, term) if series else [()]
    if len(groups) > 1:
        raise ZibayesError(
            f"In {role.lower()}, {term} must name one kind of series. For plots within sites write site:plot."
        )
    group = (*groups[0], *(_group_column(name, columns, role, term) for name in names))
    if len(set(group)) < len(group):
        raise ZibayesError(f"In {role.lower()}, {term} names one column twice. Write {CORRELATED[kind]}.")
    return RandomTerm("1", group, correlation=kind)


def read_random_term(term: str, columns: Collection[str], role: str) -> list[RandomTerm]:
    """Return one term for each grouping factor that it names."""
    if not term.startswith("("):
        return [_read_correlated(term, columns, role)]
    effects, *middle, group = split_outside_brackets(term[1:-1], "|")
    if not effects or not group or len(middle) > 1 or not re.fullmatch(r"\w*", "".join(middle)):
        raise ZibayesError(f"In {role.lower()}, the random term {term} cannot be read. {_FORMS}")
    try:
        groups = _groups(group, columns, role, term)
    except ZibayesError:
        suggest_backticks(group, columns, role.lower())
        raise
    return [RandomTerm(effects, group, middle != [""], "".join(middle) or None) for group in groups]
