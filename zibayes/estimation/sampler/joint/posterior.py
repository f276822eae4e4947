"""The result of `sample()` for a model with random effects."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from zibayes import limits
from zibayes.estimation.gaussian import Gaussian, laplace
from zibayes.estimation.identification import check_identified
from zibayes.estimation.mixed.basis_size import basis_warnings
from zibayes.estimation.mixed.maximum import mixed_problem
from zibayes.estimation.optimiser.boundary import unbounded_terms
from zibayes.estimation.optimiser.estimate import estimate, quick_optima, weighed_against_data
from zibayes.estimation.optimiser.laplace_error import breakdown_warnings
from zibayes.estimation.optimiser.newton import maximise
from zibayes.estimation.optimiser.search import faint_ridge
from zibayes.estimation.sampler.attempts import Attempts
from zibayes.estimation.sampler.chains import Chains, diagnose, sampler_statistics
from zibayes.estimation.sampler.joint import anchor
from zibayes.estimation.sampler.joint.chains import JointChains, Trace
from zibayes.estimation.sampler.joint.conflicts import conflicts_given_effects
from zibayes.estimation.sampler.joint.target import JointTarget
from zibayes.estimation.sampler.posterior import Posterior, convergence_warnings, refuse_flat
from zibayes.estimation.sampler.ridges import WIDEST
from zibayes.estimation.sampler.run import Run
from zibayes.estimation.sampler.settings import Settings
from zibayes.exceptions import ZibayesError, ZibayesWarning, raise_warnings
from zibayes.numerics.likelihood import Likelihood
from zibayes.numerics.rows import Array
from zibayes.numerics.threads import one_blas_thread
from zibayes.specification.mixed_problem import MixedProblem
from zibayes.specification.objective import Objective
from zibayes.specification.specification import Specification

_DIAGNOSED_EFFECTS = 4
_RIVAL = 5.0  # a mode within so much of the best gets chains of its own
_GUESSED_SE = 0.2
_RUN_OFF = 1e4  # on the internal scale


def _least_mixed(effects: Array) -> Array:
    """The effects (chain, draw, effect) whose half-chains differ most in their means, for their spread."""
    halves = [own for chain in effects for own in np.array_split(chain, 2)]
    between = np.var([own.mean(axis=0) for own in halves], axis=0)
    within = np.mean([own.var(axis=0) for own in halves], axis=0)
    return effects[..., np.argsort(between / np.maximum(within, 1e-300))[-_DIAGNOSED_EFFECTS:]]


def _chains(joint: JointChains, trace: Trace) -> Chains:
    """The diagnostics are of the fixed effects, the SDs and correlations, and the effects that mix worst."""
    target, problem, own = joint.target, joint.target.problem, joint.target.problem.variance_parameters
    draws = target.internal(trace.free) @ problem.coordinates.data_from_internal.T
    reported = [draws[..., : own.start], problem.random.components(draws[..., own])]
    if trace.effects.size:
        for free, effects in zip(trace.free, trace.effects, strict=True):
            target.to_effects(joint.transport, free, effects)
        reported.append(_least_mixed(trace.effects))
    statistics = sampler_statistics(trace.records[:, :, None], problem.likelihood.constant)
    return Chains(draws, statistics, diagnose(np.concatenate(reported, axis=-1)), trace.effects)


def _run(joint: JointChains, effects: bool) -> Run:
    settings = joint.settings
    attempts, moved = (
        Attempts(settings),
        "random effects" if joint.target.problem.random.factors else "smooths",
    )
    joint.warm_up(settings.tune, attempts.target_accept)
    while True:
        chains = _chains(
            joint, joint.run(settings.draws, attempts.description, attempts.thin, effects=effects)
        )
        if not (faults := attempts.faults(chains)):
            return Run(chains, attempts.facts(f"NUTS, with the {moved}", joint.warm_up_iterations))
        joint.warm_up_iterations += settings.draws * attempts.thin
        attempts.failed(chains, faults)
        if effects:
            joint.reanchor(
                joint.target.free(
                    np.concatenate(chains.draws) @ joint.target.problem.coordinates.internal_from_data.T
                ),
                chains.all_effects,
            )
        for _ in range(2):
            joint.window(max(settings.tune // 2, 10), attempts.target_accept)


def _rough_start(problem: MixedProblem) -> Gaussian:
    """For when Laplace's approximation cannot give one. Warm-up does the rest."""
    if problem.has_flat_priors:
        # What runs off without the effects does so with them too.
        without = estimate(problem.fixed, problem.fixed.objective(with_prior=True)).gaussian
        if without.flat.any():
            refuse_flat(unbounded_terms(problem.fixed, without))
    plain = maximise(
        Objective(problem.fixed.likelihood, faint_ridge(problem.fixed)), problem.fixed.first_guess()
    )
    point = np.append(plain.point, problem.first_guess()[problem.variance_parameters])
    return Gaussian.from_covariance(point, _GUESSED_SE**2 * np.eye(len(point)))


def _modes(problem: MixedProblem) -> tuple[list[Gaussian], list[ZibayesWarning] | None]:
    """Normal approximations to start from, best first, and the warnings about the priors, if those can be weighed."""
    objective, likelihood = problem.objective(with_prior=True), problem.likelihood
    optima = quick_optima(problem, True, quadrature=False) if likelihood.moves_whole_units else []
    if not optima or not optima[0].converged or breakdown_warnings(problem, optima[0].point, optima[0].value):
        return [_rough_start(problem)], None
    optima, conflicts = weighed_against_data(problem, objective, optima, leads=[])
    rivals = [own for own in optima if own.converged and own.value > optima[0].value - _RIVAL]
    modes = [laplace(objective, own.point, own.information, own.value) for own in rivals]
    if modes and modes[0].flat.any() and problem.has_flat_priors:
        refuse_flat(unbounded_terms(problem, modes[0]))
    if not (modes := [mode for mode in modes if not mode.flat.any()]):
        return [_rough_start(problem)], None
    signs, own = np.ones((len(modes), len(problem.names))), problem.variance_parameters
    signs[:, own] = [problem.random.covariances.signs(mode.point[own]) for mode in modes]
    return [mode.mapped(np.diag(sign)) for mode, sign in zip(modes, signs, strict=True)], conflicts


def _scattered(target: JointTarget, modes: list[Gaussian], settings: Settings) -> JointChains:
    problem, best, rng = target.problem, modes[0], np.random.default_rng(settings.seed)
    transport = anchor.transport_at(problem, best.point, anchor.at_mode(problem, best.point))
    metric = target.free_root(best.point, best.axes * np.minimum(best.sds, WIDEST))
    centres = target.free(np.array([modes[k % len(modes)].point for k in range(settings.chains)]))
    positions = rng.standard_normal((settings.chains, len(metric) + len(transport.scales)))
    positions[:, : len(metric)] = centres + positions[:, : len(metric)] @ metric.T
    positions[~np.isfinite(target.native(transport).values(positions))] = np.pad(
        centres[0], (0, len(transport.scales))
    )
    return JointChains(target, transport, metric, positions, rng.spawn(settings.chains), settings)


@dataclass(frozen=True, eq=False)
class MixedPosterior(Posterior):
    """Its coefficients are the fixed effects, and then the covariance parameters. Its chains have the effects."""

    @property
    def problem(self) -> MixedProblem:
        return mixed_problem(self.specification)

    @property
    def given_effects(self) -> tuple[Likelihood, Array]:
        problem = self.problem
        likelihood = replace(
            problem.fixed.likelihood, rows=problem.with_effects(problem.fixed.likelihood.rows)
        )
        return likelihood, np.hstack([self.internal_draws, self.chains.all_effects])

    @cached_property
    def normal_approximation(self) -> Gaussian:
        draws = self.internal_draws
        return Gaussian.from_covariance(draws.mean(axis=0), np.cov(draws, rowvar=False))

    @one_blas_thread()
    def further_chains(self, after: int, count: int, effects: bool = False) -> Chains:
        if (key := (after, count, effects)) not in self._further:
            settings = self._further_settings(after, count)
            target, normal = JointTarget(self.problem), self.normal_approximation
            free = target.free(self.internal_draws)
            joint = _scattered(target, [replace(normal, point=target.internal(free.mean(axis=0)))], settings)
            joint.reanchor(free, self.chains.all_effects)
            self._further[key] = _run(joint, effects).chains
        return self._further[key]


@one_blas_thread()
def sample_mixed_posterior(specification: Specification, settings: Settings) -> MixedPosterior:
    """Sample, and raise the warnings about the draws."""
    problem = mixed_problem(specification)
    cells = (
        max(settings.draws, settings.tune // 2)
        * settings.chains
        * (len(problem.names) + problem.likelihood.structure.size)
    )
    limits.check_limit(
        cells, limits.TABLE_CELLS, "draws times effects", "Take fewer draws, or use mle() or map()."
    )
    if (flat := problem.random.priors.is_flat & problem.random.covariances.on_diagonal).any():
        names = problem.listed(problem.variance_parameters.start + np.flatnonzero(flat))
        raise ZibayesError(
            f"With a flat prior on the log of [{names}] the posterior is improper: the likelihood stays level as an "
            "SD goes to 0. Leave the SDs' priors at their defaults, and make only the parts flat, as in {'main': 'flat'}."
        )
    unidentified = check_identified(specification, has_prior=problem.priors.log_density is not None)
    modes, conflicts = _modes(problem)
    run = _run(_scattered(JointTarget(problem), modes, settings), effects=True)
    draws = np.concatenate(run.chains.draws) @ problem.coordinates.internal_from_data.T
    fixed = draws[:, : problem.variance_parameters.start]
    ran_off = np.abs(fixed).max(axis=0) > _RUN_OFF
    if ran_off.any() and problem.has_flat_priors and run.chains.faults:
        refuse_flat(problem.fixed.listed(ran_off))
    effects = run.chains.all_effects.mean(axis=0)
    if conflicts is None:
        conflicts = conflicts_given_effects(problem, draws.mean(axis=0), effects)
    coarse = basis_warnings(specification, run.chains.draws.mean(axis=(0, 1)), effects)
    warnings = raise_warnings([*unidentified, *conflicts, *convergence_warnings(run.chains), *coarse])
    return MixedPosterior(
        specification,
        "posterior",
        not run.chains.faults,
        warnings,
        run.chains,
        run.facts,
        settings.progressbar,
    )
