"""Small models whose marginal likelihoods SciPy can find on a grid. The priors are written out from the manual."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import integrate, special, stats

import zibayes as zb

_rng = np.random.default_rng(3)
_x, _site = _rng.normal(2, 3, 60), np.arange(60) % 6
_present = _rng.random(60) > 0.3
DATA = pd.DataFrame(
    {
        "x": _x,
        "site": _site,
        "n": 8,
        "late": np.arange(60) // 30,
        "w": 1 + np.arange(60) % 3,
        "successes": _present * _rng.binomial(8, special.expit(0.08 * _x)),
        "y": _present * _rng.poisson(np.exp(0.9 + 0.4 * _rng.normal(size=6)[_site])),
        "grade": np.digitize(0.15 * _x + _rng.logistic(size=60), [-0.5, 1]),
    }
)
STANDARD = (_x - _x.mean()) / _x.std()


def on_grid(log_density, *axes):
    """Return the log integral by Simpson's rule. Each axis is (from, to, points)."""
    lines = [np.linspace(*axis) for axis in axes]
    values = log_density(*np.meshgrid(*lines, indexing="ij", sparse=True))
    found = np.exp(values - values.max())
    for line in reversed(lines):
        found = integrate.simpson(found, x=line)
    return float(np.log(found) + values.max())


def t3(value, scale):
    return stats.t.logpdf(value, 3, scale=scale)


def inflated(pmf, y, zero):
    return special.expit(zero) * (y == 0) + special.expit(-zero) * pmf


ZERO = (-12, 3, 121)


def binomial(slope_of):
    def log_density(a, zero, b=0.0):
        pmfs = (
            stats.binom.pmf(y, 8, special.expit(a + b * x))
            for y, x in zip(DATA.successes, STANDARD, strict=True)
        )
        loglik = sum(np.log(inflated(pmf, y, zero)) for pmf, y in zip(pmfs, DATA.successes, strict=True))
        return loglik + t3(a, 2.5) + t3(zero, 1.5) + slope_of(b)

    return log_density


def weighted_counts(a, zero, b):
    """A normal prior for the slope in the data's units, and a logistic one, which goes through PyMC, for `zero`."""
    rows = DATA[["y", "x", "w"]].to_numpy()
    loglik = sum(w * np.log(inflated(stats.poisson.pmf(y, np.exp(a + b * x)), y, zero)) for y, x, w in rows)
    return (
        loglik
        + stats.laplace.logpdf(a, -1, 2)
        + stats.norm.logpdf(b, 0, 0.2)
        + stats.logistic.logpdf(zero, 0, 0.8)
    )


def sites(a, zero, sd):
    u = np.linspace(-6, 6, 81)
    mean, loglik = np.exp(a[..., None] + sd[..., None] * u), 0.0
    for _, y in DATA.groupby("site").y:
        above = np.exp(y.sum() * np.log(mean) - (y > 0).sum() * mean - special.gammaln(y + 1).sum())
        given = above * inflated(np.exp(-mean), 0, zero[..., None]) ** int((y == 0).sum())
        loglik += np.log(given @ special.softmax(-(u**2) / 2) + 1e-300)
        loglik += (y > 0).sum() * special.log_expit(-zero)
    return loglik + t3(a, 2.5) + t3(zero, 1.5) + np.log(2) + t3(sd, 1.5)


def counts(a, zero):
    loglik = sum(np.log(inflated(stats.poisson.pmf(y, np.exp(a)), y, zero)) for y in DATA.y)
    return loglik + t3(a, 2.5) + t3(zero, 1.5)


def grades(log_prior, covariate):
    def log_density(low, gap, b):
        rows = zip(DATA.grade, covariate, strict=True)
        edges = [-np.inf, low, low + gap, np.inf]
        loglik = sum(
            np.log(special.expit(edges[y + 1] - b * x) - special.expit(edges[y] - b * x)) for y, x in rows
        )
        return loglik + log_prior(low, low + gap, b)

    return log_density


def alike(low, high, b):
    return np.log(2) + t3(low, 2.5) + t3(high, 2.5) + t3(b, 1.5)


def unlike(low, high, b):
    in_order = stats.norm.logcdf(1 / np.hypot(1, 2))
    return (
        stats.norm.logpdf(low, 0, 1) + stats.norm.logpdf(high, 1, 2) + stats.norm.logpdf(b, 0, 0.3) - in_order
    )


def bounded(a, zero, b):
    """A beta prior for the chance of a structural zero, and a half-normal one for the slope."""
    rows = DATA[["successes", "x"]].to_numpy()
    loglik = sum(
        np.log(zero * (y == 0) + (1 - zero) * stats.binom.pmf(y, 8, special.expit(a + b * x)))
        for y, x in rows
    )
    return loglik + stats.norm.logpdf(a) + stats.beta.logpdf(zero, 2, 5) + stats.halfnorm.logpdf(b, scale=0.1)


def correlated(a, first, second, rho):
    """Gamma priors for the SDs of a site's intercept u and slope v, and LKJ(4), which is a beta, for their correlation."""
    u, v = (it.ravel() for it in np.meshgrid(*[np.linspace(-3, 3, 49)] * 2))
    z, w, r = u / first[..., None], v / second[..., None], rho[..., None]
    weights = special.softmax(-(z**2 - 2 * r * z * w + w**2) / (2 - 2 * r**2), axis=-1)[0]
    loglik = 0.0
    for _, rows in DATA.groupby("site"):
        means = np.exp(a.reshape(-1, 1, 1) + u[:, None] + v[:, None] * rows.late.to_numpy())
        loglik += np.log(np.tensordot(stats.poisson.pmf(rows.y, means).prod(axis=2), weights, (1, 3)))
    sds = stats.gamma.logpdf(first, 8, scale=1 / 16) + stats.gamma.logpdf(second, 8, scale=1 / 16)
    return loglik + stats.norm.logpdf(a) + sds + stats.beta.logpdf(rho, 4, 4, loc=-1, scale=2)


def _normal(mu, sigma):
    return zb.Prior("Normal", mu=mu, sigma=sigma)


_STATED = {
    "main": {"Intercept": zb.Prior("Laplace", mu=-1, b=2), "x": _normal(0, 0.2)},
    "zero": zb.Prior("Logistic", mu=0, s=0.8),
}
_CUTS = {"main": _normal(0, 0.3), "cutpoints": {"0|1": _normal(0, 1), "1|2": _normal(1, 2)}}
_BOUNDED = {
    "main": {"Intercept": _normal(0, 1), "x": zb.Prior("HalfNormal", sigma=0.1)},
    "zero": {"Intercept": zb.Prior("Beta", alpha=2, beta=5)},
}
_SITES = {"sd(site)": zb.Prior("Gamma", alpha=8, beta=16), "cor(site)": zb.Prior("LKJ", eta=4)}
_GAP = (0.01, 4, 41)

# Each model, with its log joint density and the axes of its grid.
MODELS = {
    "ZIB, no slope": (
        lambda: zb.ZIB("successes ~ 1", DATA, trials="n"),
        binomial(lambda b: 0.0),
        [(-1, 1.5, 41), ZERO],
    ),
    "ZIB, a slope": (
        lambda: zb.ZIB("successes ~ x", DATA, trials="n"),
        binomial(lambda b: t3(b, 1.5)),
        [(-1, 1.5, 41), ZERO, (-1, 1.5, 41)],
    ),
    "ZIP": (lambda: zb.ZIP("y ~ 1", DATA), counts, [(0, 2, 61), ZERO]),
    "ZIP, a random intercept": (
        lambda: zb.ZIP("y ~ 1 + (1 | site)", DATA),
        sites,
        [(-1.5, 3, 61), (-8, 1.5, 39), (0, 3, 41)],
    ),
    "ZIP, weights and stated priors": (
        lambda: zb.ZIP("y ~ x", DATA, weights="w", priors=_STATED),
        weighted_counts,
        [(0.3, 1.8, 61), (-4, 1, 41), (-0.15, 0.15, 41)],
    ),
    "ZIB, bounded priors": (
        lambda: zb.ZIB("successes ~ x", DATA, trials="n", priors=_BOUNDED),
        bounded,
        [(-1, 1, 41), (0.02, 0.7, 41), (0, 0.3, 41)],
    ),
    "Poisson, gamma and LKJ priors": (
        lambda: zb.ZIP(
            "y ~ (late | site)", DATA, zero=None, priors={"main": {"Intercept": _normal(0, 1)} | _SITES}
        ),
        correlated,
        [(-0.8, 1.8, 17), (0.08, 1.4, 17), (0.08, 1.4, 17), (-0.96, 0.96, 13)],
    ),
    "ordinal": (
        lambda: zb.ZIOrdinal("grade ~ x", DATA, zero=None, link="logit"),
        grades(alike, STANDARD),
        [(-3, 1, 41), _GAP, (-1.5, 2.5, 41)],
    ),
    "ordinal, unlike priors": (
        lambda: zb.ZIOrdinal("grade ~ x", DATA, zero=None, link="logit", priors=_CUTS),
        grades(unlike, _x),
        [(-3, 2, 41), _GAP, (-0.4, 0.7, 41)],
    ),
}


@cache
def exact(name):
    _, log_density, axes = MODELS[name]
    return on_grid(log_density, *axes)
