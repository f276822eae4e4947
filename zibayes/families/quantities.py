"""What can be predicted of a row, on a scale where it is unbounded."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from zibayes.numerics.rows import Array
from zibayes.numerics.special import elementwise
from zibayes.numerics.special.elementary import LARGEST_EXPONENT
from zibayes.numerics.special.links import LOG, LOGIT, Link, LogPair, ProbabilityLink

QUANTITIES = (
    "mean",
    "conditional_mean",
    "probability",
    "conditional_probability",
    "structural_zero",
    "susceptible",
    "any_zero",
)
OF_INFLATION = ("structural_zero", "susceptible")  # these say nothing of the base distribution
OF_CEILING = ("ceiling", "conditional_ceiling")  # only a family with a ceiling has these
_TINY = 1e-300


@dataclass(frozen=True)
class Curve:
    """A quantity on the scale where it is unbounded: it equals `low + span * link.inverse(values)`.

    Bands and the delta method need that scale. A summary of draws does not, and the way there and back is most
    of its cost. So `unbounded` may be a function, and `direct` a shorter way to `link.inverse(values)`.
    """

    unbounded: Array | Callable[[], Array]
    link: Link
    span: Array | float = 1.0
    low: Array | float = 0.0
    direct: Callable[[], Array] | None = None  # returns a new array

    @cached_property
    def values(self) -> Array:
        """The quantity on its unbounded scale, (..., row, category)."""
        return self.unbounded() if callable(self.unbounded) else self.unbounded

    def natural(self, values: Array | None = None) -> Array:
        """Map values on the unbounded scale, by default its own, back."""
        if values is not None or self.direct is None:
            return self.low + self.span * self.link.inverse(self.values if values is None else values)
        found = self.direct()
        if np.any(self.span != 1.0):
            found *= self.span
        if np.any(self.low):
            found += self.low
        return found

    def shares(self) -> Array:
        """Return `link.inverse(values)`: the quantity without its `span` and `low`."""
        return replace(self, span=1.0, low=0.0).natural()


def curve_of_shares(shares: Array, link: Link, span: Array | float, low: Array | float) -> Curve:
    """Return the curve that has these `shares`, as an average of curves does. Its unbounded values stay finite."""
    most = 1 - 1e-16 if isinstance(link, ProbabilityLink) else 1 / _TINY
    return Curve(lambda: link.forward(np.clip(shares, _TINY, most)), link, span, low, shares.copy)


def _mirrored(link: ProbabilityLink) -> ProbabilityLink:
    """Return the link that gives 1 - p at minus the value of p. The logit and the probit are their own mirrors."""
    return ProbabilityLink(
        f"mirrored {link.name}",
        forward=lambda p: -link.from_logs(np.log1p(np.negative(p)), np.log(p)),
        inverse=lambda eta: 1 - link.inverse(np.negative(eta)),
        graph_logs=lambda eta: link.graph_logs(-eta)[::-1],
        logs=lambda eta: link.logs(-eta)[::-1],
        from_logs=lambda log_p, log_q: -link.from_logs(log_q, log_p),
        log_density=lambda eta: link.log_density(-eta),
        chance=lambda eta: link.complement(-eta),
        complement=lambda eta: link.chance(-eta),
        hazard=lambda eta: -link.logs(-eta)[0],
    )


@dataclass(frozen=True)
class Chance:
    """The probability (..., row) of an event, given on a link's scale. Each form of it is worked out when asked for."""

    link: ProbabilityLink
    eta: Array

    def logs(self) -> LogPair:
        return self.link.logs(self.eta)

    def event(self) -> Array:
        return self.link.chance(self.eta)

    def complement(self) -> Array:
        return self.link.complement(self.eta)

    def opposite(self) -> "Chance":
        """Return the chance that the event does not happen, on a scale that gives it the complements of its limits."""
        return Chance(_mirrored(self.link), -self.eta)

    def curve(self, span: Array | float = 1.0) -> Curve:
        """Return the probability, times `span`."""
        return Curve(self.eta[..., None], self.link, span, direct=lambda: self.event()[..., None])


def mixed_mean(log_mean: Array, zero: Chance | None) -> Curve:
    """Return an unbounded mean over any structural zeros and the susceptible rows, from the log mean of the latter."""

    def unbounded() -> Array:
        return (log_mean if zero is None else log_mean - zero.link.hazard(zero.eta))[..., None]

    def direct() -> Array:
        # A mean that overflows may still give a finite product.
        if zero is None or log_mean.max(initial=0.0) > LARGEST_EXPONENT:
            return elementwise.exp(unbounded())
        mean = elementwise.exp(log_mean)
        mean *= zero.complement()
        return mean[..., None]

    return Curve(unbounded, LOG, direct=direct)


def mixed_share(susceptible: Curve, zero: Chance | None, is_structural: Array) -> Curve:
    """Return a share of the trials over any structural zeros and the susceptible rows, from the curve of the latter.

    `is_structural` marks the category, if any, that takes the trials of a structural zero.
    """
    if zero is None:
        return susceptible
    link = susceptible.link
    assert isinstance(link, ProbabilityLink)

    def unbounded() -> Array:
        log_zero, log_susceptible = zero.logs()
        pair = link.logs(susceptible.values)
        for logs, takes_zeros in zip(pair, (is_structural, ~is_structural), strict=True):
            logs += log_susceptible[..., None]
            for k in takes_zeros.nonzero()[0]:
                logs[..., k] = elementwise.logaddexp(logs[..., k], log_zero)
        return link.from_logs(*pair)

    def direct() -> Array:
        found = susceptible.shares()
        found *= zero.complement()[..., None]
        for k in is_structural.nonzero()[0]:
            found[..., k] += zero.event()
        return found

    return replace(susceptible, unbounded=unbounded, direct=direct)


def from_log(log_p: Array, link: ProbabilityLink = LOGIT) -> Array:
    """Convert the log of a probability to a link's scale."""
    log_p = np.minimum(log_p, -1e-300)
    return link.from_logs(log_p, np.log(-np.expm1(log_p)))
