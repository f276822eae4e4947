"""Case resampling. A resample is a new set of weights on the same units, so nothing is rebuilt."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from zibayes.estimation.gaussian import Gaussian
from zibayes.estimation.replicates import Plan, run_replicates
from zibayes.estimation.result import PointEstimate, Refit, Resampler, Result
from zibayes.exceptions import (
    ApproximationWarning,
    BoundaryWarning,
    ZibayesError,
    ZibayesWarning,
    raise_warnings,
    warning_text,
)
from zibayes.numerics.rows import Array
from zibayes.specification.problem import Problem

_HARMLESS_SHARE = 0.01  # of the refits, that may lack a level


@dataclass(frozen=True, eq=False)
class Bootstrap(Result):
    """An estimate, with the uncertainty that refits to resamples show."""

    original: PointEstimate
    replications: int
    refits: Array  # (refit, coefficient), on the data's scale; only those that succeeded
    lacking: int = 0  # how many of those had lost a level

    @property
    def failed(self) -> int:
        return self.replications - len(self.refits)

    @property
    def plug_ins(self) -> Array:
        return self.original.plug_ins

    @property
    def covariance(self) -> Array:
        unbounded, of_refits = self.original.on_data_scale.unbounded, np.cov(self.refits, rowvar=False)
        return np.where(unbounded | unbounded[:, None], np.nan, of_refits)

    @property
    def problem(self) -> Problem:
        return self.original.problem

    @cached_property
    def on_data_scale(self) -> Gaussian:
        """The estimate's normal approximation with the refits' covariance."""
        scales = self.specification.problem.coordinates
        covariance = np.atleast_2d(np.cov(self.refits @ scales.internal_from_data.T, rowvar=False))
        return self.original.internal.with_covariance(covariance).mapped(scales.data_from_internal)

    def point_estimate(self) -> PointEstimate:
        return self.original

    @property
    def before_resampling(self) -> PointEstimate:
        return self.original

    @property
    def row_weights(self) -> Array:
        return self.original.row_weights

    @property
    def caveat(self) -> str | None:
        return self.original.caveat


def _boundary_warnings(original: PointEstimate) -> list[ZibayesWarning]:
    """Return a warning that names the coefficients with no finite estimate, if there are any."""
    if not (unbounded := original.on_data_scale.unbounded).any():
        return []
    message = (
        f"[{original.specification.problem.listed(unbounded)}] have no finite estimate, so the bootstrap gives "
        "them no SE, limits or p-value. Bootstrap the map() fit, or use sample()."
    )
    return [BoundaryWarning(message)]


def resampling_warnings(result: Bootstrap) -> list[ZibayesWarning]:
    """Return warnings if some refits failed, or enough lacked a level to move a limit."""
    messages = []
    if result.failed:
        messages.append(
            f"{result.failed} of {result.replications} bootstrap refits diverged or did not converge, and are "
            "left out, so the spread is understated. If they are many, merge any rare levels or use sample()."
        )
    if result.lacking > _HARMLESS_SHARE * len(result.refits):
        messages.append(
            f"{result.lacking} of {result.replications} resamples had no rows of some rare level, so the bootstrap's SEs, "
            "limits and p-values are wrong for such levels. Merge them, or use sample()."
        )
    return [ApproximationWarning(message) for message in messages]


def _within_strata(frequencies: Array, strata: Array, rng: np.random.Generator) -> Array:
    """Return bootstrap weights that draw n - 1 of each stratum's n clusters, times n / (n - 1) (Rao and Wu 1988).

    Drawing all n would halve the variance in a stratum of two. A stratum's only cluster gets weight 0 or 2.
    """
    order, sizes = np.argsort(strata, kind="stable"), np.bincount(strata, frequencies)
    found = np.empty(len(strata))
    for members, size in zip(np.split(order, np.cumsum(np.bincount(strata))[:-1]), sizes, strict=True):
        if size < 2:  # a weight with mean 1 and variance 1 gives a lonely cluster its share of the sandwich
            found[members] = 2 * rng.integers(2)
        else:
            found[members] = rng.multinomial(round(size) - 1, frequencies[members] / size) * size / (size - 1)
    return found


def _replicate(resampler: Resampler, rng: np.random.Generator) -> Refit | None:
    """Draw one resample, and refit to it."""
    if resampler.strata is not None:
        return resampler.refit(_within_strata(resampler.frequencies, resampler.strata, rng))
    total = resampler.frequencies.sum()
    return resampler.refit(rng.multinomial(round(total), resampler.frequencies / total).astype(float))


def _is_in_order(problem: Problem, refit: Refit) -> bool:
    """Return whether a refit's cutpoints increase. Under a prior, they can cross if a resample lacks a level."""
    cutpoints = problem.coordinates.data_from_internal[problem.ordered] @ refit.point
    return bool((np.diff(cutpoints) > 0).all())


def bootstrap(original: PointEstimate, plan: Plan, announce: bool = True) -> Bootstrap:
    """Refit to resamples. The result keeps its warnings, and raises them if `announce`."""
    specification, resampler = original.specification, original.resampler()
    if resampler.frequencies.sum() < 2:
        raise ZibayesError("The bootstrap resamples rows or clusters, and this fit has only one.")
    attempts = run_replicates(partial(_replicate, resampler), plan, "Bootstrap", batch=20)
    refits = [refit for refit in attempts if refit is not None and _is_in_order(specification.problem, refit)]
    if len(refits) < 2:
        raise ZibayesError(
            f"{plan.replications - len(refits)} of {plan.replications} bootstrap refits failed: the "
            "estimate is on or near the boundary. Use sample(), or bootstrap the map() fit."
        )
    values = (
        np.array([refit.point for refit in refits]) @ specification.problem.coordinates.data_from_internal.T
    )
    lacking = sum(refit.lacks_level for refit in refits)
    found = Bootstrap(
        specification, "bootstrap", original.converged, (), original, int(plan.replications), values, lacking
    )
    new = [*_boundary_warnings(original), *resampling_warnings(found)]
    return replace(
        found, warnings=(*original.warnings, *(raise_warnings(new) if announce else map(warning_text, new)))
    )
