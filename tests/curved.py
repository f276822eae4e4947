"""Counts that follow curves, and fits to them that the tests of several packages share."""

from functools import cache

import numpy as np
import pandas as pd

import zibayes as zb


def wave(x):
    return np.sin(2 * np.pi * np.asarray(x))


def counts(seed=1, size=400, curve=wave):
    """Inflated counts whose log mean is 1 + curve(x), and a site's effect. `arm` and `z` have none."""
    rng = np.random.default_rng(seed)
    x, site = rng.random(size), rng.integers(10, size=size)
    y = (rng.random(size) > 0.25) * rng.poisson(np.exp(1 + curve(x) + 0.2 * np.cos(site)))
    return pd.DataFrame(
        {"y": y, "x": x, "z": rng.normal(size=size), "arm": rng.choice(["a", "b"], size), "site": site}
    )


DATA = counts()


@cache
def fitted(method, terms="s(x)"):
    model = zb.ZIP(f"y ~ {terms}", DATA)
    if method == "bootstrap":
        return model.mle().bootstrap(20, seed=1, progressbar=False)
    return model.sample(seed=1, progressbar=False) if method == "sample" else getattr(model, method)()
