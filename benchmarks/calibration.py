"""Simulation-based calibration (Talts et al. 2018) of each model's posterior.

Coefficients are drawn from the default priors and data from the model. If the posterior is right, each true
value's rank among the draws is uniform.
"""

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats
from scipy.special import expit, ndtr, softmax

import designs
import zibayes as zb
from common import markdown, options, publish

ROWS, TRIALS, KEPT, BINS = 60, 6, 99, 10
MAIN, OTHER = (2.5, 1.5), (1.5, 1.0)  # the default priors' scales for an intercept and a slope
X = stats.zscore(np.linspace(-1, 1, ROWS))  # already on the scale that the defaults are stated on
GROUP = np.arange(ROWS) % 20


def zib(rng, c):
    y = (rng.random(ROWS) > expit(c[2] + c[3] * X)) * rng.binomial(TRIALS, expit(c[0] + c[1] * X))
    return zb.ZIB("y ~ x", {"y": y, "x": X}, trials=TRIALS, zero="~ x")


def marginal(rng, c):
    odds, s = np.exp(c[0] + c[1] * X), np.exp(c[2] + c[3] * X)
    zero = 1 / (1 + odds + s)
    y = (rng.random(ROWS) > zero) * rng.binomial(TRIALS, np.minimum(odds / (1 + odds) / (1 - zero), 1))
    return zb.MarginalZIB("y ~ x", {"y": y, "x": X}, trials=TRIALS, susceptibility="~ x")


def zim(rng, c):
    counts = rng.multinomial(TRIALS, softmax(np.c_[c[0] + c[1] * X, c[2] + c[3] * X, 0 * X], axis=1))
    counts[rng.random(ROWS) < expit(c[4])] = [0, 0, TRIALS]
    return zb.ZIM("a + b + c ~ x", pd.DataFrame(counts, columns=list("abc")).assign(x=X))


def clustered(rng, c):
    p = ndtr(c[0] + c[1] * X + np.exp(c[3]) * rng.normal(size=20)[GROUP])
    y = (rng.random(20) > expit(c[2]))[GROUP] & (rng.random(ROWS) < p)
    return zb.ClusteredZIB("y ~ x", {"y": y, "x": X, "g": GROUP}, cluster="g")


def fractional(rng, c):
    y = designs.fractional_counts(
        rng, expit(c[0] + c[1] * X), expit(c[2] + 0 * X), expit(c[3] + 0 * X), TRIALS
    )
    return zb.FractionalBinomial("y ~ x", {"y": y, "x": X}, trials=TRIALS)


MODELS = {
    "ZIB": (zib, (*MAIN, *OTHER)),
    "MarginalZIB": (marginal, (*MAIN, *OTHER)),
    "ZIM": (zim, (*MAIN, *MAIN, 1.5)),
    "ClusteredZIB": (clustered, (*MAIN, 1.5, 1.0)),
    "FractionalBinomial": (fractional, (*MAIN, 1.5, 1.5)),
}


def drawn(name, rng):
    """Coefficients from the default priors, and the model of data that they give."""
    build, scales = MODELS[name]
    truth = rng.standard_t(3, len(scales)) * scales
    return truth, build(rng, truth)


def ranks(name, number):
    """Each coefficient's rank from 0 to KEPT, and whether any chain diverged."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", zb.ZibayesWarning)  # data drawn from the prior are often all zeros
        truth, model = drawn(name, np.random.default_rng([list(MODELS).index(name), number]))
        fit = model.sample(10 * KEPT, chains=1, tune=300, seed=number, progressbar=False)
    draws = np.hstack([values[0, ::10] for values in fit.idata.posterior.data_vars.values()])
    return (draws < truth).sum(axis=0), bool(fit.idata.sample_stats["diverging"].any())


def main():
    settings, rows = options(__doc__, replications=200, choices=MODELS), []
    for name in settings.only or MODELS:
        results = Parallel(settings.jobs)(delayed(ranks)(name, k) for k in range(settings.replications))
        found = np.array([result[0] for result in results])
        p_values = [
            stats.chisquare(np.bincount(own * BINS // (KEPT + 1), minlength=BINS)).pvalue for own in found.T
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
    publish("simulations.md", "calibration", markdown(pd.DataFrame(rows)), settings.write)


if __name__ == "__main__":
    main()
