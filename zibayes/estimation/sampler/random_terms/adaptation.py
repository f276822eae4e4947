"""Fit the coordinates of the random effects during warm-up."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Self

import numpy as np

from zibayes.estimation.sampler.free_scale import FreeScale
from zibayes.estimation.sampler.moves import Moves, Trace
from zibayes.estimation.sampler.nuts import Metric
from zibayes.estimation.sampler.random_terms.anchor import transport_at_draws, transport_at_mode
from zibayes.estimation.sampler.random_terms.density import joint_log_posterior
from zibayes.estimation.sampler.random_terms.transport import Transport, to_effects
from zibayes.estimation.sampler.warm_up import Adaptation
from zibayes.numerics.rows import Array
from zibayes.specification.mixed_problem import MixedProblem

_WINDOWS = (0.05, 0.1, 0.15, 0.2)  # as shares of `tune`; only a run that fails gets more
_REFITS = 2  # the transport is fitted again after so many windows; the rest tune the metric to it


class EffectsAdaptation(Adaptation):
    """The transport so far, and the target in its coordinates."""

    problem: MixedProblem
    rerun_window = 0.5

    def __init__(self, problem: MixedProblem, scale: FreeScale, transport: Transport) -> None:
        self.problem, self.scale, self._refits_left = problem, scale, _REFITS
        self._transport, self.target = transport, joint_log_posterior(problem, scale, transport)

    @classmethod
    def at_mode(cls, problem: MixedProblem, scale: FreeScale, point: Array) -> Self:
        """Begin at the effects' conditional modes, given coefficients on the internal scale."""
        return cls(problem, scale, transport_at_mode(problem, point))

    def windows(self, tune: int) -> Iterator[int]:
        return (max(round(share * tune), 2) for share in _WINDOWS)

    def _refit(self, moves: Moves, trace: Trace, first: int) -> Moves:
        """Refit the random effects' reparameterisation to the draws from `first` on, and return moves that use it."""
        free, effects = np.concatenate(trace.coefficients[:, first:]), trace.latent[:, first:]
        self._transport = transport_at_draws(self.problem, self.scale, free, effects.reshape(len(free), -1))
        self.target = joint_log_posterior(self.problem, self.scale, self._transport)
        metric = Metric(moves.metric.dense, np.ones(self.scale.effects))
        return replace(moves, target=self.target, metric=metric)

    def update(self, moves: Moves, trace: Trace) -> Moves:
        if not self._refits_left:
            return moves
        self._refits_left -= 1
        self.to_effects(trace)
        return self._refit(moves, trace, trace.records.shape[1] // 2)

    def update_from_failure(self, moves: Moves, trace: Trace) -> Moves:
        return self._refit(moves, trace, 0) if trace.latent.size else moves

    def to_effects(self, trace: Trace) -> None:
        if not trace.latent.size:
            return
        for free, latent in zip(trace.coefficients, trace.latent, strict=True):
            fixed, covariances = self.scale.split(self.scale.within_bounds(free)[0])
            to_effects(self._transport, fixed.copy(), covariances.copy(), latent)
            by_factor = self.problem.likelihood.structure.by_factor(latent)
            for block in self.problem.random.covariances.blocks:
                members = by_factor[block.factor][..., block.members]
                members[...] = members @ block.scale.T
