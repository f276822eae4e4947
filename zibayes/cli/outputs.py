"""Write the files of a command."""

import secrets
from collections.abc import Callable, Sequence
from pathlib import Path

import pandas as pd

from zibayes.bands.band import Band
from zibayes.cli.folder import (
    BAND,
    FIT,
    REPORT,
    SUMMARY,
    checksum,
    conflicting_files,
    earlier_outputs,
    with_checksums,
)
from zibayes.display.estimates import Shown
from zibayes.files import write_atomically
from zibayes.fits.fit import Fit
from zibayes.fits.report import findings_overview, report_checks, report_page
from zibayes.saving.fits import pack_fit


def _summary_csv(summary: pd.DataFrame) -> bytes:
    """Write a summary as CSV that a spreadsheet opens safely."""
    table = summary.reset_index()
    for name in ("part", "term"):
        # A spreadsheet would run a cell that begins like a formula; the apostrophe keeps it text.
        table[name] = [
            f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text for text in table[name]
        ]
    text = table.to_csv(index=False)
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")  # Excel needs the mark to see UTF-8


def write_outputs(
    fit: Fit,
    make_band: Callable[[], Band] | None,
    folder: Path,
    warnings: Sequence[str],
    shown: Shown | None = None,
) -> None:
    """Save the fit, its summary, its band and its report, and print what the checks found.

    The report shows `warnings` too, a list that may still grow.
    """
    from zibayes.display.style import to_png  # matplotlib is slow to import

    folder.mkdir(parents=True, exist_ok=True)
    if conflicting_files(folder):  # they came while the model was being fitted
        folder /= f"zibayes-{secrets.token_hex(4)}"
        folder.mkdir()
    saved, earlier = pack_fit(fit._call, fit._result), earlier_outputs(folder)
    files = {SUMMARY: _summary_csv((shown or Shown()).summary(fit._result))}

    def write(*names: str) -> None:
        # The fit first, so that whenever this is cut short, it lists all that is there.
        write_atomically(
            folder / FIT, with_checksums(saved, [*earlier.values(), *map(checksum, files.values())])
        )
        for name in names:
            write_atomically(folder / name, files[name])

    write(SUMMARY)  # at once, so that a long fit is safe whatever happens next
    for name in {BAND, REPORT} & set(earlier):
        (folder / name).unlink()  # an earlier model's would pass for this one's
    if band := make_band() if make_band else None:
        files[BAND] = to_png(band.plot)
    checks = report_checks(fit._result)
    others = [text for text in warnings if text not in (*fit.warnings, *(band.warnings if band else ()))]
    files[REPORT] = report_page(fit._result, band, checks, others, shown).encode()
    write(*(name for name in files if name != SUMMARY))
    print(f"\n{findings_overview(checks).text().strip()}")
    print(f"\nWrote {', '.join([FIT, *files])} in {folder}")
