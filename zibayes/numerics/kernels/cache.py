"""How compiled code is kept between processes.

numba's own cache lies beside the sources, watches only a function's own file, and trusts what it reads. This one
lies in one folder, belongs to one version of the numerical code, and treats any fault as a miss.
"""

import contextlib
import hashlib
import os
import pickle
import sys
from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path
from typing import Any

import numba
import platformdirs
from numba.core import serialize, sigutils
from numba.core.base import BaseContext
from numba.core.caching import NullCache
from numba.core.ccallback import CFunc
from numba.core.codegen import Codegen
from numba.core.compiler import CompileResult
from numba.core.registry import CPUDispatcher
from numba.core.typing import Signature

from zibayes.exceptions import ZibayesError
from zibayes.files import write_atomically
from zibayes.numerics.kernels.interrupts import uninterrupted

_Function = Callable[..., object]

_CHECKSUM = 32  # bytes


@cache
def source_digest() -> str:
    """Return a fingerprint of the code that kernels are made from, so that an edit never meets a stale kernel."""
    package = Path(__file__).parents[2]
    return _digest([*package.glob("numerics/**/*.py"), *package.glob("families/**/*.py")])


@cache
def _folder_digest(folder: Path) -> str:
    """Hash the code that a compiled function outside `numerics` may call: its folder, and the one above."""
    return _digest([*folder.glob("*.py"), *folder.parent.glob("*.py")])


def _digest(files: Iterable[Path]) -> str:
    """Hash the contents of some files."""
    return hashlib.sha256(b"".join(file.read_bytes() for file in sorted(files))).hexdigest()[:16]


def _path(key: str) -> Path:
    """Return the file in which an entry of the cache is kept."""
    root = os.environ.get("ZIBAYES_CACHE_DIR") or platformdirs.user_cache_dir("zibayes")
    return Path(os.path.expanduser(root)) / source_digest() / hashlib.sha256(key.encode()).hexdigest()[:32]


def recall(key: str) -> bytes | None:
    """Return what was kept under a key, if it is there and its checksum holds."""
    try:
        entry = _path(key).read_bytes()
    except OSError:
        return None
    content = entry[_CHECKSUM:]
    return content if entry[:_CHECKSUM] == hashlib.sha256(key.encode() + content).digest() else None


def keep(key: str, content: bytes) -> None:
    """Keep something, if the folder allows it."""
    with contextlib.suppress(OSError):
        _path(key).parent.mkdir(parents=True, exist_ok=True)
        write_atomically(_path(key), hashlib.sha256(key.encode() + content).digest() + content)


class _MachineCode(NullCache):
    """What numba asks before and after it compiles a function."""

    def __init__(self, function: _Function) -> None:
        self.name = f"{function.__module__}.{function.__qualname__}"
        self.file = Path(function.__code__.co_filename)

    def _key(self, signature: object, codegen: Codegen) -> str:
        """Return the cache key of this function's machine code, for one signature, processor and set of versions."""
        versions = sys.implementation.cache_tag, numba.__version__, numba.config.BOUNDSCHECK
        beside = _folder_digest(self.file.parent) if self.file.is_absolute() else None  # a kernel has no file
        return repr((self.name, beside, str(signature), versions, codegen.magic_tuple()))

    def load_overload(self, sig: object, target_context: BaseContext) -> CompileResult | None:
        if numba.config.DISABLE_JIT:
            raise ZibayesError(
                "NUMBA_DISABLE_JIT is set, and zibayes' likelihoods run only as compiled code. Unset it."
            )
        target_context.refresh()
        if (entry := recall(self._key(sig, target_context.codegen()))) is None:
            return None
        try:
            return CompileResult._rebuild(target_context, *pickle.loads(entry))
        except Exception:  # it was made beside other versions of some library
            return None

    def save_overload(self, sig: object, cres: CompileResult) -> None:
        if not cres.library.has_dynamic_globals:  # addresses, which mean nothing in another process
            keep(self._key(sig, cres.codegen), serialize.dumps(cres._reduce()))


class _Dispatcher(CPUDispatcher):
    """Holds Ctrl-C back while it compiles."""

    def compile(self, sig: object) -> object:
        return uninterrupted(super().compile, sig)


class _ArrayDispatcher(_Dispatcher):
    """Also holds it back while it runs, as a function must if it returns arrays or named tuples to Python."""

    def __call__(self, *arguments: object, **keywords: object) -> Any:
        return uninterrupted(super().__call__, *arguments, **keywords)


def cached_njit(returns_arrays: bool = False, **options: object) -> Callable[[_Function], CPUDispatcher]:
    """Return a decorator like `numba.njit` that uses this cache."""
    kind = _ArrayDispatcher if returns_arrays else _Dispatcher

    def decorate(function: _Function) -> CPUDispatcher:
        dispatcher = kind(function, locals={}, targetoptions={"nopython": True, **options})
        dispatcher._cache = _MachineCode(function)
        return dispatcher

    return decorate


def cached_cfunc(signature: Signature, function: _Function, **options: object) -> CFunc:
    """Compile a C callback as `numba.cfunc` does, with this cache."""
    compiled = CFunc(function, sigutils.normalize_signature(signature), locals={}, options=options)
    compiled._cache = _MachineCode(function)
    uninterrupted(compiled.compile)
    return compiled
