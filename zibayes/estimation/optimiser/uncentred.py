"""Detect a prior for a whole part that pulls the slopes through an uncentred intercept.

Such a prior is also for the linear predictor where every covariate is 0. If that is far from the data, as the year 0
is, the only way to obey it is to tilt the slopes.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from zibayes.estimation.result import Result
from zibayes.exceptions import PriorWarning, ZibayesWarning
from zibayes.numerics.arrays import absolute_power
from zibayes.numerics.rows import Array
from zibayes.priors.assignment import names_part
from zibayes.priors.prior import Prior, is_flat
from zibayes.specification.specification import Specification

_MOVE_THAT_MATTERS = 0.5  # in SEs
_NARROWING_THAT_MATTERS = 1.5  # the factor by which an SE shrinks


def _intercepts_under_whole_priors(specification: Specification) -> list[int]:
    """Return the intercepts whose prior, in the data's units, was stated for their whole part."""
    stated = specification.priors if isinstance(specification.priors, Mapping) else {}
    whole = {
        key: it for key, it in stated.items() if isinstance(it, Prior) and not (it.per_sd or is_flat(it))
    }
    is_intercept = specification.problem.coordinates.is_intercept
    return [
        j
        for j, ((part, _), choice) in enumerate(
            zip(specification.names, specification.stated_priors, strict=True)
        )
        if is_intercept[j] and any(choice is prior and names_part(key, part) for key, prior in whole.items())
    ]


def _pulled_slopes(result: Result, intercepts: list[int]) -> Array:
    """Mark the slopes that would change if the intercepts' priors were at the covariates' means instead.

    The change is that of one Newton step, from the normal approximation of the posterior.
    """
    problem = result.specification.problem.without_effects
    priors, scales, size = problem.priors, problem.coordinates, len(problem.names)
    point, covariance = scales.internal_from_data @ result.point[:size], result.covariance[:size, :size]
    combinations = priors.from_data.copy()
    combinations[intercepts] = scales.standard_from_data[intercepts]
    if np.array_equal(combinations, priors.from_data) or not np.isfinite(covariance).all():
        return np.zeros(size, dtype=bool)
    stated, centred = (
        priors.internal.log_density,
        replace(priors, from_data=combinations).internal.log_density,
    )
    information = np.linalg.pinv(scales.internal_from_data @ covariance @ scales.internal_from_data.T)
    other = np.linalg.pinv(absolute_power(information + stated.hessian(point) - centred.hessian(point)))
    step = other @ (centred.value_and_gradient(point)[1] - stated.value_and_gradient(point)[1])
    errors = np.sqrt(((scales.data_from_internal @ other) * scales.data_from_internal).sum(axis=1))
    has_moved = np.abs(scales.data_from_internal @ step) > _MOVE_THAT_MATTERS * errors
    is_narrower = errors > _NARROWING_THAT_MATTERS * np.sqrt(np.diag(covariance))
    return (has_moved | is_narrower) & combinations[intercepts].any(axis=0) & ~scales.is_intercept


def uncentred_warnings(result: Result) -> list[ZibayesWarning]:
    """Return a warning if a prior for a whole part moves or narrows its slopes by way of the intercept."""
    specification = result.specification
    if result.method == "mle" or not (intercepts := _intercepts_under_whole_priors(specification)):
        return []
    if not len(pulled := np.flatnonzero(_pulled_slopes(result, intercepts))):
        return []
    part, prior = specification.names[pulled[0]][0], specification.stated_priors[pulled[0]]
    message = (
        f"The prior {prior} for all of {part!r} is also for its intercept, which stands where every covariate is 0. "
        f"The covariates are not centred, so it pulls the slopes [{specification.problem.listed(pulled)}] too. "
        f"State it for the slopes alone, as in priors={{{part!r}: {{'slopes': ...}}}}, or centre the covariates."
    )
    return [PriorWarning(message)]
