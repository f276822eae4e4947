"""Test whether the values of a function are 0 on their unbounded scale, in the way that their limits were made.

So a p-value is under 1 - level where the interval leaves out 0. A posterior gives the probability of being above 0.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from zibayes.families.quantities import Curve
from zibayes.inference.default import Uncertainty
from zibayes.inference.draws import Refits
from zibayes.inference.functions import Function, linearise, standard_errors
from zibayes.inference.intervals import percentile_p, t_quantile, two_sided_p
from zibayes.inference.wald import Wald
from zibayes.numerics.arrays import safe_divide
from zibayes.numerics.chunks import chunks
from zibayes.numerics.rows import Array

_LEAST_SEARCHED = 1e-8  # a p-value; a profile is followed no further out
_CLOSE, _MOST_SEARCHES = 0.03, 8  # a last step, in SEs
_TOUCHES = 1e-4  # of the way from the estimate to 0
_JOINT_DRAWS, _FEWEST_BEYOND = 200_000, 50


def _multiple_at_zero(reach: Callable[[Array], Array], start: Array, low: Array, high: Array) -> Array:
    """Find, between `low` and `high`, the multiples of the SEs at which some limits come to 0, by the secant method.

    `reach` takes multiples, and gives the share of the way from each estimate to 0 that its limit covers.
    """
    multiples, before, reached_before = (
        np.clip(start, low, high),
        np.zeros(start.shape),
        np.zeros(start.shape),
    )
    is_open = low < high
    for _ in range(_MOST_SEARCHES):
        if not is_open.any():
            break
        reached = reach(multiples)
        # Where an inflation may vanish, a limit comes to rest at 0, and does not tell when it got there.
        reached = np.where(np.abs(reached - 1) < _TOUCHES, np.inf, reached)
        low, high = np.where(reached < 1, multiples, low), np.where(reached < 1, high, multiples)
        secant = multiples + (1 - reached) * (multiples - before) / (reached - reached_before)
        is_sound = np.isfinite(secant + reached_before) & (secant >= low) & ((secant <= high) | (reached < 1))
        following = np.where(is_sound, np.minimum(secant, high), (low + high) / 2)
        before, reached_before = multiples, reached
        multiples = np.where(is_open, following, multiples)
        is_open &= np.abs(multiples - before) > _CLOSE
    return multiples


@np.errstate(all="ignore")
def _wald_p(
    wald: Wald, function: Function, level: float, excludes_zero: Array | None
) -> tuple[Array, Array, Array]:
    """Return the p-values at which the limits come to 0, and the function's loadings and degrees of freedom.

    If it is known whether the limits at `level` leave out 0, a search stays on that side of the level.
    """
    centre, loadings = linearise(function, wald.gaussian)
    df, values = wald.degrees(loadings), centre.values

    def reach(limits_by: Wald, multiples: Array) -> Array:
        lower, upper = limits_by.limits(function, centre, loadings, multiples[None]).values[0]
        return 1 - np.where(values > 0, lower, upper) / values

    z = safe_divide(np.abs(values), standard_errors(loadings), np.nan)
    searched = wald.is_profiled(function) & (z > 0)
    low, high = np.zeros(z.shape), t_quantile(1 - _LEAST_SEARCHED, df)
    if excludes_zero is not None:
        edge = t_quantile(level, df)
        low, high = (
            np.where(excludes_zero, edge * (1 + 1e-9), low),
            np.where(excludes_zero, np.fmax(high, edge), edge),
        )
    if searched.any():
        start, low, high = (np.where(searched, bound, 1.0) for bound in (z, low, high))
        z = np.where(
            searched, _multiple_at_zero(lambda multiples: reach(wald, multiples), start, low, high), z
        )
    elif not wald.is_profiled(function).any():
        z = np.where(z > 0, 1 / reach(wald, np.ones(z.shape)), z)  # a smooth's limits are a little narrower
    return two_sided_p(z, df), loadings, df


def _held_together(p_values: Array, loadings: Array, df: float) -> Array:
    """Return the chance that any of some t statistics, with loadings (axis, statistic), has a p-value so small."""
    root = np.linalg.qr(safe_divide(loadings, standard_errors(loadings)), mode="r")
    root, rng = root[np.linalg.norm(root, axis=1) > 1e-9], np.random.default_rng(0)
    sizes = map(len, chunks(_JOINT_DRAWS, len(p_values)))
    largest = np.concatenate(
        [np.abs(rng.standard_normal((size, len(root))) @ root).max(axis=1, initial=0) for size in sizes]
    )
    if np.isfinite(df):
        largest *= np.sqrt(df / rng.chisquare(df, _JOINT_DRAWS))
    beyond = _JOINT_DRAWS - np.searchsorted(np.sort(largest), -special.stdtrit(min(df, 1e9), p_values / 2))
    # Bonferroni's bound takes over where the simulation sees too little.
    shares = (
        np.where(p_values * _JOINT_DRAWS < _FEWEST_BEYOND, np.maximum(beyond, _FEWEST_BEYOND), beyond)
        / _JOINT_DRAWS
    )
    return np.clip(shares, p_values, len(p_values) * p_values)


def tested_interval(
    uncertainty: Uncertainty, function: Function, level: float, together: Array | None
) -> Array:
    """Return the `COLUMNS` of an interval and then its p-value, or a posterior's probability of a value above 0.

    The limits that are marked as `together` hold at once, and their p-values are adjusted to match.
    """
    is_joint = together is not None and together.sum() > 1
    if isinstance(uncertainty, Wald):
        found = uncertainty.interval(function, level, together)
        null = function(uncertainty.gaussian.point[None]).natural(np.zeros(found.shape[1:]))
        excludes_zero = None if is_joint else (found[2] > null) | (found[3] < null)
        tests, loadings, df = _wald_p(uncertainty, function, level, excludes_zero)
    else:
        curve = function(draws := uncertainty.values)

        def computed_once(points: Array) -> Curve:
            return curve if points is draws else function(points)

        found = uncertainty.interval(computed_once, level, together)
        if not isinstance(uncertainty, Refits):
            # An effect that the model fixes at 0 has no sign, and a share of 0 would read as surely negative.
            shares = np.where(curve.values.any(axis=0), (curve.values > 0).mean(axis=0), np.nan)
            return np.concatenate([found, [shares]])
        loadings, df = curve.values - curve.values.mean(axis=0), np.full(found.shape[1:], np.inf)
        tests = percentile_p(curve.values.reshape(len(draws), -1), level).reshape(df.shape)
        tests[~loadings.any(axis=0)] = np.nan
    if is_joint and (chosen := together & ~np.isnan(tests)).any():
        tests[chosen] = _held_together(tests[chosen], loadings[:, chosen], float(np.median(df[chosen])))
    return np.concatenate([found, [tests]])
