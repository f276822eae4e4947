"""The least and greatest values of many targets, over regions that may be bent, unbounded or in pieces.

Every point of a region bounds every target. So the searches share all that they reach: each goes on from any
point that beats its best, and tries those that come close to it from another part of the region.
"""

from dataclasses import dataclass, replace

import numpy as np

from zibayes.inference.profile.ascent import Goals, Outcomes, Points, ascend
from zibayes.inference.profile.surface import Surface
from zibayes.inference.profile.targets import FAR, Opaque, Targets, outer, spread_out, times
from zibayes.numerics.chunks import chunks
from zibayes.numerics.rows import Array

_LEADING = 8  # curved targets that are pursued from every peak
_MOST_SHARED = 600  # points of one round
_RIVAL_ROUNDS = 3  # those after them only follow up what has changed
_MOST_ROUNDS, _FEW_ROUNDS = 12, 3
_NEAR_BEST = 0.5  # a rival start may cost this share of the drop
_ELSEWHERE = 20.0  # and its squared distance must be so many times its cost
_POLE = 8.0  # on the scale of `scaled_targets`, where it is some thousands of SEs
_LAST_STEP = 0.05  # the most that a limit is moved without a look at the likelihood
_FLAT = 0.01  # information along some direction, on the internal scale, under which a point is on a plateau


@dataclass(frozen=True, eq=False)
class Extremes:
    """Arrays are (drop, side, target), with the lower side first."""

    values: Array  # -inf or inf for the end of the range
    reliable: Array
    best: Points  # at which they were reached
    points: Points  # all that were shared
    drop: float  # the largest
    least_fall: float  # negative if some point beat the fit


def _squared_distances(first: Points, second: Points) -> Array:
    """Return the squared distance from each of `first` to each of `second`, by the information at `first`."""
    pulled, products = times(first.information, first.at), outer(second.at).reshape(len(second), -1)
    squares = first.information.reshape(len(first), -1) @ products.T
    return np.abs(squares - 2 * pulled @ second.at.T + (pulled * first.at).sum(axis=1, keepdims=True))


def _on_plateau(points: Points) -> Array:
    """Return whether the likelihood is nearly flat in some direction at each point."""
    return np.linalg.eigvalsh(np.nan_to_num(points.information))[:, 0] < _FLAT


class _Search:
    """The best point so far for each goal, and the points that the goals share."""

    def __init__(self, surface: Surface, targets: Targets, goals: Goals, peaks: Points) -> None:
        self.surface, self.targets, self.goals, self.shared = surface, targets, goals, peaks
        count = len(goals)
        self.best = peaks.take(np.zeros(count, dtype=int))
        self.found = Outcomes(np.full(count, -np.inf), np.zeros(count, dtype=bool), *np.zeros((2, count)))
        self.tried: list[Array] = []  # for each round, the shared point that each goal started from, or -1

    def _margin(self, which: Array) -> Array:
        """Return by how much a value must exceed each chosen search's best so far to count as better."""
        found = self.found.take(which)
        widest = max(1e-3, 10 * self.surface.tolerance) * (1 + np.abs(np.nan_to_num(found.value, neginf=0.0)))
        return np.minimum(3 * self.goals.tolerance[which] / found.price, widest) + 1e-9

    def pursue(self, which: Array, starts: Array) -> bool:
        """Search for these goals from these shared points, and share what is reached. Return whether any goal gained."""
        has_gained, new = False, []
        for some in chunks(len(which), self.best.information[0].size):
            batch, goals = which[some], self.goals.take(which[some])
            points, found = ascend(self.surface, self.targets, goals, self.shared.take(starts[some]))
            if isinstance(self.targets.curved, Opaque):
                # A search that creeps towards a pole of its target, as of a ratio, never arrives; nor does one that
                # follows a coefficient to infinity.
                is_endless = ~found.converged | (np.abs(points.at).max(axis=1) > FAR)
                at_a_pole = is_endless & (found.value > _POLE) & (goals.target >= len(self.targets.linear))
                found.value[at_a_pole], found.converged[at_a_pole] = goals.end[at_a_pole], True
            before, margin = self.found.value[batch], self._margin(batch)
            higher = found.value > before + margin
            confirmed = found.converged & ~self.found.converged[batch] & (found.value > before - margin)
            # A goal may stand several times; the last to be put is the one that stays.
            order = np.argsort(found.value + margin * found.converged)
            order = order[(higher | confirmed)[order]]
            self.best.put(batch[order], points.take(order))
            self.found.put(batch[order], found.take(order))
            has_gained |= bool(higher.any())
            fresh = np.flatnonzero((found.value > -np.inf) & ~(np.abs(found.value - before) <= margin))
            # Thinned at random: a fixed stride would pass over the same peaks for every goal.
            share = _MOST_SHARED * len(some) // len(which) + 1
            new.append(points.take(np.random.default_rng(0).permutation(fresh)[:share]))
        self.shared = self.shared.join(*new)
        return has_gained

    def _distances_to_shared(self, points: Points) -> Array:
        """Return squared distances from `points` to the points all searches share, by their summed information."""
        return _squared_distances(points, self.shared) + _squared_distances(self.shared, points).T

    def _rival_starts(self, which: Array, values: Array) -> Array:
        """Return, for each search, the index of the best shared point in an untried part of the region, or -1."""
        found, best = self.found.take(which), self.best.take(which)
        distances = self._distances_to_shared(best)
        costs = np.maximum((found.value[:, None] - values) * found.price[:, None], 0.0)
        # No derivative on a plateau, such as that of no inflation, says what lies off it, nor the reverse.
        unseen = _on_plateau(best)[:, None] | _on_plateau(self.shared)
        is_rival = unseen | (costs < _NEAR_BEST * self.goals.drop[which, None])
        is_rival &= distances > _ELSEWHERE * costs + 0.1
        is_rival = (is_rival | ~found.converged[:, None]) & (values > -np.inf)
        for before in (earlier[which] for earlier in self.tried):
            if (known := before >= 0).any():
                gaps = self._distances_to_shared(self.shared.take(before[known]))
                is_rival[known] &= gaps > distances[known] / 4
                is_rival[np.flatnonzero(known), before[known]] = False
        return np.where(is_rival.any(axis=1), np.where(is_rival, values, -np.inf).argmax(axis=1), -1)

    def _next_starts(self, which: Array, with_rivals: bool) -> tuple[Array, Array]:
        """Return, for each search, the shared point to resume from (-1 if none), and whether it beats its best."""
        goals, found = self.goals.take(which), self.found.take(which)
        values = goals.sign[:, None] * self.targets.values(goals.target, self.shared.at)
        inside = self.shared.fall < (goals.drop + goals.tolerance)[:, None]
        values, is_open = np.where(inside & ~np.isnan(values), values, -np.inf), found.value < goals.end
        beaten = is_open & (values.max(axis=1) > found.value + self._margin(which))
        starts = np.where(beaten, values.argmax(axis=1), -1)
        if (rest := is_open & ~beaten & (with_rivals | ~found.converged)).any():
            starts[rest] = self._rival_starts(which[rest], values[rest])
        return starts, beaten

    def settle(self, wanted: Array, thorough: bool) -> Array:
        """Go on from shared points until no goal gains. Return whether each of the `wanted` goals is settled."""
        with_rivals, rounds = thorough, _MOST_ROUNDS if thorough else _FEW_ROUNDS
        for done in range(rounds + 1):
            batches = chunks(len(wanted), len(self.shared))
            pieces = [self._next_starts(wanted[some], with_rivals) for some in batches]
            starts, beaten = map(np.concatenate, zip(*pieces, strict=True))
            if done == rounds or not (going := starts >= 0).any():
                break
            has_gained = self.pursue(wanted[going], starts[going])
            self.tried.append(np.full(len(self.goals), -1))
            self.tried[-1][wanted] = starts
            with_rivals = thorough and (done < _RIVAL_ROUNDS or has_gained)
        return self.found.converged[wanted] & ~beaten


def _leading(targets: Targets, estimate: Array) -> Array:
    """Return the targets to search for from every local maximum: all linear ones, and a few diverse nonlinear ones."""
    linear, curved = np.split(np.arange(len(targets)), [len(targets.linear)])
    if not len(curved := curved[:: 1 + len(targets) // 1000]):
        return linear
    directions = targets.directions(curved, estimate, np.eye(len(estimate)))
    return np.append(linear, curved[spread_out(directions, 0, _LEADING, np.inf)])


def find_extremes(
    surface: Surface,
    peaks: Points,
    wanted: Targets,
    drops: Array,
    guides: Array,
    known: Points | None = None,
    thorough: bool = True,
) -> Extremes:
    """Find each target's extremes where the log-likelihood falls by at most its drops (drop, target).

    The ends of the linear `guides` are sought too, for the far parts of the region that they lead to. A `thorough`
    search also tries starts in other parts of the region, which may be in pieces.
    """
    targets = replace(wanted, linear=np.vstack([guides, wanted.linear]))
    every = np.hstack([drops.min(axis=1, keepdims=True).repeat(len(guides), axis=1), drops])
    level, side, target = np.indices((len(drops), 2, len(targets))).reshape(3, -1)
    goals = Goals.of(surface, targets, target, 2.0 * side - 1, every[level, target])
    search, leads = _Search(surface, targets, goals, peaks), np.isin(target, _leading(targets, peaks.at[0]))
    is_start = (peaks.fall < goals.drop[:, None]) | (np.arange(len(peaks)) == 0)
    search.pursue(*np.nonzero(leads[:, None] & is_start))
    search.shared = search.shared.join(known)
    if _on_plateau(search.shared if thorough else peaks).any():
        # Once on a plateau, a search cannot find its way off. So each also sets out from the middle.
        search.shared = search.shared.join(Points.on(surface, surface.middle[None]))
        search.pursue(np.flatnonzero(leads), np.full(leads.sum(), len(search.shared) - 1))
    asked = np.flatnonzero(target >= len(guides))
    reliable, found = search.settle(asked, thorough), search.found.take(asked)
    last_step = np.nan_to_num(found.unspent / found.price * found.converged, posinf=0.0, neginf=0.0)
    values = found.value + np.clip(last_step, -_LAST_STEP, _LAST_STEP)
    values = np.select([values >= goals.end[asked], values > -np.inf], [np.inf, values], np.nan)
    limits = (goals.sign[asked] * values).reshape(len(drops), 2, -1)
    reliable, best = reliable.reshape(limits.shape), search.best.take(asked)
    return Extremes(limits, reliable, best, search.shared, drops.max(), surface.least_fall)
