"""A posterior's estimate is the mean of its draws, unless it is labelled as the median."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import zibayes as zb
from cases import BY_NAME
from zibayes.context import quietly

FAR = pd.DataFrame({"x": [0.0, 400.0]})


@cache
def posterior():
    """The slope is near 0, so far out the mean is the exponential of a very wide distribution."""
    rng = np.random.default_rng(1)
    data = {"x": np.repeat([-1.0, 0.0, 1.0], 20), "y": np.tile(rng.poisson(2, 20), 3)}
    return zb.ZIP("y ~ x", data, zero=None).sample(seed=1, progressbar=False)


def draws(fit, term):
    return fit.idata.posterior["main"].sel(main_term=term).to_numpy().ravel()


def far_draws():
    return np.exp(
        draws(posterior(), "Intercept")[:, None] + draws(posterior(), "x")[:, None] * FAR.x.to_numpy()
    )


def test_an_indicator_gives_a_probability_and_a_hinge_its_mean():
    fit = BY_NAME["zip"].posterior
    slope = draws(fit, "x")
    cuts = np.quantile(slope, [0.001, 0.1, 0.83, 0.9, 0.999])
    table = fit.derive(lambda coef: np.r_[coef["main", "x"] > cuts, np.maximum(coef["main", "x"] - cuts, 0)])
    values = np.hstack([slope[:, None] > cuts, np.maximum(slope[:, None] - cuts, 0)])
    assert table.columns.tolist() == ["estimate", "se", "lower", "upper"]
    assert table.estimate[1] == pytest.approx(0.9, abs=0.002)
    np.testing.assert_allclose(table[["estimate", "se"]].T, [values.mean(axis=0), values.std(axis=0, ddof=1)])


def test_a_band_has_one_statistic_and_names_it():
    with pytest.warns(zb.ApproximationWarning, match="given as medians"):
        band = posterior().band(FAR)
    np.testing.assert_allclose(band.table.estimate, np.median(far_draws(), axis=0))
    assert set(band.table.statistic) == {"median"} and "posterior median" in band.plot().get_ylabel()
    near = posterior().band(FAR[:1])
    assert near.table.estimate[0] == pytest.approx(far_draws()[:, 0].mean()) and "median" not in repr(near)


def test_each_table_names_the_estimates_that_are_medians():
    fit, values = posterior(), far_draws()
    calls = [
        lambda: fit.predict(FAR),
        lambda: fit.derive(lambda coef: np.exp(coef["main", "Intercept"] + coef["main", "x"] * FAR.x)),
    ]
    for call in calls:
        with pytest.warns(zb.ApproximationWarning, match="given as medians") as caught:
            table = call()
        assert table.statistic.tolist() == ["mean", "median"] and len(caught) == 1
        np.testing.assert_allclose(table.estimate, [values[:, 0].mean(), np.median(values[:, 1])])
    with pytest.warns(zb.ApproximationWarning, match="given as medians"):
        table = fit.effects(between={"x": (400, 0)})
    assert table.statistic.tolist() == ["median"]
    assert (values[:, 1] - values[:, 0] < table.estimate.iloc[0]).mean() == pytest.approx(0.5, abs=0.03)
    assert fit.predict(FAR[:1]).columns.tolist() == ["estimate", "lower", "upper"]


def test_a_printed_constant_names_its_median():
    data = {
        "y": np.random.default_rng(1).binomial(8, 0.4, 200)
    }  # underdispersed, so theta has no upper bound
    with quietly():
        fit = zb.ZINB("y ~ 1", data, zero=None).sample(seed=1, progressbar=False)
    theta = np.exp(fit.idata.posterior["precision"].to_numpy())
    words = next(line for line in repr(fit).splitlines()[::-1] if line.startswith("precision ")).split()
    assert words[-1] == "median" and float(words[1]) == pytest.approx(np.median(theta), rel=1e-4)
