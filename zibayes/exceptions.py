"""The error and the warnings that zibayes raises."""

import sys
from collections.abc import Iterable
from itertools import islice
from types import FrameType
from warnings import warn as raise_in_python

from zibayes.context import excused_reasons, is_quiet, subject


class ZibayesError(ValueError):
    """Input that zibayes cannot use. The message names the cause and the way out."""


class OtherFitError(ZibayesError, AttributeError):
    """An attribute that only another kind of fit has. As an AttributeError, it keeps `hasattr` working."""


class ZibayesWarning(UserWarning):
    """Base class of every warning that zibayes raises about data or a fit."""


class DataWarning(ZibayesWarning):
    """Rows were left out, or a column may not hold what it seems to."""


class IdentificationWarning(ZibayesWarning):
    """The data say little or nothing about some coefficients."""


class BoundaryWarning(ZibayesWarning):
    """Some coefficients run off to infinity, so they have no SE; or a variance component is at its limit."""


class MultipleOptimaWarning(ZibayesWarning):
    """The optimiser's starts reached different local maxima."""


class ConvergenceWarning(ZibayesWarning):
    """The optimiser or the sampler did not converge."""


class PriorWarning(ZibayesWarning):
    """The priors are at odds with the data, and hold the estimates away from what the data say."""


class ApproximationWarning(ZibayesWarning):
    """An approximation (quadrature, a band, LOO, weighting, the bootstrap) may be poor here."""


# The decorators of the other libraries stand between our own calls.
_OURS = ("zibayes", "contextlib", "functools", "numpy")


def warn(warning: ZibayesWarning) -> None:
    """Raise a warning that points at the user's own line."""
    if is_quiet():
        return
    if (label := subject()) is not None:
        warning = type(warning)(f"{label}: {warning}")
    frame: FrameType | None = sys._getframe()
    depth = 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _OURS:
        frame = frame.f_back
        depth += 1
    raise_in_python(warning, stacklevel=depth)


def warn_of_data(message: str) -> None:
    """Raise a `DataWarning`."""
    warn(DataWarning(message))


def refuse_unless_saved(reason: str) -> None:
    """Refuse a model that an earlier release accepted. Its saved fits must still open."""
    if (reasons := excused_reasons()) is None:
        raise ZibayesError(reason)
    reasons.append(reason)


def excuse_warnings(reasons: Iterable[str]) -> list[ZibayesWarning]:
    """Return the warnings for a fit whose model was let through by `refuse_unless_saved`."""
    doubt = "This fit's numbers may be wrong, as zibayes now refuses its model."
    return [DataWarning(f"{doubt} {reason}") for reason in dict.fromkeys(reasons)]


def warning_text(warning: ZibayesWarning) -> str:
    """Write a warning as a result keeps and prints it."""
    return f"{type(warning).__name__}: {warning}"


def raise_again(texts: Iterable[str]) -> None:
    """Raise warnings from the texts that a result keeps."""
    kinds = {kind.__name__: kind for kind in ZibayesWarning.__subclasses__()}
    for name, message in (text.split(": ", 1) for text in texts):
        warn(kinds[name](message))


def raise_warnings(warnings: Iterable[ZibayesWarning]) -> tuple[str, ...]:
    """Raise each warning, and return their texts for the result to keep."""
    warnings = list(warnings)
    for warning in warnings:
        warn(warning)
    return tuple(map(warning_text, warnings))


def plural(count: float, noun: str) -> str:
    """Write a count with its noun, such as '1 row' or '3,227 rows'."""
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"


def first_few(values: Iterable[object], most: int = 5) -> str:
    """List the first values as they would be typed, for a message."""
    head = list(islice(values, most + 1))
    shown = [repr(value.item() if hasattr(value, "item") else value) for value in head[:most]]
    return ", ".join(shown) + (", ..." if len(head) > most else "")
