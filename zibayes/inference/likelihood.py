"""Limits and tests from the profile likelihood, for the coefficients that need them and for functions of those."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from zibayes.estimation.gaussian import Gaussian
from zibayes.exceptions import ApproximationWarning, MultipleOptimaWarning, raise_warnings, warn
from zibayes.families.quantities import Curve
from zibayes.inference.calibration import Calibration
from zibayes.inference.cox_reid import Satterthwaite
from zibayes.inference.dispersions import Dispersions
from zibayes.inference.functions import Function, RowFunction, coefficients, linearise, standard_errors
from zibayes.inference.intervals import t_quantile, two_sided_p
from zibayes.inference.profile.ascent import Points
from zibayes.inference.profile.many_targets import many_extremes
from zibayes.inference.profile.nulls import null_point
from zibayes.inference.profile.region import HIGHER, Region
from zibayes.inference.profile.scaled import scaled_targets
from zibayes.inference.profile.search import Extremes
from zibayes.inference.profile.targets import Targets
from zibayes.inference.wald import JointTest, Limits, Wald, contrasts, f_test
from zibayes.numerics.arrays import positive_part
from zibayes.numerics.rows import Array
from zibayes.numerics.threads import one_blas_thread
from zibayes.specification.specification import Specification

USUAL_LEVEL = 0.95  # its searches give later ones their starts


@dataclass(frozen=True, eq=False, kw_only=True)
class Profile(Wald):
    """Takes the limits of the `profiled` coefficients, and of whatever depends on them, from the likelihood itself."""

    region: Region
    profiled: Array  # for each coefficient, those of the variance components included
    exact: bool = False  # whether each of many values gets a separate search
    design_effect: float = 1.0  # the factor by which a sandwich exceeds the likelihood's variances
    gentle: Region | None = None  # a second region that the limits span, in which the inflation is no step
    # Dispersions take their limits from the adjusted likelihood, as do functions of them alone.
    of_dispersions: "Profile | None" = None
    by_level: dict[float, Extremes] = field(default_factory=dict, repr=False)  # the searches so far
    _nulls: dict[Hashable, tuple[Points, bool]] = field(default_factory=dict, init=False, repr=False)

    @property
    def quadratic(self) -> Wald:
        return Wald(self.gaussian, self.degrees, self.description, self.fitted)

    def with_covariance(self, other: Gaussian) -> Wald:
        """Resampling few groups understates a variance just as maximum likelihood does, so the adjustment is added."""
        if not isinstance(self.degrees, Satterthwaite):
            return self.quadratic.with_covariance(other)
        back, problem = np.linalg.inv(self.to_data), self._specification.problem
        given, adjusted, fitted = (back @ normal.root for normal in (other, self.gaussian, self.reported))
        is_mean = ~np.isin(range(len(back)), Dispersions.of(problem).positions)
        gain = positive_part((adjusted @ adjusted.T - fitted @ fitted.T) * np.outer(is_mean, is_mean))
        wider = other.mapped(back).with_covariance(given @ given.T + gain)
        return replace(self.quadratic.with_covariance(wider.mapped(self.to_data)), fitted=other)

    @property
    def _specification(self) -> Specification:
        """Return the specification of the fitted model."""
        return self.region.maximum.specification

    @cached_property
    def to_data(self) -> Array:
        """The matrix from the search's scale to that of the coefficients which functions take."""
        return self._specification.problem.coordinates.data_from_internal

    @property
    def _is_dispersion(self) -> Array:
        """Return which coefficients are dispersions whose limits come from the Cox-Reid adjusted profile."""
        return self.of_dispersions.profiled if self.of_dispersions else np.zeros_like(self.profiled)

    @property
    def in_summary(self) -> Array:
        """For each coefficient of a summary, whether its limits are by profile."""
        return (self.profiled | self._is_dispersion)[: len(self._specification.names)]

    @cached_property
    def _shown(self) -> Array:
        """Return the indices of the profiled coefficients that a summary shows, other than the dispersions."""
        return np.flatnonzero((self.profiled & ~self._is_dispersion)[: len(self._specification.names)])

    def _calibrated(self, loadings: Array) -> Calibration:
        """Return the map between likelihood ratios and t statistics, for functions with these loadings."""
        if isinstance(self.degrees, Satterthwaite):
            return self.degrees.calibration(loadings)
        return Calibration(self.degrees(loadings), self.design_effect)

    @cached_property
    def _calibration(self) -> Calibration:
        """Return the map between likelihood ratios and t statistics, for each coefficient."""
        return self._calibrated(self.gaussian.scaled_axes.T)

    def drops(self, level: float) -> Array:
        """Return the fall in log-likelihood at each coefficient's limits."""
        return self._calibration.drop(t_quantile(level, self._calibration.df))

    def _extremes(self, targets: Targets, drops: Array, known: Points | None) -> Extremes:
        """Return the targets' profile limits, widened to cover those of any penalised region, `gentle`."""
        search = many_extremes if targets.curved and not self.exact else Region.extremes
        found = search(self.region, targets, drops, known)
        if self.gentle is None:
            return found
        other, sides = search(self.gentle, targets, drops, None).values, np.array([[-1.0], [1.0]])
        return replace(found, values=sides * np.fmax(sides * found.values, sides * other))

    def _search(self, level: float, known: Points | None = None) -> Extremes:
        """Search for the limits of the coefficients that a summary shows, and remember them."""
        targets, drops = Targets(self.to_data[self._shown]), self.drops(level)[None, self._shown]
        self.by_level[level] = self._extremes(targets, drops, known)
        return self.by_level[level]

    def searched(self, level: float) -> Extremes | None:
        """Return the limits of the profiled coefficients that a summary shows, if there are any."""
        return (self.by_level.get(level) or self._search(level)) if len(self._shown) else None

    def _null(self, region: Region, chosen: Array) -> tuple[Points, bool]:
        """Maximise with the `chosen` coefficients held at 0. Return the point and whether it converged."""
        if (key := (region, chosen.tobytes())) not in self._nulls:
            found = self.searched(USUAL_LEVEL) if region is self.region else None
            self._nulls[key] = null_point(region, chosen, found.points if found else None)
        return self._nulls[key]

    def _fall(self, tested: Array, wider: Array) -> float:
        """Return the log-likelihood lost by fixing the `tested` coefficients at 0, when the `wider` ones already are.

        With a penalised region too, the lesser loss counts. Warn if the fits that are compared are in doubt.
        """

        def fall_in(region: Region, chosen: Array) -> float:
            return float(self._null(region, chosen)[0].fall[0]) if chosen.any() else 0.0

        both, regions = tested | wider, filter(None, (self.region, self.gentle))
        fall = min(fall_in(region, both) - fall_in(region, wider) for region in regions)
        null_fit = f"The fit with [{self._specification.problem.listed(both)}] at 0"
        if self.exact and fall < -HIGHER:
            message = f"{null_fit} is better than the one that it is tested against, so there is no p-value."
            warn(MultipleOptimaWarning(message))
            return np.nan
        if not all(self._null(self.region, chosen)[1] for chosen in (both, wider) if chosen.any()):
            warn(ApproximationWarning(f"{null_fit} did not converge, so the p-value may be too small."))
        return fall

    @one_blas_thread()
    @np.errstate(all="ignore")
    def summary(self, level: float, function: Function = coefficients) -> dict[str, Array]:
        columns = super().summary(level, function)
        if function is not coefficients:
            return columns
        if self.of_dispersions is not None:
            for name, column in self.of_dispersions.summary(level).items():
                columns[name] = np.where(self._is_dispersion, column, columns[name])
        if (found := self.searched(level)) is None:
            return columns
        shown, places = self._shown, np.arange(len(self.profiled))
        falls = np.full(len(places), np.nan)
        for j, (lower, upper), drop in zip(shown, found.values[0].T, self.drops(level)[shown], strict=True):
            if not self._specification.untested[j]:
                falls[j], null = self._fall(places == j, places < 0), self._null(self.region, places == j)[0]
                # A null that is in the region but outside the limits has found a lobe that the search missed.
                if null.fall[0] < drop and not lower <= 0 <= upper:
                    found = self._search(level, found.best.join(null))
        raise_warnings(self.region.warnings(found, [self._specification.problem.listed([j]) for j in shown]))
        columns["lower"][shown] = np.fmin(found.values[0, 0], columns["estimate"][shown])
        columns["upper"][shown] = np.fmax(found.values[0, 1], columns["estimate"][shown])
        columns["z"][shown] = (np.sign(self.gaussian.point) * self._calibration.multiple(falls))[shown]
        return columns | {"p_value": two_sided_p(columns["z"], self._calibration.df)}

    @np.errstate(all="ignore")
    def _depends_on(self, function: Function, chosen: Array) -> Array:
        """Return, for each value of a function, whether it depends on any of the `chosen` coefficients."""
        point, root = self.gaussian.point, self.to_data @ self.region.root
        # Where a coefficient runs off, a function can be saturated, so an ordinary value is tried too.
        ordinary = self.to_data @ self.region.maximum.problem.first_guess()
        nudge = np.linalg.norm(root, axis=1) * np.cos(np.arange(len(point))) / 4
        moved = np.where(chosen, [point + nudge, ordinary + nudge], point)
        here, *there = function(np.vstack([point, moved])).values
        return ~np.isclose(there, here, rtol=1e-11, atol=1e-13 * np.abs(here).max(initial=0.0)).all(axis=0)

    def profiling_dispersions(self) -> Wald:
        return replace(self, profiled=self.profiled | self._is_dispersion)

    def is_profiled(self, function: Function) -> Array:
        return self._depends_on(function, self.profiled) | self._is_of_dispersions(function)

    def _is_of_dispersions(self, function: Function) -> Array:
        """Return, for each value of a function, whether it depends on dispersions and on nothing else."""
        if self.of_dispersions is None or isinstance(function, RowFunction):
            return np.array(False)
        is_dispersion = self._is_dispersion
        return self._depends_on(function, is_dispersion) & ~self._depends_on(function, ~is_dispersion)

    @one_blas_thread()
    @np.errstate(all="ignore")
    def limits(self, function: Function, centre: Curve, loadings: Array, multiples: Array) -> Limits:
        limits = super().limits(function, centre, loadings, multiples).values
        apart = self._is_of_dispersions(function)
        if (other := self.of_dispersions) and apart.any():
            adjusted = other.limits(function, *linearise(function, other.gaussian), multiples)
            limits[..., apart] = adjusted.values[..., apart]
        if not (self.profiled.any() and (chosen := self._depends_on(function, self.profiled) & ~apart).any()):
            return Limits(limits)
        scale = standard_errors((loadings.T * np.minimum(1.0, 2.0 / self.gaussian.sds)).T)
        targets, back = scaled_targets(function, self.to_data, centre, scale, chosen)
        drops, known = self._calibrated(loadings).drop(multiples)[:, chosen], self.searched(USUAL_LEVEL)
        drops, rows = np.unique(drops, axis=0, return_inverse=True)
        found = self._extremes(targets, drops, known.best if known else None)
        # The regions are nested, and the limits must be so to the last digit.
        lower, upper = back(found.values[rows.ravel()]).swapaxes(0, 1)
        limits[:, 0, chosen] = np.fmin.accumulate(lower[::-1])[::-1]
        limits[:, 1, chosen] = np.fmax.accumulate(upper[::-1])[::-1]
        return Limits(limits, self.region.warnings(found), by_profile=True)

    @one_blas_thread()
    @np.errstate(all="ignore")
    def joint_test(self, tested: Array, wider: Array) -> JointTest:
        """Test by likelihood ratio if a coefficient is profiled; against F if dispersions were estimated."""
        tested, wider = (np.pad(mask, (0, len(self.profiled) - len(mask))) for mask in (tested, wider))
        if self.of_dispersions and self._is_dispersion[tested].all():
            return self.of_dispersions.joint_test(tested, wider)
        loadings = contrasts(self.gaussian, tested, wider)[1][:, wider.sum() :]
        if self.profiled[tested].any():
            return self.ratio_test(self._fall(tested, wider), loadings)
        statistic, count = super().joint_test(tested, wider)[:2]
        df = self.degrees.joint(loadings).df if isinstance(self.degrees, Satterthwaite) else np.inf
        return f_test(statistic, count, statistic / count, float(df))

    def ratio_test(self, fall: float, loadings: Array) -> JointTest:
        """Test some orthonormal contrasts (axis, contrast) by the fall in log-likelihood when they are fixed."""
        raise_warnings(self.region.higher_maximum())
        calibration, excess, count = Calibration(np.array(np.inf)), 1.0, loadings.shape[1]
        if isinstance(self.degrees, Satterthwaite):
            calibration, excess = self.degrees.joint(loadings), self.degrees.heterogeneity(loadings)
        f = calibration.multiple(np.array(fall / excess)) ** 2 / count
        return f_test(float(np.fmax(2 * fall, 0.0)), count, float(f), float(calibration.df))
