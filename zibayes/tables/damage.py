"""Report the failures of other libraries' readers in plain words."""

from collections.abc import Iterator
from contextlib import contextmanager

from zibayes.exceptions import ZibayesError


@contextmanager
def refusing_damaged(kind: str) -> Iterator[None]:
    """Turn whatever a reader raises on a damaged file into a `ZibayesError` that names the `kind` of file."""
    try:
        yield
    except (ZibayesError, Warning, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in Rust is no Exception
        reason = (str(error).splitlines() or [type(error).__name__])[0][:200]
        raise ZibayesError(f"It is not a whole {kind} ({reason}).") from None
