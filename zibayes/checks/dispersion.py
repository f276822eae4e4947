"""Do the non-zero rows vary more or less than the model allows?"""

import numpy as np

from zibayes.estimation.gaussian import Gaussian
from zibayes.families.dispersion import Dispersion
from zibayes.numerics.chunks import chunks
from zibayes.numerics.rows import Array, Rows

# Added to each variance, so that rows which are all but certain to be 1 neither count nor swamp the rest.
_VARIANCE_FLOOR = 0.25
_ROWS_TO_SPARE = 200  # for each coefficient; with so many, what the fit takes up does not matter


def dispersion_ratios(dispersion: Dispersion, rows: Rows, estimate: Gaussian, responses: Array) -> Array:
    """A Pearson statistic of each response, as a ratio to what the estimate expects; NaN if nothing can vary.

    The first response is the one that was fitted, so its deviations are expected to be a little smaller.
    """
    deviations, sums = dispersion.at(rows.predictors(estimate.point)), np.empty((2, len(responses)))
    for some in chunks(len(responses), responses[0].size):
        gaps, variances = deviations(responses[some])
        sums[:, some] = (np.array([gaps**2, variances]) / (variances + _VARIANCE_FLOOR)).sum(axis=(2, 3))
    if 0 < sums[1, 0] < _ROWS_TO_SPARE * len(estimate.sds):
        gaps, variances = deviations(responses[:1])
        taken_up = np.zeros(gaps.shape)  # the variance of each fitted mean, by the delta method
        for step in 1e-3 * estimate.root.T:
            moved = dispersion.at(rows.predictors(estimate.point + step))(responses[:1])[0]
            taken_up += (1e3 * (moved - gaps)) ** 2
        sums[1, 0] -= (np.minimum(taken_up, variances) / (variances + _VARIANCE_FLOOR)).sum()
    ratios = sums[0] / np.where(sums[1] >= 1, sums[1], np.nan)
    usable = np.isfinite(ratios[1:])
    return ratios / ratios[1:][usable].mean() if usable.mean() > 0.5 else ratios * np.nan


def dispersion_finding(dispersion: Dispersion, ratio: float, method: str, terms_missing: bool) -> str:
    """What a ratio that alarms means, and what to try."""
    fact = f"the {dispersion.subject} have {ratio:.2f} times the variance that the model gives them"
    if ratio < 1:
        return f"The data are underdispersed: {fact}, so its own intervals may be too wide. {dispersion.if_too_little}".strip()
    advice = dispersion.advice + " A missing term, as found below, can cause this too." * terms_missing
    if whose := {"bootstrap": "The bootstrap's", "robust": "The robust"}.get(method):
        return f"The data are overdispersed: {fact}. {whose} intervals allow for that, but pmf() and simulate() do not. {advice}"
    return f"The data are overdispersed: {fact}, so its intervals are too narrow, unless they come from fit.bootstrap(). {advice}"


def dispersion_note(dispersion: Dispersion, ratio: float) -> str:
    """What a row of the table holds, or why it is empty."""
    if np.isnan(ratio):
        return f"{dispersion.name}: cannot be judged, because the {dispersion.subject} are too few or cannot vary"
    return f"{dispersion.name}: the variance of the {dispersion.subject}, over what the model gives them"
