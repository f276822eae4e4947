"""The allowance that a Wald-type band makes for SDs that are estimated from few groups.

As in a linear model of the groups' means, an estimated variance has the groups less the coefficients that describe
whole groups as its degrees of freedom, and maximum likelihood makes it too small by their ratio.
"""

import numpy as np

from zibayes.bands.request import Request
from zibayes.estimation.result import PointEstimate
from zibayes.numerics.mixed.covariances import Block
from zibayes.numerics.rows import Rows
from zibayes.specification.mixed_problem import MixedProblem


def _between_groups(rows: Rows, block: Block) -> int:
    """The most columns of one of its predictors that are constant within groups; an intercept at the least."""
    codes = rows.groupings[block.factor].codes
    example = np.empty(codes.max() + 1, dtype=np.int64)
    example[codes] = np.arange(len(codes))
    constant = np.array([(own == own[example][codes]).all() and np.ptp(own) > 0 for own in rows.columns])
    return 1 + max(int(constant[rows.slices[k]].sum()) for k in block.predictor)


def allowance(estimate: PointEstimate, request: Request) -> tuple[float, float] | None:
    """The degrees of freedom, and the factor for the SEs. Each block counts by its share of the variance of a mean."""
    problem, gaussian = estimate.specification.problem, estimate.internal
    if not isinstance(problem, MixedProblem) or not problem.random.factors:
        return None
    covariances, behind = problem.random.of_groups, request.parts_behind
    squares = gaussian.point**2 + (gaussian.root**2).sum(axis=1)
    squares = (squares * [part in behind for part in problem.parts])[problem.variance_parameters][
        : len(covariances)
    ]
    levels = np.array([len(problem.random.factors[block.factor]) for block in covariances.blocks])
    # A fitted group's own effects do not rest on the other groups.
    counted = [
        request.groups != "own"
        or any((rows.groupings[block.factor].codes >= count).any() for rows in request.sides)
        for block, count in zip(covariances.blocks, levels, strict=True)
    ]
    variances = np.bincount(covariances.entries[0], squares) / levels * counted
    if not variances.any():
        return None
    df = np.maximum(levels - [_between_groups(problem.rows, block) for block in covariances.blocks], 1)
    shares, factor = variances / variances.sum(), [block.factor for block in covariances.blocks]
    return float(1 / (np.bincount(factor, shares) @ np.bincount(factor, shares / df))), float(
        np.sqrt(shares @ (levels / df))
    )
