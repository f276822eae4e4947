"""The independent units of a likelihood: its rows, its clusters of zeros, or its sets of connected groups.

A smooth joins all rows, but it is no draw from a population, so it is taken as given here.
"""

import numpy as np

from zibayes.numerics.likelihood import Likelihood
from zibayes.numerics.mixed.marginal import MarginalLikelihood
from zibayes.numerics.rows import Array
from zibayes.specification.problem import Problem


def _set_of_row(likelihood: Likelihood) -> Array | None:
    """Return the set of connected groups that each of a likelihood's rows is in, or None if it integrates over none."""
    if isinstance(likelihood, MarginalLikelihood) and likelihood.structure.codes:
        return likelihood.structure.of_groups.set_of_row
    return None


def independent_units(problem: Problem) -> Array:
    """Return, for each of the model's rows or clusters, the place of its unit among the likelihood's `frequencies`."""
    if (sets := _set_of_row(problem.likelihood)) is None:
        return problem.distinct_of_unit
    # The likelihood has merged and sorted its rows, but their groups keep their numbers.
    codes = problem.likelihood.rows.groupings[0].codes
    set_of_level = np.empty(codes.max() + 1, dtype=np.int64)
    set_of_level[codes] = sets
    return set_of_level[problem.rows.groupings[0].codes[problem.rows.bounds[:-1]]]


def unit_scores(likelihood: Likelihood, point: Array) -> Array:
    """Return the gradient (unit, coefficient) of each independent unit's log-likelihood, for one copy of it."""
    rows = likelihood.rows
    of_rows = rows.columns * likelihood.predictor_slopes(point)[rows.predictor]
    if (sets := _set_of_row(likelihood)) is None:
        return rows.per_unit(of_rows).T
    return np.column_stack([np.bincount(sets, values) for values in of_rows])
