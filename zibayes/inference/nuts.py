"""NUTS, by nutpie, in coordinates whitened at the posterior mode.

nutpie calls the same compiled objective as the optimiser, so a new data set compiles nothing.
"""

from dataclasses import dataclass
from typing import Any

import joblib
import numpy as np

from zibayes import _compat
from zibayes.exceptions import ConvergenceWarning, PriorWarning, ZibayesError, ZibayesWarning, plural
from zibayes.inference.newton import Objective
from zibayes.inference.nutpie_models import native_model, python_model, runs_natively
from zibayes.inference.optimise import estimate, quadrature_doubts
from zibayes.inference.priors import student_form
from zibayes.inference.problem import Problem
from zibayes.numerics.rows import Array
from zibayes.numerics.threads import one_blas_thread
from zibayes.numerics.whitening import LogDensity, Whitening

# nutpie's names for the statistics that are kept, and ArviZ's.
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "depth": "tree_depth",
    "n_steps": "n_steps",
    "step_size": "step_size",
}
_FIRST_TARGET, _CAUTIOUS_TARGET = 0.9, 0.99
_LARGEST_R_HAT, _LEAST_ESS = 1.01, 400
_WORTH_A_SECOND_RUN = 2000  # draws in all; a shorter run is a trial, and is expected to fall short
_THIN = 5


@dataclass(frozen=True)
class Settings:
    """How long and how carefully to sample."""

    draws: int
    tune: int
    chains: int
    cores: int | None
    seed: int | None
    target_accept: float | None
    progressbar: bool


@dataclass(frozen=True, eq=False)
class Chains:
    """Posterior draws on the data's scale, with their diagnostics."""

    draws: Array  # (chain, draw, coefficient)
    statistics: dict[str, Array]  # each (chain, draw)
    diagnostics: Array  # (coefficient, 3): bulk ESS, tail ESS, R-hat

    @property
    def divergences(self) -> int:
        return int(self.statistics["diverging"].sum())

    @property
    def mixed(self) -> bool:
        """Whether R-hat and the effective sample size pass."""
        return len(self.faults) == (self.divergences > 0)

    @property
    def faults(self) -> list[str]:
        """What the diagnostics hold against these draws."""
        ess, r_hat = self.diagnostics[:, :2].min(), self.diagnostics[:, 2].max()
        checks = {
            plural(self.divergences, "divergence"): self.divergences == 0,
            f"R-hat up to {r_hat:.3f} (should be under {_LARGEST_R_HAT})": r_hat <= _LARGEST_R_HAT,
            f"effective sample size down to {ess:.0f} (should be over {_LEAST_ESS})": ess >= _LEAST_ESS,
        }
        return [fault for fault, passed in checks.items() if not passed]


def diagnose(draws: Array) -> Array:
    """Bulk ESS, tail ESS and R-hat for each of the last axis of (chain, draw, quantity)."""
    with np.errstate(all="ignore"):
        return np.array([_compat.chain_diagnostics(own) for own in np.moveaxis(draws, -1, 0)])


class _Gaps:
    """Frees ordered coefficients by keeping the first of them and the logs of their gaps."""

    def __init__(self, ordered: Array) -> None:
        self.all, self.later = ordered, ordered[1:]

    def free(self, point: Array) -> Array:
        free = point.copy()
        free[self.later] = np.log(np.diff(point[self.all]))
        return free

    def ordered(self, free: Array) -> Array:
        point = free.copy()
        point[..., self.later] = np.exp(np.minimum(free[..., self.later], 100.0))
        point[..., self.all] = np.cumsum(point[..., self.all], axis=-1)
        return point

    def pull_back(self, free: Array, gradient: Array) -> Array:
        """Gradients (..., coefficient) in the ordered coefficients, as gradients in the free ones."""
        pulled = gradient.copy()
        pulled[..., self.all] = np.cumsum(gradient[..., self.all[::-1]], axis=-1)[..., ::-1]
        pulled[..., self.later] *= np.exp(np.minimum(free[self.later], 100.0))
        return pulled

    def log_density(self, objective: Objective) -> LogDensity:
        def with_jacobian(free: Array) -> tuple[float, Array]:
            value, gradient = objective.value_and_gradient(self.ordered(free))
            with np.errstate(all="ignore"):
                gradient = self.pull_back(free, gradient)
            gradient[self.later] += 1.0
            return value + free[self.later].sum(), gradient

        return with_jacobian if len(self.later) else objective.value_and_gradient


def _stretches(problem: Problem) -> Array:
    """For `Whitening`: the intercepts with heavy-tailed priors, but for those of `main`, which the data fix."""
    stretches = np.zeros((len(problem.names), 2))
    for j, (part, prior) in enumerate(zip(problem.parts, problem.priors.distributions, strict=True)):
        location, scale, heaviness = student_form(prior) or (0.0, 0.0, 0.0)
        if heaviness and problem.coordinates.is_intercept[j] and part.formula != "main" and not part.ordered:
            stretches[j] = location, scale
    return stretches


def _run(
    model: Any, settings: Settings, target: float, thin: int, seed: int
) -> tuple[Array, dict[str, Array]]:
    """Every `thin`-th whitened draw and its statistics. A divergence in between counts for the draw kept."""
    # In the background, because nutpie's own wait answers Ctrl-C with a short trace instead of stopping.
    sampler = _compat.load("nutpie").sample(
        model,
        draws=settings.draws * thin,
        tune=settings.tune,
        chains=settings.chains,
        cores=settings.cores or min(settings.chains, joblib.cpu_count()),
        seed=seed,
        target_accept=target,
        progress_bar=settings.progressbar,
        save_warmup=False,
        blocking=False,
    )
    try:
        trace = sampler.wait()
    except KeyboardInterrupt:
        sampler.cancel()
        raise
    statistics = {name: np.asarray(trace.sample_stats[own]) for own, name in _STATISTICS.items()}
    diverging = statistics["diverging"].reshape(settings.chains, -1, thin).any(axis=2)
    kept = {name: values[:, ::thin] for name, values in statistics.items()}
    return np.asarray(trace.posterior["z"])[:, ::thin], kept | {"diverging": diverging}


@one_blas_thread()
def sample(problem: Problem, settings: Settings) -> tuple[Chains, list[ZibayesWarning]]:
    """Draw from the posterior. Unless a target acceptance is set, a failed run earns one more careful run."""
    objective = problem.objective(with_prior=True)
    found = estimate(problem, objective)
    mode = found.gaussian
    if mode.flat.any():
        raise ZibayesError(
            "Under these priors the posterior has no finite mode, so it cannot be sampled: mle() names the "
            "coefficients that run off. Give them proper priors, such as the defaults."
        )
    gaps = _Gaps(problem.ordered)
    centre = gaps.free(mode.point)
    jacobian = gaps.pull_back(centre, np.eye(len(centre)))
    root = np.linalg.solve(jacobian, mode.axes * np.minimum(mode.sds, 3.0))
    native = runs_natively(objective) and not len(gaps.later)
    log_density = gaps.log_density(objective)
    whitening = Whitening.at(centre, root, _stretches(problem))
    model = native_model(objective, whitening) if native else python_model(log_density, whitening)
    seeds = iter(np.random.SeedSequence(settings.seed).generate_state(2).tolist())

    def run(target: float, thin: int) -> Chains:
        positions, statistics = _run(model, settings, target, thin, next(seeds))
        free, log_jacobians = whitening.points(positions)
        statistics["lp"] = statistics["lp"] - log_jacobians + native * objective.likelihood.constant
        draws = gaps.ordered(free) @ problem.coordinates.data_from_internal.T
        return Chains(draws, statistics, diagnose(draws))

    chains = run(settings.target_accept or _FIRST_TARGET, thin=1)
    long_enough = settings.draws * settings.chains >= _WORTH_A_SECOND_RUN
    if settings.target_accept is None and chains.faults and long_enough:
        chains = run(
            _CAUTIOUS_TARGET if chains.divergences else _FIRST_TARGET, thin=1 if chains.mixed else _THIN
        )

    mean = problem.coordinates.internal_from_data @ chains.draws.mean(axis=(0, 1))
    doubts = quadrature_doubts(problem, mean)
    doubts += [doubt for doubt in found.doubts if isinstance(doubt, PriorWarning)]
    if chains.faults:
        advice = "Take more draws and tuning steps" + (
            ", raise target_accept towards 1, use tighter priors or simplify the model."
            if chains.divergences
            else "; if that does not help, the posterior may have several modes: simplify the model."
        )
        doubts.append(
            ConvergenceWarning(f"The sampler did not converge: {'; '.join(chains.faults)}. {advice}")
        )
    return chains, doubts
