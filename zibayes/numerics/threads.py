"""Keep BLAS on one thread while zibayes works.

Its matrices are tall and narrow, so extra threads gain nothing. On a busy machine they cost tens of
milliseconds a call, they fight the sampler's chains, and they can change the order of a sum.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import threadpoolctl

_lock = threading.Lock()
_users: list[Any] = []  # the first is the limit itself, which the last user to leave undoes


@cache
def _controller() -> Any:
    return threadpoolctl.ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """A context, or a decorator, after which the earlier setting is back."""
    with _lock:
        _users.append(None if _users else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            if (limit := _users.pop()) is not None:
                limit.restore_original_limits()
