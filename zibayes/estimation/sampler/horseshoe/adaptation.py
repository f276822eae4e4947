"""Fit the coordinates of a horseshoe's slopes during warm-up."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from zibayes.estimation.sampler.chains import Chains
from zibayes.estimation.sampler.free_scale import FreeScale
from zibayes.estimation.sampler.horseshoe.density import StandIns, fit_stand_ins, with_horseshoes
from zibayes.estimation.sampler.moves import Moves, Trace
from zibayes.estimation.sampler.nuts import Metric
from zibayes.estimation.sampler.random_terms.adaptation import EffectsAdaptation
from zibayes.estimation.sampler.target import log_posterior
from zibayes.estimation.sampler.warm_up import Adaptation
from zibayes.numerics.rows import Array
from zibayes.specification.problem import Problem

_WINDOWS = (0.05, 0.1, 0.15, 0.2, 0.25)  # as shares of `tune`
_REFITS = 3  # the stand-ins are fitted again after so many windows; the rest tune the metric to them
_AVERAGED_DRAWS = 32


class HorseshoeAdaptation(Adaptation):
    """The stand-ins so far, and the target in their coordinates. Any random effects keep an adaptation of their own.

    An *inner* position is that of the same model without a horseshoe: all the coefficients, and then any effects.
    """

    rerun_window = 0.5
    first_thinning = 2  # R-hat must pass for hundreds of slopes, some of which move between two modes

    def __init__(
        self,
        problem: Problem,
        scale: FreeScale,
        of_effects: EffectsAdaptation | None,
        typical: Array,
        starts: Array,
        scales: Array,
    ) -> None:
        """Fit the stand-ins at some `typical` inner positions, and place the chains at `starts` with these scales."""
        self.problem, self.scale, self._of_effects = problem, scale, of_effects
        self._horseshoes, self._refits_left = problem.priors.horseshoes, _REFITS
        self.others = np.delete(np.arange(len(problem.names)), self._horseshoes.members)
        self._inner = (
            of_effects.target
            if of_effects
            else log_posterior(problem.likelihood.native(), problem.sampler_priors.log_density, scale)
        )
        self._aim(self._fitted_at(typical))
        self.positions = self._outer(starts, scales)  # the chains move these in place

    def _fitted_at(self, points: Array) -> StandIns:
        """Fit the stand-ins at a few of some inner positions."""
        spaced = points[:: max(len(points) // _AVERAGED_DRAWS, 1)]
        return fit_stand_ins(self._inner, spaced, self._horseshoes.members)

    def _aim(self, stand_ins: StandIns) -> None:
        """Put the target in the coordinates of these stand-ins."""
        self._stand_ins = stand_ins
        self.target = with_horseshoes(
            self._inner, self._horseshoes, stand_ins, self.others, self.scale.effects
        )

    def _outer(self, points: Array, scales: Array) -> Array:
        """Return the chains' positions (..., coordinate), for inner ones and their scales."""
        noise = self._stand_ins.noise(
            self._horseshoes.precisions(scales), points[..., self._horseshoes.members]
        )
        effects = points[..., len(self.problem.names) :]
        return np.ascontiguousarray(
            np.concatenate([points[..., self.others], scales, noise, effects], axis=-1)
        )

    def _split(self, positions: Array) -> tuple[Array, Array, Array]:
        """Return all the coefficients, any effects and the scales, for the chains' positions (..., coordinate)."""
        horseshoes = self._horseshoes
        ends = np.cumsum([len(self.others), horseshoes.size, len(horseshoes.members)])
        others, scales, noise, effects = np.split(positions, ends, axis=-1)
        coefficients = np.empty((*positions.shape[:-1], len(self.problem.names)))
        coefficients[..., self.others] = others
        coefficients[..., horseshoes.members] = self._stand_ins.slopes(horseshoes.precisions(scales), noise)
        return coefficients, effects.copy(), scales.copy()

    def _inner_trace(self, trace: Trace) -> tuple[Trace, Array]:
        """Return a trace as one of inner positions, and its scales."""
        coefficients, effects, scales = self._split(np.dstack([trace.coefficients, trace.latent]))
        return trace._replace(coefficients=coefficients, latent=effects), scales

    def _refit(self, moves: Moves, trace: Trace, has_failed: bool) -> Moves:
        """Fit the stand-ins and any effects' transport to the later half of a trace, and return moves that use them."""
        inner, late = self._inner_trace(trace)[0], np.s_[:, trace.records.shape[1] // 2 :]
        stand_ins = self._fitted_at(np.concatenate(np.dstack([inner.coefficients[late], inner.latent[late]])))
        diagonal, count = moves.metric.diagonal.copy(), len(self._horseshoes.members)
        diagonal[count:] = 1.0
        if self._of_effects:
            if has_failed:
                self._of_effects.to_effects(inner)
                self._of_effects.update_from_failure(moves, inner)
            else:
                self._of_effects.update(moves, inner)
            self._inner = self._of_effects.target
        coefficients, effects, scales = self._split(self.positions)
        self._aim(stand_ins)
        self.positions[:] = self._outer(np.hstack([coefficients, effects]), scales)
        return replace(moves, target=self.target, metric=Metric(moves.metric.dense, diagonal))

    def windows(self, tune: int) -> Iterator[int]:
        return (max(round(share * tune), 2) for share in _WINDOWS)

    def update(self, moves: Moves, trace: Trace) -> Moves:
        if not self._refits_left:
            return moves
        self._refits_left -= 1
        return self._refit(moves, trace, has_failed=False)

    def update_from_failure(self, moves: Moves, trace: Trace) -> Moves:
        return self._refit(moves, trace, has_failed=True)

    def diagnosed(self, trace: Trace) -> Chains:
        inner, scales = self._inner_trace(trace)
        if self._of_effects:
            self._of_effects.to_effects(inner)
        return super().diagnosed(inner).with_scales(scales, self._horseshoes.shared)
