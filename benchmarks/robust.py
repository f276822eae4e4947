"""Compare the default limits of robust() with those of mle(), the plain sandwich and the jackknife."""

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special, stats

import zibayes as zb
from common import run_studies

COEFFICIENTS = {"Intercept": 1.0, "x": 0.3, "arm": 0.4}
FITS = {
    "`mle()`": lambda model: model.mle(),
    "`jackknife=False`": lambda model: model.robust("g", jackknife=False),
    "`jackknife=True`": lambda model: model.robust("g", jackknife=True),
    "default": lambda model: model.robust("g"),
}


def correlated(rng, g, shared):
    """Uniform numbers that are alike within a cluster, and so leave each row's own distribution as the model has it."""
    return special.ndtr(
        np.sqrt(shared) * rng.normal(size=g.max() + 1)[g] + np.sqrt(1 - shared) * rng.normal(size=len(g))
    )


def poisson_mean(x, arm):
    return np.exp(COEFFICIENTS["Intercept"] + COEFFICIENTS["x"] * x + COEFFICIENTS["arm"] * arm)


def zip_clusters(rng, sizes, treated, shared=0.3):
    """Return ZIP rows in clusters of these sizes, the first of which are treated. `f`, `site` and `idle` have no effect."""
    g = np.repeat(np.arange(len(sizes)), sizes)
    x = np.sqrt(0.5) * (rng.normal(size=len(sizes))[g] + rng.normal(size=len(g)))
    data = pd.DataFrame({"g": g, "x": x, "arm": 1 * (g < treated), "site": np.array(list("pqr"))[g % 3]})
    counts = stats.poisson(poisson_mean(x, data.arm)).ppf(correlated(rng, g, shared))
    return data.assign(
        y=counts * (correlated(rng, g, shared) > 0.3),
        f=rng.choice(list("abcd"), len(g)),
        idle=rng.normal(size=len(g)),
    )


def judged(seed, sizes, treated):
    model, found = zb.ZIP("y ~ arm + x", zip_clusters(np.random.default_rng(seed), sizes, treated)), {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", zb.ZibayesWarning)
        for name, fitted in FITS.items():
            lower, upper = fitted(model).summary().loc[("main", "arm"), ["lower", "upper"]]
            found |= {(name, "covers"): lower <= COEFFICIENTS["arm"] <= upper, (name, "width"): upper - lower}
    return found


def covariances(options):
    for count, treated in ((100, 50), (10, 5), (30, 3), (30, 2), (30, 1)):
        jobs = (delayed(judged)(seed, [20] * count, treated) for seed in range(options.replications))
        found = pd.DataFrame(Parallel(options.jobs)(jobs))
        yield {"clusters": count, "treated": treated} | {
            name: f"{found[name, 'covers'].mean():.3f} ({found[name, 'width'].median():.2f})" for name in FITS
        }


if __name__ == "__main__":
    run_studies(__doc__, "reporting.md", (covariances,), 400)
