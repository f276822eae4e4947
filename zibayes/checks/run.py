"""Simulate data from a fit, run each check on them, and gather the findings."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from zibayes.checks.advice import nonzero_units
from zibayes.checks.covariates import (
    checked_columns,
    find_patterns,
    pattern_findings,
    pattern_table,
    prepare_tests,
)
from zibayes.checks.deviations import dispersions_of
from zibayes.checks.dispersion import dispersion_finding, dispersion_note, dispersion_ratios
from zibayes.checks.frequencies import (
    FREQUENCY_NOTE,
    frequencies,
    frequency_finding,
    frequency_row,
    frequency_table,
)
from zibayes.checks.given_effects import fitted_directions, given_effects
from zibayes.checks.heaps import cap_findings, find_heaps, heap_findings, heap_table
from zibayes.checks.offsets import offset_findings
from zibayes.checks.p_values import ALARM, STATISTIC_COLUMNS, statistic_row
from zibayes.checks.parallel_slopes import slope_findings, slope_tests
from zibayes.checks.replicates import Layout, Replicates, default_draws, lay_out, replicate
from zibayes.checks.residuals import residuals_of_copies
from zibayes.checks.result import Checks
from zibayes.checks.zeros import count_zeros, zero_finding
from zibayes.estimation.result import Result
from zibayes.families.family import Family
from zibayes.numerics.rows import Rows
from zibayes.numerics.threads import one_blas_thread

_FEW_UNITS = 50
_DRAWS_FOR_A_POINT = 5  # a point is a draw of the random effects, or from a posterior
_SWEEPS = 8  # between two draws of the effects
_DRAWS_IF_BORDERLINE = 2500
_BORDERLINE = 5  # the factor from ALARM within which another seed could put a p-value across it


def _conclusion(family: Family, rows: Rows, findings: Sequence[str], caveat: str | None) -> list[str]:
    """Return the sentences that follow the findings: that there are none, or why the checks say little."""
    if caveat:
        return [f"Nothing is judged. {caveat}"]
    sentences = [] if findings else ["No check finds fault with the model."]
    if (informative := int(rows.weights @ ~family.looks_structural(rows))) < _FEW_UNITS:
        sentences.append(
            f"The {nonzero_units(family)} number only {informative}, so even a large fault can go unseen: look at the plots too."
        )
    return sentences


def _simulate(result: Result, draws: int | None, rng: np.random.Generator) -> tuple[Layout, Replicates]:
    """Simulate data sets from a fit, a few for each draw of its random effects or of its posterior."""
    specification = result.specification
    family, design, sample = specification.family, specification.design, specification.sample
    count = min(draws or default_draws(sample.rows), _DRAWS_IF_BORDERLINE) // _DRAWS_FOR_A_POINT
    rows, points = given_effects(result, count, rng, _SWEEPS)
    places = np.searchsorted(design.positions, sample.positions)
    columns = pd.DataFrame(
        {name: column.array[places] for name, column in checked_columns(design).items()}, range(len(rows))
    )
    layout = lay_out(family, rows, columns, points, draws)
    draws = draws or default_draws(layout.rows)
    return layout, replicate(family, layout, points[: draws // _DRAWS_FOR_A_POINT], draws, rng)


def _compare(result: Result, draws: int | None, rng: np.random.Generator) -> Checks:
    """Compare the data with `draws` simulated data sets. Where the result has a caveat, nothing is judged."""
    specification, caveat = result.specification, result.caveat
    family, design = specification.family, specification.design
    layout, data = _simulate(result, draws, rng)

    zeros = {kind.name: (kind, statistic_row(counts)) for kind, counts in count_zeros(family, data)}
    dispersions, directions = dispersions_of(family, data.rows), fitted_directions(result)
    ratios = {
        dispersion.name: statistic_row(dispersion_ratios(dispersion, data, directions), len(dispersions))
        for dispersion in dispersions
    }
    lowest, bars = frequencies(data)
    counts = {name: row for name, (_, row) in zeros.items()}
    statistics = (
        {"zeros": counts["zeros"]}
        | ratios
        | counts
        | {"frequencies": frequency_row(np.rint(data.centred(bars)).clip(0))}
    )
    table = pd.DataFrame.from_dict(statistics, orient="index", columns=STATISTIC_COLUMNS, dtype=float)
    if caveat:
        table[["lower", "upper", "p_value"]] = np.nan
    alarms = table.index[table["p_value"] <= ALARM]
    too_wide = [
        dispersion
        for dispersion in dispersions
        if dispersion.name in alarms and ratios[dispersion.name][0] > 1
    ]
    heaps = [] if caveat else find_heaps(family, data, bool(too_wide))
    patterns, slopes = [], []
    if not caveat and not layout.covariates.empty:
        tests = prepare_tests(specification, layout, data)
        patterns, slopes = find_patterns(specification, *tests), slope_tests(specification, *tests)

    # Causes come before their symptoms, and a symptom that would give wrong advice is left out.
    caps, unequal, missing = cap_findings(heaps), slope_findings(slopes), pattern_findings(design, patterns)
    offsets = [] if caveat else offset_findings(specification, patterns)
    findings = (
        offsets
        or [
            *caps,
            *(
                dispersion_finding(dispersion, ratios[dispersion.name][0], result.method, bool(missing))
                for dispersion in (too_wide if caps or unequal else dispersions)
                if dispersion.name in alarms
            ),
            *unequal,  # after overdispersion, which can make their test alarm
            *heap_findings(family, heaps),
            *(
                zero_finding(kind, *row[:2])
                for name, (kind, row) in zeros.items()
                if name in alarms and not caps
            ),
            *missing,
        ]
    )
    by_outcome, grouped = frequency_table(family, lowest, bars), bool(lowest[-1] >= len(lowest))
    if list(alarms) == ["frequencies"] and not heaps and not offsets:
        findings.append(frequency_finding(by_outcome, grouped))
    notes = [
        *(dispersion_note(dispersion, ratios[dispersion.name][0]) for dispersion in dispersions),
        FREQUENCY_NOTE,
    ]
    if data.rows.has_effects:
        effects = "random effects" if data.rows.groupings else "smooths"
        notes.append(f"all are averaged over {len(data.points)} draws of the {effects}, given the data")
    return Checks(
        findings=tuple(findings),
        table=table,
        covariates=pattern_table(patterns),
        frequencies=by_outcome,
        heaps=heap_table(family, heaps),
        parallel_slopes=pattern_table(slopes).drop(columns="part"),
        draws=data.draws,
        _grouped=grouped,
        _conclusion=_conclusion(family, data.rows, findings, caveat),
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
    is_near = (table["p_value"] <= ALARM * _BORDERLINE) & table["observed"].between(
        reach["lower"], reach["upper"]
    )
    return bool(is_near.any() or p_values.between(ALARM / _BORDERLINE, ALARM * _BORDERLINE).any())


@one_blas_thread()
def run_checks(result: Result, draws: int | None, rng: np.random.Generator) -> Checks:
    """Run the checks. By default, a model with random terms is checked again with more draws if it is borderline."""
    checks, rows = _compare(result, draws, rng), result.specification.sample.rows
    more = default_draws(rows, _DRAWS_IF_BORDERLINE)
    if draws is None and rows.random_terms and more >= 2 * checks.draws and _is_borderline(checks):
        return _compare(result, more, rng)
    return checks
