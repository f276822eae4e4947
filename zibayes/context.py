"""What changes while zibayes runs one of many replicates, works on one of several fits, or rebuilds a saved model.

Context variables keep this private to a thread, which `warnings.catch_warnings` would not.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np

_Value = TypeVar("_Value")

_quiet: ContextVar[bool] = ContextVar("quiet", default=False)
_seeds: ContextVar[np.random.SeedSequence | None] = ContextVar("seeds", default=None)
_excused: ContextVar[list[str] | None] = ContextVar("excused", default=None)
_subject: ContextVar[str | None] = ContextVar("subject", default=None)


@contextmanager
def _set_to(variable: ContextVar[Any], value: _Value) -> Iterator[_Value]:
    """Give a variable a value for the length of a `with` block."""
    token = variable.set(value)
    try:
        yield value
    finally:
        variable.reset(token)


@contextmanager
def quietly(seeds: np.random.SeedSequence | None = None) -> Iterator[None]:
    """Raise no warnings and show no progress; given `seeds`, take from them wherever no seed is passed."""
    with _set_to(_quiet, True), _set_to(_seeds, seeds or _seeds.get()):
        yield


def is_quiet() -> bool:
    """Say whether warnings and progress are being held back."""
    return _quiet.get()


def derived_seed() -> int | None:
    """Return the running replicate's next seed, if there is one."""
    seeds = _seeds.get()
    return None if seeds is None else int(seeds.spawn(1)[0].generate_state(1, np.uint64)[0])


def about(label: object) -> AbstractContextManager[str]:
    """Begin each warning with the label of the fit that it concerns."""
    return _set_to(_subject, str(label))


def subject() -> str | None:
    """Return the label that `about` was given, if it is running."""
    return _subject.get()


def excusing() -> AbstractContextManager[list[str]]:
    """Let through what an earlier release accepted and this one refuses. Yields the reasons, as they are found."""
    return _set_to(_excused, [])


def excused_reasons() -> list[str] | None:
    """Return the list that `excusing` yielded, if it is running."""
    return _excused.get()
