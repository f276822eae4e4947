"""Write MAP fits with rare levels, and their log priors. Run it with release 0.2 (commit 302e3a9) only."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import zibayes as zb

HERE = Path(__file__).parent


def log_priors(model):
    """The log prior density at three fixed points of the internal scale."""
    problem = model._specification.problem
    points = 0.6 + 0.5 * np.sin(np.arange(3 * len(problem.names))).reshape(3, -1)
    return [problem.objective(with_prior=True).prior.value_and_gradient(point)[0] for point in points]


def models():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"g": np.repeat(list("abc"), [60, 57, 3]), "x": rng.normal(5, 2, 120).round(1)})
    data = data.assign(site=data.index % 8, d=1 * (data.index % 13 == 0), n=1 + data.index % 3)
    data["y"] = rng.poisson(1.5, 120) * (data.g != "c")
    per_sd = {"main": {"g[T.c]": zb.Prior("Normal", mu=-0.1, sigma=0.5, per_sd=True), "x": "normal"}}
    of_sd = {"main": {"sd(d | site)": zb.Prior("Normal", mu=-1, per_sd=True)}}
    return {
        "defaults": zb.ZIP("y ~ g * x + d", data, zero="~ d"),
        "no-intercept": zb.ZIP("y ~ 0 + g + x + I(x**2)", data, offset="log(n)"),
        "stated": zb.ZIP("y ~ g + x + d", data, priors=per_sd),
        "ordinal": zb.ZIOrdinal("y ~ g + x", data.assign(y=data.y.clip(upper=2)), zero=None),
        "random-slope": zb.ZIP("y ~ g + d + (1 + d | site)", data, zero=None),
        "random-slope-stated": zb.ZIP("y ~ d + (1 + d | site)", data, zero=None, priors=of_sd),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    expected = {}
    for name, model in models().items():
        model.map().save(HERE / f"{name}.zibayes")
        priors = [line for line in repr(model).splitlines() if "prior" in line]
        expected[name] = {"log_priors": log_priors(model), "printed": priors}
    (HERE / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")
