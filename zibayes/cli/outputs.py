"""The files that a command writes."""

from collections.abc import Callable
from pathlib import Path

from zibayes.bands.band import Band
from zibayes.files import write_atomically
from zibayes.fits.fit import Fit
from zibayes.fits.report import findings_overview, report_checks, report_page

OUTPUT_FILES = ("fit.zibayes", "summary.csv", "band.png", "report.html")


def _summary_csv(fit: Fit) -> bytes:
    table = fit.summary().reset_index()
    for name in ("part", "term"):
        # A spreadsheet would run a cell that begins like a formula; the apostrophe keeps it text.
        table[name] = [
            f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text for text in table[name]
        ]
    text = table.to_csv(index=False)
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")  # Excel needs the mark to see UTF-8


def write_outputs(fit: Fit, make_band: Callable[[], Band | None], folder: Path) -> None:
    """Save the fit, its summary, its band and its report, and print what the checks found."""
    from zibayes.display.style import to_png  # matplotlib is slow to import

    saved, summary, drawing, report = (folder / name for name in OUTPUT_FILES)
    fit.save(saved)  # first, so that a long fit is safe whatever happens next
    write_atomically(summary, _summary_csv(fit))
    if band := make_band():
        write_atomically(drawing, to_png(band.plot))
    else:
        drawing.unlink(missing_ok=True)  # an earlier model's band would pass for this one's
    checks = report_checks(fit._result)
    write_atomically(report, report_page(fit._result, band, checks).encode())
    print(f"\n{findings_overview(checks).text().strip()}")
    print(f"\nWrote {', '.join(name for name in OUTPUT_FILES if band or name != drawing.name)} in {folder}")
