"""Invert distribution functions, for many rows at once."""

from collections.abc import Callable

import numpy as np
from scipy import special

from zibayes.numerics.rows import Array

# From the positions of some rows and a value for each, to P(Y <= value).
Cdf = Callable[[Array, Array], Array]

_LARGEST_COUNT = 2.0**53
_LARGEST_LOG, _LARGEST_LOGIT = 700.0, 36.0  # the ends of the floats' range
_TOLERANCE = 1e-10  # on the log or the logit of a value, and on the normal score of its share
_MOST_STEPS = 200


def count_quantiles(cdf: Cdf, shares: Array, lowest: float, largest: Array | float) -> Array:
    """Return each row's least count at which the distribution function reaches its share, by doubling and bisection."""
    low, pending = np.full(len(shares), lowest - 1.0), np.arange(len(shares))
    high = np.minimum(largest, np.full(len(shares), _LARGEST_COUNT))
    while len(pending := pending[high[pending] - low[pending] > 1]):
        guess = np.minimum(2 * np.maximum(low[pending], 0) + 1, (low[pending] + high[pending]) // 2)
        enough = cdf(pending, guess) >= shares[pending]
        high[pending[enough]], low[pending[~enough]] = guess[enough], guess[~enough]
    return high


def real_quantiles(cdf: Cdf, shares: Array, guesses: Array, largest: float) -> Array:
    """Return each row's least value from 0 to the `largest`, 1 or infinity, at which the function reaches its share.

    The normal score of the function is nearly linear in the value's log or logit. So from a guess, steps that double
    find a bracket, which the Illinois method closes. Either end of the range may have a point mass.
    """
    is_bounded = largest == 1
    to_value, top = (special.expit, _LARGEST_LOGIT) if is_bounded else (np.exp, _LARGEST_LOG)

    def excess(rows: Array, u: Array) -> Array:
        return special.ndtri(np.clip(cdf(rows, to_value(u)), 1e-300, 1 - 1e-16)) - special.ndtri(shares[rows])

    found = np.zeros(len(shares))
    rows = np.flatnonzero(cdf(np.arange(len(shares)), found) < shares)
    with np.errstate(divide="ignore"):
        new = np.clip((special.logit if is_bounded else np.log)(guesses[rows]), -_LARGEST_LOG, top)
    at_new = excess(rows, new)
    old, at_old, reach = new, at_new, 1.0
    for _ in range(_MOST_STEPS):
        if not len(rows):
            break
        is_bracketed = at_old * at_new < 0
        between = new - at_new * (new - old) / np.where(is_bracketed, at_new - at_old, 1.0)
        trial = np.where(is_bracketed, between, np.clip(new - np.sign(at_new) * reach, -_LARGEST_LOG, top))
        at_trial, reach = excess(rows, trial), 2 * reach
        keeps_old = is_bracketed & (at_trial * at_new > 0)
        old, at_old = np.where(keeps_old, old, new), np.where(keeps_old, at_old / 2, at_new)
        new, at_new = trial, at_trial
        found[rows] = np.where((new == top) & (at_new < 0), largest, to_value(new))
        is_open = (np.abs(at_new) > _TOLERANCE) & (np.abs(new - old) > _TOLERANCE)
        rows, old, at_old, new, at_new = (values[is_open] for values in (rows, old, at_old, new, at_new))
    return found
