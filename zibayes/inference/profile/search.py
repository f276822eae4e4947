"""The least and greatest values of many targets, over regions that may be bent, unbounded or in pieces.

Every point of a region bounds every target. So the searches share all that they reach: each goes on from any
point that beats its own, and tries those that come close to it from another part of the region.
"""

from dataclasses import dataclass

import numpy as np

from zibayes.inference.profile.ascent import Goals, Outcomes, Points, ascend
from zibayes.inference.profile.surface import Surface
from zibayes.inference.profile.targets import FAR, Opaque, Targets, times
from zibayes.numerics.chunks import chunks
from zibayes.numerics.rows import Array

_SCOUTS = 8  # curved targets that are pursued from every peak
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
    least_fall: float = 0.0  # negative if some point beat the fit


def _squared_distances(first: Points, second: Points) -> Array:
    """Between each of `first` and each of `second`, by the sum of the information at both."""

    def factors(points: Points) -> tuple[Array, Array]:
        """A quadratic form around each point, and the powers of each point that such a form multiplies."""
        at, (row, column) = points.at, np.triu_indices(points.at.shape[1])
        pulled = times(points.information, at)
        quadratic = points.information[:, row, column] * np.where(row == column, 1.0, 2.0)
        form = np.column_stack([quadratic, -2 * pulled, (pulled * at).sum(axis=1)])
        return form, np.column_stack([at[:, row] * at[:, column], at, np.ones(len(at))])

    (first_form, first_powers), (second_form, second_powers) = factors(first), factors(second)
    there, back = first_form @ second_powers.T, first_powers @ second_form.T
    return np.add(np.abs(there, out=there), np.abs(back, out=back), out=there)


def _on_plateau(points: Points) -> Array:
    return np.linalg.eigvalsh(np.nan_to_num(points.information))[:, 0] < _FLAT


class _Search:
    """The best point so far for each goal, and the points that the goals share."""

    def __init__(self, surface: Surface, targets: Targets, goals: Goals, peaks: Points) -> None:
        self.surface, self.targets, self.goals, self.shared = surface, targets, goals, peaks
        count = len(goals)
        self.tolerance, self.ends = goals.tolerance(surface), targets.ends(goals.target, goals.sign)
        self.best = peaks.take(np.zeros(count, dtype=int))
        self.found = Outcomes(np.full(count, -np.inf), np.zeros(count, dtype=bool), *np.zeros((2, count)))
        self.tried: list[Array] = []  # for each round, the shared point that each goal started from, or -1

    def _margin(self, which: Array) -> Array:
        """By how much a value must beat a goal's own to be better."""
        found = self.found.take(which)
        widest = max(1e-3, 10 * self.surface.tolerance) * (1 + np.abs(np.nan_to_num(found.value, neginf=0.0)))
        return np.minimum(3 * self.tolerance[which] / found.price, widest) + 1e-9

    def pursue(self, which: Array, starts: Array) -> Array:
        """Search for these goals from these shared points. Gives the goals that gained."""
        gained, new = [], []
        for some in chunks(len(which), self.best.information[0].size):
            own = which[some]
            points, found = ascend(
                self.surface, self.targets, self.goals.take(own), self.shared.take(starts[some])
            )
            if isinstance(self.targets.curved, Opaque):
                # A search that creeps towards a pole of its target, as of a ratio, never arrives; nor does one that
                # follows a coefficient to infinity.
                is_endless = ~found.converged | (np.abs(points.at).max(axis=1) > FAR)
                at_a_pole = (
                    is_endless & (found.value > _POLE) & (self.goals.target[own] >= len(self.targets.linear))
                )
                found.value[at_a_pole], found.converged[at_a_pole] = self.ends[own][at_a_pole], True
            before, margin = self.found.value[own], self._margin(own)
            higher = found.value > before + margin
            confirmed = found.converged & ~self.found.converged[own] & (found.value > before - margin)
            # A goal may stand several times; the last to be put is the one that stays.
            order = np.argsort(found.value + margin * found.converged)
            order = order[(higher | confirmed)[order]]
            self.best.put(own[order], points.take(order))
            self.found.put(own[order], found.take(order))
            gained.append(own[higher])
            fresh = np.flatnonzero((found.value > -np.inf) & ~(np.abs(found.value - before) <= margin))
            # Thinned at random: a fixed stride would pass over the same peaks for every goal.
            share = _MOST_SHARED * len(some) // len(which) + 1
            new.append(points.take(np.random.default_rng(0).permutation(fresh)[:share]))
        for points in new:
            self.shared = self.shared.join(points)
        return np.concatenate(gained)

    def _shortfalls(self, which: Array) -> tuple[Array, Array]:
        """The value of each goal at each shared point, or -inf outside its region; and its own less that."""
        goals = self.goals.take(which)
        values = goals.sign[:, None] * self.targets.values(goals.target, self.shared.at)
        inside = self.shared.fall < (goals.drop + self.tolerance[which])[:, None]
        values = np.where(inside & ~np.isnan(values), values, -np.inf)
        return values, self.found.value[which, None] - values

    def next_starts(self, which: Array, with_rivals: Array) -> tuple[Array, Array]:
        """For each goal the shared point to go on from, or -1; and whether that point beats the goal's own."""
        values, shortfalls = self._shortfalls(which)
        found, top = self.found.take(which), values.argmax(axis=1)
        is_open = found.value < self.ends[which]
        beaten = is_open & (values.max(axis=1) > found.value + self._margin(which))
        starts = np.where(beaten, top, -1)
        rest = np.flatnonzero(is_open & ~beaten & (with_rivals | ~found.converged))
        if len(rest):
            own, failed = which[rest], ~found.converged[rest, None]
            distances = _squared_distances(self.best.take(own), self.shared)
            costs = np.maximum(shortfalls[rest] * found.price[rest, None], 0.0)
            # No derivative on a plateau, such as that of no inflation, says what lies off it, nor the reverse.
            unseen = _on_plateau(self.best.take(own))[:, None] | _on_plateau(self.shared)
            fit = unseen | (costs < _NEAR_BEST * self.goals.drop[own, None])
            fit &= distances > _ELSEWHERE * costs + 0.1
            fit = (fit | failed) & (values[rest] > -np.inf)
            for earlier in self.tried:
                before = earlier[own]
                if (known := before >= 0).any():
                    gaps = _squared_distances(self.shared.take(before[known]), self.shared)
                    fit[known] &= gaps > distances[known] / 4
                    fit[np.flatnonzero(known), before[known]] = False
            choice = np.where(fit, values[rest], -np.inf).argmax(axis=1)
            starts[rest] = np.where(fit.any(axis=1), choice, -1)
        return starts, beaten

    def settle(self, wanted: Array, thorough: bool) -> Array:
        """Share until no goal gains. Gives, for each of the `wanted` goals, whether it is settled."""
        with_rivals = np.full(len(wanted), thorough)
        rounds = _MOST_ROUNDS if thorough else _FEW_ROUNDS
        for done in range(rounds + 1):
            pieces = [
                self.next_starts(wanted[some], with_rivals[some])
                for some in chunks(len(wanted), len(self.shared))
            ]
            starts, beaten = map(np.concatenate, zip(*pieces, strict=True))
            going = starts >= 0
            if done == rounds or not going.any():
                break
            gained = self.pursue(wanted[going], starts[going])
            self.tried.append(np.full(len(self.goals), -1))
            self.tried[-1][wanted] = starts
            with_rivals[:] = thorough and (done < _RIVAL_ROUNDS or len(gained) > 0)
        return self.found.converged[wanted] & ~beaten


def _scouts(targets: Targets, estimate: Array) -> list[int]:
    """A few curved targets, whose gradients point as far apart as they can."""
    curved = np.arange(len(targets.linear), len(targets))[:: 1 + len(targets) // 1000]
    if not len(curved):
        return []
    gradients = targets.expand(curved, np.tile(estimate, (len(curved), 1)))[1]
    directions = np.nan_to_num(gradients / np.linalg.norm(gradients, axis=1, keepdims=True))
    chosen = [0]
    while len(chosen) < _SCOUTS:
        chosen.append(int((directions @ directions[chosen].T).max(axis=1).argmin()))
    return curved[np.unique(chosen)].tolist()


def find_extremes(
    surface: Surface,
    peaks: Points,
    wanted: Targets,
    drops: Array,
    guides: Array,
    known: Points | None = None,
    thorough: bool = True,
) -> Extremes:
    """Search each target's regions, in which the log-likelihood falls by at most its drops (drop, target).

    The ends of the linear `guides` are sought too, for the far parts of the region that they lead to. A `thorough`
    search also tries starts in other parts of the region, which may be in pieces.
    """
    targets = Targets(np.vstack([guides, wanted.linear]), wanted.curved)
    every = np.hstack([drops.min(axis=1, keepdims=True).repeat(len(guides), axis=1), drops])
    kind, sign, target = np.meshgrid(
        np.arange(len(drops)), [-1.0, 1.0], np.arange(len(targets)), indexing="ij"
    )
    goals = Goals(target.ravel(), sign.ravel(), every[kind, target].ravel())
    search = _Search(surface, targets, goals, peaks)

    leads = (goals.target < len(targets.linear)) | np.isin(goals.target, _scouts(targets, peaks.at[0]))
    search.pursue(
        *np.nonzero(leads[:, None] & ((peaks.fall < goals.drop[:, None]) | (np.arange(len(peaks)) == 0)))
    )
    search.shared = search.shared if known is None else search.shared.join(known)
    if _on_plateau(search.shared if thorough else peaks).any():
        # Once on a plateau, a search cannot find its way off. So each also sets out from the middle.
        search.shared = search.shared.join(Points.on(surface, surface.middle[None]))
        search.pursue(np.flatnonzero(leads), np.full(leads.sum(), len(search.shared) - 1))
    own = np.flatnonzero(goals.target >= len(guides))
    reliable, found = search.settle(own, thorough), search.found.take(own)
    last_step = np.nan_to_num(found.unspent / found.price * found.converged, posinf=0.0, neginf=0.0)
    values = found.value + np.clip(last_step, -_LAST_STEP, _LAST_STEP)
    at_the_end = values >= search.ends[own]
    values = goals.sign[own] * np.where(at_the_end, np.inf, np.where(values > -np.inf, values, np.nan))
    return Extremes(
        values.reshape(len(drops), 2, -1),
        reliable.reshape(len(drops), 2, -1),
        search.best.take(own),
        search.shared,
        float(drops.max()),
    )
