"""Check whether the non-zero rows vary more or less than the model allows."""

import numpy as np

from zibayes.checks.deviations import Deviations, Dispersion, dispersions_of
from zibayes.checks.p_values import Statistic, against_simulated
from zibayes.checks.replicates import Replicates
from zibayes.numerics.chunks import chunks
from zibayes.numerics.rows import Array, Rows

_ROWS_TO_SPARE = 200  # for each coefficient; with so many, what the fit takes up does not matter

_BOOTSTRAP = ", unless they come from fit.bootstrap()"


def weighted_sums(rows: Rows, terms: Array, weights: Array) -> Array:
    """Sum terms (..., row or unit, column) under the weights (..., unit)."""
    return (terms.sum(axis=-1) * (rows.per_row(weights) if terms.shape[-2] == len(rows) else weights)).sum(-1)


def _pearson_sums(deviations: Deviations, floor: float, data: Replicates, sets: Array) -> Array:
    """Return the Pearson statistic of some data sets, and its expectation."""
    gaps, variances = deviations(data.responses[sets])
    terms = np.array([gaps**2, variances]) / (variances + floor)
    return weighted_sums(data.rows, terms, data.weights[sets])


def _absorbed_by_fit(dispersion: Dispersion, data: Replicates, directions: Array) -> float:
    """Return by how much estimating the coefficients lowers the expected Pearson statistic, by the delta method."""
    point, observed = data.points[0], data.responses[:1]
    gaps, variances = dispersion.at(data.rows.predictors(point))(observed)
    of_the_means = np.zeros(gaps.shape)
    for step in 1e-3 * directions:
        of_the_means += (1e3 * (dispersion.at(data.rows.predictors(point + step))(observed)[0] - gaps)) ** 2
    terms = np.minimum(of_the_means, variances) / (variances + dispersion.floor)
    return weighted_sums(data.rows, terms, data.weights[:1]).item()


@np.errstate(over="ignore", invalid="ignore")  # an absurd fit can have an infinite variance
def _ratios(dispersion: Dispersion, data: Replicates, directions: Array) -> Array:
    """Return each data set's Pearson statistic, as a ratio to its expectation; NaN if nothing can vary.

    The coefficients were fitted to the observed data along `directions`, so its deviations are a little smaller.
    """
    sums, observed = np.zeros((2, 1 + data.draws)), np.empty((2, len(data.points)))
    for k, (point, sets) in enumerate(data.batches()):
        deviations = dispersion.at(data.rows.predictors(point))
        observed[:, [k]] = _pearson_sums(deviations, dispersion.floor, data, np.arange(1))
        for some in chunks(len(sets), data.responses[0].size):
            sums[:, sets[some]] = _pearson_sums(deviations, dispersion.floor, data, sets[some])
    sums[:, 0] = observed.mean(axis=1)
    if 0 < sums[1, 0] < _ROWS_TO_SPARE * len(directions):
        sums[1, 0] -= _absorbed_by_fit(dispersion, data, directions)
    ratios = sums[0] / np.where(sums[1] >= 1, sums[1], np.nan)
    ratios = data.calibrated_size(ratios, observed[0] / np.maximum(observed[1], 1))
    usable = np.isfinite(ratios[1:])
    return ratios / ratios[1:][usable].mean() if usable.mean() > 0.5 else ratios * np.nan


def dispersion_statistics(data: Replicates, directions: Array) -> dict[Dispersion, Statistic]:
    """Test each dispersion of the family. The tests share their false alarms."""
    dispersions = dispersions_of(data.family, data.rows)
    return {
        each: against_simulated(_ratios(each, data, directions), len(dispersions)) for each in dispersions
    }


def dispersion_finding(dispersion: Dispersion, ratio: float, method: str, terms_missing: bool = False) -> str:
    """Explain a dispersion ratio that fails its check, and say what to try."""
    fact = f"the {dispersion.subject} have {ratio:.2f} times the variance that the model gives them"
    if ratio < 1:
        return f"The data are underdispersed: {fact}, so its intervals may be too wide. {dispersion.if_too_little}".strip()
    advice = dispersion.advice + " A missing term, as found below, can cause this too." * terms_missing
    if whose := {"bootstrap": "The bootstrap's", "robust": "The robust"}.get(method):
        return f"The data are overdispersed: {fact}. {whose} intervals allow for that, but the fitted distribution and simulate() do not. {advice}"
    return f"The data are overdispersed: {fact}, so its intervals are too narrow{_BOOTSTRAP}. {advice}"


def without_bootstrap(finding: str) -> str:
    """Return a finding for a pooled fit, which has none."""
    return finding.replace(_BOOTSTRAP, "")


def dispersion_note(dispersion: Dispersion, ratio: float) -> str:
    """Say what a dispersion's row of the table holds, or why it is empty."""
    if np.isnan(ratio):
        return f"{dispersion.name}: cannot be judged, because the {dispersion.subject} are too few or cannot vary"
    return f"{dispersion.name}: the variance of the {dispersion.subject}, over what the model gives them"
