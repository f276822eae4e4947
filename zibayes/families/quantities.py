"""What can be predicted of a row, on a scale where it is unbounded."""

from dataclasses import dataclass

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
    """A quantity on the scale where it is unbounded: it equals `low + span * link.inverse(values)`."""

    values: Array  # (..., row, category)
    link: Link
    span: Array | float = 1.0
    low: Array | float = 0.0

    def natural(self, values: Array | None = None) -> Array:
        """Map values on the unbounded scale, by default its own, back."""
        return self.low + self.span * self.link.inverse(self.values if values is None else values)


def from_log(log_p: Array, link: ProbabilityLink = LOGIT) -> Array:
    """A probability on a link's scale, from its log alone."""
    log_p = np.minimum(log_p, -1e-300)
    return link.from_logs(log_p, np.log(-np.expm1(log_p)))
