"""The draws of each chain, with their convergence diagnostics."""

import math
import zlib
from dataclasses import dataclass, field, replace

import numpy as np

from zibayes import _compat
from zibayes.exceptions import plural
from zibayes.numerics.rows import Array
from zibayes.specification.random_effects import RandomEffects

_LARGEST_R_HAT, _LEAST_ESS = 1.01, 400
_DIAGNOSED_EFFECTS = 4


def _worst_mixing(effects: Array) -> Array:
    """Return the draws (chain, draw, effect) of the few random effects with the highest split R-hat."""
    halves = [half for chain in effects for half in np.array_split(chain, 2)]
    between = np.var([half.mean(axis=0) for half in halves], axis=0)
    within = np.mean([half.var(axis=0) for half in halves], axis=0)
    return effects[..., np.argsort(between / np.maximum(within, 1e-300))[-_DIAGNOSED_EFFECTS:]]


@dataclass(frozen=True, eq=False)
class Chains:
    """Posterior draws on the data's scale, with their diagnostics."""

    draws: Array  # (chain, draw, coefficient)
    statistics: dict[str, Array]  # each (chain, draw)
    diagnostics: Array  # (coefficient, 3): bulk ESS, tail ESS, R-hat
    effects: Array = field(default_factory=lambda: np.empty((0, 0, 0)))  # (chain, draw, random effect)
    scales: Array = field(default_factory=lambda: np.empty((0, 0, 0)))  # (chain, draw, scale of a horseshoe)

    @classmethod
    def diagnosed(
        cls, draws: Array, statistics: dict[str, Array], random: RandomEffects | None, effects: Array
    ) -> "Chains":
        """Return some draws with diagnostics of the reported parameters, and of the worst-mixing random effects."""
        reported = draws
        if random:
            fixed, covariances = np.split(draws, [-len(random.covariances)], axis=-1)
            reported = np.dstack([fixed, random.components(covariances), _worst_mixing(effects)])
        return cls(draws, statistics, diagnose(reported), effects)

    def with_scales(self, scales: Array, shared: int) -> "Chains":
        """Add the draws of the horseshoes' scales, with diagnostics of the first `shared` of them."""
        diagnostics = np.vstack([self.diagnostics, diagnose(scales[..., :shared])])
        return replace(self, scales=scales, diagnostics=diagnostics)

    @property
    def seed(self) -> int:
        """A seed that follows from the draws, so that any further sampling is the same each time, and after loading."""
        return zlib.crc32(self.draws.tobytes())

    @property
    def all_effects(self) -> Array:
        """The random effects (draw, effect), chain after chain."""
        return self.effects.reshape(math.prod(self.draws.shape[:2]), self.effects.shape[-1])

    @property
    def all_scales(self) -> Array:
        """The scales (draw, scale) of any horseshoes, chain after chain."""
        return self.scales.reshape(math.prod(self.draws.shape[:2]), self.scales.shape[-1])

    @property
    def sample_stats(self) -> dict[str, Array]:
        """The statistics for ArviZ, without those of NUTS where it did not run.

        ArviZ's energy check compares successive draws, so the energy is given for every draw or for none.
        """
        found = {name: values.copy() for name, values in self.statistics.items()}
        if {"n_steps", "step_size"} <= set(found) and (without_nuts := found["n_steps"] == 0).any():
            found.pop("energy", None)
            found["step_size"][without_nuts] = np.nan
        return found

    @property
    def divergences(self) -> int:
        return int(self.statistics["diverging"].sum())

    @property
    def mixed(self) -> bool:
        """Whether R-hat and the effective sample size pass."""
        return len(self.faults) == (self.divergences > 0)

    @property
    def faults(self) -> list[str]:
        """The diagnostics that these draws fail, in words."""
        ess, r_hat = self.diagnostics[:, :2].min(), self.diagnostics[:, 2].max()
        checks = {
            plural(self.divergences, "divergence"): self.divergences == 0,
            f"R-hat up to {r_hat:.3f} (should be under {_LARGEST_R_HAT})": r_hat <= _LARGEST_R_HAT,
            f"effective sample size down to {ess:.0f} (should be over {_LEAST_ESS})": ess >= _LEAST_ESS,
        }
        return [fault for fault, passed in checks.items() if not passed]


def diagnose(draws: Array) -> Array:
    """Return the bulk ESS, the tail ESS and R-hat of each quantity in draws (chain, draw, quantity)."""
    with np.errstate(all="ignore"):
        return np.array([_compat.chain_diagnostics(quantity) for quantity in np.moveaxis(draws, -1, 0)])
