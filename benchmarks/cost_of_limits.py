"""Time a model from data frame to summary, with the default limits and with plain Wald limits."""

import warnings

import numpy as np
import pandas as pd

import zibayes as zb
from common import markdown, options, publish
from posteriors import BINARY, binary_data, binary_model
from speed import nmes, nmes_zib, seconds

TASKS = {
    "NMES ZIB, 3,227 rows": (nmes, nmes_zib),
    "salamander ZINB with `(1 \\| site)`": (
        lambda: zb.datasets.load("salamanders"),
        lambda data: zb.ZINB("count ~ spp + mined + (1 | site)", data, zero="~ mined"),
    ),
    "binary ZIB, 500 rows": (
        lambda: binary_data(np.random.default_rng(0), BINARY["M1"], 0.25, 500),
        binary_model,
    ),
}


def measure(load, model, repeats):
    data, methods = load(), (None, "wald")
    default, plain = (model(data).mle().summary(method=own)[["lower", "upper"]].to_numpy() for own in methods)
    times = [seconds(lambda own=own: model(data).mle().summary(method=own), repeats) for own in methods]
    gap = (np.abs(default - plain) / (np.diff(plain) / 2)).max()
    return {
        "default": f"{times[0] * 1e3:.0f} ms",
        "Wald": f"{times[1] * 1e3:.0f} ms",
        "ratio": f"{times[0] / times[1]:.1f}",
        "largest move of a limit": f"{gap:.1%}" if np.isfinite(gap) else "to infinity",
    }


def main():
    settings = options(__doc__, replications=15)
    warnings.simplefilter("ignore", zb.ZibayesWarning)
    rows = [{"model": name} | measure(*task, settings.replications) for name, task in TASKS.items()]
    publish("coverage.md", "cost", markdown(pd.DataFrame(rows)), settings.write)


if __name__ == "__main__":
    main()
