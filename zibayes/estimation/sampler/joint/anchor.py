"""Fit the normal likelihoods that stand in for each level's data: at a mode, or on average over draws."""

import numpy as np
from scipy import sparse

from zibayes.estimation.sampler.joint.transport import Transport
from zibayes.numerics.mixed import cholesky
from zibayes.numerics.mixed.derivatives import Expansion
from zibayes.numerics.mixed.structure import Structure
from zibayes.numerics.rows import Array
from zibayes.specification.mixed_problem import MixedProblem

_STEPS_TO_A_MODE = 20


def at_mode(problem: MixedProblem, point: Array) -> Expansion:
    """The rows at the conditional modes, or as near to them as a few steps get."""
    likelihood = problem.likelihood
    eta, loadings = likelihood.split(likelihood.rows.predictors(point))
    with np.errstate(all="ignore"):
        return likelihood.finder.find(
            eta, loadings, np.zeros(likelihood.structure.size), _STEPS_TO_A_MODE
        ).rows


def on_average(problem: MixedProblem, points: Array, effects: Array) -> Expansion:
    """The rows' derivatives, averaged over draws of the coefficients and of the effects in the data's units."""
    likelihood = problem.likelihood
    rows, total = problem.with_effects(likelihood.given.rows), [np.zeros(()) for _ in Expansion._fields]
    for point in np.hstack([points, effects]):
        own = likelihood.finder.derivatives.expand(rows.predictors(point))
        total = [so_far + new / len(points) for so_far, new in zip(total, own, strict=True)]
    return Expansion(*total)


def _block_diagonal(blocks: list[Array]) -> sparse.csr_array:
    """From each factor's (level, effect, effect)."""
    pieces = (sparse.bsr_array((own, np.arange(len(own)), np.arange(len(own) + 1))) for own in blocks)
    return sparse.csr_array(sparse.block_diag(list(pieces)))


def _runs(structure: Structure) -> Array:
    """List the runs of levels. A factor is one run if no entry of the precision joins two of its levels."""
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


def transport_at(problem: MixedProblem, point: Array, rows: Expansion) -> Transport:
    """At coefficients on the internal scale, where the rows' log densities are about these parabolas.

    The Cholesky factor of the effects' precision gives each level's distribution, given the later levels.
    """
    likelihood, covariances = problem.likelihood, problem.random.covariances
    structure, finder, given = likelihood.structure, likelihood.finder, likelihood.given.rows
    eta, loadings = likelihood.split(likelihood.rows.predictors(point))
    factor, pattern = finder.factor(loadings, rows.curvatures)[0], structure.pattern

    def half_solved(eta: Array) -> Array:
        cholesky.forward(pattern, factor, found := finder.pull(rows, eta, loadings))
        return found

    moves, centre, fixed = (
        given.without_offsets(),
        half_solved(eta),
        point[: len(given.columns)],
    )
    slopes = np.array([half_solved(eta + moves.predictors(axis)) - centre for axis in np.eye(len(fixed))])
    precisions, to_pulls, backs, below = [], [], [], factor.copy()
    for root, slots in zip(
        covariances.roots(point[problem.variance_parameters], standardised=True),
        structure.level_slots,
        strict=True,
    ):
        own, back, below[slots] = np.tril(factor[slots]), np.linalg.inv(root), 0.0
        curvatures, axes = np.linalg.eigh(own @ own.swapaxes(1, 2))
        of_u = (axes * np.maximum(curvatures, 1.0)[:, None]) @ axes.swapaxes(
            1, 2
        )  # so that W is not negative
        precisions.append((back.T @ (of_u - np.eye(len(root))) @ back).ravel())
        to_pulls.append(back.T @ of_u @ np.linalg.inv(own).swapaxes(1, 2))
        backs.append(np.tile(back, (len(own), 1, 1)))
    to_pull = _block_diagonal(to_pulls)
    couplings = sparse.csr_array(-to_pull @ pattern.as_sparse(below).T @ _block_diagonal(backs))
    numbers = covariances.roots(np.arange(len(covariances)) + 1.0, standardised=True)
    return Transport(
        np.array(structure.widths),
        _runs(structure),
        np.concatenate([own.ravel() for own in numbers]).astype(np.int64) - 1,
        np.concatenate(precisions),
        to_pull @ (centre - fixed @ slopes),
        np.ascontiguousarray((to_pull @ slopes.T).T),
        np.ones(structure.size),
        couplings.indptr.astype(np.int64),
        couplings.indices.astype(np.int64),
        couplings.data,
    )
