"""Write the files of a command."""

from collections.abc import Callable, Sequence
from pathlib import Path

import pandas as pd

from zibayes.bands.band import Band
from zibayes.cli.folder import BAND, FIT, REPORT, SUMMARY, Folder
from zibayes.display.estimates import Shown
from zibayes.fits.fit import Fit
from zibayes.fits.report import findings_overview, report_checks, report_page
from zibayes.saving.fits import pack_fit


def _summary_csv(summary: pd.DataFrame) -> bytes:
    """Write a summary as CSV that a spreadsheet opens safely."""
    table = summary.reset_index()
    for name in ("part", "term"):
        # A spreadsheet would run a cell that begins like a formula; the apostrophe keeps it text.
        table[name] = table[name].str.replace(r"^(\s*[-=+@])", r"'\1", regex=True)
    text = table.to_csv(index=False)
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")  # Excel needs the mark to see UTF-8


def write_outputs(
    fit: Fit,
    make_band: Callable[[], Band] | None,
    path: Path,
    warnings: Sequence[str],
    shown: Shown | None = None,
) -> None:
    """Save the fit, its summary, its band and its report, and print what the checks found.

    The report shows `warnings` too, a list that may still grow.
    """
    from zibayes.display.style import to_png  # matplotlib is slow to import

    folder = Folder(path, pack_fit(fit._call, fit._result))
    # These are written at once, so that a long fit is safe whatever happens next.
    folder.write({SUMMARY: _summary_csv((shown or Shown()).summary(fit._result))})
    band = make_band() if make_band else None
    files = {BAND: to_png(band.plot)} if band else {}
    checks = report_checks(fit._result)
    others = [text for text in warnings if text not in (*fit.warnings, *(band.warnings if band else ()))]
    files[REPORT] = report_page(fit._result, band, checks, others, shown).encode()
    folder.write(files)
    print(f"\n{findings_overview(checks).text().strip()}")
    print(f"\nWrote {', '.join([FIT, SUMMARY, *files])} in {folder.path}")
