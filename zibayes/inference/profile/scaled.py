"""Turn the values of a function into targets for the search, on a scale that suits it."""

from collections.abc import Callable
from typing import cast

import numpy as np

from zibayes.families.quantities import Curve
from zibayes.inference.functions import Function, RowFunction, Stacked
from zibayes.inference.profile.targets import Curved, Opaque, Targets
from zibayes.numerics.rows import Array
from zibayes.numerics.special.links import IDENTITY, ProbabilityLink

_CERTAIN = 1e-12  # a probability so close to 0 or 1 counts as that
_LARGEST_LOG = 230.0  # a mean over 1e100 counts as infinite, and one under 1e-100 as 0


def scaled_targets(
    function: Function,
    to_data: Array,
    centre: Curve,
    scale: Array,
    chosen: Array,
    origin: Array | float = 0.0,
) -> tuple[Targets, Callable[[Array], Array]]:
    """Return the `chosen` values as targets, and the way back from their scale to the curve's unbounded one.

    The function takes `origin + to_data @ point`. `centre` is its curve at the estimate, and `scale` about its SEs.
    """
    middle, unit = centre.values[chosen], scale[chosen]
    unit = np.where(unit > 1e-12 * np.abs(middle), unit, np.where(middle == 0, 1.0, np.abs(middle)))
    is_plain, bounds = centre.link == IDENTITY, (-_LARGEST_LOG, _LARGEST_LOG)
    if isinstance(centre.link, ProbabilityLink):
        bounds = (float(centre.link.forward(_CERTAIN)), float(centre.link.forward(1 - _CERTAIN)))

    def scaled(values: Array, which: Array) -> Array:
        """Compress values on the identity link. A gap between means grows exponentially, which no parabola follows."""
        return np.arcsinh((values - middle[which]) / unit[which]) if is_plain else values

    def back(values: Array) -> Array:
        return middle + unit * np.sinh(values) if is_plain else values

    no_linear, every = np.empty((0, to_data.shape[1])), np.arange(len(middle))
    if not isinstance(function, RowFunction):
        places = np.argwhere(chosen)

        def whole(points: Array) -> Array:
            return scaled(function(origin + points @ to_data.T).values[:, chosen], every)

        def alone(points: Array, k: int) -> Array:
            curve = cast(Stacked, function).alone(places[k, 0])(origin + points @ to_data.T)
            return scaled(curve.values[:, 0, places[k, 1]], every[k])

        opaque = Opaque(whole, alone if isinstance(function, Stacked) else None)
        return Targets(no_linear, opaque, every, bounds), back

    row, category = np.nonzero(chosen)
    # The predictors are affine in the coefficients, so the internal axes give their columns.
    offset = np.concatenate([rows.predictors(np.zeros(len(to_data))) for rows in function.sides])
    moved = np.concatenate([rows.predictors(to_data.T) for rows in function.sides])

    def of_predictors(eta: Array, which: Array) -> Array:
        values = function.of_predictors(eta, row[which]).values
        return scaled(values[:, np.arange(len(which)), category[which]], which)

    design = (moved - offset[:, None]).transpose(2, 0, 1)[row]
    return Targets(no_linear, Curved(design, offset.T[row], of_predictors), every, bounds), back
