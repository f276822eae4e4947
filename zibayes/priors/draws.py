"""Draw coefficients from their priors."""

from collections.abc import Sequence

import numpy as np

from zibayes import _compat
from zibayes.numerics.rows import Array
from zibayes.priors.prior import Prior, distribution, student_form


def _draw(prior: Prior, count: int, rng: np.random.Generator) -> Array:
    if form := student_form(prior):
        location, scale, heaviness = form
        return location + scale * (
            rng.standard_t(1 / heaviness, count) if heaviness else rng.standard_normal(count)
        )
    return _compat.load("pymc").draw(distribution(prior, shape=count), random_seed=rng, mode="FAST_COMPILE")


def draw_coefficients(
    priors: Sequence[Prior], combinations: Array, shift: Array, ordered: Array, rng: np.random.Generator
) -> Array:
    """Coefficients shaped like `shift`, where prior j is for `combinations[j] @ coefficients + shift[..., j]`.

    Those at the places `ordered` are sorted.
    """
    draws = np.stack([_draw(prior, shift[..., 0].size, rng) for prior in priors], axis=-1).reshape(
        shift.shape
    )
    values = (draws - shift) @ np.linalg.inv(combinations).T
    values[..., ordered] = np.sort(values[..., ordered])
    return values
