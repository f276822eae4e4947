"""Let PyTensor and ArviZ be imported where the home folder is read-only, as on clusters and in containers.

Each fails at import if it cannot make a folder there.
"""

import atexit
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import platformdirs


def _can_write_in(folder: str) -> bool:
    try:
        os.makedirs(folder, exist_ok=True)
    except OSError:
        return False
    return os.access(folder, os.W_OK | os.X_OK)


@cache
def _scratch_folder() -> str:
    folder, owner = tempfile.mkdtemp(prefix="zibayes-"), os.getpid()
    atexit.register(lambda: shutil.rmtree(folder, ignore_errors=True) if os.getpid() == owner else None)
    return folder


@contextmanager
def _environment(name: str, value: str) -> Iterator[None]:
    before = os.environ.get(name)
    os.environ[name] = value
    try:
        yield
    finally:
        del os.environ[name]
        os.environ.update({} if before is None else {name: before})


def import_pytensor() -> None:
    """With a temporary folder for what it compiles, if its usual one fails it."""
    flags = os.environ.get("PYTENSOR_FLAGS", "")
    has_own_settings = (
        "compiledir" in flags
        or "PYTENSORRC" in os.environ
        or os.path.exists(os.path.expanduser("~/.pytensorrc"))
    )
    if (
        "pytensor" in sys.modules
        or os.name == "nt"
        or has_own_settings
        or _can_write_in(os.path.expanduser("~/.pytensor"))
    ):
        return
    with _environment(
        "PYTENSOR_FLAGS", ",".join(filter(None, [flags, f"base_compiledir={_scratch_folder()}"]))
    ):
        import pytensor  # noqa: F401


@contextmanager
def writable_cache() -> Iterator[None]:
    """A context in which the user's cache folder can be written to."""
    if _can_write_in(platformdirs.user_cache_dir()):
        yield
    else:
        with _environment("XDG_CACHE_HOME", _scratch_folder()):
            yield


import_pytensor()
