"""The arm of a posterior on which there is no inflation."""

import numpy as np
import pytest
from scipy.special import expit

import zibayes as zb


@pytest.mark.parametrize("zero", ["~ z", "~ 0 + one + z"], ids=["intercept", "constant column"])
@pytest.mark.slow
def test_every_seed_finds_the_arm(zero):
    """Half are immune, yet one draw in 500 has little inflation. Without the ridges, half of the runs have none."""
    rng = np.random.default_rng([2022, 67])
    x, z = rng.normal(size=500), rng.random(500)
    y = rng.random(500) < expit(z - 0.5) * expit(0.5 + x - z)
    model = zb.ZIB("y ~ x + z", {"x": x, "z": z, "y": y, "one": np.ones(500)}, zero=zero)
    for seed in range(12):
        fit = model.sample(seed=seed, progressbar=False)
        assert fit.idata.posterior["zero"][..., 0].min() < -1.5
