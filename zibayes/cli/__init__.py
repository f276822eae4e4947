"""The command line: a thin shell over the library."""

import sys
import warnings
from collections.abc import Sequence
from typing import Any

from zibayes.cli import commands
from zibayes.cli.arguments import parser
from zibayes.exceptions import ZibayesError

__all__ = ["main"]


def _show_warning(message: Any, *_where: Any, **_more: Any) -> None:
    print(f"zibayes: warning: {message}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    options = parser().parse_args(arguments)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(
            errors="backslashreplace"
        )  # a terminal that lacks a character is no reason to fail
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            getattr(commands, options.command)(options)
    except (ZibayesError, OSError) as error:
        print(f"zibayes: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("zibayes: interrupted", file=sys.stderr)
        return 130
    return 0
