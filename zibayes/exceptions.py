"""The error and the warnings that zibayes raises."""

import sys
import warnings
from collections.abc import Iterable
from itertools import islice
from types import FrameType
from typing import Any

from zibayes.context import is_quiet


class ZibayesError(ValueError):
    """Input that zibayes cannot use. The message names the cause and the way out."""


class ZibayesWarning(UserWarning):
    """Base class of every doubt that zibayes raises about data or a fit."""


class DataWarning(ZibayesWarning):
    """Rows were left out, or a column may not hold what it seems to."""


class IdentificationWarning(ZibayesWarning):
    """The data say little or nothing about some coefficients."""


class BoundaryWarning(ZibayesWarning):
    """Some coefficients run off to infinity, so they have no Wald interval."""


class MultipleOptimaWarning(ZibayesWarning):
    """The optimiser's starts reached different local maxima."""


class ConvergenceWarning(ZibayesWarning):
    """The optimiser or the sampler did not converge."""


class PriorWarning(ZibayesWarning):
    """The priors are at odds with the data, and hold the estimates away from what the data say."""


class ApproximationWarning(ZibayesWarning):
    """An approximation (quadrature, a band, LOO, weighting, the bootstrap) may be poor here."""


def warn(doubt: ZibayesWarning) -> None:
    """Raise a warning that points at the user's own line."""
    if is_quiet():
        return
    frame: FrameType | None = sys._getframe()
    depth = 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "zibayes":
        frame = frame.f_back
        depth += 1
    warnings.warn(doubt, stacklevel=depth)


def doubt_text(doubt: ZibayesWarning) -> str:
    """A warning as a result keeps and prints it."""
    return f"{type(doubt).__name__}: {doubt}"


def raise_doubts(doubts: Iterable[ZibayesWarning]) -> tuple[str, ...]:
    """Warn of each doubt, and return their texts for the result to keep."""
    doubts = list(doubts)
    for doubt in doubts:
        warn(doubt)
    return tuple(map(doubt_text, doubts))


def plural(count: float, noun: str) -> str:
    """A count with its noun, such as '1 row' or '3,227 rows'."""
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"


def first_few(values: Iterable[Any], most: int = 5) -> str:
    """The first values as they would be typed, for a message."""
    head = list(islice(values, most + 1))
    shown = [repr(value.item() if hasattr(value, "item") else value) for value in head[:most]]
    return ", ".join(shown) + (", ..." if len(head) > most else "")
