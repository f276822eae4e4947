"""Profile limits under a sandwich covariance, where the weighted likelihood is far from quadratic.

A likelihood ratio from weighted or clustered rows is a chi-square times the design effect of what is tested (Rao and
Scott 1984). So the profile gives a limit its shape, and the sandwich gives its size.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from zibayes.estimation.equations.solution import Solution
from zibayes.estimation.gaussian import Gaussian
from zibayes.estimation.optimiser.maximum import Maximum
from zibayes.inference.adjustment import adjusted
from zibayes.inference.calibration import Calibration
from zibayes.inference.dispersions import Dispersions
from zibayes.inference.functions import on_other_axes
from zibayes.inference.intervals import t_quantile
from zibayes.inference.likelihood import USUAL_LEVEL, Profile
from zibayes.inference.maximum import adjusted_profile, choose_profiled, profiled_names
from zibayes.inference.profile.region import Region
from zibayes.inference.wald import FixedDegrees, JointTest, Wald, f_test
from zibayes.numerics.arrays import safe_divide
from zibayes.numerics.rows import Array
from zibayes.numerics.threads import one_blas_thread
from zibayes.specification.problem import Problem

# A fall in the log-likelihood of rows that count once on average. So far out, its shape says little of the estimate's.
_FURTHEST = 10.0


@dataclass(frozen=True, eq=False)
class _ScaledMaximum(Maximum):
    """The maximum of a likelihood under other weights than the specification's."""

    weighted: Problem

    @property
    def problem(self) -> Problem:
        return self.weighted


@dataclass(frozen=True, eq=False)
class _WeightedProfile(Profile):
    """Scales the profile of each function by its design effect, the ratio of its sandwich variance to the model's."""

    sandwich: Wald = field(kw_only=True)

    @property
    def quadratic(self) -> Wald:
        return self.sandwich

    def _calibrated(self, loadings: Array) -> Calibration:
        """Return the map between likelihood ratios and t statistics, scaled by each function's design effect."""
        by_model = on_other_axes(loadings, self.gaussian, self.region.maximum.on_data_scale)
        effects = safe_divide((loadings**2).sum(axis=0), (by_model**2).sum(axis=0), 1.0)
        return Calibration(self.degrees(loadings), effects)

    def joint_test(self, tested: Array, wider: Array) -> JointTest:
        """Only a single coefficient has one design effect, so only its test is by likelihood ratio."""
        first, *others = np.flatnonzero(tested)
        if others or wider.any() or not self.in_summary[first]:
            return self.sandwich.joint_test(tested, wider)
        squared = float(self.summary(USUAL_LEVEL)["z"][first] ** 2)
        return f_test(squared, 1, squared, float(self._calibration.df[first]))


def _scaled(solution: Solution, weights: Array, by_model: Gaussian, effect: float) -> Maximum:
    """Return the maximum of the weighted likelihood, with its weights divided by a design effect."""
    problem = solution.problem.reweighted(weights / effect)
    by_model = replace(by_model, sds=by_model.sds * np.where(by_model.flat, 1.0, np.sqrt(effect)))
    scales = by_model.to_internal_scale(problem), by_model
    return _ScaledMaximum(solution.specification, "mle", True, solution.warnings, *scales, np.nan, problem)


def _of_dispersions(maximum: Maximum, sandwich: Wald, effects: Array, df: Array) -> Profile | None:
    """Return a Cox-Reid adjusted profile for the dispersions, scaled by their design effect, or else None."""
    if (found := adjusted(maximum)) is None:
        return None
    positions = found.penalty.dispersions.positions
    # A dispersion's sandwich rests on fourth moments, which a small sample understates. So the model's is the least.
    effect = float(max(np.nan_to_num(effects[positions], nan=np.nanmax(effects)).max(), 1.0))
    profile, degrees = adjusted_profile(maximum, found), FixedDegrees(float(df[positions].min()))
    return replace(profile, degrees=degrees, design_effect=effect, fitted=sandwich.reported)


@one_blas_thread()
@np.errstate(all="ignore")
def with_profile(solution: Solution, weights: Array, sandwich: Wald, by_model: Gaussian) -> Wald:
    """Return the `sandwich`'s limits, but by the profile of the likelihood under these `weights` wherever that is needed."""
    mean_weight = weights.sum() / solution.problem.likelihood.frequencies.sum()
    effects = np.diag(sandwich.gaussian.covariance) / np.diag(by_model.covariance) / mean_weight
    if not (solution.converged and (effects > 0).any()):
        return sandwich
    df = sandwich.degrees(sandwich.gaussian.scaled_axes.T)
    # A coefficient that runs off has no design effect, and takes the largest of the others'.
    maximum = _scaled(solution, weights, by_model, mean_weight * np.nanmax(effects))
    profile: Profile = _WeightedProfile(
        sandwich.gaussian,
        sandwich.degrees,
        fitted=sandwich.fitted,
        region=Region(maximum, None, maximum.internal),
        profiled=np.zeros(len(effects), dtype=bool),
        sandwich=sandwich,
    )
    drops = effects * t_quantile(USUAL_LEVEL, df) ** 2 / 2
    dispersions = Dispersions.of(solution.problem).positions
    if len(dispersions) and not (drops[dispersions] > _FURTHEST).any():
        plain = _scaled(solution, weights, by_model, mean_weight)
        profile = replace(profile, of_dispersions=_of_dispersions(plain, sandwich, effects, df))
    if not (drops > _FURTHEST).any():
        profile = choose_profiled(profile)
    if not profile.in_summary.any():
        return sandwich
    names = profiled_names(solution.specification, profile.in_summary)
    description = f"{sandwich.description}, and from the weighted likelihood's profile in {names}"
    return replace(profile, description=description)
