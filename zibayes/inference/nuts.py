"""NUTS, by nutpie, in coordinates whitened at the posterior mode.

nutpie calls the same compiled objective as the optimiser, so a new data set compiles nothing.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass

import joblib
import numba
import numpy as np

from zibayes import _compat
from zibayes.exceptions import BoundaryWarning, ConvergenceWarning, ZibayesWarning, plural
from zibayes.inference.newton import Objective
from zibayes.inference.optimise import estimate, quadrature_doubts
from zibayes.inference.problem import Problem
from zibayes.numerics.rows import Array

LogDensity = Callable[[Array], tuple[float, Array]]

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
_WORTH_A_THREAD = 20e-6  # seconds for one gradient; below this, chains only queue for Python's lock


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
    def faults(self) -> list[str]:
        """What the diagnostics hold against these draws."""
        divergences = int(self.statistics["diverging"].sum())
        ess, r_hat = self.diagnostics[:, :2].min(), self.diagnostics[:, 2].max()
        checks = {
            plural(divergences, "divergence"): divergences == 0,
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


@numba.njit(cache=True, fastmath={"contract", "reassoc"})
def _affine(matrix: Array, vector: Array, shift: Array) -> Array:
    """shift + matrix @ vector. Unlike BLAS, it neither wakes threads nor hands over Python's lock."""
    out = shift.copy()
    for i in range(len(out)):
        for j in range(len(vector)):
            out[i] += matrix[i, j] * vector[j]
    return out


def _cores(log_density: LogDensity, point: Array, settings: Settings) -> int:
    """How many chains to run at once. The draws do not depend on it."""
    if settings.cores is not None:
        return settings.cores
    times = []
    for _ in range(5):
        began = time.perf_counter()
        log_density(point)
        times.append(time.perf_counter() - began)
    return min(settings.chains, joblib.cpu_count()) if min(times) > _WORTH_A_THREAD else 1


def _run(
    log_density: LogDensity, centre: Array, root: Array, settings: Settings, target: float, seed: int
) -> tuple[Array, dict[str, Array]]:
    """Sample `centre + root @ z`."""
    nutpie, size = _compat.load("nutpie"), len(centre)
    root, transposed, zeros = np.ascontiguousarray(root), np.ascontiguousarray(root.T), np.zeros(size)

    def whitened(z: Array) -> tuple[float, Array]:
        value, gradient = log_density(_affine(root, z, centre))
        return value, _affine(transposed, gradient, zeros)

    model = nutpie.compiled_pyfunc.from_pyfunc(
        size,
        make_logp_fn=lambda: whitened,
        make_expand_fn=lambda *_seeds: lambda z: {"z": z.copy()},
        expanded_dtypes=[np.dtype(float)],
        expanded_shapes=[(size,)],
        expanded_names=["z"],
        make_initial_point_fn=lambda chain_seed: np.random.default_rng(chain_seed).uniform(-1, 1, size),
    )
    # In the background, because nutpie's own wait answers Ctrl-C with a short trace instead of stopping.
    sampler = nutpie.sample(
        model,
        draws=settings.draws,
        tune=settings.tune,
        chains=settings.chains,
        cores=_cores(whitened, zeros, settings),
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
    return centre + np.asarray(trace.posterior["z"]) @ transposed, statistics


def sample(problem: Problem, settings: Settings) -> tuple[Chains, list[ZibayesWarning]]:
    """Draw from the posterior. Unless a target acceptance is set, divergences prompt one more careful run."""
    objective = problem.objective(with_prior=True)
    mode = estimate(problem, objective).gaussian
    gaps = _Gaps(problem.ordered)
    log_density, centre = gaps.log_density(objective), gaps.free(mode.point)
    jacobian = gaps.pull_back(centre, np.eye(len(centre)))
    root = np.linalg.solve(jacobian, mode.axes * np.minimum(mode.sds, 3.0))
    first, second = map(int, np.random.SeedSequence(settings.seed).generate_state(2))

    free, statistics = _run(
        log_density, centre, root, settings, settings.target_accept or _FIRST_TARGET, first
    )
    if settings.target_accept is None and statistics["diverging"].any():
        free, statistics = _run(log_density, centre, root, settings, _CAUTIOUS_TARGET, second)

    internal = gaps.ordered(free)
    draws = internal @ problem.coordinates.data_from_internal.T
    chains = Chains(draws, statistics, diagnose(draws))
    doubts = quadrature_doubts(problem, internal.mean(axis=(0, 1)))
    if mode.flat.any():
        improper = "The posterior has no finite mode, so it is probably improper and its draws mean nothing."
        doubts.append(BoundaryWarning(f"{improper} Use proper priors, such as the defaults."))
    if chains.faults:
        advice = "Take more draws and tuning steps" + (
            ", raise target_accept towards 1, use tighter priors or simplify the model."
            if statistics["diverging"].any()
            else "; if that does not help, the posterior may have several modes: simplify the model."
        )
        doubts.append(
            ConvergenceWarning(f"The sampler did not converge: {'; '.join(chains.faults)}. {advice}")
        )
    return chains, doubts
