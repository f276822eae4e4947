"""The command line: a thin shell over the library."""

import sys
import warnings
from collections.abc import Sequence

from zibayes.cli import demo, fit
from zibayes.cli.arguments import parser
from zibayes.exceptions import ZibayesError

__all__ = ["main"]


def _show_warning(message: object, *_where: object, **_more: object) -> None:
    print(f"zibayes: warning: {message}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    options = parser().parse_args(arguments)
    if hasattr(sys.stdout, "reconfigure"):
        # A terminal that lacks a character is no reason to fail.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            {"demo": demo.run, "fit": fit.run}[options.command](options)
    except (ZibayesError, OSError) as error:
        print(f"zibayes: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("zibayes: interrupted", file=sys.stderr)
        return 130
    return 0
