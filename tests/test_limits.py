"""Sizes past a limit are refused at once."""

import numpy as np
import pandas as pd

import zibayes as zb
from cases import BY_NAME
from helpers import refused

ZIB = BY_NAME["zib"]


def test_limits_are_refused_before_any_work():
    size = 300_000
    data = pd.DataFrame({"y": np.arange(size) % 2, "id": np.arange(size), "g": np.arange(size) % 900})
    with refused(r"columns in the formula: 300,000, and the limit is 1,000.*'C\(id\)'.*An id"):
        zb.ZIB("y ~ C(id)", data)
    with refused("design matrix cells"):
        zb.ZIB("y ~ C(g)", data)
    with refused("grid points times draws"):
        ZIB.posterior.band(pd.DataFrame({"x": np.zeros(90_000)}))
    with refused("trials in a row"):
        ZIB.model(trials=10**10)
    with refused("levels: 140, and the limit is 50"):
        zb.ZIOrdinal("g ~ x", ZIB.data)
    with refused("categories: 51"):
        zb.ZIM(" + ".join(f"c{k}" for k in range(51)) + " ~ 1", {f"c{k}": [1, 2] for k in range(51)})
    with refused("rows times draws"):
        ZIB.mle.simulate(draws=10**6)
    with refused("outcomes in a pmf"):
        ZIB.mle.pmf(ZIB.data.assign(n=10**6))
