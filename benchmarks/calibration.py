"""Simulation-based calibration (Talts et al. 2018) of each model's posterior.

Coefficients are drawn from the default priors and data from the model. If the posterior is right, each true
value's rank among the draws is uniform.
"""

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special, stats

import designs
import zibayes as zb
from common import markdown, options, publish

ROWS, TRIALS, KEPT, BINS = 60, 6, 99, 10
MAIN, OTHER = (2.5, 1.5), (1.5, 1.0)  # the default priors' scales for an intercept and a slope
X = stats.zscore(np.linspace(-1, 1, ROWS))  # already on the scale that the defaults are stated on
GROUP = np.arange(ROWS) % 20
LARGEST_COUNT = 1e6
CENTRES = {"ZIBetaBinomial": (0, 0, 0, 1), "ZINB": (0, 0, 0, 1)}  # of the priors, where not 0


def zib(rng, c):
    y = (rng.random(ROWS) > special.expit(c[2] + c[3] * X)) * rng.binomial(
        TRIALS, special.expit(c[0] + c[1] * X)
    )
    return zb.ZIB("y ~ x", {"y": y, "x": X}, trials=TRIALS, zero="~ x")


def marginal(rng, c):
    odds, s = np.exp(c[0] + c[1] * X), np.exp(c[2] + c[3] * X)
    zero = 1 / (1 + odds + s)
    y = (rng.random(ROWS) > zero) * rng.binomial(TRIALS, np.minimum(odds / (1 + odds) / (1 - zero), 1))
    return zb.MarginalZIB("y ~ x", {"y": y, "x": X}, trials=TRIALS, susceptibility="~ x")


def zim(rng, c):
    counts = rng.multinomial(TRIALS, special.softmax(np.c_[c[0] + c[1] * X, c[2] + c[3] * X, 0 * X], axis=1))
    counts[rng.random(ROWS) < special.expit(c[4])] = [0, 0, TRIALS]
    return zb.ZIM("a + b + c ~ x", pd.DataFrame(counts, columns=list("abc")).assign(x=X))


def clustered(rng, c):
    p = special.ndtr(c[0] + c[1] * X + np.exp(c[3]) * rng.normal(size=20)[GROUP])
    y = (rng.random(20) > special.expit(c[2]))[GROUP] & (rng.random(ROWS) < p)
    return zb.ClusteredZIB("y ~ x", {"y": y, "x": X, "g": GROUP}, cluster="g")


def fractional(rng, c):
    y = designs.fractional_counts(
        rng, special.expit(c[0] + c[1] * X), special.expit(c[2] + 0 * X), special.expit(c[3] + 0 * X), TRIALS
    )
    return zb.FractionalBinomial("y ~ x", {"y": y, "x": X}, trials=TRIALS)


def inflated(rng, c, counts):
    return {"y": (rng.random(ROWS) > special.expit(c[2])) * counts, "x": X}


def beta_binomial(rng, c):
    # Through the logs of gammas, since the beta's draws are NaN when both of its shapes underflow.
    shapes = np.exp(c[3]) * special.expit(np.outer([1, -1], c[0] + c[1] * X))
    logs = np.log(rng.gamma(shapes + 1)) - rng.exponential(size=shapes.shape) / shapes
    counts = rng.binomial(TRIALS, special.expit(logs[0] - logs[1]))
    return zb.ZIBetaBinomial("y ~ x", inflated(rng, c, counts), trials=TRIALS)


def poisson(rng, c, model=zb.ZIP, frailty=1.0):
    data = inflated(rng, c, rng.poisson(np.minimum(frailty * np.exp(np.minimum(c[0] + c[1] * X, 600)), 1e12)))
    return model("y ~ x", data) if data["y"].max() <= LARGEST_COUNT else None


def negative_binomial(rng, c):
    theta = np.exp(c[3])
    return poisson(rng, c, zb.ZINB, rng.gamma(theta, size=ROWS) / theta)


def ordinal(rng, c):
    c[1:3].sort()
    y = (rng.random(ROWS) > special.expit(c[3])) * np.searchsorted(c[1:3], c[0] * X + rng.logistic(size=ROWS))
    return zb.ZIOrdinal("y ~ x", {"y": y, "x": X}) if len(set(y)) == 3 else None


MODELS = {
    "ZIB": (zib, (*MAIN, *OTHER)),
    "MarginalZIB": (marginal, (*MAIN, *OTHER)),
    "ZIM": (zim, (*MAIN, *MAIN, 1.5)),
    "ClusteredZIB": (clustered, (*MAIN, 1.5, 1.0)),
    "FractionalBinomial": (fractional, (*MAIN, 1.5, 1.5)),
    "ZIBetaBinomial": (beta_binomial, (*MAIN, 1.5, 2.0)),
    "ZIP": (poisson, (*MAIN, 1.5)),
    "ZINB": (negative_binomial, (*MAIN, 1.5, 2.0)),
    "ZIOrdinal": (ordinal, (1.5, 2.5, 2.5, 1.5)),
}


def drawn(name, rng):
    """Draw coefficients from the default priors, and return them with the model of data that they give.

    Data with a huge count or an empty level are drawn again. A rule that sees only the data keeps ranks uniform.
    """
    build, scales = MODELS[name]
    while True:
        truth = rng.standard_t(3, len(scales)) * scales + CENTRES.get(name, 0)
        if (model := build(rng, truth)) is not None:
            return truth, model


def ranks(name, number):
    """Return each coefficient's rank from 0 to KEPT, and whether any chain diverged."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", zb.ZibayesWarning)  # data drawn from the prior are often all zeros
        truth, model = drawn(name, np.random.default_rng([list(MODELS).index(name), number]))
        fit = model.sample(10 * KEPT, chains=1, tune=300, seed=number, progressbar=False)
    parts = fit.coef.index.unique("part")
    draws = np.hstack([fit.idata.posterior[part][0, ::10] for part in parts])
    return (draws < truth).sum(axis=0), bool(fit.idata.sample_stats["diverging"].any())


def main():
    settings, rows = options(__doc__, replications=200, choices=MODELS), []
    for name in settings.only or MODELS:
        results = Parallel(settings.jobs)(delayed(ranks)(name, k) for k in range(settings.replications))
        found = np.array([result[0] for result in results])
        p_values = [
            stats.chisquare(np.bincount(column * BINS // (KEPT + 1), minlength=BINS)).pvalue
            for column in found.T
        ]
        rows.append(
            {
                "model": f"`{name}`",
                "samples": len(found),
                "p-value of each coefficient": " ".join(f"{p:.2f}" for p in p_values),
                "inside the central 90%": f"{((found >= 5) & (found < 95)).mean():.3f}",
                "with divergences": sum(result[1] for result in results),
            }
        )
        print(rows[-1], flush=True)
    publish("simulations.md", "calibration", markdown(pd.DataFrame(rows)), settings.write)


if __name__ == "__main__":
    main()
