"""Measure robust() and anova() where rows are correlated within clusters, and each sandwich's warning of few clusters."""

import itertools
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special, stats

import zibayes as zb
from common import run_studies

GRID = pd.DataFrame({"x": np.linspace(-2, 2, 21), "arm": 1})
SLOPES = {"x": 0.3, "arm": 0.4}
TERMS = "x + arm + f + site"  # `f` varies within clusters and `site` between them; neither has an effect
FITS = {
    "mle()": lambda model: model.mle(),
    "robust": lambda model: model.robust(cluster="g"),
    "jackknife": lambda model: model.robust(cluster="g", jackknife=True),
}


def correlated(rng, g, shared):
    """Uniform numbers that are alike within a cluster, and so leave each row's own distribution as the model has it."""
    return special.ndtr(
        np.sqrt(shared) * rng.normal(size=g.max() + 1)[g] + np.sqrt(1 - shared) * rng.normal(size=len(g))
    )


def clustered(family, clusters, shared, rng, treated=None, size=20):
    """20 rows a cluster, or `size` for the treated. Half of the clusters are treated, unless told."""
    treated = treated or clusters // 2
    g = np.repeat(np.arange(clusters), np.where(np.arange(clusters) < treated, size, 20))
    x = np.sqrt(0.5) * (rng.normal(size=clusters)[g] + rng.normal(size=len(g)))
    arm = 1 * (g < treated)
    data = pd.DataFrame(
        {
            "g": g,
            "x": x,
            "arm": arm,
            "f": rng.choice(list("abcd"), len(g)),
            "site": np.array(list("pqr"))[g % 3],
        }
    )
    eta = SLOPES["x"] * x + SLOPES["arm"] * arm
    whole = stats.binom(8, special.expit(eta)) if family == "ZIB" else stats.poisson(np.exp(1 + eta))
    least = whole.pmf(0) * (family == "Hurdle")
    counts = whole.ppf(least + (1 - least) * correlated(rng, g, shared))
    return data.assign(y=counts * (correlated(rng, g, shared) > 0.3))


def model(family, data, terms=TERMS):
    return getattr(zb, family)(f"y ~ {terms}", data, **{"trials": 8} if family == "ZIB" else {})


def holds(table, truth):
    return (table["lower"] <= truth) & (truth <= table["upper"])


def true_curve(family):
    eta = SLOPES["x"] * GRID["x"].to_numpy() + SLOPES["arm"]
    if family == "ZIB":
        return 0.7 * 8 * special.expit(eta)
    mean = np.exp(1 + eta)
    return 0.7 * mean / (-np.expm1(-mean) if family == "Hurdle" else 1)


def repeated(work, replications, jobs, *arguments):
    def once(seed):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", zb.ZibayesWarning)
            return work(np.random.default_rng(seed), *arguments)

    return pd.DataFrame(Parallel(jobs)(map(delayed(once), range(replications))))


def shares(found):
    return found.mean().map("{:.3f}".format).to_dict()


def judged(rng, family, shared):
    data, found = clustered(family, 30, shared, rng), {}
    small, full = (model(family, data, terms) for terms in ("x + arm", TERMS))
    for method, fitted in FITS.items():
        fit = fitted(small)
        summary = fit.summary()
        found |= {(method, name): holds(summary.loc["main", name], value) for name, value in SLOPES.items()}
        found[method, "zero"] = holds(summary.loc["zero", "Intercept"], np.log(0.3 / 0.7))
        found[method, "band"] = fit.band(GRID, quantity="mean", seed=1).contains(true_curve(family))
        if method != "jackknife":  # whose joint tests are those of the plain sandwich
            tests = fitted(full).anova()["p_value"]["main"]
        found |= {
            (method, "size, within"): tests["f"] < 0.05,
            (method, "size, between"): tests["site"] < 0.05,
        }
    return found


def clusters(options):
    for shared, family in itertools.product((0.1, 0.5), ("ZIB", "Hurdle")):
        found = shares(repeated(judged, options.replications, options.jobs, family, shared))
        for method in FITS:
            own = {name: share for (it, name), share in found.items() if it == method}
            yield {"correlation": shared, "model": family, "fit": method, **own}


def verdict(name, fit, truth):
    warns = any("Approximation" in text for text in fit.warnings)
    return {name: holds(fit.summary().loc["main", "arm"], truth), f"{name} warns": warns}


def warned(rng, count, treated, size):
    """The GEE gets the same design, with a binary response on which `arm` has no effect."""
    data = clustered("ZIP", count, 0.3, rng, treated, size)
    own, found = model("ZIP", data, "arm + x"), {}
    for name in ("robust", "jackknife"):
        found |= verdict(name, FITS[name](own), SLOPES["arm"])
    binary = data.assign(y=correlated(rng, data.g.to_numpy(), 0.3) < special.ndtr(SLOPES["x"] * data.x))
    gee = zb.ClusteredZIB("y ~ arm + x", binary, cluster="g", zero=None).gee("exchangeable")
    return found | verdict("GEE", gee, 0.0)


def few(options):
    designs = [
        (30, 1, 600),
        (30, 2, 300),
        (30, 3, 200),
        *((30, treated, 20) for treated in (1, 2, 3, 5, 8, 15)),
        (10, 5, 20),
        (100, 50, 20),
    ]
    for count, treated, size in designs:
        yield {
            "clusters": count,
            "treated": f"{treated}" + f", of {size} rows" * (size != 20),
            **shares(repeated(warned, options.replications // 2, options.jobs, count, treated, size)),
        }


def weighted(rng, treated):
    x, arm = rng.normal(size=600), 1 * (np.arange(600) < treated)
    y = rng.poisson(np.exp(1 + SLOPES["x"] * x + SLOPES["arm"] * arm)) * (rng.random(600) > 0.3)
    complete = (rng.random(600) < special.expit(0.5 + 0.1 * y)) | (np.arange(600) == 0)
    data = pd.DataFrame({"y": y, "arm": arm, "x": np.where(complete, x, np.nan)})
    fit = model("ZIP", data, "arm + x").ipw("~ y")
    return {"covers": holds(fit.summary().loc["main", "arm"], SLOPES["arm"]), "warns": bool(fit.warnings)}


def incomplete(options):
    for treated in (5, 10, 20, 40, 300):
        yield {
            "treated rows": treated,
            **shares(repeated(weighted, options.replications // 2, options.jobs, treated)),
        }


if __name__ == "__main__":
    run_studies(__doc__, "reporting.md", (clusters, few, incomplete), 1000)
