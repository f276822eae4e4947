"""Turn each row's response into a range of normal scores, which holds its quantile residual.

An outcome that has a probability of its own gets a range with that probability. Any other gets a single score.
"""

import numpy as np
from scipy import special

from zibayes.families.family import Family
from zibayes.numerics.chunks import chunks
from zibayes.numerics.rows import Array, Rows
from zibayes.prediction.distribution import cdf

SMALLEST_TAIL = 1e-14
_FAR_TAIL = 1e-7  # a distribution function has few digits left for a smaller one
_STEP = 0.25
_LOG_DISTANCES = np.arange(-30, 7, _STEP)
_OPEN_END = 8.0  # a range that has no end is cut off this far from its other limit, or from 0


def normal_scores(cumulative: Array) -> Array:
    """Convert cumulative probabilities to finite standard normal quantiles."""
    return special.ndtri(np.clip(cumulative, SMALLEST_TAIL, 1 - SMALLEST_TAIL))


@np.errstate(all="ignore")
def _log_tail(family: Family, rows: Rows, points: Array, side: int) -> Array:
    """Return the log probability of each row's real response or any beyond it, below if `side` is -1 and above if 1.

    The density is integrated outwards on the scale of the log or the logit, by the trapezoid rule in the log distance.
    """
    support, y, eta = family.support, rows.response[0], rows.predictors(points)
    top, end = support.top, support.lowest if side < 0 else support.top
    terms = np.full((len(_LOG_DISTANCES) + 1, *eta.shape[1:]), -np.inf)
    if any(mass.value == end for mass in support.point_masses):
        terms[-1] = family.log_pmf(eta, rows.trials, end)[..., 0]
    start = np.log(y) - np.log1p(-y / top)
    for k, log_distance in enumerate(_LOG_DISTANCES):
        values = 1 / (np.exp(-start - side * np.exp(log_distance)) + 1 / top)
        is_inside = support.is_inside(values) & support.is_inside(y)
        log_width = np.log(_STEP * values) + np.log1p(-values / top) + log_distance
        log_density = family.log_pmf(eta, rows.trials, np.where(is_inside, values, 0.5))[..., 0]
        terms[k] = np.where(is_inside, log_density + log_width, -np.inf)
    total = special.logsumexp(np.nan_to_num(terms, nan=-np.inf, neginf=-np.inf), axis=(0, 1))
    # Next to 1 no float is left for a node, so the last gap is taken as level.
    last = family.log_pmf(eta, rows.trials, y)[..., 0] + np.log(np.abs(np.nextafter(y, end) - y))
    return np.fmax(total, special.logsumexp(last, axis=0)) - np.log(len(points))


def _real_limits(family: Family, rows: Rows, points: Array) -> tuple[Array, Array]:
    """Return the limits (row, 1) for a real response. They keep their digits however far out it lies."""
    y, top = rows.response[0], family.base.largest(rows.trials)
    cumulative = cdf(family, rows, points, np.minimum(y, family.support.just_below(top))[:, None])[:, 0]
    scores = normal_scores(cumulative)
    for side, is_far in (
        (-1, (cumulative < _FAR_TAIL) & (y < top)),
        (1, (1 - cumulative < _FAR_TAIL) & (y > 0)),
    ):
        far = np.flatnonzero(is_far)
        for some in chunks(len(far), len(points) * len(_LOG_DISTANCES)):
            log_tail = _log_tail(family.uncensored, rows.take(far[some]), points, side)
            scores[far[some]] = -side * special.ndtri_exp(np.clip(log_tail, -1e300, np.log(2 * _FAR_TAIL)))
    lower = np.where(y == 0, np.minimum(scores, 0) - _OPEN_END, scores)
    upper = np.where(y == top, np.maximum(scores, 0) + _OPEN_END, scores)
    return lower[:, None], upper[:, None]


def score_limits(family: Family, rows: Rows, points: Array) -> tuple[Array, Array]:
    """Return the normal scores (row, column) of P(Y < y) and P(Y <= y), each averaged over coefficient vectors."""
    if not family.support.is_integer:
        return _real_limits(family, rows, points)
    lower, upper = (normal_scores(cdf(family, rows, points, rows.response.T - k)) for k in (1, 0))
    return lower, upper


def randomised(lower: Array, upper: Array, rng: np.random.Generator) -> Array:
    """Draw Dunn and Smyth's (1996) randomised residuals, which are standard normal if the model is right."""
    share, side = rng.random(lower.shape), np.where(lower > -upper, -1, 1)  # the nearer tail keeps its digits
    tails = special.log_ndtr(side * lower) + np.log1p(-share), special.log_ndtr(side * upper) + np.log(share)
    return np.where(lower == upper, lower, side * special.ndtri_exp(np.logaddexp(*tails)))
