"""Keep BLAS on one thread while zibayes works.

Its matrices are tall and narrow, so extra threads gain nothing. On a busy machine they cost tens of
milliseconds a call, they fight the sampler's chains, and they can change the order of a sum.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np
import threadpoolctl

from zibayes.numerics.kernels.interrupts import handling_interrupts

_lock = threading.Lock()
_users: list[Callable[[], None] | None] = []  # the first undoes the limit, for the last user to leave


@cache
def _controller() -> threadpoolctl.ThreadpoolController:
    """Return the controller of the BLAS libraries' threads, which is slow to make."""
    return threadpoolctl.ThreadpoolController()


@cache
def _keep_freed_memory() -> None:
    """Let each step of the work reuse the pages of the one before, since new ones can cost more than the step.

    glibc hands memory back to the system once twice the largest block freed so far is free, for blocks up to 32 MiB.
    This block is never written to, so it takes up no memory itself.
    """
    np.empty(30 * 2**20, np.uint8)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread, as a context or a decorator, and restore the earlier setting afterwards."""
    _keep_freed_memory()
    with _lock:
        _users.append(
            None if _users else _controller().limit(limits=1, user_api="blas").restore_original_limits
        )
    try:
        # All long numerical work passes through here, so its compiled calls share one handler of Ctrl-C.
        with handling_interrupts():
            yield
    finally:
        with _lock:
            if (restore := _users.pop()) is not None:
                restore()
