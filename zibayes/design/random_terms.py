"""Find the terms such as (1 + x | g) in a formula's text."""

import re
from collections.abc import Collection
from dataclasses import dataclass

from zibayes.design.aliases import (
    blank_quotes,
    outside_brackets,
    split_outside_brackets,
    suggest_backticks,
    without_terms,
)
from zibayes.design.columns import require_column
from zibayes.exceptions import ZibayesError

_FORMS = "Write it as (1 | g), (1 + x | g), (0 + x | g), (1 + x || g), (1 | a/b), (1 | a:b) or (1 |p| g)."


@dataclass(frozen=True)
class RandomTerm:
    """Effects that vary between the levels of one grouping factor."""

    effects: str  # the text before the bar
    group: tuple[str, ...]  # the columns whose combinations are the levels
    correlated: bool = True
    label: str | None = None  # terms that share one are correlated with each other


def _group_column(text: str, columns: Collection[str], role: str, term: str) -> str:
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
    """a/b stands for a and a:b."""
    found: list[tuple[str, ...]] = []
    for summand in split_outside_brackets(text, "+"):
        outer: tuple[str, ...] = ()
        for level in split_outside_brackets(summand, "/"):
            names = (_group_column(own, columns, role, term) for own in split_outside_brackets(level, ":"))
            found.append(outer := tuple(dict.fromkeys([*outer, *names])))
    return found


def _read(term: str, columns: Collection[str], role: str) -> list[RandomTerm]:
    effects, *middle, group = split_outside_brackets(term[1:-1], "|")
    if not effects or not group or len(middle) > 1 or not re.fullmatch(r"\w*", "".join(middle)):
        raise ZibayesError(f"In {role.lower()}, the random term {term} cannot be read. {_FORMS}")
    try:
        groups = _groups(group, columns, role, term)
    except ZibayesError:
        suggest_backticks(group, columns, role.lower())
        raise
    return [RandomTerm(effects, own, middle != [""], "".join(middle) or None) for own in groups]


def take_random_terms(
    text: str, columns: Collection[str], role: str
) -> tuple[str, list[str], list[RandomTerm]]:
    """A right-hand side without its random terms; their texts; and the terms."""
    masked, spans, opened = blank_quotes(text), [], list[int]()
    for place, character in enumerate(masked):
        if character == "(":
            opened.append(place)
        elif character == ")" and opened:
            start = opened.pop()
            in_call = any(re.search(r"[\w.{]\s*$", masked[:own]) for own in (*opened, start))
            in_braces = masked.count("{", 0, start) > masked.count("}", 0, start)
            if not in_call and not in_braces and "|" in outside_brackets(text[start + 1 : place]):
                spans.append((start, place + 1, bool(opened)))
    texts = [text[start:stop] for start, stop, _ in spans]
    for (start, stop, inner), term in zip(spans, texts, strict=True):
        if inner or masked[:start].rstrip()[-1:] not in "+" or masked[stop:].lstrip()[:1] not in "+-":
            raise ZibayesError(
                f"In {role.lower()}, the random term {term} must stand alone, joined to the others by '+'. "
                "For a slope that varies between groups, write (1 + x | g)."
            )
    fixed = without_terms(text, [(start, stop) for start, stop, _ in spans])
    return fixed, texts, [own for term in texts for own in _read(term, columns, role)]
