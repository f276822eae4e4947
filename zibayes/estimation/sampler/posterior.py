"""The result of `sample()`."""

import zlib
from dataclasses import dataclass, field
from functools import cached_property
from typing import NoReturn

import numpy as np
from numpy.linalg import LinAlgError

from zibayes import limits
from zibayes.estimation.gaussian import Gaussian, laplace
from zibayes.estimation.identification import check_identified
from zibayes.estimation.maximisation import find_maximum
from zibayes.estimation.optimiser.boundary import unbounded_terms
from zibayes.estimation.optimiser.estimate import (
    NoEstimateError,
    estimate,
    quadrature_warnings,
)
from zibayes.estimation.optimiser.maximum import Maximum
from zibayes.estimation.optimiser.newton import maximise
from zibayes.estimation.result import Result
from zibayes.estimation.sampler import start
from zibayes.estimation.sampler.chains import Chains
from zibayes.estimation.sampler.free_scale import FreeScale
from zibayes.estimation.sampler.run import run_chains
from zibayes.estimation.sampler.settings import Settings
from zibayes.exceptions import ConvergenceWarning, PriorWarning, raise_warnings
from zibayes.numerics.likelihood import Likelihood
from zibayes.numerics.rows import Array
from zibayes.numerics.threads import one_blas_thread
from zibayes.specification.specification import Specification

_FURTHER_CHAINS, _FURTHER_TUNE = 4, 160


@dataclass(frozen=True, eq=False)
class Posterior(Result):
    """Draws from the posterior."""

    chains: Chains
    facts: tuple[str, ...] = ()  # how it was sampled
    progressbar: bool = False  # whether it showed one, as any further sampling then does
    _further: dict[tuple[int, int, bool], Chains] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def plug_ins(self) -> Array:
        return self.chains.draws.reshape(-1, self.chains.draws.shape[-1])

    @property
    def covariance(self) -> Array:
        return np.atleast_2d(np.cov(self.plug_ins, rowvar=False))

    @cached_property
    def internal_draws(self) -> Array:
        """(draw, coefficient), on the internal scale."""
        return self.plug_ins @ self.specification.problem.coordinates.internal_from_data.T

    @property
    def given_effects(self) -> tuple[Likelihood, Array]:
        """The likelihood given any random effects, and the draws (draw, ...) of all that it takes."""
        return self.specification.problem.likelihood, self.internal_draws

    @cached_property
    def normal_approximation(self) -> Gaussian:
        objective = self.specification.problem.objective(with_prior=True)
        mode = maximise(objective, self.internal_draws.mean(axis=0))
        return laplace(objective, mode.point, objective.information(mode.point), mode.value)

    def point_estimate(self) -> Maximum:
        return find_maximum(self.specification, "map")

    @one_blas_thread()
    def further_chains(self, after: int, count: int, effects: bool = False) -> Chains:
        """So many more draws in all, with those of any random `effects` if asked.

        The fit's own draws, and the number that these come `after`, decide the seed: a band can be repeated.
        """
        if (key := (after, count, effects)) not in self._further:
            problem, scale = self.specification.problem, FreeScale.of(self.specification.problem)
            settings = self._further_settings(after, count)
            warm_up = start.from_draws(
                problem.objective(with_prior=True), scale, self.internal_draws, settings
            )
            self._further[key] = run_chains(problem, scale, warm_up, settings).chains
        return self._further[key]

    def _further_settings(self, after: int, count: int) -> Settings:
        each, seed = -(-count // _FURTHER_CHAINS), zlib.crc32(self.chains.draws.tobytes()) + after
        return Settings(each, _FURTHER_TUNE, _FURTHER_CHAINS, None, seed, None, self.progressbar)


def refuse_flat(terms: str) -> NoReturn:
    """Refuse to sample a posterior that is flat in some coefficients."""
    raise NoEstimateError(
        "Under these priors the posterior has no finite mode, or is too flat there to be sampled, in "
        f"[{terms}]. Give these proper and tighter priors."
    )


def convergence_warnings(chains: Chains) -> list[ConvergenceWarning]:
    """A warning if the draws fail their checks."""
    advice = "Take more draws and tuning steps" + (
        ", raise target_accept towards 1, use tighter priors or simplify the model."
        if chains.divergences
        else "; if that does not help, the posterior may have several modes: simplify the model."
    )
    faults = "; ".join(chains.faults)
    return [ConvergenceWarning(f"The sampler did not converge: {faults}. {advice}")] if faults else []


def sample_posterior(specification: Specification, settings: Settings) -> Posterior:
    """Sample, and raise the warnings about the draws."""
    cells = (settings.draws + settings.tune) * settings.chains * len(specification.names)
    limits.check_limit(cells, limits.TABLE_CELLS, "draws times coefficients", "Take fewer draws.")
    problem = specification.problem
    objective, scale = problem.objective(with_prior=True), FreeScale.of(problem)
    unidentified = check_identified(specification, has_prior=objective.prior is not None)
    with one_blas_thread():
        found = estimate(problem, objective)
        if found.gaussian.flat.any():
            refuse_flat(unbounded_terms(problem, found.gaussian))
        try:
            run = run_chains(problem, scale, start.from_modes(objective, scale, found, settings), settings)
        except LinAlgError as error:  # the covariance of chains that ran off overflows
            raise NoEstimateError(
                "The chains ran off to infinity, as they do where a prior is flat and the likelihood levels "
                "off. Use proper priors, such as the defaults."
            ) from error
    warnings = [
        *unidentified,
        *quadrature_warnings(
            problem, problem.coordinates.internal_from_data @ run.chains.draws.mean(axis=(0, 1))
        ),
        *(warning for warning in found.warnings if isinstance(warning, PriorWarning)),
        *convergence_warnings(run.chains),
    ]
    converged = not run.chains.faults
    raised = raise_warnings(warnings)
    return Posterior(
        specification, "posterior", converged, raised, run.chains, run.facts, settings.progressbar
    )
