"""The failures of other libraries' readers, in plain words."""

from collections.abc import Iterator
from contextlib import contextmanager

from zibayes.exceptions import ZibayesError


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
