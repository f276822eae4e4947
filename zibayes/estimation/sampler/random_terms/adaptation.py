"""Fit the coordinates of the random effects during warm-up."""

from collections.abc import Iterator
from typing import Self

import numpy as np

from zibayes.estimation.sampler.free_scale import FreeScale
from zibayes.estimation.sampler.moves import Moves
from zibayes.estimation.sampler.nuts import Metric
from zibayes.estimation.sampler.random_terms import anchor
from zibayes.estimation.sampler.random_terms.density import JointDensity
from zibayes.estimation.sampler.random_terms.transport import Transport
from zibayes.estimation.sampler.runner import Trace
from zibayes.estimation.sampler.settings import Settings
from zibayes.estimation.sampler.warm_up import Adaptation
from zibayes.numerics.rows import Array
from zibayes.specification.mixed_problem import MixedProblem

_WINDOWS = (0.05, 0.1, 0.15, 0.2)  # as shares of `tune`; only a run that fails gets more
_REFITS = 2  # the transport is fitted again after so many windows; the rest tune the metric to it


class EffectsAdaptation(Adaptation):
    """The transport so far, and the target in its coordinates."""

    rerun_window = 0.5

    def __init__(self, density: JointDensity, transport: Transport) -> None:
        self._density, self._refits_left = density, _REFITS
        self._transport, self.target = transport, density.target(transport)

    @classmethod
    def at_mode(cls, problem: MixedProblem, scale: FreeScale, point: Array) -> Self:
        """Begin at the effects' conditional modes, given coefficients on the internal scale."""
        return cls(JointDensity(problem, scale), anchor.at_mode(problem, point))

    @classmethod
    def at_draws(cls, problem: MixedProblem, scale: FreeScale, free: Array, effects: Array) -> Self:
        """Begin from draws of the coefficients on the free scale, and of the effects in the data's units."""
        return cls(JointDensity(problem, scale), anchor.at_draws(problem, scale, free, effects))

    def _refit(self, free: Array, effects: Array, metric: Metric) -> Metric:
        """Fit the transport to draws, as in `at_draws`. The effects' new coordinates get a unit metric."""
        self._transport = anchor.at_draws(self._density.problem, self._density.scale, free, effects)
        self.target = self._density.target(self._transport)
        return Metric(metric.dense, np.ones(len(metric.diagonal)))

    def windows(self, settings: Settings) -> Iterator[int]:
        return (max(round(share * settings.tune), 2) for share in _WINDOWS)

    def update(self, trace: Trace, metric: Metric) -> Metric:
        if not self._refits_left:
            return metric
        self._refits_left -= 1
        late = slice(trace.records.shape[1] // 2, None)
        free, effects = np.concatenate(trace.coefficients[:, late]), np.concatenate(trace.latent[:, late])
        self._density.to_effects(self._transport, free, effects)
        return self._refit(free, effects, metric)

    def update_from_failure(self, trace: Trace, metric: Metric) -> Metric:
        if not trace.latent.size:
            return metric
        free, effects = (draws.reshape(-1, draws.shape[-1]) for draws in (trace.coefficients, trace.latent))
        return self._refit(free, effects, metric)

    def to_effects(self, trace: Trace) -> None:
        if trace.latent.size:
            for free, latent in zip(trace.coefficients, trace.latent, strict=True):
                self._density.to_effects(self._transport, free, latent)

    def describe(self, moves: Moves, acceptances: float) -> str:
        return f"NUTS, with the {'random effects' if self._density.problem.random.factors else 'smooths'}"
