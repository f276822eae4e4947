"""The scales of the coefficients.

Users see them on the *data's* scale. `priors="normal"` is stated on the *standard* scale, where columns are
centred and have unit SD. Optimiser and sampler work on the *internal* scale, where each predictor's columns
are also orthogonal, so that neither units nor correlation can hurt them. The default priors have a scale of
their own, in `priors/residual_scale.py`.
"""

from dataclasses import dataclass

from zibayes.numerics.rows import Array

Name = tuple[str, str]  # of a coefficient: its part and its term


@dataclass(frozen=True, eq=False)
class Coordinates:
    """Linear maps between the scales."""

    standard_from_data: Array
    standard_from_internal: Array
    data_from_internal: Array
    internal_from_data: Array
    is_intercept: Array
    mean_offset: Array  # for each coefficient, the part of the offset's mean that it takes up
