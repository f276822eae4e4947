"""Coverage and width of each band, on the design of Diop, Diop and Dupuy (2022)."""

import itertools
import time
from functools import partial

import numpy as np
import pandas as pd

import zibayes as zb
from common import markdown, options, publish
from posteriors import BINARY, binary_curve, binary_data, binary_model, susceptibility_intercept

LEVELS = (0.90, 0.95, 0.99)
GRID = pd.DataFrame(itertools.product(np.linspace(-3, 3, 25), np.linspace(0, 1, 5)), columns=["x", "z"])
NAMES = [("main", "Intercept"), ("main", "x"), ("main", "z"), ("zero", "Intercept"), ("zero", "z")]
REFITS = 100


def bands(fits, levels=LEVELS):
    return {
        (method, level): fit
        and fit.band(GRID, quantity="conditional_probability", level=level, method=method)
        for method, fit in fits.items()
        for level in levels
    }


def posterior(data):
    fit = binary_model(data).sample()  # the study supplies the seed
    return bands({"rank": fit, "max_t": fit}) | {"fit": fit}


def profile(data):
    fit, began = binary_model(data).mle(), time.perf_counter()
    found = bands({"profile": fit}, [0.95])
    taken = time.perf_counter() - began
    # As an estimate of 0 within ±2, whose bias is then the mean time and whose coverage is the share under 2 s.
    columns = {"estimate": taken, "se": 1.0, "lower": taken - 2, "upper": taken + 2}
    return found | {"fit": fit, "time": pd.DataFrame(columns, index=["seconds"])}


def wald(data):
    fit = binary_model(data).mle()
    try:
        refits = fit.bootstrap(REFITS)
    except zb.ZibayesError:
        refits = None
    return bands({"scheffe": fit, "monte_carlo": fit, "bootstrap": refits}) | {"fit": fit}


def counts(name, found, table):
    """What went wrong, in numbers of samples."""
    failed = table.loc["fit", "failures"].iloc[0]
    if name == "posterior":
        return {"not converged": failed, "rank at 0.99 warned": found.loc[("rank", 0.99), "warned"]}
    if name == "profile":
        timing = table.loc["time"].iloc[0]
        return {
            "warned": found.loc[("profile", 0.95), "warned"],
            "mean time": f"{timing.bias:.2f} s",
            "over 2 s": round((1 - timing.coverage) * timing.samples),
        }
    return {
        "MLE diverged": failed,
        "no bootstrap band": found.loc[("bootstrap", 0.95), "failures"],
        "Scheffé band warned": found.loc[("scheffe", 0.95), "warned"],
    }


STUDIES = {"posterior": posterior, "profile": profile, "wald": wald}


def run_cell(name, seed, beta, immune, size, settings):
    truth = dict(zip(NAMES, [*beta, -susceptibility_intercept(immune), -1], strict=True))
    study = zb.simulation_study(
        partial(binary_data, beta=beta, immune=immune, size=size),
        STUDIES[name],
        truth | ({"seconds": 0.0} if name == "profile" else {}),
        true_curve=partial(binary_curve, beta),
        replications=settings.replications,
        seed=seed,
        n_jobs=settings.jobs,
        progressbar=False,
    )
    assert not study.errors, study.errors
    row = {
        f"{method} {level:.2f}": f"{own.coverage:.3f} / {own.width:.3f}"
        for (method, level), own in study.bands.iterrows()
    }
    return row | counts(name, study.bands.sort_index(), study.table)


def main():
    settings = options(__doc__, replications=300, choices=STUDIES)
    for name in settings.only or STUDIES:
        rows = []
        for seed, (size, design, immune) in enumerate(itertools.product((500, 1500), BINARY, (0.25, 0.5))):
            found = run_cell(name, seed, BINARY[design], immune, size, settings)
            rows.append({"design": f"{design}, {immune:.0%}", "n": size} | found)
            print(rows[-1], flush=True)
        publish("bands.md", name, markdown(pd.DataFrame(rows)), settings.write)


if __name__ == "__main__":
    main()
