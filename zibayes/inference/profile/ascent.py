"""Many local searches, run side by side so that NumPy's overhead is paid once a step."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from zibayes.inference.profile.step import next_step
from zibayes.inference.profile.surface import Surface
from zibayes.inference.profile.targets import Opaque, Targets, outer, times
from zibayes.numerics.arrays import absolute_power
from zibayes.numerics.rows import Array

_MOST_STEPS, _COSTLY_STEPS, _MOST_UPDATES = 100, 60, 6
_JUMP = 0.3  # a target that loses so much in one step has passed a pole
_LEAST_REACH = 1e-7


class _Table:
    """A dataclass whose fields are arrays of one length, so that its rows can be taken, replaced and appended."""

    def _field_arrays(self) -> list[Array]:
        """Return the array in each dataclass field, in order."""
        return [getattr(self, field.name) for field in fields(self)]  # type: ignore[arg-type]

    def __len__(self) -> int:
        return len(self._field_arrays()[0])

    def take(self, rows: Array) -> Self:
        return type(self)(*(column[rows] for column in self._field_arrays()))

    def put(self, rows: Array, other: Self) -> None:
        for column, values in zip(self._field_arrays(), other._field_arrays(), strict=True):
            column[rows] = values

    def join(self, *others: Self | None) -> Self:
        tables = [table._field_arrays() for table in (self, *others) if table is not None]
        return type(self)(*map(np.concatenate, zip(*tables, strict=True)))


@dataclass(frozen=True, eq=False)
class Goals(_Table):
    """Each is the greatest value of a target times a sign, where the log-likelihood falls by at most `drop`."""

    target: Array
    sign: Array
    drop: Array
    tolerance: Array  # in log-likelihood
    end: Array  # the value that counts as the end of the target's range

    @classmethod
    def of(cls, surface: Surface, targets: Targets, which: Array, signs: Array, drops: Array) -> Self:
        tolerances = surface.tolerance * np.minimum(drops, 1.0) + surface.rounding
        return cls(which, signs, drops, tolerances, targets.ends(which, signs))


@dataclass(frozen=True, eq=False)
class Points(_Table):
    """Points on the internal scale, with the log-likelihood's expansion at each."""

    at: Array
    fall: Array
    score: Array
    information: Array

    @classmethod
    def on(cls, surface: Surface, at: Array) -> Self:
        return cls(at, *surface.falls_and_gradients(at), surface.information(at))


@dataclass(frozen=True, eq=False)
class Outcomes(_Table):
    """What each search reached."""

    value: Array  # of the target times its sign; -inf if the search was never in the region
    converged: Array
    price: Array  # the Lagrange multiplier: the log-likelihood that a unit of the target costs
    unspent: Array  # the log-likelihood that one more step would have to spend on it


def _expand(targets: Targets, goals: Goals, at: Array) -> tuple[Array, Array, Array]:
    """Return the value, gradient and Hessian of each search's target function, negated where it seeks a lower limit."""
    value, gradient, hessian = targets.expand(goals.target, at)
    return goals.sign * value, goals.sign[:, None] * gradient, goals.sign[:, None, None] * hessian


def _rank_one_update(hessian: Array, move: Array, change: Array) -> Array:
    """Return the symmetric rank-one update of Hessians, for a `change` in the gradients over a move."""
    miss = change - times(hessian, move)
    along = (miss * move).sum(axis=1)
    is_sound = np.abs(along) > 1e-3 * np.linalg.norm(miss, axis=1) * np.linalg.norm(move, axis=1)
    is_sound &= np.linalg.norm(move, axis=1) > 1e-3
    return hessian + miss[:, :, None] * (miss / np.where(is_sound, along, np.inf)[:, None])[:, None]


def _bfgs_update(information: Array, move: Array, change: Array) -> Array:
    """Return the BFGS update of information matrices, damped as Powell's so that they stay positive."""
    information = absolute_power(information)
    expected = times(information, move)
    foreseen, seen = (expected * move).sum(axis=1), (change * move).sum(axis=1)
    share = np.where(seen < 0.1 * foreseen, 0.9 * foreseen / (foreseen - seen), 1.0)[:, None]
    change = share * change + (1 - share) * expected
    gained = outer(change) / (change * move).sum(axis=1)[:, None, None]
    lost = outer(expected) / foreseen[:, None, None]
    return np.where((foreseen > 0)[:, None, None], information + gained - lost, information)


def _finite(*arrays: Array) -> Array:
    """Return, for each position along the first axis, whether all the arrays are finite there."""
    return np.isfinite(sum(array.sum(axis=tuple(range(1, array.ndim))) for array in arrays))


def ascend(surface: Surface, targets: Targets, goals: Goals, starts: Points) -> tuple[Points, Outcomes]:
    """Pursue each goal from the start at the same position. A search that fails gives its best point in the region.

    A target that is constant leaves the search to climb the likelihood.
    """
    count = len(goals)
    here, kept = starts.take(np.arange(count)), starts.take(np.arange(count))
    value, gradient, hessian = _expand(targets, goals, here.at)
    found = Outcomes(np.full(count, -np.inf), np.zeros(count, dtype=bool), *np.zeros((2, count)))
    reach = np.maximum(np.abs(here.at).max(axis=1) / 4, 1.0)
    stalled, is_opaque = np.zeros(count, dtype=bool), isinstance(targets.curved, Opaque)
    live = np.flatnonzero(_finite(here.fall, here.information, gradient, hessian))
    for done in range(_COSTLY_STEPS if surface.is_costly else _MOST_STEPS):
        slack, close = goals.drop[live] - here.fall[live], goals.tolerance[live]
        step = next_step(
            slack, here.score[live], here.information[live], gradient[live], hessian[live], reach[live]
        )
        inside, on_ridge = slack > -close, step.to_gain < close
        arrived = inside & (
            (on_ridge & ((slack < close) | step.is_level | stalled[live])) | (value[live] >= goals.end[live])
        )
        better = arrived | (inside & (value[live] > found.value[live]))
        kept.put(live[better], here.take(live[better]))
        unspent = np.where(np.abs(slack) < close, slack + step.to_gain, 0.0)
        found.put(live[better], Outcomes(value[live], arrived, step.price, unspent).take(better))
        stranded = ~inside & on_ridge & (step.change < close) & (step.slack < -close)  # on a lower peak
        going = ~arrived & ~stranded & (reach[live] > _LEAST_REACH) & _finite(step.move)
        if not going.any():
            break

        live, slack, close, move = live[going], slack[going], close[going], step.move[going]
        at = here.at[live] + move
        fall, score = surface.falls_and_gradients(at)
        new_value, new_gradient, new_hessian = _expand(targets, goals.take(live), at)
        if targets.curved and not targets.curved.has_hessians:
            new_hessian = _rank_one_update(hessian[live], move, new_gradient - gradient[live])
        new_slack, rise = goals.drop[live] - fall, new_value - value[live]
        error = np.abs(new_slack - step.slack[going]) / (step.change[going] + close)
        progress = np.where(
            slack > -close, (rise > 0) & (new_slack > -close), (new_slack > slack) & (new_slack < 0)
        )
        progress |= step.is_level[going] & (new_slack > slack)
        overshot = (slack > close) & (rise < 0) & (new_slack <= slack)
        good = (progress | ((error < 0.5) & ~overshot)) & _finite(fall, new_gradient, new_hessian)
        good &= ~(is_opaque & (slack > -close) & (rise < -_JUMP))
        # After a small step that went as foreseen, the old information serves to confirm the arrival.
        information = here.information[live]
        stale = good & ((np.abs(new_slack) > close) | (step.change[going] > 0.05) | step.is_short[going])
        if surface.is_costly:
            # Updates serve near the region's edge, until they have had some steps in which to get there.
            stale &= (new_slack < -4 * goals.drop[live]) | (done % _MOST_UPDATES == _MOST_UPDATES - 1)
            information = _bfgs_update(information, move, here.score[live] - score)
        information[stale] = surface.information(at[stale])
        good &= _finite(information)

        # A target can level off inside the region, as a probability does when one of its factors nears 1.
        stalled[live] = good & (np.abs(rise) < 1e-9) & (new_slack > close) & (reach[live] >= 1)
        stalled[live] &= np.abs(new_gradient).sum(axis=1) < np.abs(gradient[live]).sum(axis=1)
        has_room = (new_slack > slack / 2) & (slack > close)
        widen = step.is_short[going] & ((error < 0.25) | (progress & ((error < 0.5) | has_room)))
        shorter = np.minimum(reach[live], np.linalg.norm(move, axis=1)) / 3
        reach[live] = np.where(good, np.where(widen, 2.5, 1.0) * reach[live], shorter)
        moved = live[good]
        here.put(moved, Points(at, fall, score, information).take(good))
        value[moved], gradient[moved], hessian[moved] = new_value[good], new_gradient[good], new_hessian[good]
    return kept, found
