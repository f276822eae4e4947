"""Run a simulation study, and tabulate its replicates."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from zibayes.arguments import check_level, checks_keywords
from zibayes.bands.band import Band
from zibayes.display.overview import Overview, Printable
from zibayes.estimation.replicates import Plan, run_replicates
from zibayes.exceptions import ZibayesError, first_few, warn_of_data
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
        """Return the text and tables that the study prints."""
        captioned = {"Coefficients": self.table, "Bands": self.bands}
        tables = [(caption, table) for caption, table in captioned.items() if len(table)]
        notes = [f"{count} x {message}" for message, count in self.errors.items()]
        return Overview(f"Simulation study of {self.replications:,} samples", (), tables, notes)


def _replicate(
    generate: Callable[[np.random.Generator], Data],
    estimate: Callable[[Data], object],
    reduce: Callable[[object], _Kept],
    rng: np.random.Generator,
) -> dict[Hashable, _Kept] | str:
    """Generate and analyse one sample. Return each result as `reduce` shrinks it, or the message of a ZibayesError."""
    data = generate(rng)
    try:
        results = estimate(data)
    except ZibayesError as error:
        return str(error)
    if results is None:
        return {}
    labelled = results if isinstance(results, Mapping) else {_ONLY: results}
    return {label: reduce(result) for label, result in labelled.items()}


def _reduce(truth: Truth | None, true_curve: TrueCurve | None, level: float, result: object) -> _Kept:
    """Reduce a band to (covers, mean width, warned), a fit to its estimates, SEs and limits, and a failure to None."""
    if isinstance(result, Band):
        if true_curve is None:
            raise ZibayesError("The estimator returns a band, so true_curve is needed.")
        table = result.table
        holds = result.contains(true_curve(table) if callable(true_curve) else true_curve)
        return holds, float((table["upper"] - table["lower"]).mean()), bool(result.warnings)
    if isinstance(result, Fit):
        result = result.summary(level) if result.converged else None
        if result is not None and not np.isfinite(result[["estimate", "se"]]).all(axis=None):
            return None
    if result is None:
        return None
    if not isinstance(result, pd.DataFrame) or not set(_SUMMARY) <= set(result.columns):
        raise ZibayesError(
            "The estimator must return a fit, a band, a table with the columns estimate, se, lower and "
            f"upper, None for a failure, or a dict of these; got a {type(result).__name__}."
        )
    rows = dict(zip(result.index, result[_SUMMARY].to_numpy(float), strict=True))
    wanted = (row for name, row in rows.items() if not isinstance(truth, Mapping) or name in truth)
    # An infinite limit, as a profile may have, is an answer.
    return rows if all(np.isfinite(row[0]) and not np.isnan(row).any() for row in wanted) else None


def _true_values(truth: Truth, names: list[Hashable]) -> dict[Hashable, float]:
    """Match `truth` to the names of the estimates, and refuse it if it does not fit them."""
    if isinstance(truth, Mapping):
        known = {name: float(value) for name, value in truth.items() if name in names}
        if not known:
            raise ZibayesError(f"truth names none of the estimates, which are {first_few(names)}.")
        return known
    if np.ndim(truth) != 1 or len(truth) != len(names):
        raise ZibayesError(f"truth must have {len(names)} values, for {first_few(names)}; got {truth!r}.")
    return dict(zip(names, map(float, truth), strict=True))


def _tabulated(
    results: Mapping[Hashable, list[_Kept]], truth: Truth | None, replications: int, errors: dict[str, int]
) -> Study:
    """Summarise the replicates of each estimator and each band as a `Study`."""
    rows, bands, seen = {}, {}, set[Hashable]()
    for label, outcomes in results.items():
        summaries = [outcome for outcome in outcomes if isinstance(outcome, dict)]
        if curves := [outcome for outcome in outcomes if isinstance(outcome, tuple)]:
            bands[label] = band_performance(np.array(curves, dtype=float), replications)
        elif not summaries:
            errors[f"Every result of {label!r} failed."] = len(outcomes)
        elif truth is not None:
            fullest = max(summaries, key=len)
            for name, value in _true_values(truth, list(fullest)).items():
                values = np.array([outcome[name] for outcome in summaries if name in outcome])
                key = (label, *name) if isinstance(name, tuple) else (label, name)
                rows[key] = estimator_performance(values, value, replications)
                seen.add(name)
    if not rows and not bands:
        warn_of_data("The study is empty: the estimator gave no band, and a fit or a table needs truth=.")
    if rows and isinstance(truth, Mapping) and (unused := [name for name in truth if name not in seen]):
        warn_of_data(f"truth names {first_few(unused)}, which no estimator gave.")
    table, band_table = (pd.DataFrame(list(table.values()), pd.Index(list(table))) for table in (rows, bands))
    if rows and list(results) == [_ONLY]:
        table = table.droplevel(0)
    return Study(table, band_table, replications, errors)


@checks_keywords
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

    A fit that does not converge or lies on the boundary counts as a failure, as does a `ZibayesError`. So does a
    table with an infinite estimate, or a missing value, in a row that `truth` covers.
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
    truth = truth.to_dict() if isinstance(truth, pd.Series) else truth
    replicate = partial(_replicate, generate, estimate, partial(_reduce, truth, true_curve, level))
    results: dict[Hashable, list[_Kept]] = defaultdict(list)
    errors = Counter[str]()
    for outcome in run_replicates(replicate, plan, "Simulating"):
        if isinstance(outcome, str):
            errors[outcome] += 1
            continue
        for label, result in outcome.items():
            if isinstance(result, dict) and truth is not None and not any(results[label]):
                _true_values(truth, list(result))  # a mismatch should stop the study now, not at its end
            results[label].append(result)
    if not any(any(outcomes) for outcomes in results.values()):
        raise ZibayesError(f"All {replications} replicates failed. {next(iter(errors), '')}")
    return _tabulated(results, truth, replications, dict(errors))
