"""Fit a transport: the normal likelihoods that stand in for each level's data, at a mode or on average over draws."""

import numpy as np
from scipy import sparse

from zibayes.estimation.sampler.free_scale import FreeScale
from zibayes.estimation.sampler.random_terms.sequential import sampling_ranks, sequential_factor
from zibayes.estimation.sampler.random_terms.transport import Transport
from zibayes.numerics.arrays import positive_part
from zibayes.numerics.integration import cholesky
from zibayes.numerics.integration.derivatives import Expansion
from zibayes.numerics.integration.prior_precision import PriorPrecision
from zibayes.numerics.integration.structure import Structure
from zibayes.numerics.rows import Array
from zibayes.specification.mixed_problem import MixedProblem

_STEPS_TO_A_MODE = 20
_AVERAGED_DRAWS = 32


def _block_diagonal(blocks: list[Array]) -> sparse.csr_array:
    """Build a sparse block diagonal matrix from each factor's blocks (level, effect, effect)."""
    pieces = (sparse.bsr_array((stack, np.arange(len(stack)), np.arange(len(stack) + 1))) for stack in blocks)
    return sparse.csr_array(sparse.block_diag(list(pieces)))


def _runs(structure: Structure, ranks: Array, couplings: sparse.csr_array) -> Array:
    """Return `Transport.runs`, the sizes and offsets of the batches of levels that can be transformed together.

    A factor is one batch if its levels follow each other in the order of `ranks`, and none is coupled to another.
    Otherwise each level is one.
    """
    found, place, line, link = [], 0, 0, 0
    for f, (levels, width, first) in enumerate(
        zip(structure.levels, structure.widths, structure.firsts, strict=False)
    ):
        own = slice(first, first + levels * width)
        if structure.fields_of(f):
            found.append((levels * width, 0, first, place, link))
            place, link = place + levels * width, link + 4 * levels * width
        else:
            count = (
                1
                if couplings[own][:, own].count_nonzero() or np.ptp(ranks[own]) >= levels * width
                else levels
            )
            found += [
                (count, width, first + g * width, place + g * width**2, line) for g in range(0, levels, count)
            ]
            place += levels * width**2
        line += width**2
    return np.ravel(sorted(found, key=lambda run: ranks[run[2]]))


def _of_fields(structure: Structure, ranks: Array) -> tuple[Array, Array, Array, Array]:
    """Return `Transport.chain`, `parents`, `knots` and `shapes`."""
    none = np.empty(0, dtype=np.int64)
    links, parents, shapes, lines = (
        [none.reshape(0, 4)],
        [none],
        [none],
        np.cumsum([0, *np.square(structure.widths)]),
    )
    for field in structure.fields:
        starts = field.table.starts + sum(map(len, parents))
        line = lines[field.factor] + field.member * (structure.widths[field.factor] + 1)
        links.append(np.column_stack(np.broadcast_arrays(field.owners, line, starts[:-1], starts[1:])))
        parents.append(field.numbers[field.table.places])
        shapes.append(np.array([field.parameter, starts[0], starts[-1]]))
    chain, knots = (
        np.vstack(links),
        np.hstack([field.table.knots for field in structure.fields] or [np.empty((0, 0))]),
    )
    factors = np.searchsorted(structure.firsts, chain[:, 0], side="right")
    return (
        chain[np.lexsort([-ranks[chain[:, 0]], factors])].ravel(),
        np.concatenate(parents),
        knots,
        np.concatenate(shapes),
    )


def _given_parents(prior: PriorPrecision) -> tuple[Array, sparse.csr_array]:
    """Return each standardised effect's prior precision given its parents, and that times its mean's slopes in them."""
    size = prior.structure.size
    precisions, slopes = np.ones(size), sparse.csr_array((size, size))
    for field, root in prior.roots:
        entries = root.tocoo()
        own, other = field.owners[entries.row], field.numbers[entries.col]
        diagonal = entries.data[own == other]
        precisions[field.owners] = diagonal**2
        slopes += sparse.csr_array(
            (-diagonal[entries.row] * entries.data * (own != other), (own, other)), slopes.shape
        )
    return precisions, slopes


def _transport_at(problem: MixedProblem, point: Array, rows: Expansion) -> Transport:
    """Build the random effects' reparameterisation at `point`, from quadratic expansions of the rows' log densities.

    `point` is on the internal scale. A triangular factor of the effects' precision gives each level's distribution,
    given the later levels.
    """
    likelihood, covariances = problem.likelihood, problem.random.covariances
    structure, finder, given = likelihood.structure, likelihood.finder, likelihood.given.rows
    eta, loadings = likelihood.split(likelihood.rows.predictors(point))
    factor, pattern, ranks = (
        finder.factor(loadings, rows.curvatures)[0],
        structure.pattern,
        sampling_ranks(structure),
    )
    lower = sequential_factor(structure, factor, ranks) if structure.fields else pattern.as_sparse(factor)

    def half_solved(eta: Array) -> Array:
        """Return the effects' mode at these linear predictors, times the transpose of the triangular factor."""
        return cholesky.solve(pattern, factor, finder.pull(rows, eta, loadings)) @ lower

    design, centre, fixed = given.without_offsets(), half_solved(eta), point[: len(given.columns)]
    slopes = np.array([half_solved(eta + design.predictors(axis)) - centre for axis in np.eye(len(fixed))])
    precisions, to_linear_by_factor, inverse_roots, diagonal = [], [], [], []
    of_prior, prior_slopes = _given_parents(finder.prior(loadings))
    for f, root in enumerate(covariances.roots(point[problem.variance_parameters], standardised=True)):
        numbers = structure.effects_of(f, np.arange(structure.levels[f]))
        inverse_root = np.tile(np.linalg.inv(root), (len(numbers), 1, 1))
        if structure.fields_of(f):
            numbers, inverse_root = (
                numbers.reshape(-1, 1),
                np.diagonal(inverse_root, 0, 1, 2).reshape(-1, 1, 1),
            )
        width, least = numbers.shape[1], of_prior[numbers[:, :1, None]]
        blocks = lower[numbers.repeat(width, axis=1).ravel(), np.tile(numbers, width).ravel()].reshape(
            -1, width, width
        )
        # No eigenvalue of u's precision may be under the prior's, or W would be negative.
        of_u = least * positive_part(blocks @ blocks.mT / least, 1.0)
        precisions.append((inverse_root.mT @ (of_u - least * np.eye(width)) @ inverse_root).ravel())
        to_linear_by_factor.append(inverse_root.mT @ of_u @ np.linalg.inv(blocks).mT)
        inverse_roots.append(inverse_root)
        diagonal.append(blocks)
    to_linear, to_u, below = (
        _block_diagonal(to_linear_by_factor),
        _block_diagonal(inverse_roots),
        lower - _block_diagonal(diagonal),
    )
    couplings = sparse.csr_array(-(to_linear @ below.T + to_u.T @ prior_slopes) @ to_u)
    entries = covariances.roots(np.arange(len(covariances)) + 1.0, standardised=True)
    return Transport(
        np.array(structure.widths),
        _runs(structure, ranks, couplings),
        np.concatenate([matrix.ravel() for matrix in entries]).astype(np.int64) - 1,
        np.concatenate(precisions),
        to_linear @ (centre - fixed @ slopes),
        np.ascontiguousarray((to_linear @ slopes.T).T),
        couplings.indptr.astype(np.int64),
        couplings.indices.astype(np.int64),
        couplings.data,
        *_of_fields(structure, ranks),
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
