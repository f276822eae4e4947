"""Limits of a user's function that do not depend on its scale: its least and greatest values over a confidence region.

The delta method would give a positive quantity a negative limit. These limits stay within the function's range, those
of exp(b) are the exponentials of those of b, and those of a ratio are Fieller's.
"""

import numpy as np

from zibayes.estimation.gaussian import Gaussian
from zibayes.exceptions import raise_warnings
from zibayes.inference.functions import Function, coefficients, composed, image, linearise, standard_errors
from zibayes.inference.intervals import t_quantile
from zibayes.inference.profile.ascent import Points
from zibayes.inference.profile.scaled import scaled_targets
from zibayes.inference.profile.search import find_extremes
from zibayes.inference.profile.surface import Paraboloid
from zibayes.inference.wald import Wald
from zibayes.numerics.rows import Array
from zibayes.numerics.threads import one_blas_thread

_PROBE = 2.0  # SEs


def _over_the_ellipsoid(gaussian: Gaussian, function: Function, multiples: Array, chosen: Array) -> Array:
    """Return the least and greatest of a function's `chosen` values over the Wald ellipsoid, as (side, chosen)."""
    centre, loadings = linearise(function, gaussian)
    steps = _PROBE * np.diag(np.linalg.norm(gaussian.root, axis=1))
    moved = function(gaussian.point + np.vstack([steps, -steps])).values != centre.values
    is_used = moved[:, chosen].any(axis=1).reshape(2, -1).any(axis=0)
    if not is_used.any() or not gaussian.root.size:
        return np.tile(centre.values[chosen], (2, 1))
    # The search need only move in as many directions as the function has coefficients.
    root = gaussian.root @ np.linalg.qr(gaussian.root[is_used].T)[0]
    surface, scale = Paraboloid(root.shape[1]), standard_errors(loadings[~gaussian.flat])
    targets, back = scaled_targets(function, root, centre, scale, chosen, gaussian.point)
    drops, peak = multiples[None, chosen] ** 2 / 2, Points.on(surface, surface.middle[None])
    guides = root[is_used] / np.linalg.norm(root[is_used], axis=1, keepdims=True)
    return back(find_extremes(surface, peak, targets, drops, guides).values)[0]


@one_blas_thread()
@np.errstate(all="ignore")
def range_limits(wald: Wald, outer: Function, level: float, inner: Function = coefficients) -> Array:
    """Return the limits (side, value) of a function whose curve is on its natural scale, and may be NaN in places.

    It takes the values of an `inner` function, such as some means, which are taken as normal on their unbounded scale.
    """
    function = composed(outer, inner)
    centre, loadings = linearise(function, wald.gaussian)
    multiples, is_profiled = t_quantile(level, wald.degrees(loadings)), wald.is_profiled(function)
    (limits,), warnings, *_ = wald.limits(function, centre, loadings, multiples[None])
    raise_warnings(warnings)
    if not is_profiled.all():
        gaussian, back = image(inner, wald.gaussian)
        limits[:, ~is_profiled] = _over_the_ellipsoid(
            gaussian, composed(outer, back), multiples, ~is_profiled
        )
    return limits
