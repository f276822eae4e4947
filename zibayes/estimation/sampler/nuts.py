"""NUTS, by nutpie, in coordinates whitened at the posterior mode.

nutpie calls the same compiled objective as the optimiser, so a new data set compiles nothing.
"""

from dataclasses import dataclass

import joblib
import numpy as np

from zibayes import _compat
from zibayes.arguments import check_count, check_level
from zibayes.estimation.optimiser.estimate import estimate, quadrature_warnings
from zibayes.estimation.sampler.chains import Chains, diagnose
from zibayes.estimation.sampler.gaps import Gaps
from zibayes.estimation.sampler.nutpie_models import native_model, python_model, runs_natively
from zibayes.exceptions import ConvergenceWarning, PriorWarning, ZibayesError, ZibayesWarning
from zibayes.numerics.rows import Array
from zibayes.numerics.threads import one_blas_thread
from zibayes.numerics.whitening import Whitening
from zibayes.priors.prior import student_form
from zibayes.specification.objective import Objective
from zibayes.specification.problem import Problem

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

    def __post_init__(self) -> None:
        check_count("draws", self.draws, least=10)
        check_count("chains", self.chains)
        check_count("tune", self.tune, least=10)
        if self.cores is not None:
            check_count("cores", self.cores)
        if self.target_accept is not None:
            check_level(self.target_accept, "target_accept")


def _stretches(problem: Problem) -> Array:
    """For `Whitening`: the intercepts with heavy-tailed priors, but for those of `main`, which the data fix."""
    stretches = np.zeros((len(problem.names), 2))
    for j, (part, prior) in enumerate(zip(problem.parts, problem.priors.distributions, strict=True)):
        location, scale, heaviness = student_form(prior) or (0.0, 0.0, 0.0)
        if heaviness and problem.coordinates.is_intercept[j] and part.formula != "main" and not part.ordered:
            stretches[j] = location, scale
    return stretches


def _run(
    model: object, settings: Settings, target: float, thin: int, seed: int
) -> tuple[Array, dict[str, Array]]:
    """Every `thin`-th whitened draw and its statistics. A divergence in between counts for the draw kept."""
    # In the background, because nutpie's own wait answers Ctrl-C with a short trace instead of stopping.
    sampler = _compat.load("nutpie").sample(
        model,
        draws=int(settings.draws) * thin,
        tune=int(settings.tune),
        chains=int(settings.chains),
        cores=settings.cores or min(int(settings.chains), joblib.cpu_count()),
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
def run_chains(
    problem: Problem, objective: Objective, settings: Settings
) -> tuple[Chains, list[ZibayesWarning]]:
    """Draw from the posterior. Unless a target acceptance is set, a failed run earns one more careful run."""
    found = estimate(problem, objective)
    mode = found.gaussian
    if mode.flat.any():
        raise ZibayesError(
            "Under these priors the posterior has no finite mode, so it cannot be sampled: mle() names the "
            "coefficients that run off. Give them proper priors, such as the defaults."
        )
    gaps = Gaps(problem.ordered)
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
    warnings = quadrature_warnings(problem, mean)
    warnings += [warning for warning in found.warnings if isinstance(warning, PriorWarning)]
    if chains.faults:
        advice = "Take more draws and tuning steps" + (
            ", raise target_accept towards 1, use tighter priors or simplify the model."
            if chains.divergences
            else "; if that does not help, the posterior may have several modes: simplify the model."
        )
        warnings.append(
            ConvergenceWarning(f"The sampler did not converge: {'; '.join(chains.faults)}. {advice}")
        )
    return chains, warnings
