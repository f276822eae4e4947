"""Decide whether a run that fails its checks is followed by another, and how much more thorough that one is."""

import math
from dataclasses import dataclass, field

import numpy as np

from zibayes.estimation.sampler.chains import Chains
from zibayes.estimation.sampler.settings import Settings

_FIRST_TARGET, _CAUTIOUS_TARGET = 0.8, 0.95
_WORTH_ANOTHER_RUN = 2000  # draws in all; a shorter run is a trial, and is expected to fall short
_MOST_THINNING = (4, 12)  # in the second run, and in the third
_WANTED_ESS = 1600  # an effective sample size at which R-hat seldom fails by chance
_HOPELESS_ESS = 30  # an effective sample size after the second run


def _least_ess(chains: Chains) -> float:
    """Return the smallest bulk or tail ESS, or 0 if some cannot be computed."""
    return float(np.nan_to_num(chains.diagnostics[:, :2].min()))


@dataclass
class Attempts:
    """The runs so far, and the settings of the next."""

    settings: Settings
    thin: int = 1
    _cautious: bool = False
    _failures: list[str] = field(default_factory=list)

    @property
    def _may_rerun(self) -> bool:
        """Whether the user's settings allow a failed run to be repeated."""
        settings = self.settings
        return settings.target_accept is None and settings.draws * settings.chains >= _WORTH_ANOTHER_RUN

    @property
    def target_accept(self) -> float:
        return self.settings.target_accept or (_CAUTIOUS_TARGET if self._cautious else _FIRST_TARGET)

    @property
    def description(self) -> str:
        """The label of the progress bar."""
        return f"Sampling, run {len(self._failures) + 1}" if self._failures else "Sampling"

    def faults(self, chains: Chains) -> list[str]:
        """List the failed diagnostics, if they call for another run."""
        hopeless = self._failures and _least_ess(chains) < _HOPELESS_ESS
        return (
            chains.faults
            if self._may_rerun and len(self._failures) < len(_MOST_THINNING) and not hopeless
            else []
        )

    def record_failure(self, chains: Chains, faults: list[str], may_thin: bool) -> None:
        """Plan the next run, with smaller steps after divergences and more thinning after poor mixing."""
        self._cautious |= self._may_rerun and chains.divergences > 0
        if self._may_rerun and not chains.mixed and may_thin:
            wanted = max(math.ceil(self.thin * _WANTED_ESS / max(_least_ess(chains), 1)), self.thin + 1)
            self.thin = min(wanted, _MOST_THINNING[len(self._failures)])
        self._failures.append(f"run {len(self._failures) + 1} became warm-up, for {'; '.join(faults)}")

    def facts(self, steps: str, warm_up: int) -> tuple[str, ...]:
        """Return lines that say how the draws were made."""
        thinned = f", thinned by {self.thin}" if self.thin > 1 else ""
        return (f"sampled by {steps}, after {warm_up:,} warm-up iterations{thinned}", *self._failures)
