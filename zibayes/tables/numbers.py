"""Read numbers as people write them: with either decimal mark, in groups, as percentages and as money."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from zibayes.tables.cells import SAMPLE, Cells, all_match, first_match, matches
from zibayes.tables.missing import without

_SPACES = "'\u2019 \u00a0\u202f\u2009"
_SIGN = "[-+\u2212]"
_UNIT = "(?:%|[A-Z]{0,2}[$]|[€£¥₹₩₽₺₪₫₦₱฿]|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|SEK|NOK|DKK|PLN|kr[.]?|zł|Kč)"
_GAP = "[ \u00a0\u202f]*"
_DIGITS = f"[0-9](?:[0-9.,{_SPACES}]*[0-9])?|[.,][0-9]+"
_WITH_UNIT = f"{_SIGN}?{_UNIT}{_GAP}{_SIGN}?(?:{_DIGITS})|{_SIGN}?(?:{_DIGITS}){_GAP}{_UNIT}"
# Accountants put a loss in brackets, and a dash for nothing.
AMOUNT = f"{_WITH_UNIT}|[(](?:{_WITH_UNIT})[)]|{_UNIT} *(?:[(](?:{_DIGITS})[)]|-+)"


def _number_pattern(decimal: str, grouping: str) -> str:
    """Return the regular expression of a number with this decimal mark and this thousands separator."""
    lakhs = "|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}" * (grouping == ",")
    whole = f"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{grouping}{_SPACES}][0-9]{{3}})+{lakhs})"
    return f"{_SIGN}?(?:(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:e[-+]?[0-9]+)?|inf(?:inity)?)"


_PATTERNS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_ANY_NUMBER = re.compile("|".join([*_PATTERNS.values(), AMOUNT]), re.IGNORECASE)


def is_number(text: str) -> bool:
    """Say whether a cell is a number or an amount, under either decimal mark."""
    return _ANY_NUMBER.fullmatch(text) is not None


def cast(cells: Cells) -> Cells | None:
    """Convert cells in plain notation to integers, or else to floats. Return None if any is not such a number."""
    for kind in (pa.int64(), pa.float64()):
        try:
            cells[:SAMPLE].cast(kind)  # a cast that fails is slow
            return cells.cast(kind)
        except pa.ArrowInvalid:
            continue
    return None


@dataclass(frozen=True, eq=False)
class Numerals:
    """Cells that are all numbers, before their decimal mark is settled."""

    texts: Cells
    marks: str  # the decimal marks under which every one is a number: ".", "," or both
    with_point: Cells | None = None  # their values, if they needed no rewriting

    def values(self, decimal: str) -> Cells:
        """Return the numeric values under one of the possible decimal marks."""
        if decimal == "." and self.with_point is not None:
            return self.with_point
        plain = pc.replace_substring_regex(self.texts, f"[{_SPACES}{'.,'.replace(decimal, '')}]|^[+]", "")
        values = cast(pc.replace_substring(pc.replace_substring(plain, decimal, "."), "\u2212", "-"))
        assert values is not None
        return values

    @property
    def unsettled(self) -> str | None:
        """A cell whose value depends on the decimal mark, if there is one."""
        return first_match(self.texts, ".*[.,].*") if len(self.marks) > 1 and not self.are_integers else None

    @property
    def are_integers(self) -> bool:
        """Whether all the cells are integers in plain notation."""
        return self.with_point is not None and pa.types.is_integer(self.with_point.type)

    def points_may_group(self, unlikely: bool) -> bool:
        """Say whether the points look like thousands separators, as in 4.150 beside 980.

        Where that is `unlikely`, as in a file separated by commas, 3.250 beside 3 is not enough.
        """
        bare = self.texts.filter(matches(self.texts, f"{_SIGN}?[1-9][0-9]*"))
        padded = len(bare) and not unlikely and first_match(self.texts, ".*[.][0-9]*0")
        return bool(padded or first_match(bare, ".*[0-9]{3}"))


def _without_unit(cells: Cells) -> Cells:
    """Strip the unit from percentages, or from money in one currency. Leave any other cells unchanged."""
    if (example := first_match(cells[:SAMPLE], AMOUNT) or first_match(cells, AMOUNT)) is None:
        return cells
    unit = re.findall(_UNIT, example, re.IGNORECASE)[0]
    # A bare 0.05 among percentages could be 5% or 0.05%.
    if unit == "%" and not all_match(cells, f"{AMOUNT}|0(?:[.,]0*)?"):
        return cells
    bare = pc.replace_substring_regex(cells, f"{_GAP}{re.escape(unit)}{_GAP}", "", max_replacements=1)
    return pc.replace_substring_regex(pc.replace_substring_regex(bare, "^-+$", "0"), r"^\((.*)\)$", r"-\1")


def plain_numerals(cells: Cells, missing: Sequence[str] = ()) -> Numerals | None:
    """Read cells that are all numbers in plain notation, or return None. This is the fast path."""
    head = without(cells[:SAMPLE], missing, any_case=False)
    # Arrow would also take 0x1F for an integer.
    if not all_match(head, _PATTERNS["."]) or cast(head) is None:
        return None
    cells = without(cells, missing, any_case=False)
    if (values := cast(cells)) is None:
        return None
    either = pa.types.is_integer(values.type) or all_match(cells, _PATTERNS[","])
    return Numerals(cells, ".," if either else ".", values)


def numerals(cells: Cells) -> Numerals | None:
    """Read cells that are all numbers in any notation, or return None."""
    if found := plain_numerals(cells):
        return found
    if not all_match(cells, r".*\p{Nd}.*|.?inf(?:inity)?|.+-"):
        return None
    if first_match(cells, ".*[\uff10-\uff19].*"):  # full-width digits, from an East Asian keyboard
        cells = pc.utf8_normalize(cells, "NFKC")
    if not all_match(cells, f"{_ANY_NUMBER.pattern}|[(](?:{_DIGITS})[)]"):
        return None
    cells = _without_unit(cells)
    marks = "".join(mark for mark, pattern in _PATTERNS.items() if all_match(cells, pattern))
    return Numerals(cells, marks) if marks else None
