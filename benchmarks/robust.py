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


def sites_in_clusters(rng, count, treated, sites):
    """Return ZIP rows in sites of 8, whose intercepts have an SD of 0.5, and a correlation of 0.5 within a cluster."""
    g = np.arange(count).repeat(sites)
    effects = 0.5 * special.ndtri(correlated(rng, g, 0.5))
    site = np.arange(len(g)).repeat(8)
    data = pd.DataFrame(
        {"g": g[site], "site": site, "x": rng.normal(size=len(site)), "arm": 1 * (g[site] < treated)}
    )
    counts = rng.poisson(poisson_mean(data.x, data.arm) * np.exp(effects[site]))
    return data.assign(y=counts * (rng.random(len(site)) > 0.3))


def curve_in_clusters(rng, count, treated):
    """Return ZIP rows in clusters of 20, tied as in `zip_clusters`, whose log mean has the term sin(2x) / 2."""
    data = zip_clusters(rng, [20] * count, treated)
    counts = stats.poisson(curved_mean(data.x, data.arm)).ppf(correlated(rng, data.g, 0.3))
    return data.assign(y=counts * (correlated(rng, data.g, 0.3) > 0.3))


def curved_mean(x, arm):
    return poisson_mean(x, arm) * np.exp(np.sin(2 * x) / 2)


def judged_with_random_terms(seed, count, treated, sites):
    """Return whether limits cover the treatment's effect, and the SD of the sites or, if there are none, the curve."""
    rng, grid = np.random.default_rng(seed), pd.DataFrame({"x": np.linspace(-1.5, 1.5, 7), "arm": 0})
    if sites:
        model = zb.ZIP("y ~ arm + x + (1 | site)", sites_in_clusters(rng, count, treated, sites))
    else:
        model = zb.ZIP("y ~ arm + s(x)", curve_in_clusters(rng, count, treated))
    found = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", zb.ZibayesWarning)
        for name, fit in {"`mle()`": model.mle(), "`robust()`": model.robust("g")}.items():
            term = fit.variance_components() if sites else fit.predict(grid, "conditional_mean")
            checks = {
                "treatment": (fit.summary().loc[[("main", "arm")]], COEFFICIENTS["arm"]),
                "SD or curve": (term, 0.5 if sites else curved_mean(grid.x, 0)),
            }
            for what, (table, truth) in checks.items():
                found[f"{what}, {name}"] = ((table.lower <= truth) & (truth <= table.upper)).mean()
    return found


def random_terms(options):
    for count, treated, sites in ((10, 5, 1), (10, 5, 4), (30, 3, 2), (10, 5, 0), (30, 15, 0)):
        jobs = (
            delayed(judged_with_random_terms)(seed, count, treated, sites)
            for seed in range(options.replications)
        )
        found = pd.DataFrame(Parallel(options.jobs)(jobs)).mean().sort_index(ascending=False)
        term = f"random intercepts, {sites} in each cluster" if sites else "a smooth"
        yield {"model": term, "clusters": count, "treated": treated} | found.map("{:.3f}".format).to_dict()


if __name__ == "__main__":
    run_studies(__doc__, "reporting.md", (covariances, random_terms), 400)
