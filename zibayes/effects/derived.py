"""Estimate a user's function of the coefficients or of some means, with its uncertainty."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from zibayes.context import quietly
from zibayes.display.random_effects import component_table
from zibayes.display.statistic import with_statistic
from zibayes.estimation.result import Result
from zibayes.estimation.sampler.posterior import Posterior
from zibayes.exceptions import BoundaryWarning, ZibayesError, first_few, warn
from zibayes.families.quantities import Curve
from zibayes.inference.default import Uncertainty, uncertainty_of
from zibayes.inference.functions import COLUMNS, Function, coefficients, composed, image, linearise
from zibayes.inference.ranges import range_limits
from zibayes.inference.wald import Wald
from zibayes.numerics.rows import Array
from zibayes.numerics.special.links import IDENTITY, capped_exp

Derivation = Callable[..., ArrayLike | Mapping[str, float]]


def warn_of_no_limits(subject: str) -> None:
    """Warn that some reported values depend on coefficients on the boundary."""
    reason = "rest on coefficients that have no finite estimate, so they have no SE or limits"
    warn(BoundaryWarning(f"{subject} {reason}. Take them from map() or sample()."))


def _values(found: Any) -> pd.Series:
    """Convert what the user's function returned to a Series of floats, or refuse it."""
    try:
        if isinstance(found, Mapping | pd.Series):
            return pd.Series(found, dtype=float)
        if found is None or np.iscomplexobj(found):
            raise TypeError
        return pd.Series(np.atleast_1d(np.asarray(found, dtype=float)))
    except (TypeError, ValueError):
        got = (
            "a DataFrame, which .stack() turns into a Series"
            if isinstance(found, pd.DataFrame)
            else f"{found!r:.80}"
        )
        raise ZibayesError(
            f"The function must return a number, or a list, dict or Series of them; got {got}."
        ) from None


@dataclass(frozen=True, eq=False)
class UserFunction:
    """A user's function of the values of an `inner` function, as a `Function` of the coefficients."""

    of_values: Callable[[Array], object]
    point: Array  # coefficients at which to learn its labels
    inner: Function = coefficients

    @cached_property
    def labels(self) -> pd.Index:
        """The labels of the values that it returns."""
        return _values(self.of_values(self.inner(self.point[None]).natural().ravel())).index

    def _outer(self, values: Array) -> Curve:
        """Apply the function to each row of the inner values (draw, value). The result may be NaN in places."""
        with np.errstate(all="ignore"):
            found = [_values(self.of_values(row)).to_numpy() for row in values]
        if any(len(row) != len(self.labels) for row in found):
            raise ZibayesError("The function must return as many values for every draw of the coefficients.")
        return Curve(np.array(found), IDENTITY)

    def __call__(self, points: Array) -> Curve:
        curve = composed(self._outer, self.inner)(points)
        if (lost := ~np.isfinite(curve.values).all(axis=0)).any():
            raise ZibayesError(
                f"The function's value {first_few(self.labels[lost])} is not finite for some of the coefficients that the "
                "data allow. Look for a log or a root of a negative number, or a division by zero."
            )
        return curve

    def table(self, uncertainty: Uncertainty, level: float, is_plain: bool = False) -> pd.DataFrame:
        """Tabulate the estimate, SE and limits of each value. If `is_plain`, the limits are by the delta method."""
        labels = self.labels
        found, has_limits = uncertainty.quadratic.interval(self, level), np.zeros(len(labels), dtype=bool)
        if isinstance(uncertainty, Wald) and not is_plain:
            lower, upper = range_limits(uncertainty, self._outer, level, self.inner)
            found[2:4] = np.minimum(lower, found[0]), np.maximum(upper, found[0])
            # The delta method fails where the slope is 0, as for an SD of 0.
            found[1, (found[1] == 0) & (found[2] < found[3])] = np.nan
            has_limits = uncertainty.is_profiled(composed(self._outer, self.inner))
        if (estimate := uncertainty.on_boundary) is not None:
            # Far out a function may be saturated, so any dependence on what runs off counts.
            inner, back = image(self.inner, estimate)
            moved = np.vstack([inner.point, inner.point - np.diag(inner.point)[inner.unbounded]])
            lost = ~np.isclose(composed(self._outer, back)(moved).values, found[0]).all(axis=0)
            lost |= estimate.runs_off(linearise(self, estimate)[1])
            found[1, lost], found[2:4, lost & ~has_limits] = np.nan, np.nan
            if (lost := lost & ~has_limits).any():
                warn_of_no_limits(f"The values {first_few(labels[lost])}")
        return with_statistic(pd.DataFrame(found.T, labels, COLUMNS))


def takes_components(derivation: Derivation) -> bool:
    """Return whether a user's function needs a second argument, which is for the variance components."""
    try:
        parameters = inspect.signature(derivation).parameters.values()
    except (TypeError, ValueError):  # it is no function, or a built-in one
        return False
    return sum(it.default is it.empty and it.kind <= it.POSITIONAL_OR_KEYWORD for it in parameters) == 2


def _components(result: Result) -> Callable[[Array], pd.Series]:
    """Return the function from all parameters to a Series like the estimates of `variance_components`."""
    with quietly():  # only the labels are wanted
        index = component_table(result, 0.95, None if isinstance(result, Posterior) else "wald").index
    random, count = result.specification.random, len(result.specification.names)
    labels = random.labels if random else []
    # The one that is no random term's is a `ClusteredZIB`'s, whose log is the last coefficient.
    places = [labels.index(label) if label in labels else -1 for label in index]

    def at(point: Array) -> pd.Series:
        values = np.append(random.components(point[count:]) if random else [], capped_exp(point[count - 1]))
        return pd.Series(values[places], index.copy())

    return at


def derived_table(result: Result, derivation: Derivation, level: float, method: str | None) -> pd.DataFrame:
    """Tabulate each value of a user's function of the coefficients and, if it takes them, the variance components."""
    if not callable(derivation):
        raise ZibayesError(
            "derive takes a function of the coefficients, such as lambda coef: coef['main', 'x'] / 2."
        )
    index, uncertainty = result.specification.index, uncertainty_of(result, method)
    others = [_components(result)] if takes_components(derivation) else []

    def of_values(point: Array) -> object:
        coef = pd.Series(point[: len(index)], index.copy(), copy=True)
        return derivation(coef, *(other(point) for other in others))

    return UserFunction(of_values, result.point).table(uncertainty, level, method == "wald")
