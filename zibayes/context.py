"""What changes while zibayes runs one of many replicates, works on one of several fits, or rebuilds a saved model.

Context variables keep this private to a thread, which `warnings.catch_warnings` would not.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

_quiet: ContextVar[bool] = ContextVar("quiet", default=False)
_seeds: ContextVar[np.random.SeedSequence | None] = ContextVar("seeds", default=None)
_excused: ContextVar[list[str] | None] = ContextVar("excused", default=None)
_subject: ContextVar[str | None] = ContextVar("subject", default=None)


@contextmanager
def quietly(seeds: np.random.SeedSequence | None = None) -> Iterator[None]:
    """Raise no warnings and show no progress; given `seeds`, take from them wherever no seed is passed."""
    tokens = _quiet.set(True), _seeds.set(seeds or _seeds.get())
    try:
        yield
    finally:
        _quiet.reset(tokens[0])
        _seeds.reset(tokens[1])


def is_quiet() -> bool:
    """Whether warnings and progress are being held back."""
    return _quiet.get()


def derived_seed() -> int | None:
    """The running replicate's next seed, if there is one."""
    seeds = _seeds.get()
    return None if seeds is None else int(seeds.spawn(1)[0].generate_state(1, np.uint64)[0])


@contextmanager
def about(label: object) -> Iterator[None]:
    """Begin each warning with the label of the fit that it concerns."""
    token = _subject.set(str(label))
    try:
        yield
    finally:
        _subject.reset(token)


def subject() -> str | None:
    """Return the label that `about` was given, if it is running."""
    return _subject.get()


@contextmanager
def excusing() -> Iterator[list[str]]:
    """Let through what an earlier release accepted and this one refuses. Yields the reasons, as they are found."""
    reasons: list[str] = []
    token = _excused.set(reasons)
    try:
        yield reasons
    finally:
        _excused.reset(token)


def excused_reasons() -> list[str] | None:
    """The list that `excusing` yielded, if it is running."""
    return _excused.get()
