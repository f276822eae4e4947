"""What can be predicted of a row, on a scale where it is unbounded."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from zibayes.numerics.links import LOGIT, Link, ProbabilityLink
from zibayes.numerics.rows import Array

QUANTITIES = (
    "mean",
    "conditional_mean",
    "probability",
    "conditional_probability",
    "structural_zero",
    "any_zero",
)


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
        """(..., row, category)."""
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


def from_log(log_p: Array, link: ProbabilityLink = LOGIT) -> Array:
    """Convert the log of a probability to a link's scale."""
    log_p = np.minimum(log_p, -1e-300)
    return link.from_logs(log_p, np.log(-np.expm1(log_p)))
