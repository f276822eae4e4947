"""The central 95% of each parameter's prior, in the data's units.

A parameter can combine several priors, so the limits are quantiles of evenly spread draws. Those of a parameter with
one prior of its own are exact to about five digits.
"""

from dataclasses import replace

import numpy as np

from zibayes.exceptions import ZibayesError
from zibayes.numerics.rows import Array
from zibayes.priors.log_prior import LinearPriors
from zibayes.priors.prior import Prior, is_flat
from zibayes.specification.problem import Problem
from zibayes.specification.random_effects import RandomEffects

_MOST_DRAWS, _MOST_CELLS = 40_000, 4_000_000


def _draws(priors: LinearPriors, ordered: Array) -> Array:
    """Return the same draws (draw, value) each time. A normal prior stands in for any flat one."""
    proper = [Prior("Normal") if is_flat(prior) else prior for prior in priors.distributions]
    count = min(_MOST_DRAWS, _MOST_CELLS // len(proper)) // 2 * 2
    return replace(priors, distributions=proper).draw(count, np.random.default_rng(0), ordered, evenly=True)


def _central(draws: Array) -> Array:
    """Return the limits (side, value) of the central 95%, for draws that stand at the middles of equal shares."""
    return np.quantile(draws, [0.025, 0.975], axis=0, method="hazen")


def coefficient_limits(problem: Problem) -> Array:
    """Return the limits (side, coefficient) of the fixed effects. They are infinite where a flat prior has a part."""
    priors = problem.priors
    is_open = priors.rest_on(np.array(list(map(is_flat, priors.distributions))))
    ordered = problem.ordered[:0] if is_open[problem.ordered].any() else problem.ordered
    try:
        limits = _central(draws := _draws(priors.on_data_scale, ordered))
    except ZibayesError:  # the cutpoints' priors are all but never in order, and the model must still print
        limits = _central(draws := _draws(priors.on_data_scale, ordered[:0]))
        limits[:, ordered] = np.nan
    for k in range(len(priors.horseshoes.parts)):  # per SD, all of a part's slopes have one distribution
        members = priors.horseshoes.members[priors.horseshoes.part_of == k]
        sds = np.diag(priors.from_data)[members]
        limits[:, members] = _central((draws[:, members] * sds).reshape(-1, 1)) / sds
    return np.where(is_open, [[-np.inf], [np.inf]], limits)


def component_limits(random: RandomEffects) -> Array:
    """Return the limits (side, parameter) of the SDs and correlations. Under a flat prior they span all values."""
    priors, blocks = random.priors, random.covariances.entries[0]
    with np.errstate(all="ignore"):
        limits = _central(random.components(priors.parameters(_draws(priors.on_free_scale, np.arange(0)))))
    is_mixed = np.array([np.count_nonzero(block.scale) > block.size for block in random.covariances.blocks])
    is_open = priors.is_flat | (np.isin(blocks, blocks[priors.is_flat]) & is_mixed[blocks])
    return np.where(is_open, random.widest_limits, limits)
