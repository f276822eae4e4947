"""Study correlated effects: their checks, the calibration of their posterior, and the approximation of large fields."""

import warnings
from unittest import mock

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import zibayes as zb
from calibration import KEPT, uniformity
from common import run_studies
from designs import counts_in_space, counts_in_time, series
from zibayes.numerics.integration.correlated.correlations import Exponential

SITES = ("a", "b")


def with_plots(rng):
    """Return counts whose plots and rows vary independently."""
    data = counts_in_time(rng, 20, 20, 0.0)
    return data.assign(
        y=rng.negative_binomial(2, 2 / (2 + np.exp(1.2 + 0.3 * data.x + rng.normal(0, 0.5, 20)[data.g])))
    )


def independent_sites(rng):
    data = counts_in_space(rng, 300, 0.2, sd=0.0)
    return data.assign(
        y=rng.negative_binomial(2, 2 / (2 + np.exp(1.2 + 0.3 * data.x))) * (rng.random(300) > 0.3)
    )


# Whether the model is true, the data, the model's class and terms, and any coordinates.
CHECKS = {
    "independent years; negative binomial with `(1 \\| plot)`": (
        True,
        with_plots,
        zb.ZINB,
        " + (1 | g)",
        None,
    ),
    "rho = 0.6; Poisson with `ar1`": (
        True,
        lambda rng: counts_in_time(rng, 20, 20, 0.6),
        zb.ZIP,
        " + ar1(t | g)",
        None,
    ),
    "rho = 0.6; Poisson with `(1 \\| plot)`": (
        False,
        lambda rng: counts_in_time(rng, 20, 20, 0.6),
        zb.ZIP,
        " + (1 | g)",
        None,
    ),
    "rho = 0.6; negative binomial with `(1 \\| plot)`": (
        False,
        lambda rng: counts_in_time(rng, 20, 20, 0.6),
        zb.ZINB,
        " + (1 | g)",
        None,
    ),
    "independent sites; ZINB": (True, independent_sites, zb.ZINB, "", SITES),
    "a range of 0.2; Poisson with `gp`": (
        True,
        lambda rng: counts_in_space(rng, 300, 0.2),
        zb.ZIP,
        " + gp(a, b)",
        SITES,
    ),
    "a range of 0.2; negative binomial": (
        False,
        lambda rng: counts_in_space(rng, 300, 0.2),
        zb.ZINB,
        "",
        SITES,
    ),
}


def alarms(name, number):
    _, generate, model, terms, coordinates = CHECKS[name]
    data = generate(np.random.default_rng([list(CHECKS).index(name), number]))
    with warnings.catch_warnings(action="ignore"):
        fit = model(f"y ~ x{terms}", data, zero="~ 1" if "ZINB" in name else None).mle()
        table = fit.check(500, seed=number, coordinates=coordinates).table
    return table.loc["spatial correlation" if coordinates else "serial correlation", "p_value"] <= 0.01


def correlation_checks(settings):
    for name, (is_true, *_) in CHECKS.items():
        count = settings.replications if is_true and "`gp`" not in name else settings.replications // 3
        found = Parallel(settings.jobs)(delayed(alarms)(name, k) for k in range(count))
        yield {
            "truth; model": name,
            "the model is": "true" if is_true else "wrong",
            "samples": count,
            "alarms": f"{np.mean(found):.3f}",
        }


def ranks(number):
    """Return the ranks of the true intercept, slope, SD, rho and first effect among the posterior's draws."""
    rng, t = np.random.default_rng([7, number]), np.tile(np.arange(8), 6)
    x = (t - t.mean()) / t.std()
    while True:  # a rule that sees only the data keeps the ranks uniform
        (intercept, slope), sd, rho = (
            rng.normal([1, 0], 0.5),
            abs(1.5 * rng.standard_t(3)),
            rng.uniform(-1, 1),
        )
        effects = sd * series(rng, 6, 8, rho)
        if (y := rng.poisson(np.exp(np.minimum(intercept + slope * x + effects, 30)))).max() < 1e5:
            break
    priors = {
        "main": {"Intercept": zb.Prior("Normal", mu=1, sigma=0.5), "x": zb.Prior("Normal", mu=0, sigma=0.5)}
    }
    data = {"y": y, "x": x, "t": t, "g": np.arange(48) // 8}
    with warnings.catch_warnings(action="ignore"):
        fit = zb.ZIP("y ~ x + ar1(t | g)", data, zero=None, priors=priors).sample(
            10 * KEPT, chains=1, tune=400, seed=number, progressbar=False
        )
    draws = fit.idata.posterior.isel(chain=0, draw=slice(None, None, 10))
    found = np.hstack(
        [draws["main"], draws["main_ar1_t_g_sd"], draws["main_ar1_t_g_rho"], draws["main_ar1_t_g"][:, 0]]
    )
    return (found < [intercept, slope, sd, rho, effects[0]]).sum(axis=0)


def ar1_calibration(settings):
    found = np.array(Parallel(settings.jobs)(delayed(ranks)(k) for k in range(settings.replications)))
    names = ["intercept", "slope", "SD", "rho", "an effect"]
    yield {"samples": len(found)} | {
        name: f"{uniformity(own):.2f}" for name, own in zip(names, found.T, strict=True)
    }


def approximation(_):
    for reach in (0.05, 0.3):
        data, fits = counts_in_space(np.random.default_rng(1), 1000, reach), []
        for most in (Exponential.most_exact, 1000):
            with mock.patch.object(Exponential, "most_exact", most), warnings.catch_warnings(action="ignore"):
                fits.append(zb.ZIP("y ~ x + gp(a, b)", data, zero=None).mle())
        gaps = (fits[0].coef - fits[1].coef) / pd.Series(np.sqrt(np.diag(fits[1].cov)), fits[1].coef.index)
        yield {
            "term": "`gp(a, b)`",
            "true range": reach,
            "log-likelihood, less the exact one": f"{fits[0].loglik - fits[1].loglik:+.3f}",
            "largest gap in a coefficient, in SEs": f"{gaps.abs().max():.3f}",
        }


if __name__ == "__main__":
    run_studies(
        __doc__, "time-and-space.md", [correlation_checks, ar1_calibration, approximation], replications=300
    )
