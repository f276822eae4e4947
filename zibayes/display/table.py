"""A finished table of several models, in each form that a manuscript takes."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import pandas as pd

from zibayes.display.markup import DAGGER, DOUBLE_DAGGER, for_html, for_latex, for_markdown, plain, typeset
from zibayes.display.overview import Overview, paragraph
from zibayes.immutable import Immutable
from zibayes.specification.specification import ordered_index

# In small characters: a line of LaTeX's article, the gap between columns, and the least for the labels.
_PAGE, _GAP, _LEAST_LABEL = 80, 3, 26
_EMS = 0.47  # a character
_ESTIMATE = re.compile(rf"(\S+) (\(\S+ \S+\)[{DAGGER}{DOUBLE_DAGGER}]?)")


@dataclass(frozen=True)
class Section:
    """Rows under one heading, each with a cell for every model."""

    name: str
    heading: str
    scales: list[str]  # what each model's numbers are, beside the heading
    rows: Mapping[str, list[str]]


@dataclass(frozen=True, eq=False, repr=False)
class Table(Immutable):
    """Several models side by side, from ``zb.table``. Labels stay plain text in every form.

    It prints with the fits' warnings, which the other forms leave out. HTML and LaTeX typeset the signs; the other
    forms spell them in ASCII.
    """

    _labels: list[str]
    _sections: list[Section]
    _notes: list[str]
    _warnings: list[str]

    def _lines(self, safe: Callable[[str], str] = str) -> Iterator[tuple[bool, str, list[str]]]:
        """Yield for each line whether it is a heading, its label and its cells, all escaped by `safe`."""
        for section in self._sections:
            yield True, safe(section.heading), list(map(safe, section.scales))
            yield from ((False, safe(label), list(map(safe, cells))) for label, cells in section.rows.items())

    def to_frame(self) -> pd.DataFrame:
        """Return the cells as text. For numbers, use each fit's ``summary``.

        Returns
        -------
        pandas.DataFrame
            By ``(part, term)``, with a column for each model. A part's first row, ``"(scale)"``, says what its numbers are.
        """
        rows = {
            (section.name, plain(label)): list(map(plain, cells))
            for section in self._sections
            for label, cells in (
                ({"(scale)": section.scales} if any(section.scales) else {}) | dict(section.rows)
            ).items()
        }
        return pd.DataFrame(list(rows.values()), ordered_index(list(rows), ["part", "term"]), self._labels)

    def to_markdown(self) -> str:
        """Write a pipe table and its notes, which pandoc and Quarto turn into Word.

        Returns
        -------
        str
        """
        rows = [["", *map(for_markdown, self._labels)], [":--", *[":-:"] * len(self._labels)]]
        for is_heading, label, cells in self._lines(for_markdown):
            rows.append(
                [f"**{label}**", *(cell and f"*{cell}*" for cell in cells)] if is_heading else [label, *cells]
            )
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
            found = "".join(
                f'<{tag} style="{cell} center; white-space: nowrap">{text}</{tag}>' for text in cells
            )
            return f'<tr style="{style}"><{tag} style="{cell} left">{label}</{tag}>{found}</tr>'

        body = [
            row(f"<strong>{label}</strong>", [text and f"<em>{text}</em>" for text in cells], rule)
            if is_heading
            else row(f"&emsp;{label}", cells)
            for is_heading, label, cells in self._lines(for_html)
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
        return (
            "\n".join(lines).encode("ascii", "xmlcharrefreplace").decode()
        )  # right in a file of any encoding

    def _widths(self) -> tuple[list[int], bool]:
        """Return the LaTeX columns' widths in characters, and whether intervals must go beneath their estimates."""
        _, labels, rows = zip(*self._lines(), strict=True)
        estimates = [
            [match for match in map(_ESTIMATE.fullmatch, column) if match]
            for column in zip(*rows, strict=True)
        ]
        longest = max(map(len, labels)) + 2
        for is_stacked in (False, True):
            widths = [
                max([12, *(len(typeset(match[2 * is_stacked])) for match in column_estimates)])
                for column_estimates in estimates
            ]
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

        def row(label: str, cells: list[str], fonts: tuple[str, str] = ("", ""), indent: bool = False) -> str:
            found = []
            for k, (text, width) in enumerate(zip([label, *cells], widths, strict=True)):
                latex, width = for_latex(text), width - 2 * (indent and not k)
                latex = f"\\{fonts[k > 0]}{{{latex}}}" if latex and fonts[k > 0] else latex
                if k and is_stacked and (pieces := _ESTIMATE.fullmatch(text)):
                    stacked = r"\par ".join(f"\\mbox{{{for_latex(piece)}}}" for piece in pieces.groups())
                    latex = f"\\parbox[t]{{{_EMS * width:.1f}em}}{{\\centering {stacked}\\strut}}"
                elif len(typeset(text)) > width and " " in text:
                    shape = "centering" if k else "raggedright"
                    latex = f"\\parbox[t]{{{_EMS * width:.1f}em}}{{\\{shape} {latex}\\strut}}"
                found.append(latex)
            return "\\quad " * indent + " & ".join(found) + r" \\"

        lines = [
            "{\\small",
            f"\\begin{{tabular}}{{l{'c' * len(self._labels)}}}",
            "\\toprule",
            row("", self._labels),
        ]
        for is_heading, label, cells in self._lines():
            lines += (
                ["\\midrule", row(label, cells, ("textbf", "textit"))]
                if is_heading
                else [row(label, cells, indent=True)]
            )
        notes = f"\\par\\smallskip{{\\footnotesize\\raggedright {for_latex(' '.join(self._notes))}\\par}}"
        return "\n".join([*lines, "\\bottomrule", "\\end{tabular}}", notes, ""])

    def __repr__(self) -> str:
        rows = [["", *self._labels]]
        rows += [
            [label if is_heading else f"  {label}", *cells] for is_heading, label, cells in self._lines(plain)
        ]
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines = [
            "   ".join([label.ljust(first), *map(str.center, cells, widths)]).rstrip()
            for label, *cells in rows
        ]
        notes = paragraph(plain(" ".join(self._notes)), indent="")
        return "\n\n".join(["\n".join(lines), notes, *map(paragraph, self._warnings)])

    def _repr_html_(self) -> str:
        return self.to_html() + Overview("", warnings=self._warnings).html()
