"""The designs of coverage_study.py for other shapes of count: underdispersed, heaped at the top, capped and marginal."""

from functools import partial

import numpy as np
from scipy.special import logit

import coverage_amounts as amounts
import zibayes as zb
from coverage_amounts import FORMULA, precision, with_mean
from coverage_designs import (
    INFLATION,
    ZEROS,
    covariates,
    inflated,
    model_of,
    negative_binomial,
    terms,
    with_factor,
)
from designs import com_poisson_counts, com_poisson_pmf

ROWS, TRIALS, TOP, PHI, NU, THETA, CAP = 100, 12, 0.15, 2.0, 2.5, 2.0, 7
COUNTS, SHARES = with_factor(terms(Intercept=1.5, x=0.4)), with_factor(terms(Intercept=-0.7, x=0.5))
CEILING = terms("ceiling", Intercept=logit(TOP))


def rate(x):
    return np.exp(1.5 + 0.4 * x)


def mean(x):
    return (1 - ZEROS) * rate(x)


def linear(rng, means):
    return negative_binomial(rng, means, means / PHI)


def quadratic(rng, means):
    return negative_binomial(rng, means, THETA)


def underdispersed(rng, means):
    return com_poisson_counts(rng, np.asarray(means), NU)


def above_zero(draw):
    """Return a function that draws again until no count is 0."""

    def redrawn(rng, means):
        y = draw(rng, means)
        while (y == 0).any():
            y = np.where(y > 0, y, draw(rng, means))
        return y

    return redrawn


def counts(rng, draw, scale=1.0, curve=rate):
    data = covariates(rng, ROWS)
    return data.assign(y=inflated(rng, draw(rng, scale * curve(data.x.to_numpy()))))


def successes(draw):
    """Return a function that draws data in which some rows are structurally at their maximum."""
    return partial(
        counts,
        draw=lambda rng, p: np.where(rng.random(len(p)) < TOP, TRIALS, draw(rng, p)),
        curve=amounts.share,
    )


def binomial(rng, p):
    return rng.binomial(TRIALS, p)


def beta_binomial(rng, p):
    return binomial(rng, rng.beta(amounts.PHI * p, amounts.PHI * (1 - p)))


def of_counts(title, draw, model, truth, curve=mean, scale=1.0, **keywords):
    generate, model = partial(counts, draw=draw, scale=scale), model_of(model, FORMULA, **keywords)
    return with_mean(f"{title}, {ROWS} rows", generate, model, COUNTS | INFLATION | truth, curve)


def hurdle(title, draw, truth, zero_chance, **keywords):
    def curve(x):
        return mean(x) / (1 - zero_chance(rate(np.asarray(x))))

    return of_counts(title, above_zero(draw), zb.Hurdle, truth, curve, **keywords)


def com_poisson_zero(means):
    return com_poisson_pmf(means, NU)[:, 0]


def with_ceiling(title, draw, model, truth, above=lambda p: 1.0, **keywords):
    def curve(x):
        return TRIALS * (1 - ZEROS) * (TOP + (1 - TOP) * amounts.share(x) / above(amounts.share(x)))

    def built(data, more=""):
        return model(FORMULA + more, data, trials=TRIALS, ceiling="~ 1", **keywords)

    title = f"{title} with `ceiling=`, {ROWS} rows of {TRIALS} trials"
    return with_mean(title, successes(draw), built, SHARES | INFLATION | CEILING | truth, curve)


def capped_amounts(title, draw, model, truth, curve, **keywords):
    generate, model = (
        partial(amounts.amounts, draw=draw, rows=ROWS),
        model_of(model, FORMULA, censor_at=300, **keywords),
    )
    return with_mean(
        f"{title}, {ROWS} rows, about a tenth censored", generate, model, amounts.COSTS | truth, curve
    )


DESIGNS = {
    "nb1": of_counts("ZINB, linear variance", linear, zb.ZINB, precision(1 / PHI), variance="linear"),
    "nb1_hurdle": hurdle(
        "negative binomial hurdle, linear variance",
        linear,
        precision(1 / PHI),
        lambda means: (1 + PHI) ** (-means / PHI),
        family="negative_binomial",
        variance="linear",
    ),
    "com_poisson": of_counts("COM-Poisson, nu = 2.5", underdispersed, zb.ZICOMPoisson, precision(NU)),
    "com_hurdle": hurdle(
        "COM-Poisson hurdle", underdispersed, precision(NU), com_poisson_zero, family="com_poisson"
    ),
    "ceiling": with_ceiling("ZIB", binomial, zb.ZIB, {}),
    "ceiling_bb": with_ceiling("beta-binomial", beta_binomial, zb.ZIBetaBinomial, precision(amounts.PHI)),
    "ceiling_hurdle": with_ceiling(
        "binomial hurdle",
        above_zero(binomial),
        zb.Hurdle,
        {},
        lambda p: 1 - (1 - p) ** TRIALS,
        family="binomial",
    ),
    "capped_zinb": of_counts(
        "ZINB, about a fifth censored", quadratic, zb.ZINB, precision(THETA), censor_at=CAP
    ),
    "capped_gamma": capped_amounts(
        "gamma hurdle",
        amounts.gamma,
        zb.Hurdle,
        INFLATION | precision(amounts.SHAPE),
        lambda x: (1 - ZEROS) * amounts.cost(x),
        family="gamma",
    ),
    "marginal_zip": of_counts(
        "marginal ZIP",
        lambda rng, means: rng.poisson(means),
        zb.ZIP,
        {},
        rate,
        1 / (1 - ZEROS),
        marginal=True,
    ),
    "marginal_zinb": of_counts(
        "marginal ZINB", quadratic, zb.ZINB, precision(THETA), rate, 1 / (1 - ZEROS), marginal=True
    ),
}
