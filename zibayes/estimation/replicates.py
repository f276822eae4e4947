"""Run many independent replicates through joblib, with the same results however they are spread."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from numbers import Integral
from typing import TypeVar

import joblib
import numpy as np

from zibayes.arguments import check_count, checked_seed
from zibayes.context import quietly
from zibayes.estimation.progress import progress_bar
from zibayes.exceptions import ZibayesError
from zibayes.numerics.threads import one_blas_thread

Outcome = TypeVar("Outcome")
Task = Callable[[np.random.Generator], Outcome]

_JOBS_A_WORKER = 16  # in a wave; with fewer, the workers would wait longer for its last job


def check_jobs(n_jobs: object) -> None:
    """Refuse a number of workers that joblib cannot take."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ZibayesError(f"n_jobs must be a number of workers, or -1 for all cores; got {n_jobs!r}.")


@dataclass(frozen=True)
class Plan:
    """How many replicates to run, and how."""

    replications: int
    seed: int | None = None
    n_jobs: int | None = None
    progressbar: bool = False

    def __post_init__(self) -> None:
        check_count("replications", self.replications, least=2)
        check_jobs(self.n_jobs)


def _run_batch(
    tasks: Sequence[Task[Outcome]], entropy: int | Sequence[int] | None, first: int
) -> list[Outcome]:
    """Run tasks that are numbered from `first` in one process, without warnings, each from its own seed."""
    results = []
    # With one BLAS thread, sums are taken in the same order in a worker and in the main process.
    with one_blas_thread():
        for number, task in enumerate(tasks, first):
            outer, inner = np.random.SeedSequence(entropy, spawn_key=(number,)).spawn(2)
            with quietly(inner):
                results.append(task(np.random.default_rng(outer)))
    return results


def _in_parallel(jobs: Iterator[object], n_jobs: int | None) -> Iterator[list]:
    """Yield each job's result, in order and in waves, so that a caller can show progress or stop early.

    Waves serve under every backend, whereas joblib's own generator refuses that of multiprocessing.
    """
    workers = joblib.effective_n_jobs(n_jobs)
    size = _JOBS_A_WORKER * workers if workers > 1 else 1
    with joblib.Parallel(n_jobs) as parallel:
        while wave := list(islice(jobs, size)):
            yield from parallel(wave)


def run_tasks(
    tasks: Sequence[Task[Outcome]],
    seed: int | None,
    n_jobs: int | None,
    progressbar: bool,
    description: str,
    batch: int = 1,
) -> Iterator[Outcome]:
    """Yield each task's result, in order. Task k's random numbers depend only on the seed and k."""
    entropy = np.random.SeedSequence(checked_seed(seed)).entropy
    jobs = (joblib.delayed(_run_batch)(tasks[k : k + batch], entropy, k) for k in range(0, len(tasks), batch))
    with progress_bar(description, len(tasks), progressbar) as advance:
        for results in _in_parallel(jobs, n_jobs):
            advance(len(results))
            yield from results


def run_replicates(task: Task[Outcome], plan: Plan, description: str, batch: int = 1) -> Iterator[Outcome]:
    """Yield the results of one task that is repeated as the plan says."""
    return run_tasks([task] * plan.replications, plan.seed, plan.n_jobs, plan.progressbar, description, batch)
