"""Read `censor_at`: the value from which a row's response stands for that value or more."""

import sys
from numbers import Rational, Real

import numpy as np
import pandas as pd

from zibayes.exceptions import ZibayesError
from zibayes.formulas.columns import numbers_from, plain_column, refuse_rows, require_column
from zibayes.numerics.rows import Array

CensorAt = float | str | None

_WAY_OUT = (
    "It holds each row's cap, and inf for a row that has none. From a column that flags the censored rows, "
    "make one with np.where(flag, response, np.inf)."
)
UNKNOWN_CAPS = (
    "Only the censored rows have a cap, so simulated data are censored less often than the real ones."
)
GIVE_CAPS = "give censor_at= the cap that each row had, whether or not it was reached"
NO_PREDICTIVE_DRAWS = (
    f"{UNKNOWN_CAPS} So there are no predictive draws of the recorded response. For those, {GIVE_CAPS}. "
    "simulate() draws the outcome without its cap, and sample_prior() the parameters from their priors."
)
_ROUNDING = 1e-12  # relative
_MANY_CENSORED = 10  # rows; with fewer, it hardly shows that simulated data have fewer still


def read_caps(censor_at: CensorAt, frame: pd.DataFrame, is_integer: bool, source: str = "the data") -> Array:
    """Return the cap of each row of a frame.

    A missing cap is refused. Were its row dropped, a column that is filled in only for the censored rows would
    leave those alone.
    """
    kind = "whole numbers" if is_integer else "numbers"
    if isinstance(censor_at, str):
        require_column(censor_at, frame.columns.to_list(), "censor_at", source)
        role = f"The censor_at column {censor_at!r}"
        column = plain_column(frame, censor_at)
        caps = numbers_from(column, frame.index, role)
        refuse_rows(
            _is_bad(caps, is_integer), frame.index, caps, f"{role} must hold {kind} above 0", _WAY_OUT
        )
        return caps
    if pd.api.types.is_list_like(censor_at):
        raise ZibayesError(
            f"censor_at must be a column's name, or one number; got {type(censor_at).__name__}. Put the caps in the "
            "data, as with data.assign(cap=...), and give censor_at='cap'."
        )
    if isinstance(censor_at, Rational) and not -sys.float_info.max <= censor_at <= sys.float_info.max:
        raise ZibayesError(
            f"censor_at must be above 0 and at most {sys.float_info.max:.1e}; got a number with over 308 digits. "
            "For no cap, leave it out."
        )
    if (
        isinstance(censor_at, bool)
        or not isinstance(censor_at, Real)
        or _is_bad(np.array(float(censor_at)), is_integer)
    ):
        raise ZibayesError(f"censor_at must be a column's name, or a {kind[:-1]} above 0; got {censor_at!r}.")
    return np.full(len(frame), float(censor_at))


def cut_off(response: Array, caps: Array) -> Array:
    """Return the response as it counts under its caps. One that misses its cap only by rounding is at it."""
    return np.where(response >= caps * (1 - _ROUNDING), caps, response)


def are_known_only_if_reached(caps: Array, response: Array, weights: Array) -> bool:
    """Return whether the caps seem to be made from a flag: many rows are at theirs, and no other has one in reach."""
    is_censored = response >= caps
    return bool(
        weights @ is_censored >= _MANY_CENSORED
        and not is_censored.all()
        and caps[~is_censored].min() > response.max()
    )


def likely_caps(caps: Array, response: Array, rng: np.random.Generator) -> Array:
    """Draw a cap above its response for each uncensored row, from the Kaplan-Meier estimate of the caps' distribution.

    This is the conditional bootstrap of censored data. It leaves the likelihood as it is.
    """
    is_censored = response >= caps
    reached, counts = np.unique(caps[is_censored], return_counts=True)
    at_risk = len(response) - np.searchsorted(np.sort(response), reached)
    staying = np.cumprod(np.append(1.0, 1 - counts / at_risk))  # the chance of a cap beyond each of those
    drawn = staying[np.searchsorted(reached, response, side="right")] * rng.random(len(response))
    return np.where(is_censored, caps, np.append(reached, np.inf)[np.searchsorted(-staying[1:], -drawn)])


def _is_bad(caps: Array, is_integer: bool) -> Array:
    """Return which caps are missing or not above 0, or for counts are not whole."""
    return ~(caps > 0) | (is_integer & (caps != np.floor(caps)))
