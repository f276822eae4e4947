"""Condition a fit on draws of its random effects, so that the checks can treat it as a plain model.

Estimated effects have taken up some of the rows' noise, which would hide overdispersion; new effects would
swamp it. A draw from their distribution given the data does neither: if the model is right, the data and that
draw are together a sample from it. So each check applies as it does without random effects. The checks average
their statistics over many draws, which removes the noise of a single one.
"""

import numpy as np

from zibayes.estimation.mixed.maximum import mixed_maximum
from zibayes.estimation.result import Result
from zibayes.estimation.sampler.posterior import Posterior
from zibayes.numerics.rows import Array, Rows


def given_effects(
    result: Result, count: int, rng: np.random.Generator, sweeps: int = 1
) -> tuple[Rows, Array]:
    """Return the fitted rows, and `count` coefficient vectors for them that end with any random effects.

    A posterior gives its draws. A point estimate gives draws of the effects, `sweeps` Metropolis sweeps apart, or
    just itself if it has none.
    """
    rows, points = result.specification.rows_with_effects, result.plug_ins
    if isinstance(result, Posterior):
        return rows, result.with_effects(rng.choice(len(points), count, replace=count > len(points)))
    if not result.specification.random:
        return rows, points
    effects = mixed_maximum(result).conditional.draws(count * sweeps, rng)[::sweeps]
    return rows, np.hstack([points.repeat(count, axis=0), effects])


def fitted_directions(result: Result) -> Array:
    """Return (axis, coefficient): one SE along each direction in which `given_effects` has been fitted to the rows.

    A posterior's draws have not been fitted to them, so they have no such direction.
    """
    if isinstance(result, Posterior):
        return np.empty((0, 0))
    root = result.point_estimate().on_data_scale.root
    if result.specification.random:
        root = np.vstack([root, mixed_maximum(result).conditional.slopes @ root])
    return root.T
