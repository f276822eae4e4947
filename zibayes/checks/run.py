"""Simulate data from a fit, run each check on them, and gather the findings."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from zibayes.checks import covariates
from zibayes.checks.advice import nonzero_rows
from zibayes.checks.correlation import (
    NOTES,
    Neighbourhood,
    correlation_findings,
    correlation_statistics,
    neighbourhoods,
)
from zibayes.checks.dispersion import (
    dispersion_finding,
    dispersion_note,
    dispersion_statistics,
    without_bootstrap,
)
from zibayes.checks.frequencies import FREQUENCY_NOTE, check_frequencies, frequency_finding, real_bars
from zibayes.checks.heaps import find_heaps, find_real_cap, heap_findings, heap_table
from zibayes.checks.offsets import offset_findings
from zibayes.checks.p_values import ALARM
from zibayes.checks.parallel_slopes import slope_findings, slope_tests
from zibayes.checks.replicates import MOST_DRAWS, Replicates, default_draws, simulate
from zibayes.checks.residuals import residuals_of_copies
from zibayes.checks.result import Checks
from zibayes.checks.rounding import Recorded
from zibayes.checks.shape import shape_and_mean, shape_findings, shape_note
from zibayes.checks.variance_function import TREND_NOTE, trend_findings, trend_statistic
from zibayes.checks.zeros import zero_finding, zero_notes, zero_statistics
from zibayes.estimation.result import Result
from zibayes.numerics.threads import one_blas_thread
from zibayes.prediction.given_effects import fitted_directions

_FEW_UNITS, _CHECKED_IMPUTATIONS = 50, 5
_BORDERLINE = 5  # the factor from ALARM within which another seed could put a p-value across it


def _conclusion(data: Replicates, findings: list[str]) -> list[str]:
    """Return the sentences that follow the findings: that there are none, or why the checks say little."""
    sentences = [] if findings else ["No check finds fault with the model."]
    if (informative := int(data.rows.weights @ ~data.family.looks_structural(data.rows))) < _FEW_UNITS:
        units = "non-zero clusters" if data.family.is_clustered else nonzero_rows(data.family)
        sentences.append(
            f"The {units} number only {informative}, so even a large fault can go unseen: look at the plots too."
        )
    return sentences


def _compare(
    result: Result, tested: list[Neighbourhood], draws: int | None, rng: np.random.Generator
) -> Checks:
    """Run all checks against `draws` simulated data sets. A result with a caveat gets no p-values or findings."""
    specification = result.specification
    family, design = specification.family, specification.design
    data = simulate(result, covariates.checked_columns(design, specification.sample.positions), draws, rng)
    recorded = None if family.support.is_integer else Recorded(family, data.rows)
    zeros, shape = zero_statistics(data), {} if recorded is None else shape_and_mean(data, recorded)
    bars = None if recorded is None else real_bars(recorded)
    ratios = dispersion_statistics(data, fitted_directions(result))
    by_outcome, deviance, grouped = check_frequencies(data, bars)
    statistics = {"zeros": zeros["zeros"]} | {dispersion.name: ratio for dispersion, ratio in ratios.items()}
    table = pd.DataFrame.from_dict(statistics | zeros | shape | {"frequencies": deviance}, "index", float)
    heaps, patterns, slopes, findings, trend = [], [], [], [], {}
    if result.caveat:
        table[["lower", "upper", "p_value"]] = np.nan
    else:
        alarms = table.index[table["p_value"] <= ALARM].tolist()
        spreads = {each: ratio.observed for each, ratio in ratios.items() if each.name in alarms}
        is_overdispersed = any(ratio > 1 for ratio in spreads.values())
        heaps = find_heaps(data, is_overdispersed) if recorded is None else find_real_cap(data, recorded)
        if not data.covariates.empty:
            tests = covariates.prepare_tests(specification, data)
            patterns, slopes = covariates.find_patterns(specification, *tests), slope_tests(family, *tests)
            for name, statistic in (trend := trend_statistic(family, tests[0], data.points)).items():
                table.loc[name] = statistic
        for name, statistic in (
            correlations := correlation_statistics(specification, tested, data.points)
        ).items():
            table.loc[name] = statistic
        alike = correlation_findings(design, tested, correlations)
        of_trend = trend_findings(family, trend)
        # Causes come before their symptoms, and a symptom that would give wrong advice is left out.
        caps = [heap.finding for heap in heaps if heap.is_cap]
        misshapen = [] if caps else shape_findings(family, shape)
        unequal = slope_findings(family, slopes)
        missing = covariates.pattern_findings(specification, patterns)
        offset = offset_findings(specification, patterns)
        has_wrong_mean = any(test.part == "main" and test.p_value <= ALARM for test in patterns)
        findings = offset or [
            *caps,
            *alike,
            *misshapen,
            *(
                dispersion_finding(dispersion, ratio, result.method, bool(missing))
                for dispersion, ratio in spreads.items()
                if ratio > 1 or not (caps or alike or unequal or misshapen)
            ),
            *unequal,  # after overdispersion, which can make their test alarm
            *([] if caps or has_wrong_mean else of_trend),
            *heap_findings(heaps),
            *(zero_finding(family, name, zeros[name]) for name in zeros if name in alarms and not caps),
            *missing,
            *(of_trend if has_wrong_mean and not caps else []),  # a wrong mean bends the variance too
        ]
        if alarms == ["frequencies"] and not (heaps or offset or alike or of_trend):
            findings.append(frequency_finding(by_outcome, grouped, family.support.is_integer))
        # Rounding can fail a statistic, but it does not make the residuals follow a covariate.
        of_statistics = [
            k for k, finding in enumerate(findings) if finding not in (*alike, *unequal, *missing)
        ]
        if recorded is not None and of_statistics and not (caps or offset):
            findings[of_statistics[0]] += recorded.caveat
    notes = [*(dispersion_note(each, ratio.observed) for each, ratio in ratios.items()), *zero_notes(zeros)]
    notes += [shape_note(family, shape), FREQUENCY_NOTE] if shape else [FREQUENCY_NOTE]
    notes += [TREND_NOTE] * bool(trend)
    notes += [
        f"{each.name}: {NOTES[each.name].format(each.columns)}" for each in tested if each.name in table.index
    ]
    if data.rows.has_effects:
        effects = "random effects" if data.rows.groupings else "smooths"
        notes.append(f"all are averaged over {len(data.points)} draws of the {effects}, given the data")
    return Checks(
        findings=tuple(findings),
        table=table,
        covariates=covariates.pattern_table(patterns),
        frequencies=by_outcome,
        heaps=heap_table(heaps),
        parallel_slopes=covariates.pattern_table(slopes).drop(columns="part"),
        draws=data.draws,
        _grouped=grouped,
        _bars=bars,
        _conclusion=[f"Nothing is judged. {result.caveat}"] if result.caveat else _conclusion(data, findings),
        _notes=notes,
        _patterns=patterns,
        _residuals=residuals_of_copies(result, rng),
        _design=design,
    )


def _is_borderline(checks: Checks) -> bool:
    """Say whether any p-value is so near the alarm level that another seed could change a finding."""
    table, p_values = checks.table, pd.concat([checks.covariates, checks.parallel_slopes])["p_value"]
    # A p-value from ranks has a floor, so it is the limits that tell a clear fault from a near one.
    reach = (table[["lower", "upper"]].sub(table["expected"], axis=0) * 1.3).add(table["expected"], axis=0)
    is_within_reach = table["observed"].between(reach["lower"], reach["upper"])
    is_near = is_within_reach & (table["p_value"] <= ALARM * _BORDERLINE)
    return bool(is_near.any() or p_values.between(ALARM / _BORDERLINE, ALARM * _BORDERLINE).any())


def _typical(each: list[Checks], count: int) -> Checks:
    """Return those checks of some imputed data sets that are in the middle by their findings and least p-value, with a note that says so."""
    tables = ([it.table, it.covariates, it.heaps, it.parallel_slopes] for it in each)
    least = [
        min(table["p_value"].min() for table in some if "p_value" in table and len(table)) for some in tables
    ]
    checks = each[np.lexsort([least, [-len(it.findings) for it in each]])[len(each) // 2]]
    note = (
        f"These are the checks of one of {count} imputed data sets, the middle one of {len(each)} by its findings. Imputed "
        "values agree with the model, so faults show less than in complete data."
    )
    return replace(
        checks,
        findings=tuple(map(without_bootstrap, checks.findings)),
        _conclusion=[*checks._conclusion, note],
    )


@one_blas_thread()
def run_checks(
    result: Result,
    draws: int | None,
    rng: np.random.Generator,
    time: str | None = None,
    coordinates: Sequence[str] | None = None,
) -> Checks:
    """Run the checks. By default, a model with random terms is checked again with more draws if it is borderline."""
    if len(result.members) > 1:
        each = [run_checks(it, draws, rng, time, coordinates) for it in result.members[:_CHECKED_IMPUTATIONS]]
        return _typical(each, len(result.members))
    tested = neighbourhoods(result.specification, time, coordinates)
    checks, rows = _compare(result, tested, draws, rng), result.specification.sample.rows
    more = default_draws(rows, MOST_DRAWS)
    if draws is None and rows.random_terms and more >= 2 * checks.draws and _is_borderline(checks):
        return _compare(result, tested, more, rng)
    return checks
