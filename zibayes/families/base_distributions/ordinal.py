"""Ordered levels with P(Y <= j) = F(c_j - main), where a structural zero is at the lowest (Kelley and Anderson 2008)."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from numbers import Real

import numpy as np
import pytensor.tensor as pt

from zibayes.families.base_distributions.base import BaseDistribution
from zibayes.families.parts import Part, main_part
from zibayes.families.quantities import Chance, Curve
from zibayes.families.support import Support
from zibayes.numerics.rows import Array, Rows
from zibayes.numerics.special import ops
from zibayes.numerics.special.links import IDENTITY, LOGIT, ProbabilityLink
from zibayes.numerics.special.ops import Tensor


def _log_odds(p: Array, q: Array) -> Array:
    """Return log(p / q), which stays finite where either is 0."""
    return np.log(np.maximum(p, 1e-300)) - np.log(np.maximum(q, 1e-300))


@dataclass(frozen=True)
class Ordinal(BaseDistribution):
    """The response is a level's position. The predictors are `main` and each cutpoint."""

    link: ProbabilityLink = LOGIT
    size: int = 3
    labels: tuple[Hashable, ...] = field(default=(), compare=False, repr=False)

    name = "ordinal"

    @property
    def levels(self) -> Sequence[Hashable]:
        return range(self.size) if self.labels in ((), tuple(range(self.size))) else self.labels

    def location_parts(self, scope: str) -> tuple[Part, ...]:
        between = tuple(f"{low}|{high}" for low, high in pairwise(self.levels))
        meaning = f"c in P({self.event} <= level) = F(c - main)"
        shift = main_part(
            self.link, f"shift towards higher levels of {self.event}{scope}", intercept_in="cutpoints"
        )
        return (
            # Under the cloglog link it is the exponential of minus a slope that is a hazard ratio.
            replace(shift, measure="odds" if self.link.name == "logit" else ""),
            Part("cutpoints", IDENTITY, meaning, (0.0, 2.5), constants=between, ordered=True),
        )

    @property
    def structural_zero(self) -> str:
        return f"probability of being structurally at the lowest level, {self.levels[0]}"

    def categories(self, quantity: str) -> Sequence[Hashable] | None:
        return tuple(self.levels) if "probability" in quantity else None

    @property
    def ordered_levels(self) -> tuple[Hashable, ...]:
        return tuple(self.levels)

    @property
    def support(self) -> Support:
        return Support(highest=self.size - 1)

    def log_kernel(self, eta: Sequence[Tensor], data: Sequence[Tensor]) -> Tensor:
        level, cutpoints = data[0], eta[1:]
        below, above = cutpoints[0], cutpoints[0]
        for j in range(1, self.size - 1):
            below = pt.switch(level > j + 0.5, cutpoints[j], below)
            above = pt.switch(level > j - 0.5, cutpoints[j], above)
        low, high = self.link.graph_logs(below - eta[0]), self.link.graph_logs(above - eta[0])
        lowest, highest = pt.eq(level, 0.0), pt.eq(level, self.size - 1.0)
        # A middle level is a difference of two tails; the nearer pair of tails keeps its digits.
        from_below = below + above < 2.0 * eta[0]
        larger, smaller = pt.switch(from_below, high[0], low[1]), pt.switch(from_below, low[0], high[1])
        gap = pt.switch(lowest, 1.0, pt.switch(highest, 1.0, larger - smaller))
        return pt.switch(lowest, high[0], pt.switch(highest, low[1], larger + ops.log_gompertz(pt.log(gap))))

    def draw(self, eta: Array, trials: Array, rng: np.random.Generator) -> Array:
        cumulative = self.link.inverse(eta[1:] - eta[0])
        return (rng.random(eta.shape[1:]) > cumulative).sum(axis=0)[..., None]

    def cdf(self, eta: Array, trials: Array, counts: Array) -> Array:
        cutpoints = np.moveaxis(eta[1:], 0, -1)[..., np.arange(len(counts)), counts[:, 0].astype(int)]
        return self.link.inverse(cutpoints - eta[0])[..., None]

    def moments(self, eta: Array, trials: Array) -> tuple[Array, Array]:
        more = np.moveaxis(np.exp(self.link.logs(eta[1:] - eta[0])[1]), 0, -1)
        mean = more.sum(axis=-1, keepdims=True)
        return mean, more @ (2.0 * np.arange(self.size - 1) + 1)[:, None] - mean**2

    def zero_chance(self, eta: Array, trials: Array) -> Array:
        return self.link.chance(eta[1] - eta[0])[..., None]

    def _levels(self, eta: Array, zero: Chance | None) -> tuple[Array, Array, Array]:
        """Return P(Y = j) for each level j, and P(Y <= j) and P(Y > j) for all but the last, with any inflation."""
        cumulative = Chance(self.link, eta[1:] - eta[0])
        at_most, more = cumulative.event(), cumulative.complement()
        # A middle level is a difference of two tails; the nearer pair of tails keeps its digits.
        middle = np.where(at_most[1:] < more[:-1], at_most[1:] - at_most[:-1], more[:-1] - more[1:])
        if zero is not None:
            susceptible = zero.complement()
            for chances in (at_most, middle, more):
                chances *= susceptible
            at_most += zero.event()
        return np.concatenate([at_most[:1], middle, more[-1:]]), at_most, more

    def curve(self, quantity: str, eta: Array, trials: Array, zero: Chance | None = None) -> Curve:
        if "mean" in quantity:
            return self._mean_score(eta, zero)

        def unbounded() -> Array:
            p, at_most, more = self._levels(eta, zero)
            others = np.concatenate([more[:1], at_most[:-1] + more[1:], at_most[-1:]])
            return np.moveaxis(_log_odds(p, others), 0, -1)

        return Curve(unbounded, LOGIT, direct=lambda: np.moveaxis(self._levels(eta, zero)[0], 0, -1))

    def _mean_score(self, eta: Array, zero: Chance | None) -> Curve:
        """Return the mean of the levels' scores: their values if they are numbers, and otherwise their positions."""
        numeric = all(isinstance(level, Real) for level in self.levels)
        scores = np.array(self.levels if numeric else range(self.size), dtype=float)  # in any order
        low, high = scores.min(), scores.max()

        def unbounded() -> Array:
            p = self._levels(eta, zero)[0]
            return _log_odds(np.tensordot(scores - low, p, 1), np.tensordot(high - scores, p, 1))[..., None]

        def direct() -> Array:
            # Passing a cutpoint adds the step to the next score.
            more = self.link.complement(eta[1:] - eta[0])
            share = np.einsum("k,k...->...", np.diff(scores) / (high - low), more)
            if zero is not None:
                share *= zero.complement()
            share += (scores[0] - low) / (high - low)
            return share[..., None]

        return Curve(unbounded, LOGIT, high - low, low, direct)

    def start(self, rows: Rows, susceptible: float) -> list[float]:
        counts = np.bincount(rows.response[0].astype(int), rows.weights, self.size) + 0.5
        counts[0] = max(counts[0] - (1 - susceptible) * counts.sum(), 0.5)
        return [0.0, *self.link.forward(np.cumsum(counts)[:-1] / counts.sum())]
