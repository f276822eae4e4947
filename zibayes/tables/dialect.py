"""Find a text file's separator and header from its first lines."""

import csv
import io
import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice

from zibayes.exceptions import ZibayesError, warn_of_data
from zibayes.tables.cells import tidy
from zibayes.tables.options import Options
from zibayes.tables.sheet import SNIFFED_ROWS, Line, find_header, named_width, usual_width

SAMPLE_BYTES = 2**20
R_QUOTE = re.compile(r'\\"(?![\r\n]| "|$)')  # write.table's way with a quote inside quotes

_SEPARATORS = "\t;|, "  # the earlier wins a tie: a comma may be a decimal mark, and a space part of a label
_QUOTED_WORDS = re.compile(r'"[^"]*"( "[^"]*")+\r?\n')


@dataclass(frozen=True)
class Dialect:
    """The layout of a text file."""

    separator: str
    header: list[str]
    header_line: int  # the line that the header ends on
    width: int  # the usual number of cells in a row
    has_row_names: bool = False  # as from R's write.table, whose header is one cell short


def _first_rows(text: str, separator: str, lines_before: int = 0) -> list[Line]:
    """Return the first rows that are not empty, each with its line number."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    rows = ((lines_before + reader.line_num, row) for row in reader if "".join(row).strip())
    try:
        return list(islice(rows, SNIFFED_ROWS))
    except csv.Error as error:
        line = lines_before + reader.line_num
        raise ZibayesError(f"Line {line} cannot be read ({error}). Look for an unclosed quote.") from None


def _find_separator(text: str) -> str:
    """Return the separator that cuts the most lines into the same number of cells.

    csv.Sniffer is not used, because a title or decimal commas mislead it.
    """

    def regular_lines(separator: str) -> float:
        widths = [len(row) for _, row in _first_rows(text[:100_000], separator)] or [1]
        width, count = Counter(widths).most_common(1)[0]
        if width == 1 or separator != " ":
            return count * (width > 1)
        short_header = text.startswith('"') or widths[0] == width - 1 > 1
        return 0.5 * (count + short_header >= len(widths))

    if _QUOTED_WORDS.match(text):
        return " "
    best = max(_SEPARATORS, key=regular_lines)
    return best if regular_lines(best) else ","


def _has_row_names(text: str, separator: str, rows: list[Line]) -> bool:
    """Say whether every row begins with a unique name, for which the header has no cell."""
    header, body = rows[0][1], [row for _, row in rows[1:-1] or rows[1:]]  # the sample may end in mid-row
    if not body or not all(header) or {len(row) for row in body} != {len(header) + 1}:
        return False
    if len({row[0] for row in body}) < len(body) or not any(row[-1] for row in body):
        return False
    quoted = all(line.startswith('"') for line in text.splitlines()[:2])
    if quoted and (separator == " " or [row[0] for row in body] == [str(k + 1) for k in range(len(body))]):
        return True
    if not quoted and (separator not in " \t" or len(header) < 2):
        return False
    warn_of_data(
        "The header is one cell short, so the first cell of each row was taken for its name, as R writes it."
    )
    return True


def find_dialect(text: str, options: Options) -> Dialect:
    """Find the separator and the header in `text`, which is the start of the file after any `skip_rows`."""
    separator, lines_before = options.separator, options.skip_rows or 0
    if hint := re.match(r'"?sep=(.)"?(?=[\r\n])', text, re.IGNORECASE):  # Excel's hint
        separator, text = separator or hint[1], text[hint.end() :]
    if re.match(r'\s*(\[\s*\{|\{\s*"|<!doctype|<html|<\?xml|<table|%PDF)', text, re.IGNORECASE):
        raise ZibayesError(
            "It is JSON, HTML, XML or PDF, and not a table that zibayes can read. Save it as CSV or xlsx."
        )
    if _QUOTED_WORDS.match(text):
        text = R_QUOTE.sub('""', text)
    separator = separator or _find_separator(text)
    if not text.strip(' \t\r\n,;|"') or not (rows := _first_rows(text, separator, lines_before)):
        raise ZibayesError(f"It is empty{f' below line {lines_before}' * bool(lines_before)}.")
    rows = [(line, list(map(tidy, row))) for line, row in rows]
    if _has_row_names(text, separator, rows):
        return Dialect(separator, ["", *rows[0][1]], rows[0][0], len(rows[0][1]) + 1, has_row_names=True)
    position = find_header(rows, options)
    line, header = rows[position]
    return Dialect(separator, header, line, max(usual_width(rows[position:]), named_width(header)))
