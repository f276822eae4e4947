"""Other people's readers: whether they are installed, and their failures in plain words."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

from zibayes.exceptions import ZibayesError


def is_installed(package: str) -> bool:
    """Whether it can be imported."""
    try:
        return bool(importlib.import_module(package))
    except ImportError:
        return False


def require(package: str, kind: str) -> ModuleType:
    """A reader that may not be installed."""
    if is_installed(package):
        return importlib.import_module(package)
    name = package.replace("_", "-")
    raise ZibayesError(f"It is {kind}, which needs another package. Run: pip install {name}")


@contextmanager
def whole(kind: str) -> Iterator[None]:
    """A damaged file can make a reader raise anything at all."""
    try:
        yield
    except (ZibayesError, Warning, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in Rust is no Exception
        reason = (str(error).splitlines() or [type(error).__name__])[0][:200]
        raise ZibayesError(f"It is not a whole {kind} ({reason}).") from None
