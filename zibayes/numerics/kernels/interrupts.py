"""Hold Ctrl-C back while numba runs or compiles.

numba calls Python code to return an array or a named tuple, and llvmlite does so to hand over machine code. Neither
expects a KeyboardInterrupt there: it becomes a SystemError or a RuntimeError, or crashes the interpreter.
"""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import FrameType
from typing import TypeVar

_T = TypeVar("_T")


@dataclass
class _Handler:
    """Passes SIGINT on to the program's own handler, at once unless it is held."""

    original: Callable[[int, FrameType | None], object]
    is_held: bool = False
    is_pending: bool = False

    def __call__(self, number: int, frame: FrameType | None) -> None:
        self.is_pending = self.is_held
        if not self.is_held:
            self.original(number, frame)


class _State(threading.local):
    handler: _Handler | None = None  # only ever set in the main thread, which alone handles signals


_state = _State()


@contextmanager
def handling_interrupts() -> Iterator[_Handler | None]:
    """Install the handler of Ctrl-C for a while. That is slow, so work that makes many compiled calls does it once."""
    if (
        _state.handler
        or threading.current_thread() is not threading.main_thread()
        or not callable(original := signal.getsignal(signal.SIGINT))
    ):
        yield _state.handler
        return
    try:
        _state.handler = _Handler(original)
        signal.signal(signal.SIGINT, _state.handler)
        yield _state.handler
    finally:
        _state.handler = None
        signal.signal(signal.SIGINT, original)


def uninterrupted(function: Callable[..., _T], *arguments: object, **keywords: object) -> _T:
    """Call a function, and raise any Ctrl-C when it returns, or when a call that is nested in it does."""
    if (handler := _state.handler) is None:
        with handling_interrupts() as handler:
            if handler is None:
                return function(*arguments, **keywords)
            return uninterrupted(function, *arguments, **keywords)
    was_held = handler.is_held
    try:
        handler.is_held = True
        return function(*arguments, **keywords)
    finally:
        handler.is_held = was_held
        if handler.is_pending:
            handler.is_pending = False
            handler.original(signal.SIGINT, None)
