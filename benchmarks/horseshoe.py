"""The horseshoe with 150 rows, 200 covariates and three signals: convergence, the bands' coverage, and speed.

python benchmarks/horseshoe.py [--write]. It takes about 10 minutes on one core, and `horseshoe_speed` needs nutpie.
"""

import logging
import time
import warnings

import joblib
import numpy as np
import pandas as pd
from scipy.special import expit

import zibayes as zb
from common import run_studies

ROWS, COLUMNS, TRIALS, SUSCEPTIBLE, THETA = 150, [f"x{j}" for j in range(200)], 10, 0.75, 3.0
SIGNALS = pd.Series({"x0": 1.0, "x1": -0.8, "x2": 0.6})
FORMULA, PRIORS = "y ~ " + " + ".join(COLUMNS), {"main": {"slopes": zb.Prior("Horseshoe")}}
FAMILIES, TIMED_SAMPLES = ("ZIB", "ZINB"), 3


def susceptible_mean(family, covariates):
    eta = covariates[SIGNALS.index] @ SIGNALS
    return expit(eta) if family == "ZIB" else np.exp(1 + 0.7 * eta)


def model_of(family, seed):
    rng = np.random.default_rng([FAMILIES.index(family), seed])
    data = pd.DataFrame(rng.normal(size=(ROWS, len(COLUMNS))), columns=COLUMNS)
    mean, susceptible = susceptible_mean(family, data), rng.random(ROWS) < SUSCEPTIBLE
    if family == "ZIB":
        data = data.assign(y=susceptible * rng.binomial(TRIALS, mean), n=TRIALS)
        return zb.ZIB(FORMULA, data, trials="n", priors=PRIORS)
    counts = rng.negative_binomial(THETA, THETA / (THETA + mean))
    return zb.ZINB(FORMULA, data.assign(y=susceptible * counts), priors=PRIORS)


def covers(family, fit, signal):
    band = fit.band(signal)
    points = band.table.assign(**{name: band.at[name] for name in SIGNALS.index.drop(signal)})
    truth = SUSCEPTIBLE * susceptible_mean(family, points)
    return bool(truth.between(points.lower, points.upper).all())


def one_sample(family, seed):
    warnings.simplefilter("ignore", zb.ZibayesWarning)
    fit = model_of(family, seed).sample(seed=seed, cores=1, progressbar=False)
    slopes = fit.summary().loc["main"].drop("Intercept")
    found = (slopes.lower > 0) | (slopes.upper < 0)
    return {
        "converged": fit.converged,
        **{signal: covers(family, fit, signal) for signal in SIGNALS.index},
        "signals": found[SIGNALS.index].mean(),
        "others": found.drop(SIGNALS.index).sum(),
    }


def horseshoe_bands(options):
    for family in FAMILIES:
        tasks = (joblib.delayed(one_sample)(family, seed) for seed in range(options.replications))
        means = pd.DataFrame(joblib.Parallel(options.jobs)(tasks)).mean()
        yield {
            "model": f"`{family}`",
            "samples": options.replications,
            "converged": f"{means.converged:.2f}",
            "bands that cover": f"{means[SIGNALS.index].mean():.3f}",
            "by signal, largest first": ", ".join(f"{share:.2f}" for share in means[SIGNALS.index]),
            "signals found": f"{means.signals:.2f}",
            "others found, a sample": f"{means.others:.2f}",
        }


def timed(work, *arguments, **keywords):
    began = time.process_time()
    return work(*arguments, **keywords), time.process_time() - began


def horseshoe_speed(_options):
    import nutpie

    logging.disable(logging.INFO)
    warnings.simplefilter("ignore", zb.ZibayesWarning)
    for family in FAMILIES:
        model, runs = model_of(family, 0), {"`sample()`": [], "nutpie": []}
        compiled = nutpie.compile_pymc_model(model.pymc_model())
        model.sample(10, tune=10, cores=1, progressbar=False)
        nutpie.sample(compiled, draws=10, tune=10, chains=1, progress_bar=False)
        for seed in range(TIMED_SAMPLES):
            ours, our_time = timed(model.sample, seed=seed, cores=1, progressbar=False)
            trace, their_time = timed(
                nutpie.sample, compiled, chains=4, cores=1, seed=seed, progress_bar=False
            )
            theirs = model.from_idata(trace)
            assert ((theirs.coef - ours.coef).abs() < 0.5 * ours.summary().se).all()
            for found, fit, seconds in zip(
                runs.values(), (ours, theirs), (our_time, their_time), strict=True
            ):
                divergences = int(fit.idata["sample_stats"]["diverging"].sum())
                found.append([seconds, divergences, *fit.summary()[["ess_bulk", "ess_tail"]].min()])
        for sampler, found in runs.items():
            seconds, divergences, bulk, tail = np.mean(found, axis=0)
            yield {
                "model": f"`{family}`",
                "sampler": sampler,
                "seconds": f"{seconds:.1f}",
                "divergences": f"{divergences:.0f}",
                "least bulk ESS a second": f"{bulk / seconds:.0f}",
                "least tail ESS a second": f"{tail / seconds:.0f}",
            }


if __name__ == "__main__":
    run_studies(__doc__, "priors.md", [horseshoe_bands, horseshoe_speed], 45)
