"""How compiled code is kept between processes."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path

import platformdirs
from numba.core.dispatcher import Dispatcher


@cache
def source_digest() -> str:
    """A fingerprint of the code that kernels are made from, so that an edit never meets a stale kernel."""
    package = Path(__file__).parent.parent
    files = sorted([*package.glob("numerics/*.py"), *package.glob("families/**/*.py")])
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:16]


@cache
def cache_directory() -> Path:
    """The folder for this version's kernels; a temporary one if the usual place is read-only."""
    root = os.environ.get("ZIBAYES_CACHE_DIR") or platformdirs.user_cache_dir("zibayes")
    directory = Path(root) / source_digest()
    try:
        directory.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=directory).close()
    except OSError:
        return Path(tempfile.mkdtemp(prefix="zibayes-"))
    return directory


def cached(
    decorator: Callable[..., Callable[[Callable[..., object]], Dispatcher]],
    *arguments: object,
    **options: object,
) -> Callable[[Callable[..., object]], Dispatcher]:
    """A numba decorator with a disk cache that belongs to this version of the numerical code.

    numba watches only a function's own file, so after an edit elsewhere it would mix old and new machine
    code, and corrupt memory. It names its cache files after the function, so the name takes the fingerprint.
    """

    def decorate(function: Callable[..., object]) -> Dispatcher:
        function.__qualname__ = f"{function.__name__}_{source_digest()}"
        return decorator(*arguments, cache=True, **options)(function)

    return decorate
