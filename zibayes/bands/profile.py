"""The likelihood-ratio band: the extremes of the curve over a region of high likelihood."""

import numpy as np

from zibayes.bands.limits import Limits
from zibayes.bands.request import Request, difference
from zibayes.estimation.result import Result
from zibayes.families.quantities import Curve
from zibayes.inference.profile.peaks import find_peaks
from zibayes.inference.profile.region import drop_at, maximum_behind, profile_warnings
from zibayes.inference.profile.search import find_extremes
from zibayes.inference.profile.surface import Surface
from zibayes.inference.profile.targets import Curved
from zibayes.numerics.links import IDENTITY, ProbabilityLink
from zibayes.numerics.rows import Array
from zibayes.numerics.threads import one_blas_thread
from zibayes.prediction.groups import View

_CERTAIN = 1e-12  # a probability so close to 0 or 1 counts as that
_LARGEST_LOG = 230.0  # a mean over 1e100 counts as infinite, and one under 1e-100 as 0


def _targets(request: Request, view: View, estimate: Curve) -> Curved:
    """A target for each grid point and category, in that order."""
    family, sides, scales = view.family, view.rows, request.specification.problem.coordinates
    row, category = np.indices(estimate.values.shape[1:]).reshape(2, -1)
    # The predictors are affine in the coefficients, so the internal axes give their columns.
    offset = np.concatenate([rows.predictors(np.zeros(len(rows.columns))) for rows in sides])
    moved = np.concatenate([rows.predictors(scales.data_from_internal.T) for rows in sides])

    def function(eta: Array, which: Array) -> Array:
        curves = [
            family.curve(request.quantity, own, rows.trials[row[which]])
            for own, rows in zip(np.split(eta, len(sides)), sides, strict=True)
        ]
        curve = curves[0] if len(curves) == 1 else difference(*curves)
        values = curve.values[:, np.arange(len(which)), category[which]]
        # A gap between means grows exponentially, which no parabola follows far.
        return np.arcsinh(values) if curve.link == IDENTITY else values

    ends = (-_LARGEST_LOG, _LARGEST_LOG)
    if isinstance(estimate.link, ProbabilityLink):
        ends = (float(estimate.link.forward(_CERTAIN)), float(estimate.link.forward(1 - _CERTAIN)))
    return Curved((moved - offset[:, None]).transpose(2, 0, 1)[row], offset.T[row], function, ends)


@one_blas_thread()
@np.errstate(all="ignore")
def profile_band(result: Result, request: Request, level: float) -> Limits:
    """Limits by chi-square with as many degrees as the quantity has coefficients, and pointwise by one."""
    maximum = maximum_behind(result)
    view = request.view(maximum)
    estimate = request.function(view)(maximum.on_data_scale.point[None])
    surface = Surface(maximum.problem, maximum.loglik)
    drops = np.array([drop_at(level, request.coefficients_involved()), drop_at(level, 1)])
    peaks = find_peaks(surface, maximum.internal.point, drops[0])
    found = find_extremes(surface, peaks, _targets(request, view, estimate), drops)

    values = found.values.reshape(4, *estimate.values.shape[1:])
    limits = estimate.natural(np.sinh(values) if estimate.link == IDENTITY else values)
    # The regions are nested around the estimate, and the limits must be so to the last digit.
    centre = estimate.natural()[0]
    low, high = np.fmin(limits[2], centre), np.fmax(limits[3], centre)
    table = np.array([centre, np.fmin(limits[0], low), np.fmax(limits[1], high), low, high])
    doubtful = ~found.reliable.all(axis=(0, 1))
    unreliable = f"{doubtful.sum():,} of the {len(doubtful):,} grid points" if doubtful.any() else ""
    return Limits(table, tuple(profile_warnings(surface, peaks, unreliable)))
