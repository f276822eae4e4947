"""A normal distribution for the coefficients together with the few random effects that some rows need."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from zibayes import limits
from zibayes.estimation.gaussian import Gaussian
from zibayes.estimation.mixed.conditional import ConditionalEffects
from zibayes.numerics.chunks import chunks
from zibayes.numerics.integration.correlated.kriging import Kriging
from zibayes.numerics.integration.normal_average import semidefinite_root
from zibayes.numerics.integration.structure import Field
from zibayes.numerics.rows import Array, Grouping, Rows

# For each correlated factor of which some rows take new places: those, in the order of their codes.
NewPlaces = Mapping[int, Kriging]


@dataclass(frozen=True, eq=False)
class _Levels:
    """Some levels of one factor. Each effect is a weighted sum of fitted ones and, at a new level, an innovation."""

    effects: ConditionalEffects
    factor: int
    codes: Array
    new: Array  # the covariance of an independent new level's effects
    kriging: Kriging | None

    @property
    def _beyond(self) -> Array:
        """Each level's number among the new ones, which is negative for a fitted one."""
        return self.codes - self.effects.structure.levels[self.factor]

    @cached_property
    def _shapes(self) -> list[tuple[Field, float]]:
        pairs = zip(self.effects.structure.fields, self.effects.mode.loadings.shapes, strict=True)
        return [(field, shape) for field, shape in pairs if field.factor == self.factor]

    @cached_property
    def _kriged(self) -> list[tuple[Field, sparse.csr_array, Array]]:
        return (
            [(field, *self.kriging.weights(shape)) for field, shape in self._shapes] if self.kriging else []
        )

    @cached_property
    def weights(self) -> sparse.csr_array:
        """(level and effect, fitted effect)."""
        structure, width, is_new = self.effects.structure, len(self.new), self._beyond >= 0
        lines = np.arange(len(self.codes) * width).reshape(-1, width)
        numbers = structure.effects_of(self.factor, self.codes[~is_new]).ravel()
        found = sparse.csr_array(
            (np.ones(len(numbers)), (lines[~is_new].ravel(), numbers)), (lines.size, structure.size)
        )
        for field, weights, _ in self._kriged:
            taken = weights[self._beyond[is_new]].tocoo()
            places = lines[is_new, field.member][taken.row], field.numbers[taken.col]
            found += sparse.csr_array((taken.data, places), found.shape)
        return found

    @property
    def moves(self) -> Array:
        """Each effect's mode, its derivatives in the coefficients and its loadings on the smooths' axes: (level, effect, value)."""
        values = self.effects.modes[:, None], self.effects.slopes, self.effects.smooth_axes
        return np.hstack([self.weights @ each for each in values]).reshape(len(self.codes), len(self.new), -1)

    @property
    def own_innovations(self) -> Array:
        """The covariance (level, effect, effect) of each level's innovations."""
        is_new = self._beyond >= 0
        found = is_new[:, None, None] * self.new
        for field, _, sds in self._kriged:
            found[is_new, field.member, field.member] *= sds[self._beyond[is_new]] ** 2
        return found

    @property
    def joint_innovations(self) -> Array:
        """The covariance (level and effect, level and effect) of all innovations. The levels must be distinct."""
        is_new, width = self._beyond >= 0, len(self.new)
        found = np.kron(np.diag(is_new), self.new)
        for field, shape in self._shapes:
            if self.kriging:
                root = self.kriging.innovations(shape, np.eye(self.kriging.new.shape[1]))[
                    :, self._beyond[is_new]
                ]
                lines = width * np.flatnonzero(is_new) + field.member
                found[np.ix_(lines, lines)] = self.new[field.member, field.member] * root.T @ root
        return found

    def between(self, mine: Array, other: "_Levels", theirs: Array) -> Array:
        """Return the covariances (..., effect, effect) of some of its fitted levels with some of another's; else 0."""
        a, b = np.broadcast_arrays(self.codes[mine], other.codes[theirs])
        seen = (self._beyond[mine] < 0) & (other._beyond[theirs] < 0)
        found = np.zeros((*a.shape, len(self.new), len(other.new)))
        found[seen] = self.effects.between(self.factor, a[seen], other.factor, b[seen])
        return found


def _levels(
    effects: ConditionalEffects, coefficients: Gaussian, codes: Sequence[Array], places: NewPlaces
) -> list[_Levels]:
    """Return some levels of each random term, with a warning if any is far from normal."""
    effects.warn_if_unclear(codes)
    pairs = enumerate(zip(codes, effects.of_a_new_group(coefficients), strict=False))
    return [_Levels(effects, f, wanted, new, places.get(f)) for f, (wanted, new) in pairs]


def _extended(coefficients: Gaussian, moves: Array, root: Array) -> Gaussian:
    """Return the joint normal distribution of the coefficients and of random effects that are linear in them.

    A row of `moves` holds an effect's mode, then its derivatives in the coefficients. `root @ z` is its noise.
    """
    noise = root.shape[1]
    of_values = np.hstack([moves[:, 1:] @ coefficients.axes, root])
    axes = np.vstack([np.pad(coefficients.axes, [(0, 0), (0, noise)]), of_values])
    point, sds = np.append(coefficients.point, moves[:, 0]), np.append(coefficients.sds, np.ones(noise))
    return Gaussian(point, axes, sds, np.pad(coefficients.flat, (0, noise)))


def jointly(
    effects: ConditionalEffects, coefficients: Gaussian, levels: list[Array], places: NewPlaces
) -> Gaussian:
    """Return the joint distribution of the coefficients and the effects of some `levels` of each factor."""
    levels = levels[: len(effects.structure.widths)]  # a ridge problem has its smooths among the coefficients
    size = int(np.dot(list(map(len, levels)), effects.structure.widths))
    way_out = 'Use fewer groups or places, groups="average" or "typical", or a fit from sample().'
    limits.check_limit(
        size, limits.JOINT_EFFECTS, "random effects in one interval or band of a point estimate", way_out
    )
    wanted = [it for it in _levels(effects, coefficients, levels, places) if len(it.codes)]

    def block(a: _Levels, b: _Levels) -> Array:
        found = a.between(np.arange(len(a.codes))[:, None], b, np.arange(len(b.codes))).swapaxes(1, 2)
        return found.reshape(len(a.codes) * len(a.new), -1)

    if not wanted:
        return coefficients
    if places:  # a sum needs entries of the inverse that its factor's pattern lacks
        root = effects.root_of_sums(sparse.vstack([it.weights for it in wanted]))
        covariance = root @ root.T
    else:
        covariance = np.block([[block(a, b) for b in wanted] for a in wanted])
    variances, axes = np.linalg.eigh(covariance + linalg.block_diag(*(it.joint_innovations for it in wanted)))
    width = 1 + len(
        coefficients.point
    )  # the smooths' axes are left out, since the covariance has their share
    moves = [it.moves[..., :width].reshape(-1, width) for it in wanted]
    return _extended(coefficients, np.vstack(moves), axes * np.sqrt(np.maximum(variances, 0.0)))


def _within_rows(wanted: list[_Levels], loads: list[Array]) -> Array:
    """Return the covariance (row, predictor, predictor) of what the fitted effects add to each row, given the coefficients."""
    pairs, (count, moved, _), effects = (
        list(zip(wanted, loads, strict=True)),
        loads[0].shape,
        wanted[0].effects,
    )
    every = np.arange(count)
    if not any(it.kriging for it in wanted):
        return np.sum([x @ a.between(every, b, every) @ y.mT for a, x in pairs for b, y in pairs], axis=0)
    sums = sparse.csr_array(
        sum(sparse.bsr_array((load, every, np.arange(count + 1))) @ it.weights for it, load in pairs)
    )
    pieces = (
        sums[some[0] * moved : (some[-1] + 1) * moved] for some in chunks(count, effects.structure.size // 10)
    )
    roots = (effects.root_of_sums(piece).reshape(-1, moved, effects.structure.size) for piece in pieces)
    return np.concatenate([root @ root.mT for root in roots])


def row_by_row(
    effects: ConditionalEffects, coefficients: Gaussian, rows: Rows, places: NewPlaces
) -> tuple[Gaussian, Rows]:
    """Return the distribution of the coefficients, what the groups add to each row's predictors, and any smooths.

    Also return rows that take those values. All rows share one set of noise axes, which keeps the cost linear. So each
    row's distribution is right, but their joint distribution is not.
    """
    codes = [*(term.codes for term in rows.groupings), *map(np.arange, effects.structure.smooths)]
    wanted, moved = (
        _levels(effects, coefficients, codes, places),
        np.unique(effects.problem.random.of_groups.loadings[0]),
    )
    # Each row's columns (row, moved predictor, effect), for each factor.
    loads = [term.columns.T[:, None] * (term.predictor == moved[:, None]) for term in rows.groupings]
    moves, covariance = np.zeros(()), _within_rows(wanted[: len(loads)], loads)
    for levels, load in zip(wanted, loads, strict=False):
        moves, covariance = moves + load @ levels.moves, covariance + load @ levels.own_innovations @ load.mT
    moves, shared = np.split(moves, [1 + len(coefficients.point)], axis=-1)
    rest = covariance - shared @ shared.swapaxes(1, 2)
    root = np.moveaxis(semidefinite_root(np.moveaxis(rest, 0, -1)), -1, 0)
    lines = [np.concatenate([moves, shared, root], axis=-1).reshape(len(rows) * len(moved), -1)]
    lines += [np.pad(smooth.moves[:, 0], [(0, 0), (0, len(moved))]) for smooth in wanted[len(loads) :]]
    gaussian = _extended(coefficients, *np.split(np.vstack(lines), [1 + len(coefficients.point)], axis=1))
    by_row = Grouping(np.arange(len(rows)), np.ones((len(moved), len(rows))), moved)
    firsts = np.cumsum([len(coefficients.point), *map(len, lines)]).tolist()
    return gaussian, replace(rows, groupings=(by_row,), smooths=rows.smooths[: len(lines) - 1]).placed(firsts)
