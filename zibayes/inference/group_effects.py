"""Limits for each group's effects, about a point estimate."""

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
    return maximum.remember(
        ("effects", point.tobytes()), lambda: ConditionalEffects.at(maximum.problem, point)
    )


def effect_limits(result: Result, level: float) -> Array:
    """Return the mode, SE, lower and upper limit of every effect, along the first axis."""
    wald = quadratic_of(result)
    fitted, adjusted = (conditional_at(result, own) for own in (wald.reported, wald.gaussian))
    se = fitted.standard_errors(wald.reported)
    with quietly():  # any doubt about the effects has just been raised
        margin = normal_quantile(level) * (
            se if wald.fitted is None else np.maximum(se, adjusted.standard_errors(wald.gaussian))
        )
    limits = (
        np.minimum(adjusted.modes - margin, fitted.modes),
        np.maximum(adjusted.modes + margin, fitted.modes),
    )
    return np.array([fitted.modes, se, *limits])
