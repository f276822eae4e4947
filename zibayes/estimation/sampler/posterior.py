"""The result of `sample()`, and the checks before and after sampling."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.linalg import LinAlgError

from zibayes import limits
from zibayes.estimation.identification import check_identified
from zibayes.estimation.maximisation import find_maximum
from zibayes.estimation.mixed.basis_size import basis_warnings
from zibayes.estimation.mixed.maximum import mixed_problem
from zibayes.estimation.optimiser.estimate import quadrature_warnings
from zibayes.estimation.optimiser.maximum import Maximum
from zibayes.estimation.optimiser.multistart import NoEstimateError
from zibayes.estimation.result import Result
from zibayes.estimation.sampler.chains import Chains
from zibayes.estimation.sampler.modes import find_modes, refuse_flat
from zibayes.estimation.sampler.random_terms.conflicts import conflicts_given_effects
from zibayes.estimation.sampler.settings import Settings
from zibayes.estimation.sampler.start import sample_from_draws, sample_from_modes
from zibayes.exceptions import ConvergenceWarning, ZibayesError, ZibayesWarning, raise_warnings
from zibayes.numerics.kernels.likelihood import Likelihood
from zibayes.numerics.rows import Array
from zibayes.numerics.threads import one_blas_thread
from zibayes.specification.problem import Problem
from zibayes.specification.specification import Specification

_FURTHER_CHAINS, _FURTHER_TUNE = 4, 160
_AS_IF_INFINITE = 1e4  # a coefficient on the internal scale


@dataclass(frozen=True, eq=False)
class Posterior(Result):
    """Draws from the posterior: of the fixed effects, then any covariance parameters, and apart any random effects."""

    chains: Chains
    facts: tuple[str, ...] = ()  # how it was sampled
    progressbar: bool = False  # whether it showed one, as any further sampling then does
    # Whether the draws are of a PyMC model that the user changed. The specification then cannot give more, or refit.
    extended: bool = False

    @property
    def problem(self) -> Problem:
        return self.specification.problem.afresh()

    @cached_property
    def plug_ins(self) -> Array:
        return self.chains.draws.reshape(-1, self.chains.draws.shape[-1])

    @property
    def covariance(self) -> Array:
        return np.atleast_2d(np.cov(self.plug_ins, rowvar=False))

    @cached_property
    def internal_draws(self) -> Array:
        """The draws (draw, coefficient) on the internal scale."""
        return self.plug_ins @ self.specification.problem.coordinates.internal_from_data.T

    def with_effects(self, chosen: Array | slice = np.s_[:]) -> Array:
        """Return the `chosen` draws on the data's scale, each followed by its random effects if there are any."""
        return np.hstack([self.plug_ins[chosen], self.chains.all_effects[chosen]])

    @property
    def given_effects(self) -> tuple[Likelihood, Array]:
        """The likelihood given any random effects, and the draws (draw, ...) of all that it takes."""
        problem = self.specification.problem
        likelihood = problem.without_effects.likelihood
        given = replace(likelihood, rows=problem.with_effects(likelihood.rows))
        return given, np.hstack([self.internal_draws, self.chains.all_effects])

    def refuse_if_extended(self, task: str) -> None:
        """Refuse a task that needs the model itself, if the draws are of a PyMC model that the user changed."""
        if self.extended:
            raise ZibayesError(
                f"These draws are of a model that was, or may have been, changed in PyMC, so zibayes cannot {task}: "
                "the result would be that of the model without the changes. Do it in PyMC."
            )

    def point_estimate(self) -> Maximum:
        self.refuse_if_extended("find its mode")
        self.specification.problem.refuse_horseshoe(
            "A method that needs a point estimate, such as a bootstrap,"
        )
        return find_maximum(self.specification, "map")

    @one_blas_thread()
    def further_chains(self, after: int, count: int, effects: bool = False) -> Chains:
        """Return `count` more draws in all, with those of any random effects if `effects` is true.

        The seed follows from the fit's draws and the number that these come `after`, so a band can be repeated.
        """
        self.refuse_if_extended("take more draws")
        each, seed = -(-count // _FURTHER_CHAINS), self.chains.seed + after
        settings = Settings(each, _FURTHER_TUNE, _FURTHER_CHAINS, None, seed, None, self.progressbar)
        earlier = self.internal_draws, self.chains
        return self.remember(
            ("further", after, count, effects),
            lambda: sample_from_draws(self.specification, *earlier, settings, effects),
        )


def _check_size(specification: Specification, settings: Settings) -> None:
    """Refuse a run whose draws would not fit in memory."""
    coefficients = len(specification.problem.names) + specification.problem.priors.horseshoes.size
    if random := specification.random:
        cells = max(settings.draws, settings.tune // 2) * (coefficients + random.size)
        words = "draws times effects", "Take fewer draws, or use mle() or map()."
    else:
        cells = (settings.draws + settings.tune) * coefficients
        words = "draws times coefficients", "Take fewer draws."
    limits.check_limit(cells * settings.chains, limits.TABLE_CELLS, *words)


def _model_warnings(
    specification: Specification, chains: Chains, conflicts: list[ZibayesWarning] | None
) -> list[ZibayesWarning]:
    """Return warnings about quadrature, smooths' basis sizes and prior conflicts, judged at the posterior mean.

    Conflicts are sought only if `conflicts` is None. Raise an error if the draws show an improper posterior.
    """
    draws = np.concatenate(chains.draws) @ specification.problem.coordinates.internal_from_data.T
    if not specification.random:
        return [*quadrature_warnings(specification.problem, draws.mean(axis=0)), *(conflicts or [])]
    problem = mixed_problem(specification)
    # A rough start proves nothing about the mode, so an improper posterior may show only now.
    infinite = np.abs(draws[:, : len(problem.fixed.names)]).max(axis=0) > _AS_IF_INFINITE
    if infinite.any() and problem.has_flat_priors and chains.faults:
        refuse_flat(problem.fixed.listed(infinite))
    effects = chains.all_effects.mean(axis=0)
    if conflicts is None:
        conflicts = conflicts_given_effects(problem, draws.mean(axis=0), effects)
    return [*conflicts, *basis_warnings(specification, chains.draws.mean(axis=(0, 1)), effects)]


def _convergence_warnings(chains: Chains) -> list[ConvergenceWarning]:
    """Return a warning if the draws fail their diagnostics."""
    advice = "Take more draws and tuning steps" + (
        ", raise target_accept towards 1, use tighter priors or simplify the model."
        if chains.divergences
        else "; if that does not help, the posterior may have several modes: simplify the model."
    )
    faults = "; ".join(chains.faults)
    return [ConvergenceWarning(f"The sampler did not converge: {faults}. {advice}")] if faults else []


@one_blas_thread()
def sample_posterior(specification: Specification, settings: Settings) -> Posterior:
    """Sample the posterior, and raise the warnings about the draws."""
    _check_size(specification, settings)
    has_prior = not specification.problem.priors.are_all_flat
    unidentified = check_identified(specification, has_prior)
    modes, conflicts = find_modes(specification)
    try:
        chains, facts = sample_from_modes(specification, modes, settings)
    except LinAlgError as error:  # the covariance of chains that ran off overflows
        raise NoEstimateError(
            "The chains ran off to infinity, as they do where a prior is flat and the likelihood levels "
            "off. Use proper priors, such as the defaults."
        ) from error
    of_model = _model_warnings(specification, chains, conflicts)
    warnings = raise_warnings([*unidentified, *of_model, *_convergence_warnings(chains)])
    return Posterior(
        specification, "posterior", not chains.faults, warnings, chains, facts, settings.progressbar
    )


@one_blas_thread()
def posterior_of_draws(specification: Specification, chains: Chains, extended: bool) -> Posterior:
    """Return the posterior for draws that PyMC made, and raise the warnings about them."""
    fact = "sampled in PyMC"
    if extended:
        has_changed = "was changed" if "lp" in chains.statistics else "may have been changed"
        fact += f", from a model that {has_changed} there: the priors above are those before any changes"
        of_model = _model_warnings(specification, chains, [])
    else:
        unidentified = check_identified(specification, not specification.problem.priors.are_all_flat)
        of_model = [*unidentified, *_model_warnings(specification, chains, find_modes(specification)[1])]
    warnings = raise_warnings([*of_model, *_convergence_warnings(chains)])
    return Posterior(
        specification, "posterior", not chains.faults, warnings, chains, (fact,), extended=extended
    )
