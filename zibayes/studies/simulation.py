"""Run a simulation study, and tabulate its replicates."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from zibayes.arguments import check_level
from zibayes.bands.band import Band
from zibayes.display.overview import Overview, Printable
from zibayes.estimation.replicates import Plan, run_replicates
from zibayes.exceptions import ZibayesError, first_few
from zibayes.fits.fit import Fit
from zibayes.studies.performance import band_performance, estimator_performance

_SUMMARY = ["estimate", "se", "lower", "upper"]
_ONLY = "estimator"  # the label of a result that came without one

Data = TypeVar("Data")
Truth = Sequence[float] | Mapping[Hashable, float] | np.ndarray
TrueCurve = ArrayLike | Callable[[pd.DataFrame], ArrayLike]
# What is kept of one result: a band's coverage, width and whether it warned; a summary by row; None if it failed.
_Kept = tuple[bool, float, bool] | dict[Hashable, np.ndarray] | None


@dataclass(frozen=True, eq=False, repr=False)
class Study(Printable):
    """The result of `simulation_study`. Columns that end in ``_mcse`` are Monte Carlo standard errors.

    Attributes
    ----------
    table : pandas.DataFrame
        For each coefficient: ``truth, bias, sd, mean_se, rmse, coverage, length``, then the numbers of
        ``samples`` used and of ``failures``. With several estimators, their labels lead the index.
    bands : pandas.DataFrame
        For each band: ``coverage``, mean ``width``, ``samples``, ``failures``, and how many ``warned``.
    replications : int
    errors : dict
        The message of each `ZibayesError` that ended a replicate, and how often it did.
    """

    table: pd.DataFrame
    bands: pd.DataFrame
    replications: int
    errors: dict[str, int]

    def _overview(self) -> Overview:
        tables = [
            (name, table)
            for name, table in {"Coefficients": self.table, "Bands": self.bands}.items()
            if len(table)
        ]
        notes = [f"{count} × {message}" for message, count in self.errors.items()]
        return Overview(f"Simulation study of {self.replications:,} samples", (), tables, notes)


@dataclass(frozen=True)
class _Replicate(Generic[Data]):
    """Runs one sample and keeps a few numbers of it, so that memory stays flat."""

    generate: Callable[[np.random.Generator], Data]
    estimate: Callable[[Data], object]
    true_curve: TrueCurve | None
    level: float

    def __call__(self, rng: np.random.Generator) -> dict[Hashable, _Kept] | str:
        data = self.generate(rng)
        try:
            results = self.estimate(data)
        except ZibayesError as error:
            return str(error)
        labelled = results if isinstance(results, Mapping) else {_ONLY: results}
        return {label: self._reduce(result) for label, result in labelled.items()}

    def _reduce(self, result: object) -> _Kept:
        if isinstance(result, Band):
            if self.true_curve is None:
                raise ZibayesError("The estimator returns a band, so true_curve is needed.")
            table = result.table
            holds = result.contains(self.true_curve(table) if callable(self.true_curve) else self.true_curve)
            return holds, float((table["upper"] - table["lower"]).mean()), bool(result.warnings)
        if isinstance(result, Fit):
            result = result.summary(self.level) if result.converged else None
        if result is None:
            return None
        if not isinstance(result, pd.DataFrame) or not set(_SUMMARY) <= set(result.columns):
            raise ZibayesError(
                "The estimator must return a fit, a band, a table with the columns estimate, se, lower and "
                f"upper, None for a failure, or a dict of these; got a {type(result).__name__}."
            )
        values = result[_SUMMARY].to_numpy(float)
        return dict(zip(result.index, values, strict=True)) if np.isfinite(values).all() else None


def _true_values(truth: Truth, names: list[Hashable]) -> dict[Hashable, float]:
    if isinstance(truth, Mapping | pd.Series):
        known = {name: float(value) for name, value in truth.items() if name in names}
        if not known:
            raise ZibayesError(f"truth names none of the estimates, which are {first_few(names)}.")
        return known
    if np.ndim(truth) != 1 or len(truth) != len(names):
        raise ZibayesError(f"truth must have {len(names)} values, for {first_few(names)}; got {truth!r}.")
    return dict(zip(names, map(float, truth), strict=True))


def simulation_study(
    generate: Callable[[np.random.Generator], Data],
    estimate: Callable[[Data], object],
    truth: Truth | None = None,
    *,
    true_curve: TrueCurve | None = None,
    replications: int = 1000,
    level: float = 0.95,
    seed: int | None = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> Study:
    """Measure estimators and bands on simulated data.

    A fit that does not converge or lies on the boundary counts as a failure, as does a `ZibayesError`.
    Inside the study zibayes raises no warnings, and calls without a seed take one from the study's.

    Parameters
    ----------
    generate : callable
        From a ``numpy.random.Generator`` to one data set.
    estimate : callable
        From a data set to a fit, a `Band`, a table like ``fit.summary()``, None for a failure, or a dict of
        these by label.
    truth : sequence, dict or pandas.Series, optional
        The true coefficients: all in order, or some by ``(part, term)``.
    true_curve : array-like or callable, optional
        The true values at the rows of a band's table, or a function from the table to them.
    replications : int
        How many data sets.
    level : float
        Of the coefficients' intervals.
    seed : int, optional
        The result for a seed does not depend on `n_jobs`.
    n_jobs : int, optional
        joblib workers; -1 for all cores. By default what ``joblib.parallel_config`` says, else one.
    progressbar : bool
        Whether to show progress.

    Returns
    -------
    Study
    """
    check_level(level)
    if not callable(generate) or not callable(estimate) or (truth is None and true_curve is None):
        raise ZibayesError(
            "simulation_study needs two functions, generate and estimate, and truth or true_curve."
        )
    plan = Plan(replications, seed, n_jobs, progressbar)
    results: dict[Hashable, list] = defaultdict(list)
    errors: dict[str, int] = defaultdict(int)
    for outcome in run_replicates(_Replicate(generate, estimate, true_curve, level), plan, "Simulating"):
        if isinstance(outcome, str):
            errors[outcome] += 1
            continue
        for label, result in outcome.items():
            if isinstance(result, dict) and truth is not None and not any(results[label]):
                _true_values(truth, list(result))  # a mismatch should stop the study now, not at its end
            results[label].append(result)
    if not any(any(outcomes) for outcomes in results.values()):
        raise ZibayesError(f"All {replications} replicates failed. {next(iter(errors), '')}")

    rows, bands = {}, {}
    for label, outcomes in results.items():
        done = [outcome for outcome in outcomes if outcome is not None]
        counts = {"samples": len(done), "failures": len(outcomes) - len(done) + sum(errors.values())}
        if not done:
            errors[f"Every result of {label!r} failed."] = len(outcomes)
        elif isinstance(done[0], tuple):
            holds, width, warned = np.array(done, dtype=float).T
            bands[label] = band_performance(holds, width) | counts | {"warned": int(warned.sum())}
        elif truth is not None:
            for name, value in _true_values(truth, list(max(done, key=len))).items():
                values = np.array([outcome[name] for outcome in done if name in outcome])
                key = (
                    *(() if label == _ONLY and len(results) == 1 else (label,)),
                    *(name if isinstance(name, tuple) else (name,)),
                )
                rows[key if len(key) > 1 else key[0]] = (
                    estimator_performance(values, value) | counts | {"samples": len(values)}
                )
    table, band_table = (pd.DataFrame(list(table.values()), pd.Index(list(table))) for table in (rows, bands))
    return Study(table, band_table, replications, dict(errors))
