"""Simulation studies of models with random effects: calibration, coverage, the checks, the boundary test and the integral."""

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special, stats

import zibayes as zb
from common import run_studies

KEPT, BINS = 99, 10
NODES, WEIGHTS = special.roots_hermitenorm(60)


def quietly(study, *arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", zb.ZibayesWarning)
        return study(*arguments)


def repeat(settings, study, *arguments):
    jobs = (delayed(quietly)(study, *arguments, k) for k in range(settings.replications))
    return Parallel(settings.jobs)(jobs)


# ---- Calibration: coefficients, SDs and correlation from the default priors, and data from those

GROUP = np.repeat(np.arange(12), 6)
X = stats.zscore(np.tile(np.linspace(-1, 1, 6), 12))  # already on the scale that the defaults are stated on
CALIBRATED = {"intercept": ("(1 | g)", 1), "slope": ("(1 + x | g)", 2)}


def ranks(name, number):
    """Of the fixed effects, the SDs, any correlation and the first group's effects; and whether all went well."""
    rng, (term, width) = np.random.default_rng([len(name), number]), CALIBRATED[name]
    fixed, sds = rng.standard_t(3, 3) * (2.5, 1.5, 1.5), 1.5 * np.abs(rng.standard_t(3, width))
    cor = 2 * rng.beta(2, 2, width - 1) - 1
    effects = rng.multivariate_normal(np.zeros(width), np.where(np.eye(width), 1, cor.sum()), 12) * sds
    eta = fixed[0] + fixed[1] * X + (effects[GROUP] * np.c_[np.ones(len(X)), X][:, :width]).sum(axis=1)
    y = (rng.random(len(X)) > special.expit(fixed[2])) * rng.binomial(6, special.expit(eta))
    model = zb.ZIB(f"y ~ x + {term}", {"y": y, "x": X, "g": GROUP}, trials=6)
    fit = model.sample(10 * KEPT, chains=1, seed=number, progressbar=False)
    posterior = fit.idata.posterior
    names = [own for own in ("main", "zero", "main_g_sd", "main_g_cor") if own in posterior]
    draws = np.hstack([*(posterior[own][0, ::10] for own in names), posterior["main_g"][0, ::10, 0]])
    return (draws < np.r_[fixed, sds, cor, effects[0]]).sum(axis=0), fit.idata.sample_stats["diverging"].any()


def calibration(settings):
    for name, (term, _) in CALIBRATED.items():
        found, diverged = map(np.array, zip(*repeat(settings, ranks, name), strict=True))
        counts = (np.bincount(own * BINS // (KEPT + 1), minlength=BINS) for own in found.T)
        yield {
            "term": f"`{term}`".replace("|", "\\|"),
            "samples": len(found),
            "p-value of each parameter": " ".join(f"{stats.chisquare(own).pvalue:.2f}" for own in counts),
            "inside the central 90%": f"{((found >= 5) & (found < 95)).mean():.3f}",
            "with divergences": int(diverged.sum()),
        }


# ---- Coverage of the population curve

SD = 0.8


def grouped(rng, groups, size, sd=SD, precision=np.inf, curve=0.0):
    """Inflated counts, `y`, and inflated successes in 8 trials, `s`."""
    g, x = np.repeat(np.arange(groups), size), rng.uniform(-2, 2, groups * size)
    shift, alive = rng.normal(0, sd, groups)[g] + 0.5 * x + curve * (x**2 - 4 / 3), rng.random(len(g)) > 0.25
    frailty = rng.gamma(precision, 1 / precision, len(g)) if np.isfinite(precision) else 1.0
    y, s = rng.poisson(frailty * np.exp(0.7 + shift)), rng.binomial(8, special.expit(shift - 0.5))
    return pd.DataFrame({"y": alive * y, "s": alive * s, "x": x, "g": g})


def population_curve(family, x):
    if family == "ZIP":
        return 0.75 * np.exp(0.7 + 0.5 * x + SD**2 / 2)
    return 0.75 * special.expit(0.5 * x[:, None] - 0.5 + SD * NODES) @ WEIGHTS / WEIGHTS.sum()


def holds(family, groups, number):
    data = grouped(np.random.default_rng([family == "ZIP", groups, number]), groups, 10 if groups < 50 else 6)
    model = zb.ZIP("y ~ x + (1 | g)", data) if family == "ZIP" else zb.ZIB("s ~ x + (1 | g)", data, trials=8)
    fit = model.sample(seed=number, progressbar=False)
    band, (_, lower, upper) = fit.band("x", seed=number), fit.variance_components().iloc[0]
    truth = population_curve(family, band.table["x"].to_numpy())
    width = ((band.table["upper"] - band.table["lower"]) / truth).mean()
    return [band.contains(truth), width, lower <= SD <= upper, fit.converged]


def coverage(settings):
    for family, groups in [(family, groups) for family in ("ZIP", "ZIB") for groups in (10, 100)]:
        own = np.array(repeat(settings, holds, family, groups), dtype=float)
        yield {
            "model": f"`{family}`",
            "groups": groups,
            "samples": len(own),
            "band holds the curve": f"{own[:, 0].mean():.3f}",
            "median width over the curve": f"{np.median(own[:, 1]):.2f}",
            "interval holds the SD": f"{own[:, 2].mean():.3f}",
            "converged": f"{own[:, 3].mean():.3f}",
        }


# ---- The checks, and the test of an SD

FAULTS = {"none": {}, "θ = 5": {"precision": 5.0}, "a parabola": {"curve": 0.2}}


def alarms(groups, size, fault, number):
    data = grouped(np.random.default_rng([groups, len(fault), number]), groups, size, **FAULTS[fault])
    checks = zb.ZIP("y ~ x + (1 | g)", data).mle().check(seed=number)
    return (
        bool(checks.findings),
        checks.table.p_value["dispersion"] <= 0.01,
        (checks.covariates.p_value <= 0.01).any(),
    )


def checks(settings):
    for groups, size in ((20, 20), (200, 3)):
        for fault in FAULTS:
            found = np.mean(repeat(settings, alarms, groups, size, fault), axis=0)
            shares = dict(
                zip(("any finding", "dispersion", "covariates"), map("{:.3f}".format, found), strict=True)
            )
            yield {
                "groups × rows": f"{groups} × {size}",
                "fault": fault,
                "samples": settings.replications,
                **shares,
            }


def p_value(sd, number):
    data = grouped(np.random.default_rng([int(10 * sd), number]), 30, 8, sd)
    return zb.lr_test(zb.ZIP("y ~ x", data).mle(), zb.ZIP("y ~ x + (1 | g)", data).mle()).p_value


def boundary(settings):
    for sd in (0.0, 0.2):
        found = np.array(repeat(settings, p_value, sd))
        yield {"true SD": sd, "samples": len(found), "p-value under 0.05": f"{(found < 0.05).mean():.3f}"}


# ---- The bias of the SDs where each group holds a few binary rows

ROW = np.arange(1200)
# The random terms, and the true SD of each factor in the order of `variance_components()`.
SPARSE = {
    "600 pairs in 30 clusters": ("(1 | c/p)", {"p": 1.5, "c": 0.7}),
    "300 subjects, each with 3 of 30 items": ("(1 | p) + (1 | item)", {"p": 1.5, "item": 0.7}),
    "600 pairs in 300 families in 30 clusters": ("(1 | c/four/p)", {"p": 1.5, "four": 1.0, "c": 0.7}),
    "600 pairs, and a smooth": ("s(z) + (1 | p)", {"p": 1.5}),
    "300 groups of 4, crossed with 240 of 5": ("(1 | four) + (1 | five)", {"four": 1.5, "five": 1.5}),
}


def sparse_model(design, number):
    rng, (terms, sds) = np.random.default_rng([len(design), number]), SPARSE[design]
    data = pd.DataFrame({"x": rng.normal(size=len(ROW)), "z": rng.uniform(-2, 2, len(ROW))})
    data = data.assign(p=ROW // 2, four=ROW // 4, five=rng.permutation(ROW // 5), c=ROW // 40)
    if "item" in terms:
        items = np.concatenate([rng.choice(30, 3, replace=False) for _ in range(300)])
        data = data[:900].assign(p=ROW[:900] // 3, item=items)
    eta = -0.5 + 0.5 * data.x + ("s(z)" in terms) * 1.5 * np.sin(1.5 * data.z)
    for group, sd in sds.items():
        eta += rng.normal(0, sd, len(ROW))[data[group]]
    return zb.ZIB(f"y ~ x + {terms}", data.assign(y=rng.random(len(data)) < special.expit(eta)), zero=None)


def estimated_sds(design, number):
    """The maximum likelihood estimates by Laplace's method and by default, without the search for their limits."""
    model = sparse_model(design, number)
    results = [model.mle(integration)._result for integration in ("laplace", "auto")]
    random, sds = results[0].problem.random, results[0].problem.variance_parameters
    return [random.components(result.internal.point[sds])[: len(random.of_groups)] for result in results]


def integral(settings):
    for design, (terms, truth) in SPARSE.items():
        found = np.array(repeat(settings, estimated_sds, design))
        errors = found[:, 1].std(axis=0) / np.sqrt(len(found))
        figures = (truth.values(), *found.mean(axis=0), errors)
        names = ("true SDs", "mean by Laplace's method", "mean by default", "its Monte Carlo SE")
        yield {
            "design": design,
            "terms": f"`{terms}`".replace("|", "\\|"),
            "samples": len(found),
            **{name: " ".join(map("{:.2f}".format, sds)) for name, sds in zip(names, figures, strict=True)},
        }


if __name__ == "__main__":
    run_studies(
        __doc__, "random-effects.md", (calibration, coverage, checks, boundary, integral), replications=400
    )
