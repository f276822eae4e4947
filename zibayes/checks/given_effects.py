"""The fit given one draw of its random effects.

Estimated effects have taken up some of the rows' own noise, which would hide overdispersion; new effects would
swamp it. One draw from their distribution given the data does neither: if the model is right, the data and that
draw are together a sample from it. So each check applies as it does without random effects.
"""

import numpy as np

from zibayes.estimation.gaussian import Gaussian
from zibayes.estimation.mixed.maximum import MixedMaximum
from zibayes.estimation.result import Result
from zibayes.estimation.sampler.posterior import Posterior
from zibayes.estimation.uncertainty import Uncertainty, Wald
from zibayes.numerics.rows import Rows
from zibayes.specification.mixed_problem import MixedProblem


def given_effects(result: Result, rng: np.random.Generator) -> tuple[Rows, Uncertainty]:
    """The fitted rows, and the distribution of the coefficients that they take."""
    problem, rows = result.specification.problem, result.specification.sample.rows
    if not isinstance(problem, MixedProblem):
        return rows, result.uncertainty
    if isinstance(result, Posterior):
        k = rng.integers(len(result.uncertainty.values))
        point = np.append(result.uncertainty.values[k], result.chains.all_effects[k])
        # A draw of the coefficients has not been fitted to the rows, so nothing is allowed for that.
        drawn = Gaussian(point, np.empty((len(point), 0)), np.empty(0), np.empty(0, dtype=bool))
    else:
        estimate = result.point_estimate()
        assert isinstance(estimate, MixedMaximum)
        own, effects = estimate.on_data_scale, estimate.conditional
        drawn = Gaussian(
            np.append(own.point, effects.draws(1, rng)),
            np.vstack([own.axes, effects.slopes @ own.axes]),
            own.sds,
            own.flat,
        )
    return problem.with_effects(rows), Wald(drawn)
