"""Newton's method for objectives that need not be concave and may peak at infinity."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from zibayes.estimation.gaussian import Gaussian, laplace
from zibayes.numerics.rows import Array
from zibayes.specification.objective import Objective

_MOST_STEPS = 300
_MOST_UPDATES = 10  # in a row, and one more for each coefficient
_MOST_ROUGH_UPDATES = 3
_TOLERANCE = 1e-9  # on twice the gain that is predicted for a further step
_ROUGH = 1e-4
_ROUNDING = 1e-6  # gains smaller than this can be lost in the objective's rounding error


@dataclass(frozen=True, eq=False)
class Optimum:
    """Where one run of the optimiser ended."""

    point: Array
    value: float
    converged: bool
    information: Array  # at the last point but one

    def normal(self, objective: Objective) -> Gaussian:
        """Return the normal approximation of the objective here, with any axes that seem flat probed."""
        return laplace(objective, self.point, self.information, self.value)


def _is_near(point: Array, optimum: Optimum) -> bool:
    """Return whether a point is within two SEs of a converged optimum, and close to it in every coefficient."""
    gap = point - optimum.point
    return optimum.converged and np.abs(gap).max() < 0.5 and gap @ optimum.information @ gap < 4.0


def _bfgs_update(information: Array, step: Array, change: Array) -> Array | None:
    """Return the BFGS update for a `change` in the gradient over a step, or None if the objective did not curve down."""
    expected = information @ step
    if not -change @ step > 1e-3 * (expected @ step) > 0:
        return None
    return (
        information
        - np.outer(change, change) / (change @ step)
        - np.outer(expected, expected) / (expected @ step)
    )


def maximise(
    objective: Objective,
    start: Array,
    known: Sequence[Optimum] = (),
    guess: Array | None = None,
    rough: bool = False,
    stop: Callable[[], bool] = lambda: False,
) -> Optimum:
    """Climb from a start. A run that comes close to a `known` optimum stops there and returns it.

    Where the Hessian is expensive, it is updated from the gradients for as long as that works, beginning with any
    `guess` at the information. The last step is still a true Newton step, unless a `rough` answer will do.
    The run is abandoned as soon as `stop` returns true.
    """
    point, reach, updates, most_updates = start, 2.0, 0, 0
    if objective.likelihood.has_costly_hessian:
        most_updates = _MOST_ROUGH_UPDATES if rough else _MOST_UPDATES + len(point)
    value, gradient = objective.value_and_gradient(point)
    information = np.eye(len(point))
    for _ in range(_MOST_STEPS):
        is_guess, updates = guess is not None, 0 if guess is None else updates + 1
        if np.isfinite(value):
            information = (
                objective.information(point, round_corners=True, rough=rough) if guess is None else guess
            )
        if not (np.isfinite(value) and np.isfinite(information).all()):
            return Optimum(point, -np.inf, False, information)
        curvatures, axes = np.linalg.eigh(information)
        # Taking absolute curvatures turns a step towards a saddle into one away from it.
        positive = np.maximum(np.abs(curvatures), 1e-13 + 1e-15 * abs(curvatures[-1]))
        wanted = (gradient @ axes) / positive
        step = axes @ np.clip(wanted, -reach, reach)
        predicted_gain = gradient @ step
        is_tiny = predicted_gain < 10 * _ROUNDING + 1e-13 * abs(value)
        length, slack = 1.0, _ROUNDING + 1e-14 * abs(value) if is_tiny else 0.0
        while length > 1e-10:
            if stop():
                return Optimum(point, value, False, information)
            new_value, new_gradient = objective.value_and_gradient(point + length * step)
            has_gained = new_value >= value + 1e-4 * length * predicted_gain - slack
            if has_gained and np.isfinite(new_gradient).all():
                break
            length *= 0.3
        else:
            if is_guess:
                guess = None
                continue
            return Optimum(point, value, bool(predicted_gain < 100 * _ROUNDING), information)
        guess = None
        if predicted_gain >= _TOLERANCE and updates < most_updates:
            guess = _bfgs_update((axes * positive) @ axes.T, length * step, new_gradient - gradient)
        point, value, gradient = point + length * step, new_value, new_gradient
        if (predicted_gain < _TOLERANCE and not is_guess) or (rough and predicted_gain < _ROUGH):
            return Optimum(point, value, bool(curvatures[0] > -1e-3), information)
        for optimum in known:
            if curvatures[0] > 0 and value <= optimum.value and _is_near(point, optimum):
                return optimum
        if length < 1.0:
            reach = max(min(reach, np.abs(wanted).max()) * max(length, 0.1), 0.25)
        elif np.abs(wanted).max() > reach:
            reach *= 2.0
    return Optimum(point, value, False, information)
