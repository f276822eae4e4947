"""The beta-binomial: successes in trials whose probability varies from row to row."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from zibayes.families.base import Part, precision_part
from zibayes.families.binomial import Binomial, binomial_log_kernel
from zibayes.numerics import ops
from zibayes.numerics.ops import Tensor
from zibayes.numerics.rows import Array, Rows


@dataclass(frozen=True)
class BetaBinomial(Binomial):
    """The beta has shapes p phi and (1 - p) phi."""

    base_name = "beta-binomial"
    at_infinite_precision = "binomial"

    @property
    def parts(self) -> tuple[Part, ...]:
        return (
            *super().parts,
            precision_part("phi, where two trials of a row have correlation 1 / (1 + phi)"),
        )

    def base_log_kernel(self, eta: Sequence[Tensor], data: Sequence[Tensor]) -> Tensor:
        (successes, trials), logs, log_phi = data, self.link.graph_logs(eta[0]), eta[-1]
        # The binomial, times a factor that goes smoothly to 1 as phi grows.
        shapes = ops.log_rising(logs[0] + log_phi, successes) + ops.log_rising(
            logs[1] + log_phi, trials - successes
        )
        return binomial_log_kernel(logs, data) + shapes - ops.log_rising(log_phi, trials)

    def base_draw(self, eta: Array, trials: Array, rng: np.random.Generator) -> Array:
        log_phi = np.clip(eta[-1], -35.0, 35.0)
        shapes = (np.exp(np.maximum(log + log_phi, -600.0)) for log in self.link.logs(eta[0]))
        return rng.binomial(trials.astype(np.int64), rng.beta(*shapes))[..., None]

    def start(self, rows: Rows) -> list[float]:
        return [*super().start(rows), 1.5]
