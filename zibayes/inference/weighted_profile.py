"""Profile limits under a sandwich covariance, where the weighted likelihood is far from quadratic.

A likelihood ratio from weighted or clustered rows is a chi-square times the design effect of what is tested (Rao and
Scott 1984). So the profile gives a limit its shape, and the sandwich gives its size.
"""

import copy
from dataclasses import dataclass, field, replace

import numpy as np

from zibayes.estimation.equations.solution import Solution
from zibayes.estimation.gaussian import Gaussian
from zibayes.estimation.optimiser.maximum import Maximum
from zibayes.inference.adjustment import adjusted
from zibayes.inference.calibration import Calibration
from zibayes.inference.dispersions import Dispersions
from zibayes.inference.functions import coefficients, linearise, on_other_axes
from zibayes.inference.intervals import t_quantile, two_sided_p
from zibayes.inference.likelihood import USUAL_LEVEL, Profile
from zibayes.inference.maximum import adjusted_profile, choose_profiled, profiled_names
from zibayes.inference.profile.region import Region
from zibayes.inference.wald import FixedDegrees, JointTest, Wald
from zibayes.numerics.likelihood import Likelihood
from zibayes.numerics.rows import Array
from zibayes.numerics.threads import one_blas_thread
from zibayes.specification.problem import Problem

# A fall in the log-likelihood of rows that count once on average. So far out, its shape says little of the estimate's.
_FURTHEST = 10.0


@dataclass(frozen=True, eq=False)
class _WeightedMaximum(Maximum):
    weighted: Problem

    @property
    def problem(self) -> Problem:
        return self.weighted


@dataclass(frozen=True, eq=False)
class _WeightedProfile(Profile):
    sandwich: Wald = field(kw_only=True)

    @property
    def quadratic(self) -> Wald:
        return self.sandwich

    def with_covariance(self, other: Gaussian) -> Wald:
        return self.sandwich.with_covariance(other)

    def _calibrated(self, loadings: Array) -> Calibration:
        by_model = on_other_axes(loadings, self.gaussian, self.region.maximum.on_data_scale)
        robust, plain = ((own**2).sum(axis=0) for own in (loadings, by_model))
        effects = np.divide(robust, plain, out=np.ones(plain.shape), where=plain > 0)
        return Calibration(self.degrees(loadings), effects)

    def joint_test(self, own: Array, wider: Array) -> JointTest:
        """Only a single coefficient has one design effect, so only its test is by likelihood ratio."""
        tested = np.flatnonzero(own)
        if len(tested) > 1 or wider.any() or not self.in_summary[tested].any():
            return self.sandwich.joint_test(own, wider)
        z, df = self.summary(USUAL_LEVEL)["z"][tested], self._calibration.df[tested]
        return JointTest(float(z[0] ** 2), 1, float(two_sided_p(z, df)[0]), float(z[0] ** 2), float(df[0]))


def _scaled(solution: Solution, likelihood: Likelihood, by_model: Gaussian, effect: float) -> Maximum:
    """Return the maximum of the weighted likelihood, with its weights divided by a design effect."""
    problem = copy.copy(solution.problem)
    problem.likelihood = likelihood.reweighted(likelihood.frequencies / effect)
    by_model = replace(by_model, sds=by_model.sds * np.where(by_model.flat, 1.0, np.sqrt(effect)))
    internal = by_model.mapped(problem.coordinates.internal_from_data)
    return _WeightedMaximum(
        solution.specification, "mle", True, solution.warnings, internal, by_model, np.nan, problem
    )


def _of_dispersions(maximum: Maximum, sandwich: Wald, effects: Array, df: Array) -> Profile | None:
    """Return the adjusted limits of any dispersion, which a weighted likelihood biases as the plain one does."""
    if (found := adjusted(maximum)) is None:
        return None
    own = found.penalty.dispersions.positions
    # A dispersion's sandwich rests on fourth moments, which a small sample understates. So the model's is the least.
    effect = max(np.nan_to_num(effects[own], nan=np.nanmax(effects)).max(), 1.0)
    profile = adjusted_profile(maximum, found)
    return replace(
        profile,
        degrees=FixedDegrees(float(df[own].min())),
        design_effect=float(effect),
        fitted=sandwich.reported,
    )


@one_blas_thread()
@np.errstate(all="ignore")
def with_profile(solution: Solution, likelihood: Likelihood, sandwich: Wald, by_model: Gaussian) -> Wald:
    """Return the `sandwich`'s limits, but by the profile of the weighted `likelihood` wherever that is needed."""
    mean_weight = likelihood.frequencies.sum() / solution.problem.likelihood.frequencies.sum()
    effects = np.diag(sandwich.gaussian.covariance) / np.diag(by_model.covariance) / mean_weight
    if not (solution.converged and (effects > 0).any()):
        return sandwich
    df = sandwich.degrees(linearise(coefficients, sandwich.gaussian)[1])
    # A coefficient that runs off has no design effect of its own, and takes the largest of the others'.
    maximum = _scaled(solution, likelihood, by_model, mean_weight * np.nanmax(effects))
    profile = _WeightedProfile(
        sandwich.gaussian,
        sandwich.degrees,
        fitted=sandwich.fitted,
        region=Region(maximum, None, maximum.internal),
        profiled=np.zeros(len(effects), dtype=bool),
        sandwich=sandwich,
    )
    drops = effects * t_quantile(USUAL_LEVEL, df) ** 2 / 2
    if len(own := Dispersions.of(solution.problem).positions) and not (drops[own] > _FURTHEST).any():
        plain = _scaled(solution, likelihood, by_model, mean_weight)
        profile = replace(profile, of_dispersions=_of_dispersions(plain, sandwich, effects, df))
    if not (drops > _FURTHEST).any():
        profile = choose_profiled(profile)
    if not profile.in_summary.any():
        return sandwich
    names = profiled_names(solution.specification, profile.in_summary)
    return replace(
        profile, description=f"{sandwich.description}, and from the weighted likelihood's profile in {names}"
    )
