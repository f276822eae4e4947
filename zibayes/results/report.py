"""A fit as one self-contained web page."""

import base64
import io
from collections.abc import Callable
from html import escape
from typing import Any

from zibayes._version import __version__
from zibayes.analysis.checks import ALARM
from zibayes.context import quietly
from zibayes.exceptions import ZibayesError
from zibayes.results.band import Band
from zibayes.results.checks import Checks
from zibayes.results.describe import CAVEATS
from zibayes.results.overview import Overview
from zibayes.results.structure import Structure

_PAGE = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title>
<style>
body {{ font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 56rem; margin: 2rem auto; padding: 0 1rem; }}
h1 {{ font-size: 1.6rem; line-height: 1.25; }}
h2 {{ font-size: 1.2rem; margin-top: 2rem; border-bottom: 1px solid #ddd; }}
table {{ border-collapse: collapse; font-variant-numeric: tabular-nums; display: block; overflow-x: auto; }}
th, td {{ padding: 0.15rem 0.7rem; text-align: right; }}
tbody th {{ text-align: left; font-weight: normal; min-width: 11rem; }}
thead {{ border-bottom: 1px solid #999; }}
tbody tr:nth-child(even) {{ background: #f5f5f5; }}
img {{ width: 44rem; max-width: 100%; }}
.warning {{ background: #fff4e0; border-left: 4px solid #d55e00; padding: 0.5rem 0.8rem; }}
footer {{ margin-top: 2rem; color: #666; font-size: 0.85rem; }}
</style>
</head>
<body>
<h1>{title}</h1>
{sections}
<footer>Made by zibayes {version}.</footer>
</body>
</html>
"""


def picture(draw: Callable[[Any], Any]) -> bytes:
    """What a plotting method draws, as a PNG."""
    from zibayes.plots.style import detached_axes

    buffer = io.BytesIO()
    draw(detached_axes()).figure.savefig(buffer, format="png", dpi=150)
    return buffer.getvalue()


def _image(draw: Callable[[Any], Any], words: str) -> str:
    return (
        f'<img alt="{escape(words)}" src="data:image/png;base64,{base64.b64encode(picture(draw)).decode()}">'
    )


def default_covariate(structure: Structure) -> str | None:
    """What to draw a band over: the first continuous covariate, else the first of any kind."""
    design = structure.design
    continuous = [
        name for name in design.covariates if design.levels(name) is None and design.table[name].nunique() > 2
    ]
    return next(iter([*continuous, *design.covariates]), None)


def _in_words(structure: Structure) -> str:
    design, sentences = structure.design, []
    for part in structure.family.parts:
        columns = design.matrices[part.formula].terms.columns if part.formula else []
        varies = f"It depends on {', '.join(columns)}." if columns else "It is the same for all."
        sentences.append(
            f"<li><strong>{escape(part.name)}</strong>: {escape(part.meaning)}. {escape(varies)}</li>"
        )
    return f"<ul>{''.join(sentences)}</ul>"


def _band_section(fit: Any, band: Band | str | None) -> str:
    if not isinstance(band, Band):
        over = default_covariate(fit._structure) if band is None else band
        if over is None:
            return "<p>The model has no covariate to draw a curve over.</p>"
        band = fit.band(over, seed=0)
    words = (
        f"The outer band holds the whole curve at once, at level {band.level:g}. The inner one holds at each "
        "point taken alone."
    )
    return Overview("", [words], (), band.warnings).html() + _image(band.plot, "The curve and its bands")


def report_checks(fit: Any) -> Checks | str:
    """The checks that a report shows, or why there are none."""
    if fit._estimated_by in CAVEATS:
        return f"There are no checks for this method. {CAVEATS[fit._estimated_by]}"
    try:
        return fit.check(seed=0)
    except ZibayesError as error:  # past a limit on size; the rest of the report still stands
        return f"The checks were not run. {error}"


def verdict(checks: Checks | str) -> Overview:
    """What the checks found, without their tables."""
    if isinstance(checks, str):
        return Overview("", [checks])
    return Overview("", checks._verdict, (), checks.findings)


def _checks_section(checks: Checks | str) -> str:
    if isinstance(checks, str):
        return f"<p>{escape(checks)}</p>"
    pictures = {"Rootogram": checks.plot_rootogram, "Q-Q plot of residuals": checks.plot_qq}
    if (checks.covariates["p_value"] <= ALARM).any():
        pictures["Residuals along a covariate"] = lambda ax=None: checks.plot_residuals(ax=ax)
    return checks._repr_html_() + "".join(_image(draw, words) for words, draw in pictures.items())


def report_page(fit: Any, band: Band | str | None, checks: Checks | str) -> str:
    """The page's HTML."""
    overview = fit._overview()
    with quietly():  # the page itself shows each warning
        sections = {
            "Warnings and findings": Overview("", warnings=overview.warnings).html() + verdict(checks).html(),
            "The model": _in_words(fit._structure) + Overview("", overview.facts).html(),
            "Estimates": Overview("", (), overview.tables).html(),
            "Band": _band_section(fit, band),
            "Checks": _checks_section(checks),
        }
    body = "\n".join(f"<h2>{name}</h2>\n{content}" for name, content in sections.items())
    return _PAGE.format(title=escape(overview.title), sections=body, version=__version__)
