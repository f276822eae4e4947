"""Intervals for the SDs and correlations of an estimate.

Those of an MLE are by likelihood ratio, which holds near the boundary too. A MAP estimate is a mode on the scale of
log SDs and Fisher's z, so its intervals are symmetric there; and where the data are ample, so are an MLE's.
"""

import numpy as np
from scipy import optimize

from zibayes.estimation.mixed.maximum import MixedMaximum
from zibayes.exceptions import ApproximationWarning, warn
from zibayes.inference.intervals import normal_quantile
from zibayes.numerics.rows import Array
from zibayes.numerics.threads import one_blas_thread

_FIRST_REACH, _MOST_BOXES = 1.0, 7  # in the region's radius
_AMPLE = 0.03  # an SE on that scale
_STEP = 1e-6  # in SEs
_AT_THE_END = 1e-5  # of a squared SD, as a share of its upper limit; or of a correlation


class _Region:
    """The coefficients whose log-likelihood is within a drop of the fit's, in coordinates that whiten them."""

    def __init__(self, maximum: MixedMaximum, radius: float) -> None:
        self._maximum, self._problem, self.radius = maximum, maximum.problem, radius
        gaussian = maximum.internal
        self.root = gaussian.root
        self._last: tuple[bytes, float, Array] = (b"", 0.0, np.empty(0))

    def components(self, points: Array) -> Array:
        own = self._problem.variance_parameters
        return self._problem.random.components(self._maximum.internal.point[own] + points @ self.root[own].T)

    def room(self, point: Array) -> tuple[float, Array]:
        """How far the log-likelihood is above the region's edge, and its gradient."""
        if self._last[0] != point.tobytes():
            value, gradient = self._problem.likelihood.value_and_gradient(
                self._maximum.internal.point + self.root @ point
            )
            room = value - self._maximum.loglik + self.radius**2 / 2
            if not (np.isfinite(room) and np.isfinite(gradient).all()):  # a slope that leads back
                self._last = point.tobytes(), float(-1e3 - point @ point), -2 * point
            else:
                self._last = point.tobytes(), room, gradient @ self.root
        return self._last[1:]

    def extreme(self, j: int, power: int, side: float) -> float:
        """The least (side -1) or greatest value of a power of the j-th component; NaN if the search fails."""
        steps = _STEP * np.eye(self.root.shape[1])

        def values(points: Array) -> Array:
            return -side * np.nan_to_num(self.components(points)[..., j]) ** power

        def slopes(point: Array) -> Array:
            return (values(point + steps) - values(point - steps)) / (2 * _STEP)

        # At the boundary the component's gradient vanishes, so each parameter's own direction is tried too.
        ways = np.vstack(
            [
                -slopes(0 * steps[0]),
                *(sign * self.root[self._problem.variance_parameters] for sign in (1, -1)),
            ]
        )
        ways = ways / np.maximum(np.linalg.norm(ways, axis=1, keepdims=True), 1e-300)
        starts = np.vstack([share * self.radius * ways for share in (0.4, 0.8)])
        start, reach = starts[values(starts).argmin()], _FIRST_REACH * self.radius
        unit = max(np.ptp(values(np.vstack([starts, 0 * start]))) / 3, 1e-12)
        # In a box that moves and grows, or one long step could leave the region for good.
        for _ in range(_MOST_BOXES):
            found = optimize.minimize(
                lambda point: values(point) / unit,
                start,
                jac=lambda point: slopes(point) / unit,
                method="SLSQP",
                bounds=optimize.Bounds(start - reach, start + reach),
                constraints={
                    "type": "ineq",
                    "fun": lambda x: self.room(x)[0],
                    "jac": lambda x: self.room(x)[1],
                },
                options={"ftol": 1e-6, "maxiter": 40},
            )
            if found.success and np.abs(found.x - start).max() < 0.999 * reach:
                return float(-side * values(found.x))
            start, reach = (found.x, 2 * reach) if found.success else (start, reach / 3)
        return np.nan


@one_blas_thread()
def _limits(maximum: MixedMaximum, level: float) -> Array:
    problem, region = maximum.problem, _Region(maximum, normal_quantile(level))
    is_sd, steps = problem.random.covariances.on_diagonal, _STEP * np.eye(region.root.shape[1])
    estimate = region.components(0 * steps[0])

    def unbounded(values: Array) -> Array:
        return np.where(is_sd, np.log(np.abs(values)), np.arctanh(values * ~is_sd))

    with np.errstate(all="ignore"):
        se = np.linalg.norm(
            unbounded(region.components(steps)) - unbounded(region.components(-steps)), axis=0
        ) / (2 * _STEP)
        ends = unbounded(estimate) + np.outer([-1, 1], region.radius * se)
        limits = np.where(is_sd, np.exp(ends), np.tanh(ends))
    blocks, _, columns, rows = problem.random.covariances.entries
    lost = np.isin(blocks, blocks[maximum.internal.unbounded[problem.variance_parameters]])
    singular = np.isin(blocks, blocks[is_sd & (maximum.internal.point[problem.variance_parameters] == 0)])
    searched = (singular | ~(se < _AMPLE)) & ~lost & (maximum.objective.prior is None)
    searched[len(problem.random.of_groups) :] = False
    for j in np.flatnonzero(searched & is_sd).tolist():
        upper = region.extreme(j, 2, 1.0)
        lower = region.extreme(j, 2, -1.0) if estimate[j] else 0.0
        limits[:, j] = np.sqrt([0.0 if lower < _AT_THE_END * upper else lower, upper])
    for j in np.flatnonzero(searched & ~is_sd).tolist():
        sds = is_sd & (blocks == blocks[j]) & np.isin(rows, (rows[j], columns[j]))
        for end, side in enumerate((-1.0, 1.0)):
            # Near an SD of 0, every correlation is as likely as any other.
            reached = (
                side
                if (limits[0, sds] == 0).any() or side * estimate[j] > 1 - _AT_THE_END
                else region.extreme(j, 1, side)
            )
            limits[end, j] = side if side * reached > 1 - _AT_THE_END else reached
    return np.vstack([estimate, np.where(lost, np.nan, limits)])[:, : len(problem.random.of_groups)]


def component_limits(maximum: MixedMaximum, level: float) -> Array:
    """The estimate, lower and upper limit of each of the groups' components, along the first axis."""
    if level not in maximum.limits:
        maximum.limits[level] = _limits(maximum, level)
    found, problem = maximum.limits[level].copy(), maximum.specification.problem
    if (failed := np.isnan(found[1:]).any(axis=0)).any():
        names = problem.listed(len(maximum.specification.names) + np.flatnonzero(failed))
        warn(
            ApproximationWarning(
                f"The likelihood gives no finite limit for [{names}], or none was found. Take it from sample()."
            )
        )
    return found
