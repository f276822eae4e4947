"""Profile a model with correlated effects while their SDs and correlations stay at the estimate.

Along a free profile those would run to a correlation of 1, or to the false maximum that Laplace's method has for yes/no
rows, and the limits would follow. So the profile gives the limits their shape, and the adjusted covariance their size.
"""

from dataclasses import dataclass, replace

import numpy as np

from zibayes.estimation.gaussian import laplace
from zibayes.inference.cox_reid import Satterthwaite
from zibayes.inference.functions import on_other_axes
from zibayes.inference.likelihood import Profile
from zibayes.numerics.rows import Array
from zibayes.specification.objective import Penalty

_STIFFNESS = 1e6


@dataclass(frozen=True, eq=False)
class _Held:
    """A steep parabola in some parameters, added to any prior."""

    point: Array
    stiffness: Array  # for each parameter; 0 if it is free
    prior: Penalty | None

    def value_and_gradient(self, point: Array) -> tuple[float, Array]:
        more, steeper = self.prior.value_and_gradient(point) if self.prior else (0.0, 0.0)
        pull = self.stiffness * (self.point - point)
        return more - pull @ (self.point - point) / 2, steeper + pull

    def hessian(self, point: Array, round_corners: bool = False) -> Array:
        return (self.prior.hessian(point, round_corners) if self.prior else 0.0) - np.diag(self.stiffness)


def with_covariances_held(profile: Profile) -> Profile:
    """Return these limits with the groups' covariance parameters held in every search, if any term is correlated."""
    region, problem = profile.region, profile.region.maximum.specification.problem
    if not (problem.random and problem.random.covariances.shapes):
        return profile
    peak, stiffness = region.peak, np.zeros(len(region.peak.point))
    stiffness[len(problem.without_effects.names) :][: len(problem.random.of_groups)] = _STIFFNESS
    information = peak.axes / peak.sds**2 @ peak.axes.T + np.diag(stiffness)
    held = laplace(region.maximum.objective, peak.point, information)
    region = replace(region, penalty=_Held(peak.point, stiffness, region.penalty), peak=held)
    to_held = on_other_axes(np.eye(len(peak.sds)), profile.gaussian, held.to_data_scale(problem))
    degrees = profile.degrees
    if not isinstance(degrees, Satterthwaite):  # the data are ample
        degrees = Satterthwaite(0 * to_held[None], 0 * to_held, to_held, 0)
    return replace(profile, region=region, degrees=replace(degrees, to_fitted=to_held, fewest=np.inf))
