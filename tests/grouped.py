"""Grouped counts, and fits to them that the tests of several packages share."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import special, stats

import zibayes as zb


def counts(seed=1, groups=16, size=12, sd=0.6, slope_sd=0.0, precision=np.inf):
    """Inflated counts in sites, which lie in regions and are crossed with observers."""
    rng = np.random.default_rng(seed)
    site, x = np.repeat(np.arange(groups), size), rng.normal(size=groups * size)
    observer = rng.integers(6, size=len(x))
    eta = 0.9 + rng.normal(0, sd, groups)[site] + (0.4 + rng.normal(0, slope_sd, groups)[site]) * x
    frailty = rng.gamma(precision, 1 / precision, len(x)) if np.isfinite(precision) else 1.0
    y = (rng.random(len(x)) > 0.25) * rng.poisson(frailty * np.exp(eta))
    labels = {"site": [f"s{k:02}" for k in site], "region": site // 2, "plot": site % 2, "observer": observer}
    return pd.DataFrame({"y": y, "x": x, **labels, "wet": site % 3 == 0})


DATA, SLOPES = counts(), counts(2, slope_sd=0.4)


def site_logliks(data, point):
    """Return each site's log-likelihood under `ZIP("y ~ x + (1 | site)")`, by a fine grid. The SD ends the point."""
    (intercept, slope, zero, sd), grid = point, np.linspace(-7, 7, 281)
    y, zero = data.y.to_numpy()[:, None], special.expit(zero)
    means = np.exp(intercept + slope * data.x.to_numpy()[:, None] + sd * grid)
    rows = pd.DataFrame(np.log(zero * (y == 0) + (1 - zero) * stats.poisson.pmf(y, means) + 1e-300))
    return np.log(np.exp(rows.groupby(data.site.to_numpy()).sum()) @ (0.05 * stats.norm.pdf(grid)))


@cache
def fitted(method, terms="(1 | site)"):
    model = zb.ZIP(f"y ~ x + {terms}", SLOPES if "x" in terms else DATA)
    if method == "bootstrap":
        return model.mle().bootstrap(40, seed=1, progressbar=False)
    return model.sample(seed=1, progressbar=False) if method == "sample" else getattr(model, method)()
