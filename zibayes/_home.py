"""Let PyTensor and ArviZ be imported where the home folder is read-only, as on clusters and in containers.

Each fails at import if it cannot make a folder there.
"""

import atexit
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache

import platformdirs


def _can_write_in(folder: str) -> bool:
    """Make a folder if it is missing, and say whether it can be written to."""
    try:
        os.makedirs(folder, exist_ok=True)
    except OSError:
        return False
    return os.access(folder, os.W_OK | os.X_OK)


@cache
def _scratch_folder() -> str:
    """Return a temporary folder, which is deleted when this process exits."""
    folder, owner = tempfile.mkdtemp(prefix="zibayes-"), os.getpid()
    atexit.register(lambda: shutil.rmtree(folder, ignore_errors=True) if os.getpid() == owner else None)
    return folder


@contextmanager
def _environment(name: str, value: str) -> Iterator[None]:
    """Set an environment variable for the length of a `with` block."""
    before = os.environ.get(name)
    os.environ[name] = value
    try:
        yield
    finally:
        del os.environ[name]
        os.environ.update({} if before is None else {name: before})


def import_pytensor() -> None:
    """Import PyTensor with a temporary folder for compiled code, if its usual folder is read-only."""
    flags = os.environ.get("PYTENSOR_FLAGS", "")
    home = os.path.expanduser("~")
    is_configured = (
        "compiledir" in flags or "PYTENSORRC" in os.environ or os.path.exists(f"{home}/.pytensorrc")
    )
    if "pytensor" in sys.modules or os.name == "nt" or is_configured or _can_write_in(f"{home}/.pytensor"):
        return
    with _environment("PYTENSOR_FLAGS", f"{flags},base_compiledir={_scratch_folder()}".lstrip(",")):
        import pytensor  # noqa: F401


def writable_cache() -> AbstractContextManager[None]:
    """Point the user's cache folder at a temporary one for a `with` block, if the usual one is read-only."""
    if _can_write_in(platformdirs.user_cache_dir()):
        return nullcontext()
    return _environment("XDG_CACHE_HOME", _scratch_folder())


import_pytensor()
