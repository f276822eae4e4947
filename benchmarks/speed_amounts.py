"""Time the Tweedie and the gamma hurdle against glmmTMB and Bambi, in one run, and check that they agree.

Needs R with glmmTMB, the extra `benchmarks`, and pacific_cod.csv in the folder that ZIBAYES_OUTSIDE_DATA names.
"""

import os
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import zibayes as zb
from common import run_timings
from speed import duration, faster, in_r, least_ess, row, seconds, timed

DEPTH = "depth_scaled + depth_scaled2"
FORMULA = f"density ~ {DEPTH} + (1 | year)"
MODELS = {
    "Tweedie": (partial(zb.Tweedie, FORMULA), "~ 0", "tweedie"),
    "gamma hurdle": (partial(zb.Hurdle, FORMULA, family="gamma", zero=f"~ {DEPTH}"), f"~ {DEPTH}", "gamma"),
}


def cod():
    return pd.read_csv(Path(os.environ["ZIBAYES_OUTSIDE_DATA"]) / "pacific_cod.csv")


def large(size=100_000):
    """Hauls from a Tweedie like the cod's, in 500 groups."""
    rng = np.random.default_rng(1)
    year, depth, p, phi = rng.integers(500, size=size), rng.normal(size=size), 1.6, 15
    mean = np.exp(3.9 - 1.3 * depth - 0.6 * depth**2 + rng.normal(0, 0.4, 500)[year])
    density = rng.gamma(
        rng.poisson(mean ** (2 - p) / (phi * (2 - p))) * (2 - p) / (p - 1), phi * (p - 1) * mean ** (p - 1)
    )
    return pd.DataFrame({"density": density, "depth_scaled": depth, "depth_scaled2": depth**2, "year": year})


def estimates():
    for source, data in (("cod", cod()), ("simulated", large())):
        for name, (model, zero, family) in MODELS.items():
            theirs, loglik = (
                in_r("mixed glmmTMB", data, FORMULA, zero, family),
                model(data).mle("laplace").loglik,
            )
            assert abs(theirs["loglik"] - loglik) < 2e-3 + 1e-8 * abs(loglik), (theirs, loglik)
            ours = seconds(
                lambda m=model, d=data: m(d).mle().summary(method="wald"), 21 if len(data) < 10_000 else 3
            )
            yield faster(f"{name}, {source}, {len(data):,} rows", ours, "glmmTMB", theirs["seconds"], 10)


def posterior():
    import bambi

    data, model = cod(), MODELS["gamma hurdle"][0]

    def by_bambi(**settings):
        built = bambi.Model(bambi.Formula(FORMULA, f"psi ~ {DEPTH}"), data, family="hurdle_gamma")
        return built.fit(
            chains=4, inference_method="nutpie", random_seed=1, progressbar=False, **settings
        ).posterior

    model(data).sample(10, progressbar=False), by_bambi(draws=10, tune=10)
    fits = [timed(lambda k=k: model(data).sample(seed=k, progressbar=False)) for k in (1, 2, 3)]
    ours = np.median(
        [least_ess(fit.idata.posterior, list(fit.idata.posterior.data_vars)) / t for fit, t in fits]
    )
    (draws, taken), table = timed(by_bambi), fits[0][0].summary().loc["main"]
    assert all(
        abs(float(draws[term].mean()) - table.estimate[term]) < 0.2 * table.se[term] for term in table.index
    )
    theirs = least_ess(draws, [name for name in draws.data_vars if "__obs__" not in draws[name].dims]) / taken
    yield row(
        "gamma hurdle, cod: posterior, least bulk ESS per second",
        f"{ours:.0f}, in {duration(np.median([t for _, t in fits]))}",
        f"Bambi with nutpie {theirs:.0f}, in {duration(taken)}",
        ours / theirs,
        "≥ 10",
        ours >= 10 * theirs,
    )


if __name__ == "__main__":
    run_timings(__doc__, "amounts", (estimates, posterior))
