"""Draw coefficients from their priors."""

from collections.abc import Sequence

import numpy as np

from zibayes import _compat
from zibayes.exceptions import ZibayesError
from zibayes.numerics.rows import Array
from zibayes.priors.prior import Prior, distribution, multivariate_groups, student_form

_MOST_ROUNDS = 2_000


def _draw(prior: Prior, count: int, rng: np.random.Generator) -> Array:
    """Draw `count` values from one prior."""
    if form := student_form(prior):
        location, scale, inverse_df = form
        standard = rng.standard_t(1 / inverse_df, count) if inverse_df else rng.standard_normal(count)
        return location + scale * standard
    if prior.name == "LogHalfT":
        return np.log(np.abs(rng.standard_t(prior.parameters["nu"], count)))
    if prior.name == "SymmetricBeta":
        return 2 * rng.beta(prior.parameters["shape"], prior.parameters["shape"], count) - 1
    return _compat.load("pymc").draw(distribution(prior, shape=count), random_seed=rng, mode="FAST_COMPILE")


def _draw_all(priors: Sequence[Prior], count: int, rng: np.random.Generator) -> Array:
    """Draw an array (draw, prior). The coordinates of a multivariate t are drawn jointly."""
    draws = np.stack([_draw(prior, count, rng) for prior in priors], axis=-1)
    for prior, members in multivariate_groups(priors).items():
        nu, mu, sigma = (prior.parameters[key] for key in ("nu", "mu", "sigma"))
        spread = sigma * np.sqrt(nu / rng.chisquare(nu, (count, 1)))
        draws[:, members] = mu + spread * rng.standard_normal((count, len(members)))
    return draws


def draw_coefficients(
    priors: Sequence[Prior], combinations: Array, shift: Array, ordered: Array, rng: np.random.Generator
) -> Array:
    """Draw coefficients shaped like `shift`. Prior j is for `combinations[j] @ coefficients + shift[..., j]`.

    Those at the positions `ordered` are conditioned on increasing: by sorting where their priors are equal, and
    otherwise by rejection.
    """
    shifts, inverse = shift.reshape(-1, len(priors)), np.linalg.inv(combinations).T
    values, pending = np.empty(shifts.shape), np.arange(len(shifts))
    alike = [[j for j in ordered if priors[j] == prior] for prior in {priors[j] for j in ordered}]
    for _ in range(_MOST_ROUNDS):
        draws = (_draw_all(priors, len(pending), rng) - shifts[pending]) @ inverse
        for members in alike:
            draws[:, members] = np.sort(draws[:, members])
        values[pending] = draws
        if not len(pending := pending[(np.diff(draws[:, ordered]) < 0).any(axis=1)]):
            return values.reshape(shift.shape)
    raise ZibayesError(
        "The cutpoints' priors so seldom give increasing values that they cannot be drawn from. Give them all one "
        "prior, or centres that increase."
    )
