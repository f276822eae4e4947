"""One description of a model or a result, rendered as text or as HTML."""

import math
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from html import escape

import pandas as pd

_WIDTH = 100


def _number(value: float) -> str:
    """Write a number with four decimals, or in scientific notation if it is tiny or huge."""
    if not math.isfinite(value):
        return "n/a" if math.isnan(value) else str(value)
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e6 else f"{value:.2e}"


_FORMATS: dict[str, Callable[[float], str]] = {
    "z": lambda value: "n/a" if math.isnan(value) else f"{value:.2f}",
    "statistic": "{:.2f}".format,
    "distance": lambda value: "n/a" if math.isnan(value) else f"{value:z.2f}",
    "p_value": lambda value: "<0.0001" if value < 1e-4 else "n/a" if math.isnan(value) else f"{value:.4f}",
    "ess_bulk": "{:.0f}".format,
    "ess_tail": "{:.0f}".format,
    "edf": "{:.2f}".format,
    "r_hat": "{:.3f}".format,
}


def short_text(value: object) -> str:
    """Write a covariate's value briefly, for a label."""
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def paragraph(text: str, indent: str = "  ") -> str:
    """Wrap text for a terminal, and indent all lines but the first."""
    return textwrap.fill(text, _WIDTH, subsequent_indent=indent)


def formatted(table: pd.DataFrame) -> pd.DataFrame:
    """Return a table with its floats as text, each column in the format that suits its name."""
    out = table.astype(object)
    for k, name in enumerate(table.columns):
        if table.dtypes.iloc[k].kind == "f":
            write = _FORMATS.get(name[-1] if isinstance(name, tuple) else name, _number)
            out.iloc[:, k] = table.iloc[:, k].map(write)
    return out


@dataclass(frozen=True)
class Overview:
    """A title, lines of facts, captioned tables and warnings."""

    title: str
    facts: Sequence[str] = ()
    tables: Sequence[tuple[str, pd.DataFrame]] = ()
    warnings: Sequence[str] = ()

    def text(self) -> str:
        """Render the overview for a terminal."""
        blocks = ["\n".join([self.title, *(f"  {fact}" for fact in self.facts)])]
        with pd.option_context("display.max_colwidth", None):
            blocks += [f"{caption}\n{formatted(table).to_string()}" for caption, table in self.tables]
        return "\n\n".join([*blocks, *map(paragraph, self.warnings)])

    def html(self) -> str:
        """Render the overview as HTML, with all text escaped."""
        lines = [f"<strong>{escape(self.title)}</strong>"] if self.title else []
        lines += map(escape, self.facts)
        blocks = [f"<p>{'<br>'.join(lines)}</p>"] if lines else []
        for caption, table in self.tables:
            html = formatted(table).to_html(escape=True, border=0)
            blocks.append(f"<p><em>{escape(caption)}</em></p>")
            blocks.append(f'<div class="scrolls" style="overflow-x: auto">{html}</div>')
        blocks += [f'<p class="warning">&#9888; {escape(warning)}</p>' for warning in self.warnings]
        # These classes stop Jupyter from typesetting whatever stands between two dollar signs.
        return f'<div class="zibayes tex2jax_ignore mathjax_ignore">{"".join(blocks)}</div>'


class Printable:
    """A base class for objects that print as an `Overview`, at the prompt and in a notebook."""

    def _overview(self) -> Overview:
        """Return what the object shows when it is printed."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._overview().text()

    def _repr_html_(self) -> str:
        """Return the HTML that a notebook shows."""
        return self._overview().html()
