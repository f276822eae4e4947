"""Time a negative binomial model with two smooths against mgcv and Bambi, in one run, and check that they agree.

Needs R with mgcv, and the extra `benchmarks`.
"""

import numpy as np
import pandas as pd

import zibayes as zb
from common import run_timings
from speed import duration, faster, in_r, least_ess, row, seconds, timed


def counts(size):
    rng = np.random.default_rng(1)
    a, b = rng.random((2, size))
    mean = np.exp(1 + np.sin(2 * np.pi * a) + 0.5 - 2 * np.exp(-5 * b))
    return pd.DataFrame({"y": rng.negative_binomial(2, 2 / (2 + mean)), "a": a, "b": b})


def model(data):
    return zb.ZINB("y ~ s(a) + s(b)", data, zero=None)


def summarised(fit):
    return fit.summary(method=None if fit.method == "posterior" else "wald"), fit.smooths()


def estimates():
    for size in (5_000, 100_000):
        data = counts(size)
        theirs = in_r("mgcv", data)
        # The two split a spline into its line and its bend in different ways.
        assert abs(theirs["loglik"] - model(data).mle().loglik) < 1, theirs
        ours = seconds(lambda d=data: summarised(model(d).mle()), 7 if size < 10_000 else 3)
        yield faster(f"{size:,} rows: data frame to MLE summary", ours, "mgcv", theirs["seconds"], 1)


def with_one_sd(name, centred, **shape):
    """Our prior for the coefficients of a bend, which Bambi lacks."""
    import pymc

    sd = pymc.HalfStudentT(f"{name}_sd", nu=3, sigma=1.5)
    if centred:
        return pymc.Normal(name, sigma=sd, **shape)
    return pymc.Deterministic(name, sd * pymc.Normal(f"{name}_z", **shape), dims=shape.get("dims"))


def by_bambi(data, centred, **settings):
    """On our own basis."""
    import bambi

    first, second = (own.columns.T for own in model(data)._specification.sample.rows.smooths)
    prior = bambi.Prior("Bend", dist=lambda name, **shape: with_one_sd(name, centred, **shape))
    built = bambi.Model(
        "y ~ a + b + I(first) + I(second)",
        data,
        family="negativebinomial",
        priors={"I(first)": prior, "I(second)": prior},
        extra_namespace={"first": first, "second": second},
    )
    return built.fit(
        chains=4, inference_method="nutpie", random_seed=1, progressbar=False, **settings
    ).posterior


def rate_of_bambi(data, centred, ours):
    """Its least ESS per second, and its seconds."""
    by_bambi(data, centred, draws=10, tune=10)
    draws, taken = timed(lambda: by_bambi(data, centred))
    gap = (
        draws["I(first)"].mean(("chain", "draw")).to_numpy()
        - ours["main_s_a"].mean(("chain", "draw")).to_numpy()[:, 0]
    )
    assert (np.abs(gap) < 0.3 * draws["I(first)"].std(("chain", "draw")).to_numpy()).all()
    return least_ess(
        draws, [name for name in draws.data_vars if "__obs__" not in draws[name].dims]
    ) / taken, taken


def posteriors():
    for size in (500, 5_000):
        data = counts(size)
        model(data).sample(10, progressbar=False)
        fits = [timed(lambda d=data, k=k: model(d).sample(seed=k, progressbar=False)) for k in (1, 2, 3)]
        theirs, taken = max(
            rate_of_bambi(data, centred, fits[0][0].idata.posterior) for centred in (False, True)
        )
        assert all(fit.converged for fit, _ in fits)
        ours = np.median(
            [least_ess(fit.idata.posterior, list(fit.idata.posterior.data_vars)) / own for fit, own in fits]
        )
        yield row(
            f"{size:,} rows: posterior, least bulk ESS per second",
            f"{ours:.0f}, in {duration(np.median([own for _, own in fits]))}",
            f"Bambi with nutpie {theirs:.1f}, in {duration(taken)}",
            ours / theirs,
            "≥ 5",
            ours >= 5 * theirs,
        )


if __name__ == "__main__":
    run_timings(__doc__, "smooths", (estimates, posteriors))
