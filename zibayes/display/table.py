"""A finished table of several models, in each form that a manuscript takes."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

from zibayes.display.markup import DAGGER, DOUBLE_DAGGER, for_html, for_latex, for_markdown, plain, typeset
from zibayes.display.overview import Overview, paragraph
from zibayes.immutable import Immutable
from zibayes.specification.specification import ordered_index

# In small characters: a line of LaTeX's article, the gap between columns, and the least for the labels.
_PAGE, _GAP, _LEAST_LABEL = 80, 3, 26
_EMS = 0.47  # a character
_ESTIMATE = re.compile(rf"(\S+) (\(\S+ \S+\)[{DAGGER}{DOUBLE_DAGGER}]?)")


class Line(NamedTuple):
    """A row with a cell for every model. In a section's heading, the cells say what each model's numbers are."""

    section: str
    is_heading: bool
    label: str
    cells: list[str]


@dataclass(frozen=True, eq=False, repr=False)
class Table(Immutable):
    """Several models side by side, from ``zb.table``. Labels stay plain text in every form.

    It prints with the fits' warnings, which the other forms leave out. HTML and LaTeX typeset the signs; the other
    forms spell them in ASCII.
    """

    _labels: list[str]
    _lines: list[Line]
    _notes: list[str]
    _warnings: list[str]

    def _escaped(self, safe: Callable[[str], str]) -> list[tuple[bool, str, list[str]]]:
        """Return for each line whether it is a heading, its label and its cells, all escaped by `safe`."""
        return [(line.is_heading, safe(line.label), list(map(safe, line.cells))) for line in self._lines]

    def to_frame(self) -> pd.DataFrame:
        """Return the cells as text. For numbers, use each fit's ``summary``.

        Returns
        -------
        pandas.DataFrame
            By ``(part, term)``, with a column for each model. A part's first row, ``"(scale)"``, says what its numbers are.
        """
        rows = {
            (section, "(scale)" if is_heading else plain(label)): list(map(plain, cells))
            for section, is_heading, label, cells in self._lines
            if any(cells)
        }
        return pd.DataFrame(list(rows.values()), ordered_index(list(rows), ["part", "term"]), self._labels)

    def to_markdown(self) -> str:
        """Write a pipe table and its notes, which pandoc and Quarto turn into Word.

        Returns
        -------
        str
        """
        rows = [["", *map(for_markdown, self._labels)], [":--", *[":-:"] * len(self._labels)]]
        for is_heading, label, cells in self._escaped(for_markdown):
            if is_heading:
                label, cells = f"**{label}**", [cell and f"*{cell}*" for cell in cells]
            rows.append([label, *cells])
        lines = "\n".join(f"| {' | '.join(row)} |" for row in rows)
        return f"{lines}\n\n{for_markdown(' '.join(self._notes))}\n"

    def to_html(self) -> str:
        """Write an HTML table with its notes, which also pastes into a word processor.

        Returns
        -------
        str
        """
        rule, cell = "border-top: 1px solid", "padding: 0.15em 0.7em; text-align:"

        def row(label: str, cells: list[str], style: str = "", tag: str = "td") -> str:
            centred = f'<{tag} style="{cell} center; white-space: nowrap">'
            found = "".join(f"{centred}{text}</{tag}>" for text in cells)
            return f'<tr style="{style}"><{tag} style="{cell} left">{label}</{tag}>{found}</tr>'

        body = [
            row(f"<strong>{label}</strong>", [text and f"<em>{text}</em>" for text in cells], rule)
            if is_heading
            else row(f"&emsp;{label}", cells)
            for is_heading, label, cells in self._escaped(for_html)
        ]
        notes = for_html(" ".join(self._notes))
        lines = [
            '<table class="tex2jax_ignore mathjax_ignore" style="border-collapse: collapse">',
            f"<thead>{row('', list(map(for_html, self._labels)), rule, 'th')}</thead>",
            "<tbody>",
            *body,
            "</tbody>",
            f'<tfoot><tr style="{rule}"><td colspan="{1 + len(self._labels)}" style="{cell} left; font-size: smaller">{notes}</td></tr></tfoot>',
            "</table>\n",
        ]
        return "\n".join(lines).encode("ascii", "xmlcharrefreplace").decode()  # right in any encoding

    def _widths(self) -> tuple[list[int], bool]:
        """Return the LaTeX columns' widths in characters, and whether intervals must go beneath their estimates."""
        columns = zip(*(line.cells for line in self._lines), strict=True)
        estimates = [list(filter(None, map(_ESTIMATE.fullmatch, column))) for column in columns]
        longest = max(len(line.label) for line in self._lines) + 2
        for is_stacked in (False, True):
            widest = 2 if is_stacked else 0  # the group of `_ESTIMATE`: the interval, or the whole cell
            widths = [max([12, *(len(typeset(cell[widest])) for cell in column)]) for column in estimates]
            if (left := _PAGE - sum(widths) - _GAP * (len(widths) + 1)) >= min(longest, _LEAST_LABEL):
                break
        return [max(left, _LEAST_LABEL), *widths], is_stacked

    def to_latex(self) -> str:
        """Write a ``tabular`` and its notes, to put in a ``table`` environment.

        It needs the package booktabs, and for labels in scripts other than Latin and Greek a Unicode engine. Long
        cells wrap, so that two models fit a narrow page; three with long labels can overrun it.

        Returns
        -------
        str
        """
        widths, is_stacked = self._widths()

        def row(label: str, cells: list[str], is_heading: bool = False, indent: bool = False) -> str:
            found = []
            for k, (text, width) in enumerate(zip([label, *cells], widths, strict=True)):
                font, shape = ("textit", "centering") if k else ("textbf", "raggedright")
                latex, width = for_latex(text), width - 2 * (indent and not k)
                latex = f"\\{font}{{{latex}}}" if latex and is_heading else latex
                if pieces := _ESTIMATE.fullmatch(text) if k and is_stacked else None:
                    latex = r"\par ".join(f"\\mbox{{{for_latex(piece)}}}" for piece in pieces.groups())
                if pieces or (len(typeset(text)) > width and " " in text):
                    latex = f"\\parbox[t]{{{_EMS * width:.1f}em}}{{\\{shape} {latex}\\strut}}"
                found.append(latex)
            return "\\midrule\n" * is_heading + "\\quad " * indent + " & ".join(found) + r" \\"

        lines = ["{\\small", f"\\begin{{tabular}}{{l{'c' * len(self._labels)}}}", "\\toprule"]
        lines.append(row("", self._labels))
        lines += [row(line.label, line.cells, line.is_heading, not line.is_heading) for line in self._lines]
        notes = f"\\par\\smallskip{{\\footnotesize\\raggedright {for_latex(' '.join(self._notes))}\\par}}"
        return "\n".join([*lines, "\\bottomrule", "\\end{tabular}}", notes, ""])

    def __repr__(self) -> str:
        rows = [["", *self._labels]]
        for is_heading, label, cells in self._escaped(plain):
            rows.append([label if is_heading else f"  {label}", *cells])
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        padded = ([label.ljust(first), *map(str.center, cells, widths)] for label, *cells in rows)
        lines = ["   ".join(row).rstrip() for row in padded]
        notes = paragraph(plain(" ".join(self._notes)), indent="")
        return "\n\n".join(["\n".join(lines), notes, *map(paragraph, self._warnings)])

    def _repr_html_(self) -> str:
        """Return the HTML that a notebook shows: the table, then any warnings."""
        return self.to_html() + Overview("", warnings=self._warnings).html()
