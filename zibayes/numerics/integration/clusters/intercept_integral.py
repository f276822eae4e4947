"""Integrate a normal random intercept out of each cluster's likelihood.

The integrand is log-concave and analytic, so the trapezoid rule converges exponentially once its step is
below the integrand's narrowest feature. The step follows from sigma and the cluster's size, and nodes are
added outwards from the peak until they no longer matter. Unlike Gauss-Hermite rules, adaptive or not, this
also copes with the cliff that a large cluster of zeros makes. Beyond that cliff only the normal density is left,
and its nodes are summed in closed form, so that the cost does not grow with sigma.
"""

import math
from dataclasses import dataclass

import numpy as np

from zibayes.numerics.kernels.kernel import BLOCK, LANES, Kernel, call_kernel, compiled, evaluate
from zibayes.numerics.rows import Array
from zibayes.numerics.special.elementary import exp

# The slots of the row kernel, which has one predictor and two data columns.
_ETA, _SUCCESSES, _TRIALS, _VALUE, _SLOPE, _DIRECTION, _CURVATURE = range(7)

# In SDs of the integrand. The error for a normal one is 6e-10 at the first; the likelihood is less normal.
_PRIOR_STEP, _LIKELIHOOD_STEP = 0.95, 0.9
_NEGLIGIBLE = 18.0  # on the log scale, below the largest node
_MOST_WINDOWS = 512  # of LANES nodes, on each side of the peak
_WIDE = 20.0  # a sigma beside which the rows' likelihood is a cliff
_CERTAIN = 1e-12  # a log-likelihood this near 0 can rise no further
_FINE = 0.05  # a step at which the closed sum is good to 1e-11
USUAL_NODES = 28  # of one cluster's rule
LARGEST_LOG_SIGMA = 300.0
LOG_NORMAL_PEAK = -0.5 * math.log(2 * math.pi)

# For each link: the most information in one trial, and an allowance for its poles off the real axis.
SHARPNESS = {"probit": (0.64, 0.36), "logit": (0.25, 1.0), "cloglog": (0.65, 3.5)}


@compiled
def node_step(sigma: float, information: float) -> float:
    """Return the distance between nodes, for a cluster whose rows hold at most so much Fisher information."""
    return 1.0 / math.sqrt(_PRIOR_STEP**-2 + (sigma / _LIKELIHOOD_STEP) ** 2 * information)


@compiled
def _window(
    address: int,
    work: Array,
    eta: Array,
    data: Array,
    first_row: int,
    sigma: float,
    first: float,
    step: float,
    out: Array,
    slopes: Array,
    curvatures: Array,
) -> None:
    """Write one cluster's log integrand at LANES evenly spaced nodes from `first` on, and its rows' derivatives."""
    for q in range(LANES):
        out[q] = -0.5 * (first + q * step) ** 2
    for start in range(0, len(eta), BLOCK // LANES):
        rows = min(BLOCK // LANES, len(eta) - start)
        for j in range(rows):
            centre, row = eta[start + j], first_row + start + j
            successes, trials = data[0, row], data[1, row]
            for q in range(LANES):
                work[_ETA, j * LANES + q] = centre + sigma * (first + q * step)
                work[_SUCCESSES, j * LANES + q] = successes
                work[_TRIALS, j * LANES + q] = trials
        call_kernel(address, work, rows * LANES)
        for j in range(rows):
            for q in range(LANES):
                out[q] += work[_VALUE, j * LANES + q]
                slopes[start + j, q] = work[_SLOPE, j * LANES + q]
            if len(curvatures):
                for q in range(LANES):
                    curvatures[start + j, q] = work[_CURVATURE, j * LANES + q]


@compiled
def _nodes_to_peak(log_f: Array) -> float:
    """Estimate by a parabola how many nodes away the maximum of `log_f` is; 0 if under LANES or if not concave."""
    half = LANES // 2 - 1
    slope = (log_f[2 * half] - log_f[0]) / (2 * half)
    curvature = (log_f[2 * half] - 2 * log_f[half] + log_f[0]) / half**2
    if not curvature < 0.0 or abs(slope) < -curvature * LANES:
        return 0.0
    return np.rint(-slope / curvature)


@compiled
def goes_on(edge: float, inner: float, peak: float) -> bool:
    """Return whether the next node could matter. By concavity it lies below the line through the last two."""
    return 2 * edge - inner > peak - _NEGLIGIBLE


@compiled
def _is_plateau(log_f: float, node: float, step: float) -> bool:
    """Say whether the rows' likelihood is 1 at a node, and the step fine enough, to sum the tail in closed form."""
    return abs(node) < 30.0 and step * max(abs(node), 1.0) < _FINE and log_f + 0.5 * node**2 > -_CERTAIN


@compiled
def _normal_nodes(node: float, step: float) -> float:
    """Return the sum of exp(-z²/2) over the nodes above this one, by the Euler-Maclaurin formula."""
    ends = -0.5 + step * node / 12 - step**3 * node * (node**2 - 3) / 720
    return math.sqrt(math.pi / 2) * math.erfc(node / math.sqrt(2)) / step + ends * math.exp(-0.5 * node**2)


@compiled
def _cliff(eta: Array, successes: Array, trials: Array, sigma: float) -> float:
    """Locate the standardised intercept at which a cluster's likelihood changes sharply when `sigma` is large.

    It is a step, looked for within 7.5 SDs, for only successes or only failures; else midway between two steps.
    """
    rise, fall = -np.inf, np.inf
    for j in range(len(eta)):
        if successes[j] > 0:
            rise = max(rise, -eta[j] / sigma)
        if successes[j] < trials[j]:
            fall = min(fall, -eta[j] / sigma)
    if fall == np.inf:
        return max(rise, -7.5)
    return min(fall, 7.5) if rise == -np.inf else 0.5 * (rise + fall)


@compiled
def integrate(
    address: int,
    sharpness: tuple[float, float],
    fineness: float,
    eta: Array,
    log_sigma: Array,
    data: Array,
    starts: Array,
) -> tuple[Array, Array, Array, Array]:
    """Return each cluster's log integral, its derivatives in `eta` and `log_sigma`, and its rule.

    A rule is the first node, the step and the number of windows.
    """
    clusters = len(starts) - 1
    values, row_slopes, sigma_slopes = np.empty(clusters), np.zeros(len(eta)), np.empty(clusters)
    rules = np.empty((clusters, 3))
    work, unused = np.zeros((_SLOPE + 1, BLOCK)), np.empty((0, LANES))
    log_f, mass = np.empty(LANES), np.empty(LANES)
    slopes = np.empty((np.diff(starts).max() if clusters else 0, LANES))
    at_zero = np.empty((2, 1, len(eta)))
    evaluate(address, eta.reshape(1, 1, len(eta)), data, -1, at_zero)
    for c in range(clusters):
        begin, end = starts[c], starts[c + 1]
        of_cluster, sigma = eta[begin:end], math.exp(min(log_sigma[c], LARGEST_LOG_SIGMA))
        successes, trials = data[0, begin:end].sum(), data[1, begin:end].sum()
        information = sharpness[0] * trials + sharpness[1]
        step = node_step(sigma, information) / fineness
        if sigma > _WIDE:
            origin = guess = _cliff(of_cluster, data[0, begin:end], data[1, begin:end], sigma)
        else:  # one cautious Newton step towards the peak usually lets a single window do
            newton = sigma * at_zero[1, 0, begin:end].sum() / (1.0 + 0.7 * sigma * sigma * information)
            origin, guess = 0.0, min(max(newton, -3.0), 3.0)
        first, last = (np.rint(guess / step) - 0.5 * (LANES - 1)) * step, (LANES - 1) * step
        # A trust region, since a logit's log density is nearly straight far from its peak.
        reach, growth = (_WIDE / sigma, 1.0) if sigma > _WIDE else (1.0, 1.3)
        _window(address, work, of_cluster, data, begin, sigma, first, step, log_f, slopes, unused)
        for _ in range(40):
            move = _nodes_to_peak(log_f) * step
            if (
                move == 0.0
                or _is_plateau(log_f[0], first, step)
                or _is_plateau(log_f[-1], first + last, step)
            ):
                break
            reach = reach * growth if move * (first - origin) >= 0 else reach * 0.5
            first += np.rint(min(max(move, -reach), reach) / step) * step
            _window(address, work, of_cluster, data, begin, sigma, first, step, log_f, slopes, unused)

        # Slopes of both signs nearly cancel there, so the slope in sigma is taken through the normal density.
        by_density = sigma > _WIDE and 0 < successes < trials
        peak, total, sigma_slope = -np.inf, 0.0, 0.0
        low, high, window = 0, 0, 0
        low_edge, low_inner, high_edge, high_inner = log_f[0], log_f[1], log_f[-1], log_f[-2]
        start = first
        while True:
            highest = log_f.max()
            if highest > peak:
                shrink = math.exp(peak - highest)
                peak, total, sigma_slope = highest, total * shrink, sigma_slope * shrink
                for j in range(begin, end):
                    row_slopes[j] *= shrink
            for q in range(len(mass)):
                mass[q] = exp(log_f[q] - peak)
            total += mass.sum()
            for j in range(end - begin):
                slope, moment = 0.0, 0.0
                for q in range(LANES):
                    slope += mass[q] * slopes[j, q]
                    moment += mass[q] * slopes[j, q] * q
                row_slopes[begin + j] += slope
                if not by_density:
                    sigma_slope += start * slope + step * moment
            if by_density:
                for q in range(LANES):
                    sigma_slope += mass[q] * ((start + q * step) ** 2 - 1.0) / sigma
            top, bottom = first + high * LANES * step + last, first + low * LANES * step
            flat_above = successes == trials and _is_plateau(high_edge, top, step)
            flat_below = successes == 0 and _is_plateau(low_edge, bottom, step)
            summit = 0.0 if (flat_above and top < 0) or (flat_below and bottom > 0) else peak
            if high < _MOST_WINDOWS and not flat_above and goes_on(high_edge, high_inner, summit):
                window = high = high + 1
            elif -low < _MOST_WINDOWS and not flat_below and goes_on(low_edge, low_inner, summit):
                window = low = low - 1
            else:
                total += _normal_nodes(top, step) * math.exp(-peak) if flat_above else 0.0
                total += _normal_nodes(-bottom, step) * math.exp(-peak) if flat_below else 0.0
                break
            start = first + window * LANES * step
            _window(address, work, of_cluster, data, begin, sigma, start, step, log_f, slopes, unused)
            if window > 0:
                high_edge, high_inner = log_f[-1], log_f[-2]
            else:
                low_edge, low_inner = log_f[0], log_f[1]

        values[c] = peak + math.log(total * step) + LOG_NORMAL_PEAK
        sigma_slopes[c] = sigma * sigma_slope / total
        for j in range(begin, end):
            row_slopes[j] /= total
        rules[c, 0], rules[c, 1], rules[c, 2] = first + low * LANES * step, step, high - low + 1
    return values, row_slopes, sigma_slopes, rules


@compiled
def second_moments(
    address: int,
    eta: Array,
    log_sigma: Array,
    data: Array,
    starts: Array,
    columns: Array,
    values: Array,
    rules: Array,
    weights: Array,
) -> Array:
    """Return the weighted sum over clusters of L''/L, for L the integral, in the coefficients and then log sigma."""
    size = len(columns)
    total = np.zeros((size + 1, size + 1))
    work, log_f, mass = np.zeros((_CURVATURE + 1, BLOCK)), np.empty(LANES), np.empty(LANES)
    work[_DIRECTION] = 1.0
    largest = np.diff(starts).max()
    slopes, curvatures = np.empty((largest, LANES)), np.empty((largest, LANES))
    scores, shift = np.empty((size + 1, LANES)), np.empty(LANES)
    for c in range(len(values)):
        begin, end = starts[c], starts[c + 1]
        sigma, step = math.exp(min(log_sigma[c], LARGEST_LOG_SIGMA)), rules[c, 1]
        for window in range(int(rules[c, 2])):
            first = rules[c, 0] + window * LANES * step
            _window(address, work, eta[begin:end], data, begin, sigma, first, step, log_f, slopes, curvatures)
            for q in range(LANES):
                mass[q] = weights[c] * step * exp(log_f[q] + LOG_NORMAL_PEAK - values[c])
                shift[q] = sigma * (first + q * step)
            scores[:] = 0.0
            for j in range(end - begin):
                curvature, cross = 0.0, 0.0
                for q in range(LANES):
                    curvature += mass[q] * curvatures[j, q]
                    cross += mass[q] * curvatures[j, q] * shift[q]
                    total[size, size] += mass[q] * shift[q] * (curvatures[j, q] * shift[q] + slopes[j, q])
                    scores[size, q] += slopes[j, q] * shift[q]
                for a in range(size):
                    x = columns[a, begin + j]
                    total[size, a] += cross * x
                    for q in range(LANES):
                        scores[a, q] += slopes[j, q] * x
                    for b in range(a + 1):
                        total[a, b] += curvature * x * columns[b, begin + j]
            for a in range(size + 1):
                for b in range(a + 1):
                    product = 0.0
                    for q in range(LANES):
                        product += mass[q] * scores[a, q] * scores[b, q]
                    total[a, b] += product
    return total + np.tril(total, -1).T


@dataclass(frozen=True)
class InterceptRule:
    """The trapezoid rule for one link, to be called from Python."""

    row_kernel: Kernel  # binomial
    sharpness: tuple[float, float]

    def __call__(
        self, eta: Array, log_sigma: Array, data: Array, starts: Array, fineness: float = 1.0
    ) -> tuple[Array, Array, Array, Array]:
        """Return what `integrate` does. The step is divided by `fineness`."""
        eta, log_sigma, data = (np.require(x, float, ["C", "W"]) for x in (eta, log_sigma, data))
        return integrate(
            self.row_kernel.address(derivatives=1), self.sharpness, fineness, eta, log_sigma, data, starts
        )

    def over_draws(
        self, eta: Array, log_sigma: Array, data: Array, starts: Array, fineness: float = 1.0
    ) -> Array:
        """Return the log integrals alone, (..., cluster), from `eta` (..., row) and `log_sigma` (..., cluster)."""
        copies, rows = int(np.prod(eta.shape[:-1])), eta.shape[-1]
        tiled = np.append((rows * np.arange(copies)[:, None] + starts[:-1]).ravel(), eta.size)
        values = self(eta.ravel(), log_sigma.ravel(), np.tile(data, copies), tiled, fineness)[0]
        return values.reshape(log_sigma.shape)
