"""Limits for each group's effects, about a point estimate."""

from collections.abc import Callable

import numpy as np

from zibayes.context import quietly
from zibayes.estimation.gaussian import Gaussian
from zibayes.estimation.mixed.conditional import ConditionalEffects
from zibayes.estimation.mixed.maximum import mixed_maximum
from zibayes.estimation.result import Result
from zibayes.inference.default import quadratic_of
from zibayes.inference.intervals import normal_quantile
from zibayes.numerics.rows import Array


def conditional_at(result: Result, coefficients: Gaussian) -> ConditionalEffects:
    """Return the effects given the data, at the centre of a distribution on the data's scale."""
    maximum = mixed_maximum(result)
    if np.array_equal(coefficients.point, maximum.point):
        return maximum.conditional
    point = maximum.specification.problem.coordinates.internal_from_data @ coefficients.point
    # The adjustment can bring a precision or a correlation back from its boundary. Its huge SE holds only out there.
    follows = ~maximum.on_data_scale.unbounded | np.isclose(coefficients.point, maximum.point)
    return maximum.remember(
        ("effects", point.tobytes()), lambda: ConditionalEffects.at(maximum.problem, point, follows)
    )


def limits_about_modes(
    result: Result, level: float, modes_and_ses: Callable[[Gaussian], tuple[Array, Array]]
) -> Array:
    """Return the mode, SE, lower and upper limit of some effects, along the first axis.

    `modes_and_ses` finds the first two under a distribution of the coefficients. The limits take the adjusted one.
    """
    wald = quadratic_of(result)
    modes, se = modes_and_ses(wald.reported)
    with quietly():  # any doubt about the effects has just been raised
        centres, wider = (modes, se) if wald.fitted is None else modes_and_ses(wald.gaussian)
    margin = normal_quantile(level) * np.maximum(se, wider)
    return np.array([modes, se, np.minimum(centres - margin, modes), np.maximum(centres + margin, modes)])


def effect_limits(result: Result, level: float) -> Array:
    """Return the mode, SE, lower and upper limit of every random effect, along the first axis."""

    def modes_and_ses(coefficients: Gaussian) -> tuple[Array, Array]:
        effects = conditional_at(result, coefficients)
        return effects.modes, effects.standard_errors(coefficients)

    return limits_about_modes(result, level, modes_and_ses)
