"""The checks for serial and spatial correlation."""

import numpy as np
import pytest
from scipy import spatial, stats

import correlated
import zibayes as zb
from helpers import refused

SERIES, SITES = correlated.series(20, 20, 0.6), correlated.sites(300)


def check(terms, data, **keywords):
    return zb.ZINB(f"y ~ x{terms}", data, zero=None).mle().check(seed=1, **keywords)


@pytest.mark.parametrize(
    ("terms", "keywords"), [(" + t + (1 | g)", {}), (" + (1 | g)", {"time": "t"}), ("", {"time": "t | g"})]
)
def test_serial_correlation_names_its_term(terms, keywords):
    assert "Add ar1(t | g)" in check(terms, SERIES, **keywords).findings[0]


def test_the_advice_clears_the_finding_and_the_term_s_own_columns_are_tested():
    for term, data, name in (("ar1(t | g)", SERIES, "serial"), ("gp(a, b)", SITES, "spatial")):
        checks = zb.ZIP(f"y ~ x + {term}", data, zero=None).mle().check(seed=1)
        assert checks.table.loc[f"{name} correlation", "p_value"] > 0.01


def test_a_covariate_that_orders_nothing_is_no_time_and_shuffled_times_show_nothing():
    assert "serial correlation" not in check(" + (1 | g)", SERIES).table.index
    shuffled = SERIES.assign(t=SERIES.groupby("g").cumcount())
    assert check(" + (1 | g)", shuffled, time="t").table.loc["serial correlation", "p_value"] > 0.01


def test_the_spatial_statistic_is_that_of_mid_ranks():
    fit = zb.ZIP("y ~ x", SITES, zero=None).mle()
    law, checks = stats.poisson(fit.predict().estimate), fit.check(seed=1, coordinates=("a", "b"))
    r, weights = law.cdf(SITES.y) - law.pmf(SITES.y) / 2 - 0.5, np.zeros((300, 300))
    weights[
        np.arange(300)[:, None], spatial.KDTree(SITES[["a", "b"]]).query(SITES[["a", "b"]], 9)[1][:, 1:]
    ] = 1
    weights = np.maximum(weights, weights.T)
    assert checks.table.loc["spatial correlation", "observed"] == pytest.approx(
        r @ weights @ r / (r**2 @ weights).sum()
    )
    assert "Add gp(a, b)" in checks.findings[0]


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"time": "year"}, "time names 'year', which is not a column"),
        ({"time": "g | g"}, "too few to test"),
        ({"time": "gappy"}, "must have a value in every fitted row"),
        ({"time": 3}, "time must be a column's name"),
        ({"coordinates": "t"}, "must name two columns"),
    ],
)
def test_bad_arguments_are_named(keywords, cause):
    with refused(cause):
        check("", SERIES.assign(gappy=SERIES.t.mask(SERIES.t == 1)), **keywords)
