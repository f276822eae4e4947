"""Coefficients averaged over the groups, against predictions that average by quadrature."""

import numpy as np
import pytest
from scipy import special

import zibayes as zb
from cases import BY_NAME
from grouped import DATA, SLOPES, fitted
from helpers import refused

BINARY = SLOPES.assign(y=1 * (SLOPES.y > 2))
LEVELS = SLOPES.assign(y=np.digitize(SLOPES.y, [2, 4]))


def averaged(fit, data, quantity):
    return fit.predict(data, quantity, groups="average", method="wald")


def test_under_the_log_link_only_the_intercept_moves():
    fit = fitted("mle")
    table, expected = (
        fit.population_averaged(method="wald"),
        np.log(averaged(fit, {"x": 0}, "conditional_mean")),
    )
    columns = ["estimate", "lower", "upper"]
    np.testing.assert_allclose(table[columns].iloc[0], expected[columns].iloc[0], rtol=1e-5)
    np.testing.assert_allclose(fit.population_averaged().iloc[1], fit.summary().iloc[1], rtol=1e-3)
    np.testing.assert_allclose(fitted("bootstrap").population_averaged().estimate, table.estimate)


def test_the_variances_of_several_factors_add_up():
    fit = zb.ZIB("y ~ x + (1 | region/site)", BINARY, zero=None, link="probit").map("laplace")
    expected = special.ndtri(averaged(fit, {"x": [0, 1]}, "probability").estimate)
    np.testing.assert_allclose(fit.population_averaged(method="wald").estimate.cumsum(), expected, rtol=1e-5)


def test_random_slopes_give_the_least_squares_line_through_the_average():
    fit = fitted("mle", "(x | site)")
    with pytest.warns(zb.ApproximationWarning, match="least-squares fit"):
        table = fit.population_averaged(method="wald")
    curve = np.log(averaged(fit, SLOPES, "conditional_mean").estimate)
    np.testing.assert_allclose(table.estimate, np.polyfit(SLOPES.x, curve, 1)[::-1], rtol=1e-5)


def test_the_random_slope_of_an_indicator_needs_no_approximation():
    fit = zb.ZIB("y ~ on + (on || site)", BINARY.assign(on=BINARY.x > 0), zero=None, link="probit").map(
        "laplace"
    )
    expected = special.ndtri(averaged(fit, {"on": [False, True]}, "probability").estimate)
    np.testing.assert_allclose(fit.population_averaged(method="wald").estimate.cumsum(), expected, rtol=1e-5)


def test_a_smooth_leaves_the_other_coefficients_their_meaning():
    fit = zb.ZIB("y ~ wet + s(x) + (1 | site)", BINARY, zero=None, link="probit").map("laplace")
    expected = np.diff(special.ndtri(averaged(fit, {"wet": [False, True], "x": 0.7}, "probability").estimate))
    assert fit.population_averaged(method="wald").estimate["main", "wet"] == pytest.approx(
        expected.item(), rel=1e-4
    )


def test_without_effects_in_main_every_link_is_its_own_average():
    fit = BY_NAME["clustered"].model(link="cloglog", random_intercept=False).mle()
    with pytest.warns(zb.ZibayesWarning, match="No random term.*repeats summary"):
        table = fit.population_averaged(method="wald")
    np.testing.assert_allclose(table, fit.summary(method="wald").loc[["main"]])


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        pytest.param(lambda: zb.ZIP("y ~ x", DATA), "no groups to average over", id="no groups"),
        pytest.param(
            lambda: zb.ZIB("y ~ (1 | site)", BINARY, zero=None, link="cloglog"), "cloglog", id="cloglog"
        ),
        pytest.param(
            lambda: zb.ZIP("y ~ (1 | a | site)", DATA, zero="~ (1 | a | site)"),
            "correlated",
            id="across parts",
        ),
        pytest.param(
            lambda: zb.ZIOrdinal("y ~ x + (0 + x | site)", LEVELS, zero=None), "each cutpoint", id="ordinal"
        ),
    ],
)
def test_an_average_with_no_coefficients_is_refused(model, reason):
    with refused(reason):
        model().map("laplace").population_averaged()
