"""Fit a transport: the normal likelihoods that stand in for each level's data, at a mode or on average over draws."""

import numpy as np
from scipy import sparse

from zibayes.estimation.sampler.free_scale import FreeScale
from zibayes.estimation.sampler.random_terms.transport import Transport
from zibayes.numerics.arrays import positive_part
from zibayes.numerics.integration import cholesky
from zibayes.numerics.integration.derivatives import Expansion
from zibayes.numerics.integration.structure import Structure
from zibayes.numerics.rows import Array
from zibayes.specification.mixed_problem import MixedProblem

_STEPS_TO_A_MODE = 20
_AVERAGED_DRAWS = 32


def _block_diagonal(blocks: list[Array]) -> sparse.csr_array:
    """Build a sparse block diagonal matrix from each factor's blocks (level, effect, effect)."""
    pieces = (sparse.bsr_array((stack, np.arange(len(stack)), np.arange(len(stack) + 1))) for stack in blocks)
    return sparse.csr_array(sparse.block_diag(list(pieces)))


def _runs(structure: Structure) -> Array:
    """Return `Transport.runs`, the sizes and offsets of the batches of levels that can be transformed together.

    A factor is one batch if no entry of the precision joins two of its levels. Otherwise each level is one.
    """
    (starts, rows, _), found, place, line = structure.pattern, [], 0, 0
    for levels, width, first in zip(structure.levels, structure.widths, structure.firsts, strict=False):
        stop = first + levels * width
        within = (rows[starts[first] : starts[stop]] < stop).sum() if stop < len(starts) else 0
        count = levels if within == levels * width * (width + 1) // 2 else 1
        found += [
            (count, width, first + g * width, place + g * width**2, line) for g in range(0, levels, count)
        ]
        place, line = place + levels * width**2, line + width**2
    return np.ravel(found)


def _transport_at(problem: MixedProblem, point: Array, rows: Expansion) -> Transport:
    """Build the random effects' reparameterisation at `point`, from quadratic expansions of the rows' log densities.

    `point` is on the internal scale. The Cholesky factor of the effects' precision gives each level's distribution,
    given the later levels.
    """
    likelihood, covariances = problem.likelihood, problem.random.covariances
    structure, finder, given = likelihood.structure, likelihood.finder, likelihood.given.rows
    eta, loadings = likelihood.split(likelihood.rows.predictors(point))
    factor, pattern = finder.factor(loadings, rows.curvatures)[0], structure.pattern

    def half_solved(eta: Array) -> Array:
        """Return the effects' score at these linear predictors, times the inverse of the Cholesky factor."""
        cholesky.forward(pattern, factor, found := finder.pull(rows, eta, loadings))
        return found

    design, centre, fixed = given.without_offsets(), half_solved(eta), point[: len(given.columns)]
    slopes = np.array([half_solved(eta + design.predictors(axis)) - centre for axis in np.eye(len(fixed))])
    precisions, to_linear_by_factor, inverse_roots, below = [], [], [], factor.copy()
    roots = covariances.roots(point[problem.variance_parameters], standardised=True)
    for root, slots in zip(roots, structure.level_slots, strict=True):
        blocks, inverse_root, below[slots] = np.tril(factor[slots]), np.linalg.inv(root), 0.0
        # No eigenvalue of u's precision may be under the prior's 1, or W would be negative.
        of_u = positive_part(blocks @ blocks.mT, 1.0)
        precisions.append((inverse_root.T @ (of_u - np.eye(len(root))) @ inverse_root).ravel())
        to_linear_by_factor.append(inverse_root.T @ of_u @ np.linalg.inv(blocks).swapaxes(1, 2))
        inverse_roots.append(np.tile(inverse_root, (len(blocks), 1, 1)))
    to_linear = _block_diagonal(to_linear_by_factor)
    couplings = sparse.csr_array(-to_linear @ pattern.as_sparse(below).T @ _block_diagonal(inverse_roots))
    numbers = covariances.roots(np.arange(len(covariances)) + 1.0, standardised=True)
    return Transport(
        np.array(structure.widths),
        _runs(structure),
        np.concatenate([matrix.ravel() for matrix in numbers]).astype(np.int64) - 1,
        np.concatenate(precisions),
        to_linear @ (centre - fixed @ slopes),
        np.ascontiguousarray((to_linear @ slopes.T).T),
        couplings.indptr.astype(np.int64),
        couplings.indices.astype(np.int64),
        couplings.data,
    )


def transport_at_mode(problem: MixedProblem, point: Array) -> Transport:
    """Fit the transport at the effects' conditional modes, or as near to them as a few steps get."""
    likelihood = problem.likelihood
    eta, loadings = likelihood.split(likelihood.rows.predictors(point))
    with np.errstate(all="ignore"):
        mode = likelihood.finder.find(eta, loadings, np.zeros(likelihood.structure.size), _STEPS_TO_A_MODE)
    return _transport_at(problem, point, mode.rows)


def transport_at_draws(problem: MixedProblem, scale: FreeScale, free: Array, effects: Array) -> Transport:
    """Fit the transport on average over draws of the coefficients (free scale) and the effects (data's units)."""
    likelihood, spaced = problem.likelihood, slice(None, None, max(len(effects) // _AVERAGED_DRAWS, 1))
    rows, mean = problem.with_effects(likelihood.given.rows), [np.zeros(()) for _ in Expansion._fields]
    points = np.hstack([scale.internal(free[spaced])[0], effects[spaced]])
    for point in points:
        expansion = likelihood.finder.derivatives.expand(rows.predictors(point))
        mean = [so_far + new / len(points) for so_far, new in zip(mean, expansion, strict=True)]
    return _transport_at(problem, scale.internal(free.mean(axis=0))[0], Expansion(*mean))
