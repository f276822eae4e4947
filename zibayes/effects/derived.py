"""Estimate a user's function of the coefficients, with its uncertainty."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from zibayes.display.statistic import with_statistic
from zibayes.estimation.result import Result
from zibayes.exceptions import BoundaryWarning, ZibayesError, first_few, warn
from zibayes.families.quantities import Curve
from zibayes.inference.default import uncertainty_of
from zibayes.inference.functions import COLUMNS, linearise
from zibayes.inference.ranges import range_limits
from zibayes.inference.wald import Wald
from zibayes.numerics.rows import Array
from zibayes.numerics.special.links import IDENTITY

Derivation = Callable[[pd.Series], ArrayLike | Mapping[str, float]]


def warn_of_no_limits(subject: str) -> None:
    """Warn that some reported values depend on coefficients on the boundary."""
    reason = "rest on coefficients that have no finite estimate, so they have no SE or limits"
    warn(BoundaryWarning(f"{subject} {reason}. Take them from map() or sample()."))


def _values(found: ArrayLike | Mapping[str, float]) -> pd.Series:
    """Convert what the user's function returned to a Series of floats, or refuse it."""
    try:
        if isinstance(found, Mapping | pd.Series):
            return pd.Series(found, dtype=float)
        if found is None or np.iscomplexobj(found):
            raise TypeError
        return pd.Series(np.atleast_1d(np.asarray(found, dtype=float)))
    except (TypeError, ValueError):
        raise ZibayesError(
            f"The function must return a number, or a list, dict or Series of them; got {found!r:.80}."
        ) from None


def derived_table(result: Result, derivation: Derivation, level: float, method: str | None) -> pd.DataFrame:
    """Tabulate the estimate, SE and limits of each value that the user's function returns."""
    if not callable(derivation):
        raise ZibayesError(
            "derive takes a function of the coefficients, such as lambda coef: coef['main', 'x'] / 2."
        )
    index, uncertainty = result.specification.index, uncertainty_of(result, method)

    def at(point: Array) -> pd.Series:
        return _values(derivation(pd.Series(point[: len(index)], index.copy(), copy=True)))

    labels = at(result.point).index

    def unchecked(points: Array) -> Curve:
        with np.errstate(all="ignore"):
            values = [at(point).to_numpy() for point in points]
        if any(len(row) != len(labels) for row in values):
            raise ZibayesError("The function must return as many values for every draw of the coefficients.")
        return Curve(np.array(values), IDENTITY)

    def function(points: Array) -> Curve:
        curve = unchecked(points)
        if (lost := ~np.isfinite(curve.values).all(axis=0)).any():
            raise ZibayesError(
                f"The function's value {first_few(labels[lost])} is not finite for some of the coefficients that the "
                "data allow. Look for a log or a root of a negative number, or a division by zero."
            )
        return curve

    found, has_limits = uncertainty.quadratic.interval(function, level), np.zeros(len(labels), dtype=bool)
    if isinstance(uncertainty, Wald) and method != "wald":
        lower, upper = range_limits(uncertainty, unchecked, level)
        found[2:4], has_limits = (
            (np.minimum(lower, found[0]), np.maximum(upper, found[0])),
            uncertainty.is_profiled(unchecked),
        )
    if (estimate := uncertainty.on_boundary) is not None:
        # Far out a function may be saturated, so any dependence on what runs off counts.
        moves = np.array(
            [at(estimate.point + step).to_numpy() for step in np.diag(-estimate.point)[estimate.unbounded]]
        )
        lost = ~np.isclose(moves, found[0]).all(axis=0) | estimate.runs_off(linearise(function, estimate)[1])
        found[1, lost], found[2:4, lost & ~has_limits] = np.nan, np.nan
        if (lost := lost & ~has_limits).any():
            warn_of_no_limits(f"The values {first_few(labels[lost])}")
    return with_statistic(pd.DataFrame(found.T, labels, COLUMNS))
