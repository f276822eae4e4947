"""The command line: a thin shell over the library."""

import sys
import warnings
from collections.abc import Sequence

from zibayes.cli import demo, fit
from zibayes.cli.arguments import FLAGS_FOR_KEYWORDS, parser
from zibayes.exceptions import ZibayesError, ZibayesWarning, warning_text

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    options = parser().parse_args(arguments)
    if hasattr(sys.stdout, "reconfigure"):
        # A terminal that lacks a character is no reason to fail.
        sys.stdout.reconfigure(errors="backslashreplace")
    raised: list[str] = []

    def show(message: Warning | str, *_where: object, **_more: object) -> None:
        print(f"zibayes: warning: {message}", file=sys.stderr)
        if isinstance(message, ZibayesWarning):
            raised.append(warning_text(message))

    try:
        with warnings.catch_warnings():
            warnings.showwarning = show
            {"demo": demo.run, "fit": fit.run}[options.command](options, raised)
    except (ZibayesError, OSError) as error:
        print(f"zibayes: error: {error}", file=sys.stderr)
        if "=" in str(error) or "()" in str(error):
            print(FLAGS_FOR_KEYWORDS, file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("zibayes: interrupted", file=sys.stderr)
        return 130
    return 0
