"""Simulate data from a fit, run each check on them, and gather the findings."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from zibayes import limits
from zibayes.checks.covariates import checked_columns, find_patterns, pattern_findings, pattern_table
from zibayes.checks.dispersion import dispersion_finding, dispersion_note, dispersion_ratios
from zibayes.checks.frequencies import frequencies, frequency_table
from zibayes.checks.given_effects import given_effects
from zibayes.checks.p_values import ALARM, STATISTIC_COLUMNS, statistic_row
from zibayes.checks.residuals import quantile_residuals
from zibayes.checks.result import Checks
from zibayes.checks.zeros import zero_finding
from zibayes.estimation.result import Result
from zibayes.estimation.uncertainty import Wald
from zibayes.families.family import Family
from zibayes.numerics.rows import Rows
from zibayes.numerics.threads import one_blas_thread
from zibayes.prediction.simulation import simulate

_USUAL_DRAWS, _FEWEST_DRAWS, _USUAL_CELLS = 500, 40, 20_000_000
_FEW_UNITS = 50
_GIVEN_EFFECTS = (
    "all are given one draw of the {}, so they vary with the seed: if a p-value is under 0.1, try others"
)


def _conclusion(family: Family, rows: Rows, findings: Sequence[str], caveat: str | None) -> list[str]:
    """What to say besides the findings."""
    if caveat:
        return [f"Nothing is judged. {caveat}"]
    sentences = [] if findings else ["No check finds fault with the model."]
    if (informative := int((~family.looks_structural(rows)).sum())) < _FEW_UNITS:
        sentences.append(
            f"The {family.nonzero_units} number only {informative}, so even a large fault can go unseen: look at the plots too."
        )
    return sentences


@one_blas_thread()
def run_checks(result: Result, draws: int | None, rng: np.random.Generator) -> Checks:
    """Compare the data with `draws` simulated data sets. Where the result has a caveat, nothing is judged."""
    specification, caveat, (fitted, uncertainty) = (
        result.specification,
        result.caveat,
        given_effects(result, rng),
    )
    family, design = specification.family, specification.design
    if isinstance(uncertainty, Wald):
        estimate = uncertainty.gaussian
    else:
        estimate = result.normal_approximation.mapped(specification.problem.coordinates.data_from_internal)
    cells = specification.problem.nobs * family.base.response_columns
    draws = draws or int(np.clip(_USUAL_CELLS // cells, _FEWEST_DRAWS, _USUAL_DRAWS))
    limits.check_limit(draws * cells, limits.TABLE_CELLS, "rows × draws", "Ask for fewer draws.")
    rows = fitted.unweighted()
    places = np.searchsorted(design.positions, specification.sample.positions[fitted.members(fitted.copies)])
    columns = pd.DataFrame({name: own.array[places] for name, own in checked_columns(design).items()})

    # The observed response comes first, and then the simulated ones.
    responses = np.empty((1 + draws, *rows.response.T.shape), dtype=np.int64)
    responses[0], responses[1:] = rows.response.T, simulate(family, rows, uncertainty, draws, rng)
    zeros, dispersions = family.zero_counts(rows), family.dispersions(rows)
    counts = {own.name: statistic_row(own.count(responses)) for own in zeros}
    lowest, bars = frequencies(responses)
    if len(uncertainty.plug_ins) > 1:  # a posterior's own spread would hide some of the data's
        responses[1:] = simulate(family, rows, Wald(estimate), draws, rng)
    ratios = {
        own.name: statistic_row(dispersion_ratios(own, rows, estimate, responses), len(dispersions))
        for own in dispersions
    }
    patterns = [] if caveat else find_patterns(specification, rows, columns, estimate.point, responses)

    statistics = {"zeros": counts["zeros"]} | ratios | counts
    table = pd.DataFrame.from_dict(statistics, orient="index", columns=STATISTIC_COLUMNS, dtype=float)
    if caveat:
        table[["lower", "upper", "p_value"]] = np.nan
    alarms = table.index[table["p_value"] <= ALARM]
    missing = pattern_findings(design, patterns)
    findings = [
        *(
            dispersion_finding(own, ratios[own.name][0], result.method, bool(missing))
            for own in dispersions
            if own.name in alarms
        ),
        *(zero_finding(own, *counts[own.name][:2]) for own in zeros if own.name in alarms),
        *missing,
    ]
    residuals = quantile_residuals(family, rows, uncertainty, rng)
    return Checks(
        findings=tuple(findings),
        table=table,
        covariates=pattern_table(patterns),
        frequencies=frequency_table(family, lowest, bars),
        draws=draws,
        _grouped=bool(lowest[-1] >= len(lowest)),
        _conclusion=_conclusion(family, rows, findings, caveat),
        _notes=[dispersion_note(own, ratios[own.name][0]) for own in dispersions]
        + [_GIVEN_EFFECTS.format("random effects" if rows.groupings else "smooths")] * rows.has_effects,
        _patterns=patterns,
        _residuals=pd.DataFrame(residuals, columns=[response.text for response in design.responses]),
        _columns=columns,
    )
