"""The prior of each of the PyMC model's variables."""

import numpy as np

from zibayes.estimation.pymc.names import BlockNames
from zibayes.numerics.special.links import IDENTITY
from zibayes.priors.covariance import CovariancePriors
from zibayes.priors.defaults import CoefficientPriors
from zibayes.priors.log_prior import LinearPriors
from zibayes.priors.prior import Linked, Prior


def part_priors(priors: CoefficientPriors, members: list[int]) -> LinearPriors:
    """Return the prior of one part's coefficients.

    That of cutpoints is given the coefficients before them, and a sheared one is given the shear's share.
    """
    first = 0 if priors.from_data[members, : members[0]].any() else members[0]
    combinations = priors.from_data[members, first : members[-1] + 1]
    if priors.shear_weights[members].any():
        combinations = np.c_[priors.shear_weights[members], combinations]
    return LinearPriors([priors.distributions[j] for j in members], combinations, priors.shift[members])


def block_priors(priors: CovariancePriors, names: BlockNames) -> dict[str, LinearPriors]:
    """Return the priors of a block's log SDs and of any shape or partial correlations, by variable."""
    of_sds = [priors.on_free_scale.distributions[j] for j in names.sds]
    found = {f"{names.name}_log_scale": LinearPriors(of_sds, np.eye(len(of_sds)), priors.shifts[names.sds])}
    for j in names.shapes:
        found[f"{names.name}_shape"] = LinearPriors(
            [priors.on_free_scale.distributions[j]], 2 * np.eye(1), priors.shifts[[j]]
        )
    if count := len(names.correlations):
        # Each is a beta variable stretched to (-1, 1), and uniform if its prior is flat.
        shapes = [priors.beta_shapes[j] or 1.0 for j in names.correlations]
        betas = [Linked(Prior("Beta", alpha=shape, beta=shape), IDENTITY) for shape in shapes]
        found[f"{names.name}_partial_cor"] = LinearPriors(betas, np.eye(count) / 2, np.full(count, 0.5))
    return found
