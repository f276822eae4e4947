"""Limits and tests from the profile likelihood, for the coefficients that need them and for functions of those."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import special

from zibayes.estimation.gaussian import Gaussian
from zibayes.exceptions import ApproximationWarning, raise_warnings, warn
from zibayes.families.quantities import Curve
from zibayes.inference.adjustment import Satterthwaite
from zibayes.inference.calibration import Calibration
from zibayes.inference.dispersions import Dispersions
from zibayes.inference.functions import Function, RowFunction, coefficients, linearise, standard_errors
from zibayes.inference.intervals import t_quantile, two_sided_p
from zibayes.inference.profile.ascent import Points
from zibayes.inference.profile.region import Region
from zibayes.inference.profile.scaled import scaled_targets
from zibayes.inference.profile.search import Extremes
from zibayes.inference.profile.targets import Targets
from zibayes.inference.wald import Found, JointTest, Wald, contrasts
from zibayes.numerics.rows import Array
from zibayes.numerics.threads import one_blas_thread

USUAL_LEVEL = 0.95  # its searches give later ones their starts


@dataclass(frozen=True, eq=False)
class Profile(Wald):
    """Takes the limits of the `profiled` coefficients, and of whatever depends on them, from the likelihood itself."""

    region: Region = field(kw_only=True)
    profiled: Array = field(kw_only=True)  # for each coefficient, those of the variance components included
    exact: bool = field(default=False, kw_only=True)  # whether each of many values gets a search of its own
    # The searches so far.
    by_level: dict[float, Extremes] = field(default_factory=dict, kw_only=True, repr=False)
    # The factor by which a sandwich exceeds the likelihood's variances.
    design_effect: float = field(default=1.0, kw_only=True)
    # A second region that the limits span too, in which the inflation cannot be a step.
    gentle: Region | None = field(default=None, kw_only=True)
    # Dispersions take their limits from the adjusted likelihood, as do functions of them alone.
    of_dispersions: "Profile | None" = field(default=None, kw_only=True)
    _nulls: dict[bytes, tuple[Points, bool]] = field(default_factory=dict, init=False, repr=False)
    _gentle_nulls: dict[bytes, float] = field(default_factory=dict, init=False, repr=False)

    @property
    def quadratic(self) -> Wald:
        return Wald(self.gaussian, self.degrees, self.description, self.fitted)

    def with_covariance(self, other: Gaussian) -> Wald:
        """Resampling few groups understates a variance just as maximum likelihood does, so the adjustment is added."""
        if self.fitted is None:
            return super().with_covariance(other)
        back, problem = np.linalg.inv(self.to_data), self.region.maximum.specification.problem
        given, adjusted, fitted = (back @ own.root for own in (other, self.gaussian, self.fitted))
        is_mean = ~np.isin(range(len(back)), Dispersions.of(problem).positions)
        gains, axes = np.linalg.eigh((adjusted @ adjusted.T - fitted @ fitted.T) * np.outer(is_mean, is_mean))
        wider = other.mapped(back).with_covariance(given @ given.T + axes * np.maximum(gains, 0.0) @ axes.T)
        return replace(super().with_covariance(wider.mapped(self.to_data)), fitted=other)

    @cached_property
    def to_data(self) -> Array:
        return self.region.maximum.specification.problem.coordinates.data_from_internal

    @property
    def in_summary(self) -> Array:
        """For each coefficient of a summary, whether its limits are by profile."""
        every = self.profiled | self.of_dispersions.profiled if self.of_dispersions else self.profiled
        return every[: len(self.region.maximum.specification.names)]

    @cached_property
    def _fixed(self) -> Array:
        """The positions of the profiled coefficients that a summary shows."""
        own = self.profiled & ~self.of_dispersions.profiled if self.of_dispersions else self.profiled
        return np.flatnonzero(own[: len(self.region.maximum.specification.names)])

    def _calibrated(self, loadings: Array) -> Calibration:
        degrees = self.degrees
        return (
            degrees.calibration(loadings)
            if isinstance(degrees, Satterthwaite)
            else Calibration(degrees(loadings), self.design_effect)
        )

    @cached_property
    def _calibration(self) -> Calibration:
        """Of the coefficients."""
        return self._calibrated(linearise(coefficients, self.gaussian)[1])

    def drops(self, level: float) -> Array:
        """Return the fall in log-likelihood at each coefficient's limits."""
        return self._calibration.drop(t_quantile(level, self._calibration.df))

    def _extremes(self, targets: Targets, drops: Array, known: Points | None, each: bool) -> Extremes:
        """Return the limits over both regions. Unless `each` is to be searched for, many targets share searches."""
        search = Region.extremes if each else Region.many_extremes
        found = search(self.region, targets, drops, known)
        if self.gentle is None:
            return found
        other, sides = search(self.gentle, targets, drops, None).values, np.array([[-1.0], [1.0]])
        return replace(found, values=sides * np.fmax(sides * found.values, sides * other))

    def _search(self, level: float, known: Points | None = None) -> Extremes:
        targets = Targets(self.to_data[self._fixed])
        return self._extremes(targets, self.drops(level)[None, self._fixed], known, each=True)

    def searched(self, level: float) -> Extremes | None:
        """Return the limits of the profiled coefficients that a summary shows, if there are any."""
        if len(self._fixed) and level not in self.by_level:
            self.by_level[level] = self._search(level)
        return self.by_level.get(level)

    def _null(self, chosen: Array) -> tuple[Points, bool]:
        if (key := chosen.tobytes()) not in self._nulls:
            found = self.searched(USUAL_LEVEL)
            self._nulls[key] = self.region.null(chosen, found.points if found else None)
        return self._nulls[key]

    def _gentle_fall(self, tested: Array, wider: Array) -> float:
        """Return the fall in the second region as the `tested` coefficients join the `wider` ones at 0; inf if there is none."""
        if self.gentle is None:
            return np.inf
        both, falls = tested | wider, self._gentle_nulls
        for chosen in (both, wider):
            if (key := chosen.tobytes()) not in falls:
                falls[key] = float(self.gentle.null(chosen)[0].fall[0]) if chosen.any() else 0.0
        return falls[both.tobytes()] - falls[wider.tobytes()]

    def _warn_of_unsure_fit(self, chosen: Array) -> None:
        if chosen.any():
            names = self.region.maximum.specification.problem.listed(chosen)
            warn(
                ApproximationWarning(
                    f"The fit with [{names}] at 0 did not converge, so the p-value may be too small."
                )
            )

    @one_blas_thread()
    @np.errstate(all="ignore")
    def summary(self, level: float, function: Function = coefficients) -> dict[str, Array]:
        columns = super().summary(level, function)
        if function is not coefficients:
            return columns
        if (other := self.of_dispersions) is not None:
            columns = {
                name: np.where(other.profiled, own, columns[name])
                for name, own in other.summary(level).items()
            }
        if (found := self.searched(level)) is None:
            return columns
        specification, places = self.region.maximum.specification, np.arange(len(self.profiled))
        falls, unsure = np.full(len(places), np.nan), np.zeros(len(places), dtype=bool)
        for j, (lower, upper), drop in zip(
            self._fixed, found.values[0].T, self.drops(level)[self._fixed], strict=True
        ):
            if not specification.untested[j]:
                null, converged = self._null(places == j)
                falls[j], unsure[j] = null.fall[0], not converged
                # A null that is in the region but outside the limits has found a lobe that the search missed.
                if falls[j] < drop and not lower <= 0 <= upper:
                    found = self.by_level[level] = self._search(level, found.best.join(null))
                falls[j] = min(falls[j], self._gentle_fall(places == j, places < 0))
        raise_warnings(self.region.warnings(found, [specification.problem.listed([j]) for j in self._fixed]))
        self._warn_of_unsure_fit(unsure)
        own, estimate = self._fixed, columns["estimate"][self._fixed]
        columns["lower"][own] = np.fmin(found.values[0, 0], estimate)
        columns["upper"][own] = np.fmax(found.values[0, 1], estimate)
        columns["z"][own] = (np.sign(self.gaussian.point) * self._calibration.multiple(falls))[own]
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

    def is_profiled(self, function: Function) -> Array:
        return self._depends_on(function, self.profiled) | self._is_of_dispersions(function)

    def _is_of_dispersions(self, function: Function) -> Array:
        """Return, for each value of a function, whether it depends on dispersions and on nothing else."""
        if self.of_dispersions is None or isinstance(function, RowFunction):
            return np.array(False)
        return self._depends_on(function, self.of_dispersions.profiled) & ~self._depends_on(
            function, ~self.of_dispersions.profiled
        )

    @one_blas_thread()
    @np.errstate(all="ignore")
    def limits(self, function: Function, centre: Curve, loadings: Array, multiples: Array) -> Found:
        limits = super().limits(function, centre, loadings, multiples).values
        if self.of_dispersions and (apart := self._is_of_dispersions(function)).any():
            own = self.of_dispersions.limits(
                function, *linearise(function, self.of_dispersions.gaussian), multiples
            )
            limits[..., apart] = own.values[..., apart]
        else:
            apart = np.array(False)
        if (
            not self.profiled.any()
            or not (chosen := self._depends_on(function, self.profiled) & ~apart).any()
        ):
            return Found(limits)
        scale = standard_errors((loadings.T * np.minimum(1.0, 2.0 / self.gaussian.sds)).T)
        targets, back = scaled_targets(function, self.to_data, centre, scale, chosen)
        drops, known = self._calibrated(loadings).drop(multiples)[:, chosen], self.searched(USUAL_LEVEL)
        drops, rows = np.unique(drops, axis=0, return_inverse=True)
        found = self._extremes(targets, drops, known.best if known else None, self.exact)
        # The regions are nested, and the limits must be so to the last digit.
        lower, upper = back(found.values[rows.ravel()]).swapaxes(0, 1)
        limits[:, 0, chosen], limits[:, 1, chosen] = (
            np.fmin.accumulate(lower[::-1])[::-1],
            np.fmax.accumulate(upper[::-1])[::-1],
        )
        return Found(limits, self.region.warnings(found), by_profile=True)

    @one_blas_thread()
    @np.errstate(all="ignore")
    def joint_test(self, own: Array, wider: Array) -> JointTest:
        """Test by likelihood ratio if a coefficient is profiled; against F if dispersions were estimated."""
        own, wider = (np.pad(mask, (0, len(self.profiled) - len(mask))) for mask in (own, wider))
        if self.of_dispersions and self.of_dispersions.profiled[own].all():
            return self.of_dispersions.joint_test(own, wider)
        loadings = contrasts(self.gaussian, own, wider)[1][:, wider.sum() :]
        if not self.profiled[own].any():
            statistic = super().joint_test(own, wider).statistic
            return _f_test(statistic, statistic, loadings.shape[1], self._jointly(loadings))
        null, converged = self._null(own | wider)
        full, is_sure = self._null(wider) if wider.any() else (None, True)
        self._warn_of_unsure_fit((own | wider) & (not (converged and is_sure)))
        fall = float(null.fall[0] - (full.fall[0] if full else 0.0))
        return self.ratio_test(min(fall, self._gentle_fall(own, wider)), loadings)

    def _jointly(self, loadings: Array) -> Calibration:
        if isinstance(self.degrees, Satterthwaite):
            return self.degrees.joint(loadings)
        return Calibration(np.array([np.inf]))

    def ratio_test(self, fall: float, loadings: Array) -> JointTest:
        """Test some orthonormal contrasts (axis, contrast) by the fall in log-likelihood when they are fixed."""
        raise_warnings(self.region.higher_maximum())
        calibration = self._jointly(loadings)
        excess = self.degrees.heterogeneity(loadings) if isinstance(self.degrees, Satterthwaite) else 1.0
        squared = float(calibration.multiple(np.array([fall / excess]))[0] ** 2)
        return _f_test(max(2 * fall, 0.0), squared, loadings.shape[1], calibration)


def _f_test(statistic: float, corrected: float, count: int, calibration: Calibration) -> JointTest:
    """Refer the `corrected` chi-square of `count` contrasts to F, on the calibration's degrees of freedom."""
    df, f = float(calibration.df[0]), corrected / count
    p_value = special.chdtrc(count, corrected) if np.isinf(df) else special.fdtrc(count, df, f)
    return JointTest(statistic, count, float(p_value), f, df)
