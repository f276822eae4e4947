"""Draw coefficients from their priors."""

from collections.abc import Sequence

import numpy as np

from zibayes import _compat
from zibayes.exceptions import ZibayesError
from zibayes.numerics.rows import Array
from zibayes.priors.prior import Horseshoe, Prior, distribution, multivariate_groups, quantiles, student_form

_MOST_ROUNDS = 2_000


def _draw(prior: Prior, count: int, rng: np.random.Generator) -> Array:
    """Draw `count` values from one prior. A horseshoe's slopes are drawn together, and come as a shift of these zeros."""
    if isinstance(prior, Horseshoe):
        return np.zeros(count)
    if form := student_form(prior):
        location, scale, inverse_df = form
        standard = rng.standard_t(1 / inverse_df, count) if inverse_df else rng.standard_normal(count)
        return location + scale * standard
    if (values := quantiles(prior, rng.random(count))) is not None:
        return values
    return _compat.load("pymc").draw(distribution(prior, shape=count), random_seed=rng, mode="FAST_COMPILE")


def _draw_evenly(priors: Sequence[Prior], count: int, rng: np.random.Generator) -> list[Array]:
    """Draw each prior's evenly spaced quantiles in a random order, with the second half opposite to the first."""
    spaced, found = {prior: quantiles(prior, (np.arange(count) + 0.5) / count) for prior in set(priors)}, []
    for prior in priors:
        half = rng.permutation(count // 2)
        half = np.where(rng.random(len(half)) < 0.5, half, count - 1 - half)
        values = spaced[prior]
        found.append(
            _draw(prior, count, rng) if values is None else values[np.append(half, count - 1 - half)]
        )
    return found


def _draw_all(priors: Sequence[Prior], count: int, rng: np.random.Generator, evenly: bool) -> Array:
    """Draw an array (draw, prior). The coordinates of a multivariate t are drawn jointly."""
    each = _draw_evenly(priors, count, rng) if evenly else [_draw(prior, count, rng) for prior in priors]
    draws = np.stack(each, axis=-1)
    for prior, members in multivariate_groups(priors).items():
        nu, mu, sigma = (prior.parameters[key] for key in ("nu", "mu", "sigma"))
        spread = sigma * np.sqrt(nu / rng.chisquare(nu, (count, 1)))
        draws[:, members] = mu + spread * rng.standard_normal((count, len(members)))
        if evenly:
            draws[count // 2 :, members] = 2 * mu - draws[: count // 2, members]
    return draws


def draw_coefficients(
    priors: Sequence[Prior],
    combinations: Array,
    shift: Array,
    ordered: Array,
    rng: np.random.Generator,
    evenly: bool = False,
) -> Array:
    """Draw coefficients shaped like `shift`. Prior j is for `combinations[j] @ coefficients + shift[..., j]`.

    Those at the positions `ordered` are conditioned on increasing: by sorting where their priors are equal, and
    otherwise by rejection. An even number can be drawn `evenly`, as a Latin hypercube, for more accurate quantiles.
    """
    shifts, inverse = shift.reshape(-1, len(priors)), np.linalg.inv(combinations).T
    values, pending = np.empty(shifts.shape), np.arange(len(shifts))
    alike = [[j for j in ordered if priors[j] == prior] for prior in {priors[j] for j in ordered}]
    for done in range(_MOST_ROUNDS):
        draws = (_draw_all(priors, len(pending), rng, evenly and not done) - shifts[pending]) @ inverse
        for members in alike:
            draws[:, members] = np.sort(draws[:, members])
        values[pending] = draws
        if not len(pending := pending[(np.diff(draws[:, ordered]) < 0).any(axis=1)]):
            return values.reshape(shift.shape)
    raise ZibayesError(
        "The cutpoints' priors so seldom give increasing values that they cannot be drawn from. Give them all one "
        "prior, or centres that increase."
    )
