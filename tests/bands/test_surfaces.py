"""Surfaces, s(x, y), and the maps of bands."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import interpolate

import correlated
import zibayes as zb
from helpers import refused
from zibayes.numerics.special.thin_plate import ThinPlate

SITES = correlated.sites(150).query("a < 0.5 or b < 0.5")  # a corner has no data


@cache
def fitted(term):
    return zb.ZIP(f"y ~ x + {term}", SITES, zero=None).mle()


def test_a_full_basis_under_a_ridge_is_scipy_s_thin_plate_spline():
    sites, new = np.split(np.random.default_rng(1).random((30, 2)), [20])
    basis, y = ThinPlate.over(sites, 20, sites.T, np.ones(20)), np.sin(5 * sites[:, 0]) * sites[:, 1]
    design, at_new = (np.column_stack([np.ones(len(x)), x, basis(x.T).T]) for x in (sites, new))
    np.testing.assert_allclose(
        at_new @ np.linalg.solve(design, y), interpolate.RBFInterpolator(sites, y)(new), atol=1e-8
    )
    # The penalty is the sum of squared coefficients, so each has the same share of the radial functions' energy.
    distances = np.linalg.norm(basis.sites[:, None] - basis.sites, axis=2) + np.eye(20)
    energy = basis.of_sites.T @ (distances**2 * np.log(distances)) @ basis.of_sites
    np.testing.assert_allclose(energy / energy[0, 0], np.eye(17), atol=1e-7)


def test_a_surface_ignores_the_unit_and_the_direction_of_its_coordinates():
    turned = SITES.assign(a=5e5 + 600 * SITES.a - 800 * SITES.b, b=800 * SITES.a + 600 * SITES.b)
    other = zb.ZIP("y ~ x + s(a, b, k=40)", turned, zero=None).mle()
    np.testing.assert_allclose(other.predict(), fitted("s(a, b, k=40)").predict(), rtol=1e-3)


def test_the_basis_on_a_square_grid_does_not_depend_on_rounding():
    grid = np.array([(i, j) for i in range(9) for j in range(9)], dtype=float)
    first, second = (ThinPlate.over(x, 12, x.T, np.ones(81))(x.T) for x in (grid, grid * 0.1 + 0.7))
    np.testing.assert_allclose(first, second, atol=1e-7)


@pytest.mark.parametrize("term", ["s(a, b, k=40)", "gp(a, b)"])
def test_a_map_shows_the_estimate_and_is_blank_far_from_the_data(term):
    grid = pd.DataFrame(
        [(a, b) for a in np.linspace(0, 1, 11) for b in np.linspace(0, 1, 11)], columns=["a", "b"]
    )
    band = fitted(term).band(grid, seed=1)
    np.testing.assert_allclose(
        band.table.estimate, fitted(term).predict(grid.assign(**band.at)).estimate, rtol=1e-6
    )
    estimate, ratio = (ax.collections[0].get_array().T for ax in band.plot_surface()[0])
    assert estimate.mask[-1, -1] and not estimate.mask[2, 2]
    assert estimate[2, 3] == band.table.estimate[2 * 11 + 3]
    assert ratio[2, 3] == band.table.eval("pointwise_upper / pointwise_lower")[2 * 11 + 3]
    assert not np.ma.is_masked(band.plot_surface(too_far=1)[0, 0].collections[0].get_array())


def test_a_map_shows_a_field_beside_a_plane():
    fit, grid = fitted("a + b + gp(a, b)"), SITES[["a", "b"]].head(20)
    band = fit.band(grid, seed=1)
    np.testing.assert_allclose(band.table.estimate, fit.predict(grid.assign(**band.at)).estimate, rtol=1e-6)


@pytest.mark.slow
def test_the_default_map_holds_a_field_in_each_of_two_parts():
    data = correlated.sites(30, visits=8)
    data = data.assign(y=(data.y + 1) * (data.x > 2 * np.sin(6 * data.a) * data.b))
    table = zb.Hurdle("y ~ gp(a, b)", data, zero="~ gp(a, b)").mle().band(["a", "b"], seed=1).table
    assert len(table) == 28**2 and np.isfinite(table.upper).all()


def test_a_surface_and_a_field_are_compared_with_both_integrated_out():
    table = zb.compare({term: fitted(term) for term in ("s(a, b, k=40)", "gp(a, b)")})
    np.testing.assert_allclose(table.aic, 2 * (table.df - table.loglik))


@pytest.mark.parametrize(
    ("term", "cause"),
    [
        ("s(a, b, by=x)", "takes only k="),
        ("s(a, a)", "one covariate twice"),
        ("s(a, b) + s(b, a)", "the same smooth"),
        ("s(a, b, k=3)", "4 or more"),
        ("s(scale(a), b)", "Compute it as a column"),
        ("s(a, b, x)", "one or two covariates"),
    ],
)
def test_bad_surfaces_are_named(term, cause):
    with refused(cause):
        fitted(term)


def test_unequal_scales_and_a_band_that_is_no_surface():
    with pytest.warns(zb.DataWarning, match="takes both covariates in one unit"):
        zb.ZIP("y ~ s(a, b)", SITES.assign(a=1000 * SITES.a))
    with refused("needs a band over two columns"):
        fitted("gp(a, b)").band("x").plot_surface()


def test_the_band_of_a_long_series_spans_it_with_fewer_times():
    rng, t = np.random.default_rng(0), np.arange(2200)
    data = {"t": t, "y": rng.poisson(np.exp(1 + np.sin(t / 100)))}
    table = zb.ZIP("y ~ ar1(t)", data, zero=None).mle().band("t", seed=1).table
    assert len(table) == 500 and table.t.iloc[[0, -1]].to_list() == [0, 2199]
    assert np.corrcoef(np.log(table.estimate), np.sin(table.t / 100))[0, 1] > 0.95
