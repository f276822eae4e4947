"""Coverage and width of the five bands, on the design of Diop, Diop and Dupuy (2022)."""

import itertools

import numpy as np
import pandas as pd
from scipy import optimize
from scipy.special import expit

import zibayes as zb
from common import markdown, options, publish

MODELS = {"M1": (-1, 1.5, -0.4), "M2": (0.5, 1, -1)}
LEVELS = (0.90, 0.95, 0.99)
METHODS = ("rank", "max_t", "scheffe", "monte_carlo", "bootstrap")
GRID = pd.DataFrame(itertools.product(np.linspace(-3, 3, 25), np.linspace(0, 1, 5)), columns=["x", "z"])
REFITS = 100


def susceptibility_intercept(immune):
    """The theta for which logit(1 - zero) = theta + z gives this share of immune units."""
    return optimize.brentq(
        lambda theta: np.logaddexp(0, theta + 1) - np.logaddexp(0, theta) - (1 - immune), -9, 9
    )


def bands(data):
    model = zb.ZIB("y ~ x + z", data, zero="~ z")
    # One run of the default length: the longer second run after poor mixing would triple the study's time.
    posterior, mle = model.sample(target_accept=0.9, cores=1), model.mle()
    try:
        refits = mle.bootstrap(REFITS)
    except zb.ZibayesError:
        refits = None
    fits = dict(zip(METHODS, (posterior, posterior, mle, mle, refits), strict=True))
    found = {
        (method, level): fit
        and fit.band(GRID, quantity="conditional_probability", level=level, method=method)
        for method, fit in fits.items()
        for level in LEVELS
    }
    return found | {"MLE": mle, "posterior": posterior}


def run_cell(seed, beta, immune, size, settings):
    theta = susceptibility_intercept(immune)

    def curve(points):
        return expit(beta[0] + beta[1] * points["x"] + beta[2] * points["z"])

    def generate(rng):
        data = pd.DataFrame({"x": rng.normal(size=size), "z": rng.random(size)})
        return data.assign(y=rng.random(size) < expit(theta + data.z) * curve(data))

    truth = [*beta, -theta, -1]
    return zb.simulation_study(
        generate,
        bands,
        truth,
        true_curve=curve,
        replications=settings.replications,
        seed=seed,
        n_jobs=settings.jobs,
    )


def main():
    settings = options(__doc__, replications=300)
    tables, failures = {level: [] for level in LEVELS}, []
    for seed, (size, name, immune) in enumerate(itertools.product((500, 1500), MODELS, (0.25, 0.5))):
        study = run_cell(seed, MODELS[name], immune, size, settings)
        cell, found = {"design": f"{name}, {immune:.0%}", "n": size}, study.bands.sort_index()
        print(cell, found.to_string(), sep="\n", flush=True)
        for level in LEVELS:
            tables[level].append(
                cell | {m: "{coverage:.3f} / {width:.3f}".format(**found.loc[m, level]) for m in METHODS}
            )
        failed = study.table["failures"].groupby(level=0).first()
        counts = {
            "MLE diverged": failed["MLE"],
            "no bootstrap band": found.loc[("bootstrap", 0.95), "failures"],
            "Scheffé band warned": found.loc[("scheffe", 0.95), "warned"],
            "sampler warned": failed["posterior"],
            "rank band at 0.99 warned": found.loc[("rank", 0.99), "warned"],
        }
        failures.append(cell | {"samples": study.replications} | counts)
    for level, rows in tables.items():
        publish("bands.md", f"coverage at {level:.2f}", markdown(pd.DataFrame(rows)), settings.write)
    publish("bands.md", "failures", markdown(pd.DataFrame(failures)), settings.write)


if __name__ == "__main__":
    main()
