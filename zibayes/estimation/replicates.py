"""Run many independent replicates through joblib, with the same results however they are spread."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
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


@dataclass(frozen=True)
class Plan:
    """How many replicates to run, and how."""

    replications: int
    seed: int | None = None
    n_jobs: int | None = None
    progressbar: bool = False

    def __post_init__(self) -> None:
        check_count("replications", self.replications, least=2)
        if self.n_jobs is not None and (not isinstance(self.n_jobs, Integral) or self.n_jobs == 0):
            raise ZibayesError(
                f"n_jobs must be a number of workers, or -1 for all cores; got {self.n_jobs!r}."
            )


def _run_batch(task: Task[Outcome], entropy: int | Sequence[int] | None, numbers: range) -> list[Outcome]:
    """Run the replicates with these numbers in one process, without warnings, each from its own seed."""
    results = []
    # With one BLAS thread, sums are taken in the same order in a worker and in the main process.
    with one_blas_thread():
        for number in numbers:
            outer, inner = np.random.SeedSequence(entropy, spawn_key=(number,)).spawn(2)
            with quietly(inner):
                results.append(task(np.random.default_rng(outer)))
    return results


def run_replicates(task: Task[Outcome], plan: Plan, description: str, batch: int = 1) -> Iterator[Outcome]:
    """Yield each replicate's result, in order. Replicate k's random numbers depend only on the seed and k."""
    entropy = np.random.SeedSequence(checked_seed(plan.seed)).entropy
    numbers = range(plan.replications)
    jobs = (joblib.delayed(_run_batch)(task, entropy, numbers[k : k + batch]) for k in numbers[::batch])
    try:
        parallel = joblib.Parallel(plan.n_jobs, return_as="generator")
    except ValueError:  # a backend such as multiprocessing gives only whole lists
        parallel = joblib.Parallel(plan.n_jobs)
    with progress_bar(description, plan.replications, plan.progressbar) as advance:
        for results in parallel(jobs):
            advance(len(results))
            yield from results
