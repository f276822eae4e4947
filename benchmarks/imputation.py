"""Measure the bias and the coverage of fits to imputed data, beside those of dropping rows and of ipw(), and the time."""

import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import expit

import designs
import zibayes as zb
from common import run_studies
from speed import duration, seconds

IMPUTATIONS = 5  # few, to save time; Barnard and Rubin's t allows for that


def zib_rows(rng, count=500):
    """Return complete rows, and those with gaps in a number, a factor and a skewed number, by the response."""
    w, f, v = rng.normal(size=count), rng.choice(["a", "b"], count), rng.gamma(2, size=count)
    x = 0.5 * w + 0.87 * rng.normal(size=count)
    y = rng.binomial(8, expit(-0.5 + 0.8 * x + 0.4 * w + 0.5 * (f == "b") + 0.1 * v + 0.3 * x * w))
    data = pd.DataFrame({"y": y * (rng.random(count) > expit(0.7 * x - 1)), "x": x, "w": w, "f": f, "v": v})
    chance = np.where(data.y == 0, 0.3, 0.03 + 0.025 * data.y)
    return data, data.assign(
        **{name: data[name].mask(rng.random(count) < chance) for name in ("x", "f", "v")}
    )


def zinb_groups(rng, groups=40, size=10):
    """Return complete rows, and those with gaps in a covariate of rows and in one of whole groups, by the response."""
    g = np.arange(groups).repeat(size)
    x, w = 0.5 * rng.normal(size=groups)[g] + 0.87 * rng.normal(size=len(g)), rng.normal(size=groups)[g]
    mean = np.exp(1.2 + 0.5 * x + 0.4 * w + 0.4 * rng.normal(size=groups)[g])
    y = rng.negative_binomial(3, 3 / (3 + mean)) * (rng.random(len(g)) > expit(0.5 * x - 1))
    data = pd.DataFrame({"y": y, "x": x, "w": w, "g": g})
    lacks_w = (rng.random(groups) < expit(np.log1p(data.groupby("g").y.mean()) - 3)).to_numpy()[g]
    return data, data.assign(
        x=data.x.mask(rng.random(len(g)) < np.where(y > 3, 0.55, 0.15)), w=data.w.mask(lacks_w)
    )


def zib(data):
    return zb.ZIB("y ~ x * w + f + v", data, trials=8, zero="~ x")


def zinb(data):
    return zb.ZINB("y ~ x + w + (1 | g)", data, zero="~ x")


def thesis(data):
    return zb.ZIB("y ~ x2 + x3 + x4 + x5 + x6", data, trials="m", zero="~ x2 + x6 + w4")


def one_sample(generate, build, selection, seed):
    """Return each method's summary. One that fails has none, and counts as a miss."""
    warnings.simplefilter("ignore", zb.ZibayesWarning)
    (whole, gaps), found = generate(np.random.default_rng([34, seed])), {}
    model = build(gaps)
    methods = {
        "all data": whole is not None and (lambda: build(whole).mle()),
        "imputed": lambda: model.impute(IMPUTATIONS, seed=seed, progressbar=False).mle(progressbar=False),
        "complete rows": model.mle,
        "IPW": selection and (lambda: model.ipw(selection)),
    }
    for name, fit in methods.items():
        with suppress(zb.ZibayesError):
            if fit:
                found[name] = fit().summary()[["estimate", "lower", "upper"]]
    return pd.concat(found, names=["method"]).assign(incomplete=gaps.isna().any(axis=1).mean())


def study(generate, build, selection, truth, samples, settings):
    samples = settings.replications or samples
    each = Parallel(settings.jobs)(
        delayed(one_sample)(generate, build, selection, seed) for seed in range(samples)
    )
    records = pd.concat(each)
    print(f"{samples} samples, with {records.incomplete.mean():.0%} of rows incomplete")
    for ((part, term), rows), value in zip(records.groupby(["part", "term"], sort=False), truth, strict=True):
        row = {"coefficient": f"{part}: {term}"}
        for method, own in rows.groupby("method", sort=False):
            sd, covered = own.estimate.std(), ((own.lower <= value) & (value <= own.upper)).sum() / samples
            row[method] = f"{(own.estimate.mean() - value) / sd:+.2f}, {sd:.3f}, {covered:.3f}"
        yield row


def imputed_zib(settings):
    return study(zib_rows, zib, "~ I(y == 0) + y", [-0.5, 0.8, 0.4, 0.5, 0.1, 0.3, -1, 0.7], 600, settings)


def imputed_groups(settings):
    return study(zinb_groups, zinb, None, [1.2, 0.5, 0.4, -1, 0.5, np.log(3)], 300, settings)


def imputed_thesis(settings):
    truth = [*designs.THESIS_BETA[:6], *designs.THESIS_GAMMA]
    return study(
        lambda rng: (None, designs.thesis_incomplete(rng)), thesis, "~ y + x2 + w4", truth, 300, settings
    )


def imputation_time(_):
    warnings.simplefilter("ignore", zb.ZibayesWarning)
    whole, gaps = zib_rows(np.random.default_rng(1), 5000)
    seeds = iter(range(10))
    one = seconds(lambda: zib(whole).mle())
    twenty = seconds(lambda: zib(gaps).impute(20, seed=next(seeds), progressbar=False), 3)
    yield {
        "20 imputations": duration(twenty),
        "one `mle()` of the complete data": duration(one),
        "ratio": f"{twenty / one:.0f}",
    }


if __name__ == "__main__":
    run_studies(
        __doc__, "missing-data.md", (imputed_zib, imputed_groups, imputed_thesis, imputation_time), None
    )
