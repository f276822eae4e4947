"""The designs of coverage_study.py whose response is an amount or a proportion."""

from functools import partial
from operator import methodcaller

import numpy as np
from scipy.special import expit, logit

import zibayes as zb
from coverage_designs import (
    INFLATION,
    NO_IDLE,
    ZEROS,
    Design,
    band_of,
    covariates,
    effects_of,
    inflated,
    model_of,
    predictions,
    sd,
    terms,
    with_factor,
)

FORMULA, ROWS = "y ~ x + idle + f", 60
COSTS, SHARES = with_factor(terms(Intercept=5.0, x=0.5)), with_factor(terms(Intercept=-0.7, x=0.5))
SHAPE, SIGMA, PHI, ONES, CUTPOINTS = 0.8, 1.2, 6.0, 0.2, (-2.0, 1.0)
POWER, DISPERSION, GROUP_SD = 1.6, 12.0, 0.5


def cost(x):
    return np.exp(5 + 0.5 * x)


def share(x):
    return expit(-0.7 + 0.5 * x)


def gamma(rng, mean):
    return inflated(rng, mean * rng.gamma(SHAPE, 1 / SHAPE, len(mean)))


def lognormal(rng, mean, sigma=SIGMA):
    return inflated(rng, mean * rng.lognormal(-(sigma**2) / 2, sigma, len(mean)))


def tweedie(rng, mean):
    counts = rng.poisson(mean ** (2 - POWER) / (DISPERSION * (2 - POWER)))
    return rng.gamma(counts * (2 - POWER) / (POWER - 1), DISPERSION * (POWER - 1) * mean ** (POWER - 1))


def amounts(rng, draw, rows=ROWS, scale=1.0):
    data = covariates(rng, rows)
    return data.assign(y=draw(rng, scale * cost(data.x)))


def grouped_amounts(rng, draw):
    data = covariates(rng, 200, 25)
    return data.assign(y=draw(rng, cost(data.x) * np.exp(0.4 * data.arm + effects_of(rng, data.g, GROUP_SD))))


def skewed_costs(rng):
    data = covariates(rng, 1000).assign(rare=lambda d: 1 * (d.g < 80))
    return data.assign(y=lognormal(rng, cost(data.x) * np.exp(0.5 * data.rare), sigma=1.5))


def betas(rng, rows):
    data = covariates(rng, rows)
    return data.assign(y=rng.beta(PHI * share(data.x), PHI * (1 - share(data.x))))


def shares(rng, ones=0.0):
    data = betas(rng, ROWS)
    return data.assign(y=inflated(rng, np.maximum(data.y, rng.random(ROWS) < ones)))


def ordered_shares(rng):
    data = betas(rng, 80)
    place = np.digitize(logit(share(data.x)) + rng.logistic(size=80), CUTPOINTS)
    return data.assign(y=np.choose(place, [0.0, data.y, 1.0]))


def ordered_mean(x):
    above_zero, one = (expit(logit(share(x)) - cutpoint) for cutpoint in CUTPOINTS)
    return one + (above_zero - one) * share(x)


def precision(value):
    return terms("precision", Intercept=np.log(value))


def with_mean(title, generate, model, truth, mean):
    """Ask for the coefficients, and for predictions and a band of the mean."""
    asked = {"functions": (predictions(mean, held=NO_IDLE),), "bands": {"mean": band_of(mean, held=NO_IDLE)}}
    return Design(title, generate, model, truth, **asked)


def two_part(draw, value, marginal=False):
    return with_mean(
        f"{'marginal ' * marginal}{draw.__name__} hurdle, {ROWS} rows",
        partial(amounts, draw=draw, scale=1 / (1 - ZEROS * marginal)),
        model_of(zb.Hurdle, FORMULA, family=draw.__name__, marginal=marginal),
        COSTS | INFLATION | precision(value),
        lambda x: cost(x) * (1 if marginal else 1 - ZEROS),
    )


def in_groups(title, draw, model, truth, **keywords):
    return Design(
        f"{title}, 8 groups of 25",
        partial(grouped_amounts, draw=draw),
        model_of(model, "y ~ arm + x + idle + f + (1 | g)", **keywords),
        COSTS | terms(arm=0.4) | truth,
        components=sd("g", GROUP_SD),
    )


TWEEDIE = precision(1 / DISPERSION) | terms("power", Intercept=logit(POWER - 1))
DESIGNS = {
    "gamma": two_part(gamma, SHAPE),
    "lognormal": two_part(lognormal, SIGMA**-2),
    "gamma_marginal": two_part(gamma, SHAPE, marginal=True),
    "lognormal_marginal": two_part(lognormal, SIGMA**-2, marginal=True),
    "gamma_groups": in_groups("gamma hurdle", gamma, zb.Hurdle, INFLATION | precision(SHAPE), family="gamma"),
    "gamma_robust": Design(
        "gamma hurdle, `robust()`, 1,000 lognormal rows with an SD of 1.5, a level with 80",
        skewed_costs,
        model_of(zb.Hurdle, "y ~ x + rare + idle + f", family="gamma"),
        COSTS | terms(rare=0.5) | INFLATION,
        fit=methodcaller("robust"),
        posteriors=0,
    ),
    "beta": with_mean(
        f"beta hurdle, {ROWS} rows",
        shares,
        model_of(zb.Hurdle, FORMULA, family="beta"),
        SHARES | INFLATION | precision(PHI),
        lambda x: (1 - ZEROS) * share(x),
    ),
    "beta_ceiling": with_mean(
        f"beta hurdle with `ceiling=`, {ROWS} rows",
        partial(shares, ones=ONES),
        model_of(zb.Hurdle, FORMULA, family="beta", ceiling="~ 1"),
        SHARES | INFLATION | terms("ceiling", Intercept=logit(ONES)) | precision(PHI),
        lambda x: (1 - ZEROS) * (ONES + (1 - ONES) * share(x)),
    ),
    "tweedie": with_mean(
        f"Tweedie, {ROWS} rows",
        partial(amounts, draw=tweedie),
        model_of(zb.Tweedie, FORMULA),
        COSTS | TWEEDIE,
        cost,
    ),
    "tweedie_groups": in_groups("Tweedie", tweedie, zb.Tweedie, TWEEDIE),
    "ordered_beta": with_mean(
        "ordered beta, 80 rows",
        ordered_shares,
        model_of(zb.OrderedBeta, FORMULA),
        SHARES
        | terms("cutpoints", **dict(zip(("0|between", "between|1"), CUTPOINTS, strict=True)))
        | precision(PHI),
        ordered_mean,
    ),
}
