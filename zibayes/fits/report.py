"""What a report shows of a fit."""

from collections.abc import Callable, Sequence
from functools import partial
from html import escape
from typing import TYPE_CHECKING

from zibayes.arguments import random_stream
from zibayes.bands.band import Band
from zibayes.bands.build import build_band
from zibayes.bands.request import Request
from zibayes.checks.p_values import ALARM
from zibayes.checks.result import Checks
from zibayes.checks.run import run_checks
from zibayes.context import quietly
from zibayes.display.estimates import Shown, fit_overview
from zibayes.display.model import parts_in_html
from zibayes.display.overview import Overview
from zibayes.display.page import image, page
from zibayes.display.random_effects import effect_table
from zibayes.estimation.result import Result
from zibayes.exceptions import ZibayesError
from zibayes.specification.specification import Specification

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def default_covariate(specification: Specification) -> str | None:
    """Choose what to draw a band over: the first smooth's covariate, or else the first continuous one, or else any."""
    design = specification.design
    continuous = [
        name for name in design.covariates if design.levels(name) is None and design.table[name].nunique() > 2
    ]
    smoothed = [curve.scope.term.covariate.columns[0] for curve in design.smooths.curves]
    return next(iter([*smoothed, *continuous, *design.covariates]), None)


def _band_section(result: Result, band: Band | str | None) -> str:
    """Return the HTML of a plot of the band; given a covariate's name or None, compute a 95% band first."""
    if not isinstance(band, Band):
        over = default_covariate(result.specification) if band is None else band
        if over is None:
            return "<p>The model has no covariate to draw a curve over.</p>"
        request = Request.curve(result.specification, over, None, None, None)
        band = build_band(result, request, 0.95, None, seed=0)
    words = (
        f"The outer band holds the whole curve at once, at level {band.level:g}. The inner one holds at each "
        "point taken alone."
    )
    return Overview("", [words], (), band.warnings).html() + image(band.plot, "The curve and its bands")


def _effects_section(result: Result) -> str:
    """Return the HTML of a plot of the random effects of each grouping factor."""
    from zibayes.display.effects_plot import draw_effects  # matplotlib is slow to import

    table = effect_table(result, 0.95)
    groups = table.index.get_level_values("group").unique()
    return "".join(
        image(partial(draw_effects, table, group, 0.95), f"The effects of {group}") for group in groups
    )


def report_checks(result: Result) -> Checks | str:
    """Run the checks that a report shows, or say why there are none."""
    if result.caveat:
        subject = "these data" if result.estimated_by in ("mle", "map", "posterior") else "this method"
        return f"There are no checks for {subject}. {result.caveat}"
    try:
        return run_checks(result, None, random_stream(0, "check"))
    except ZibayesError as error:  # past a limit on size; the rest of the report still stands
        return f"The checks were not run. {error}"


def findings_overview(checks: Checks | str) -> Overview:
    """Return what the checks found, without their tables."""
    if isinstance(checks, str):
        return Overview("", [checks])
    return Overview("", checks._conclusion, (), checks.findings)


def _checks_section(checks: Checks | str) -> str:
    """Return the HTML of the model checks' tables and plots, or of the message given in their place."""
    if isinstance(checks, str):
        return f"<p>{escape(checks)}</p>"
    pictures: dict[str, Callable[[Axes], object]] = {
        "Observed and expected frequencies": checks.plot_distribution,
        "Q-Q plot of residuals": checks.plot_qq,
    }
    if (checks.covariates["p_value"] <= ALARM).any():
        pictures["Residuals along a covariate"] = lambda ax: checks.plot_residuals(ax=ax)
    return checks._repr_html_() + "".join(image(draw, words) for words, draw in pictures.items())


def report_page(
    result: Result,
    band: Band | str | None,
    checks: Checks | str,
    earlier: Sequence[str] = (),
    shown: Shown | None = None,
) -> str:
    """Return the page's HTML. `earlier` are warnings that the result does not keep, such as those from reading a file."""
    overview = fit_overview(result, shown)
    warnings = list(dict.fromkeys([*earlier, *overview.warnings]))
    with quietly():  # the page itself shows each warning
        findings = Overview("", warnings=warnings).html() + findings_overview(checks).html()
        sections = {
            "Warnings and findings": findings,
            "The model": parts_in_html(result.specification) + Overview("", overview.facts).html(),
            "Estimates": Overview("", (), overview.tables).html(),
        }
        if result.specification.design.random.factors:
            sections["Random effects"] = _effects_section(result)
        sections |= {"Band": _band_section(result, band), "Checks": _checks_section(checks)}
    return page(overview.title, sections)
