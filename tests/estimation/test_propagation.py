"""Expectation propagation against exact integrals, and the fits that need it."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import correlated
import zibayes as zb
from helpers import refused
from zibayes.estimation.optimiser.laplace_error import why_no_maximum
from zibayes.numerics.integration.hessians import by_differences


def presences(seed, count=150):
    """One yes/no row at each site of a field with an SD of 1."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.random((count, 2)), columns=["a", "b"]).assign(x=rng.normal(size=count))
    field = np.linalg.cholesky(correlated.gp(data, 0.15)) @ rng.normal(size=count)
    return data.assign(y=rng.binomial(1, special.expit(field - 1.5 + 0.6 * data.x)))


@pytest.mark.slow
def test_yes_no_series_have_the_likelihood_of_a_filter_on_a_grid():
    data, rng = correlated.series(60, 12).sort_values(["g", "t"]), np.random.default_rng(1)
    effects = np.linalg.cholesky(correlated.ar1(data, 0.8)) @ rng.normal(size=len(data))
    data["y"] = rng.random(len(data)) < special.expit(2 * effects)

    def exact(fit):
        (sd, rho), grid, total = fit.variance_components(method="wald").estimate, np.linspace(-6, 6, 201), 0.0
        for _, rows in data.groupby("g"):
            belief = special.softmax(-(grid**2) / 2)
            for gap, y in zip(rows.t.diff().fillna(1), rows.y, strict=True):
                moves = stats.norm.logpdf(grid, rho**gap * grid[:, None], np.sqrt(1 - rho ** (2 * gap)))
                belief = belief @ special.softmax(moves, axis=1)
                belief *= special.expit((2 * y - 1) * (fit.coef.iloc[0] + sd * grid))
            total += np.log(belief.sum())
        return total

    model = zb.ZIB("y ~ ar1(t | g)", data, zero=None)
    fit, rough = model.mle(), model.mle("laplace")
    assert "expectation propagation" in str(fit) and not fit.warnings
    assert abs(fit.loglik - exact(fit)) < abs(rough.loglik - exact(rough)) / 10
    assert exact(fit) > exact(rough) + 1


@pytest.mark.parametrize(
    "build",
    [
        lambda d: zb.ZIP("y ~ x + ar1(t | g) + (1 | t) + s(x, k=5)", d, zero="~ ar1(t | g)"),
        lambda d: zb.ZIP("y ~ x", d.assign(y=d.y * (d.g % 3 > 0)), zero="~ ar1(g)", zero_by="g"),
    ],
    ids=["two parts", "whole clusters"],
)
def test_its_gradient_is_exact(build):
    problem, rng = build(correlated.series(15, 8))._specification.problem, np.random.default_rng(1)
    point = problem.first_guess() + 0.1 * rng.normal(size=len(problem.names))
    at, steps = problem.likelihood.afresh(7).value_and_gradient, 1e-4 * np.eye(len(point))
    differences = [(at(point + step)[0] - at(point - step)[0]) / 2e-4 for step in steps]
    np.testing.assert_allclose(at(point)[1], differences, rtol=1e-4, atol=1e-5)


def test_rounding_at_a_correlation_of_one_stays_out_of_the_flat_axis():
    """Its SD is a million, so a trace of any other coefficient in it would cost that one its SE."""

    def gradient(point):
        return np.array([1e-7 * np.sin(1e9 * point[1]) - 10 * point[0], np.exp(-2 * point[1])])

    hessian = by_differences(gradient, np.array([0.0, 12.0]))
    np.testing.assert_allclose(hessian, np.diag([-10, -2 * np.exp(-24)]), rtol=1e-4, atol=1e-14)


def test_a_failed_map_is_not_told_to_use_map():
    problem = zb.ZIB("y ~ gp(a, b)", presences(1, 30), zero=None)._specification.problem
    assert "map()" in why_no_maximum(problem, has_prior=False)
    assert "map()" not in why_no_maximum(problem, has_prior=True)


@pytest.mark.slow
def test_a_field_of_yes_no_rows_never_ends_at_the_false_maximum_of_laplaces_method():
    """That has an SD near 45 and an intercept near -12. Some of these samples once led the limits there."""
    for seed in range(5):
        summary = zb.ZIB("y ~ x + gp(a, b)", presences(seed), zero=None).map().summary()
        assert (summary.upper - summary.lower < [5, 2]).all() and abs(summary.estimate.iloc[0] + 1.5) < 1.5


@pytest.mark.slow
def test_a_likelihood_that_rises_with_the_sd_is_refused():
    sites = pd.DataFrame(np.random.default_rng(1).random((80, 2)), columns=["a", "b"])
    model = zb.ZIB("y ~ gp(a, b)", sites.assign(y=np.sin(9 * sites.a) + np.sin(9 * sites.b) > 0), zero=None)
    with refused(r"can keep rising as \[main: sd.* Use map"):
        model.mle()
