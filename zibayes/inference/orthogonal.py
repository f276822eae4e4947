"""Cox and Reid's adjustment needs coefficients that are orthogonal to the dispersions, and under a cap they are not.

A censored mean can be traded against the dispersion: with more scatter, steeper slopes give the same data. The
coefficients' covariance then grows partly because their scale does, which is no reason to raise the dispersion.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from zibayes.families.family import Family
from zibayes.numerics.rows import Array, Rows
from zibayes.numerics.special.quantiles import count_quantiles, real_quantiles
from zibayes.specification.problem import Problem

_SCORES = np.linspace(-3.5, 3.5, 29)  # normal scores of the responses that an expectation is summed over
_WEIGHTS = special.softmax(-(_SCORES**2) / 2)


def _possible_rows(family: Family, rows: Rows, point: Array) -> Rows:
    """Return each row with a range of responses, whose weights give an expectation under the model at a point."""
    many = rows.ungrouped().take(np.arange(len(rows)).repeat(len(_SCORES)))
    eta, shares = many.predictors(point), np.tile(special.ndtr(_SCORES), len(rows))

    def cdf(some: Array, values: Array) -> Array:
        return family.cdf(eta[:, some], many.trials[some], values[:, None])[:, 0]

    if family.support.is_integer:
        found = count_quantiles(cdf, shares, 0.0, many.trials)
    else:
        guesses = family.uncensored.moments(eta, many.trials)[0][:, 0]
        found = real_quantiles(
            lambda some, y: cdf(some, np.minimum(y, 2 * many.trials[some])), shares, guesses, np.inf
        )
    many = many.with_response(np.minimum(found, many.trials)[:, None])
    return replace(many, weights=many.weights * np.tile(_WEIGHTS, len(rows)))


def _drifts(family: Family, rows: Rows, point: Array, steps: Array, block: Array) -> Array:
    """Return, for each step, the derivatives in a block of coefficients of how far they follow it."""
    rows = _possible_rows(family, rows, point)
    eta, columns, of = rows.predictors(point), rows.columns[block], rows.predictor[block]
    slopes, bends = (
        family.kernel.slope(eta, rows.data)[1],
        np.array([*family.kernel.curvatures(eta, rows.data)]),
    )
    scores, found = columns * slopes[of], np.empty((len(steps), len(block), len(block)))
    for change, step in zip(found, steps, strict=True):
        move = rows.without_offsets().predictors(step)
        along, bent = (slopes * move).sum(axis=0), (bends * move).sum(axis=1)
        # The derivative of E[score x slope along the step], in each coefficient.
        change[:] = scores * rows.weights @ (scores * along + columns * bent[of]).T
        for k in np.unique(of):
            change[of == k] += columns[of == k] * (rows.weights * along) @ (columns * bends[k, of]).T
    return -np.linalg.pinv(scores * rows.weights @ scores.T, hermitian=True) @ found


def stretches(problem: Problem, point: Array, steps: Array, block: Array) -> Array:
    """Return, for each step, what the caps do to the Jacobian of where a block of coefficients ends in where it begins.

    A step moves a dispersion, and the coefficients follow it to their best values, by the expected information.
    """
    found, rows = np.tile(np.eye(len(point)), (len(steps), 1, 1)), problem.without_effects.likelihood.rows
    family, block = Family(problem.family.base, problem.family.zeros), block[block < len(rows.columns)]
    if family.is_capped:
        uncapped = rows.with_data(np.vstack([rows.response, np.full(len(rows), np.inf)]))
        drifts = (_drifts(family, some, point, steps, block) for some in (rows, uncapped))
        found[:, block[:, None], block] += np.subtract(*drifts)
    return found
