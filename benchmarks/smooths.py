"""Simulation studies of smooths: their bands, a smooth in `zero`, the warning about k, and the test of a bend.

The study `mgcv` needs R with mgcv.
"""

import io
import itertools
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import expit

import zibayes as zb
from common import run_studies
from random_effects import quietly

# On the link scale, for x from 0 to 1.
CURVES = {
    "line": lambda x: 2 * x - 1,
    "plateau": lambda x: 0.5 - 2 * np.exp(-5 * x),
    "bump": lambda x: 1.5 * np.exp(-(((x - 0.4) / 0.12) ** 2) / 2) - 0.5,
    "sine": lambda x: np.sin(2 * np.pi * x),
}
SHAPES = CURVES | {
    "gentle bend": lambda x: 2 * x - 1 + (x - 0.5) ** 2,
    "4 waves": lambda x: 0.7 * np.sin(8 * np.pi * x),
    "10 waves": lambda x: 0.7 * np.sin(20 * np.pi * x),
    "spike": lambda x: 1.5 * np.exp(-(((x - 0.4) / 0.03) ** 2) / 2),
}
SIZES, TRIALS, THETA = (300, 3000), 8, 2.0
INFLATION = {"ZIB": 0.25, "ZINB": 0.25, "binomial": 0.0, "negative binomial": 0.0}


def repeat(settings, study, *arguments):
    """The last argument is the number of rows. The larger size gets half as many samples."""
    count = settings.replications // (1 + SIZES.index(arguments[-1]))
    return Parallel(settings.jobs)(delayed(quietly)(study, *arguments, k) for k in range(count))


def shares(names, found):
    return {"samples": len(found)} | dict(
        zip(names, map("{:.3f}".format, np.mean(found, axis=0)), strict=True)
    )


def is_binomial(family):
    return family in ("ZIB", "binomial")


def given_susceptible(family, curve, x):
    return expit(SHAPES[curve](x)) if is_binomial(family) else np.exp(1 + SHAPES[curve](x))


def truth(family, curve, x):
    """The default quantity of a band: the probability, or else the mean."""
    return (1 - INFLATION[family]) * given_susceptible(family, curve, np.asarray(x))


def sample_of(family, curve, size, number, inflation=None):
    rng = np.random.default_rng([list(INFLATION).index(family), list(SHAPES).index(curve), size, number])
    x = rng.random(size)
    own = given_susceptible(family, curve, x)
    y = (
        rng.binomial(TRIALS, own)
        if is_binomial(family)
        else rng.negative_binomial(THETA, THETA / (THETA + own))
    )
    structural = rng.random(size) < (INFLATION[family] if inflation is None else inflation(x))
    return pd.DataFrame({"y": y * ~structural, "x": x, "n": TRIALS})


def model_of(family, data, terms="s(x)", zero="~ 1"):
    zero = zero if INFLATION[family] else None
    if is_binomial(family):
        return zb.ZIB(f"y ~ {terms}", data, trials="n", zero=zero)
    return zb.ZINB(f"y ~ {terms}", data, zero=zero)


def judged(table, curve):
    """Whether limits hold a whole curve, and their mean width as a share of it."""
    return ((table.lower <= curve) & (curve <= table.upper)).all(), (
        (table.upper - table.lower) / curve
    ).mean()


def in_words(found):
    holds, widths = np.transpose(np.array(found, dtype=float))
    return f"{holds.mean():.3f} ({np.median(widths):.2f})"


# ---- Bands


def bands(family, curve, size, number):
    data = sample_of(family, curve, size, number)
    fits = (
        model_of(family, data).sample(seed=number, progressbar=False, cores=1),
        model_of(family, data).mle(),
        model_of(family, data, "x").mle(),
    )
    tables = (fit.band("x", seed=number).table for fit in fits)
    return *(judged(own, truth(family, curve, own.x)) for own in tables), fits[0].converged


def coverage(settings):
    for family, size, curve in itertools.product(("ZIB", "ZINB"), SIZES, CURVES):
        *found, converged = zip(*repeat(settings, bands, family, curve, size), strict=True)
        by_fit = dict(zip(("posterior", "MLE", "MLE of a straight line"), map(in_words, found), strict=True))
        yield (
            {"model": family, "rows": size, "curve": curve, "samples": len(converged)}
            | by_fit
            | {"posterior converged": f"{np.mean(converged):.3f}"}
        )


def by_mgcv(family, curve, size, count):
    with tempfile.TemporaryDirectory() as folder:
        samples = (sample_of(family, curve, size, k).assign(sample=k) for k in range(count))
        pd.concat(samples).to_csv(path := Path(folder) / "samples.csv", index=False)
        command = ["Rscript", Path(__file__).with_name("mgcv_bands.R"), path, family]
        text = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return [
        judged(own, truth(family, curve, own.x))
        for _, own in pd.read_csv(io.StringIO(text)).groupby("sample")
    ]


def mgcv(settings):
    for family, size, curve in itertools.product(("binomial", "negative binomial"), SIZES, CURVES):
        posterior, mle, *_ = zip(*repeat(settings, bands, family, curve, size), strict=True)
        found = {"posterior": posterior, "MLE": mle, "mgcv": by_mgcv(family, curve, size, len(mle))}
        words = {name: in_words(own) for name, own in found.items()}
        yield {"model": family, "rows": size, "curve": curve, "samples": len(mle)} | words


# ---- A smooth in `zero`


def structural_share(x):
    return expit(1.2 * np.sin(2 * np.pi * x) - 0.8)


def inflation_bands(family, size, number):
    data = sample_of(family, "line", size, number, structural_share)
    model, found = model_of(family, data, "x", "~ s(x)"), []
    for fit in (model.sample(seed=number, progressbar=False, cores=1), model.mle()):
        table = fit.band("x", quantity="structural_zero", seed=number).table
        curve = structural_share(table.x)
        found += [judged(table, curve)[0], np.sqrt(((table.estimate - curve) ** 2).mean())]
    return found


def zero(settings):
    for family, size in itertools.product(("ZIB", "ZINB"), SIZES):
        names = ("posterior band holds", "its RMS error", "MLE's band holds", "the MLE's RMS error")
        yield {"model": family, "rows": size} | shares(names, repeat(settings, inflation_bands, family, size))


# ---- The warning about k, and the test of a bend


def alarms(curve, size, number):
    data = sample_of("ZINB", curve, size, number)
    smooth, line = (model_of("ZINB", data, terms).mle() for terms in ("s(x)", "x"))
    table = smooth.band("x", seed=number).table
    holds, warned = (
        judged(table, truth("ZINB", curve, table.x))[0],
        any("is too small" in own for own in smooth.warnings),
    )
    return warned, not holds and not warned, zb.lr_test(line, smooth).p_value < 0.05


def diagnostics(settings):
    for curve, size in itertools.product(SHAPES, SIZES):
        names = (
            "warns that k is too small",
            "band misses with no such warning",
            "`lr_test` rejects a line at 0.05",
        )
        yield {"curve": curve, "rows": size} | shares(names, repeat(settings, alarms, curve, size))


if __name__ == "__main__":
    run_studies(__doc__, "smooths.md", (coverage, mgcv, zero, diagnostics), replications=200)
