"""How far Laplace's approximation has moved an estimate.

Each factor with one or two effects is integrated by quadrature too, with the other factors at their modes. The
change in the gradient, times the covariance, is about how far the estimate would move.
"""

from dataclasses import replace

import numpy as np

from zibayes.estimation.gaussian import Gaussian
from zibayes.exceptions import ApproximationWarning, ZibayesWarning
from zibayes.numerics.mixed.gauss_hermite import NODES
from zibayes.numerics.mixed.marginal import MarginalLikelihood
from zibayes.numerics.rows import Array
from zibayes.specification.mixed_problem import MixedProblem

_NODES = 7
_MATTERS_IN_SES, _MATTERS = 0.5, 0.04  # a move must be both so many SEs, and so large in a linear predictor


def _missing_gradient(likelihood: MarginalLikelihood, point: Array, factor: int) -> Array:
    mode, structure, rows = likelihood.mode(point), likelihood.structure, likelihood.rows
    alone, kept = likelihood.over_factors([factor])
    order = np.argsort(structure.codes[factor], kind="stable")
    eta = likelihood.predictors_given_others(mode, [factor])[:, order]
    start = structure.by_factor(mode.u)[factor].ravel()
    slopes = np.subtract(*(alone.afresh(nodes, start).at_predictors(eta)[1] for nodes in (_NODES, 1)))
    gradient = np.zeros(len(rows.columns))
    gradient[kept] = np.einsum("jn,jn->j", alone.rows.columns, slopes[alone.rows.predictor])
    return np.nan_to_num(gradient)


def laplace_warnings(problem: MixedProblem, estimate: Gaussian, asked_for: bool) -> list[ZibayesWarning]:
    """A warning if the approximation breaks down or, unless it was `asked_for`, if the move matters."""
    likelihood = problem.likelihood
    if likelihood.is_too_flat(estimate.point):
        message = (
            "Laplace's approximation breaks down at this estimate: the zeros of some group could be of either kind, "
            "so its effects have no clear mode. Do not rely on the fit; use sample(), which needs no approximation."
        )
        return [ApproximationWarning(message)]
    factors = [f for f, width in enumerate(likelihood.covariances.widths) if width in NODES]
    if asked_for or not factors or not likelihood.given.row_kernel:
        return []
    gradient = sum(_missing_gradient(likelihood, estimate.point, f) for f in factors)
    regular = replace(estimate, sds=estimate.sds * ~estimate.flat)
    root = regular.axes * regular.sds
    move, to_data = root @ (gradient @ root), problem.coordinates.data_from_internal
    sizes = np.abs(to_data @ move) / np.maximum(np.linalg.norm(to_data @ root, axis=1), 1e-300)
    if not (moved := sizes > _MATTERS_IN_SES).any() or np.abs(move).max() < _MATTERS:
        return []
    message = (
        f"Laplace's approximation is poor for these groups, each of which holds little information. It moves "
        f"[{problem.listed(moved)}] by up to about {sizes.max():.1f} SEs. Use sample(), which needs no approximation."
    )
    return [ApproximationWarning(message)]
