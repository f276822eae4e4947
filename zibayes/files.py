"""Read files with plain errors, and write them so that a failure never harms what was there."""

import contextlib
import os
import secrets
from collections.abc import Iterator
from pathlib import Path

from zibayes.exceptions import ZibayesError

FileName = str | os.PathLike


def as_path(path: FileName) -> Path:
    """Convert a file name to a path, with a leading ~ standing for the home folder."""
    if not isinstance(path, str | os.PathLike):
        raise ZibayesError(f"path must be a file name; got a {type(path).__name__}.")
    return Path(os.path.expanduser(path))  # Path.expanduser fails on a name such as ~$book.xlsx


def read_bytes(path: FileName) -> bytes:
    """Return a file's content."""
    try:
        return as_path(path).read_bytes()
    except OSError as error:
        raise ZibayesError(f"Cannot open {os.fspath(path)}: {error.strerror}.") from None


@contextlib.contextmanager
def refusing_damaged(kind: str) -> Iterator[None]:
    """Turn whatever a reader raises on a damaged file into a `ZibayesError` that names the `kind` of file."""
    try:
        yield
    except (ZibayesError, Warning, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in Rust is no Exception
        reason = f"{type(error).__name__}: {error}".splitlines()[0][:200]
        raise ZibayesError(f"It is not a whole {kind}, but truncated or damaged ({reason}).") from None


def write_atomically(path: FileName, content: bytes) -> None:
    """Write a new file beside the target, then rename it into place."""
    target = as_path(path).resolve()
    # Not tempfile, which retries for hours in a folder that Windows forbids writing to.
    draft = target.parent / f".zibayes-{secrets.token_hex(8)}.tmp"
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            draft.chmod(target.stat().st_mode)  # a file kept private stays private
        os.replace(draft, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from None
    finally:
        with contextlib.suppress(OSError):  # it was renamed, or never made
            draft.unlink()
