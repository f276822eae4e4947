"""ar1, gp and car against dense matrices, and their methods against each other."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import correlated
import zibayes as zb
from correlated import NEIGHBOURS, dense_laplace
from helpers import refused
from zibayes.estimation.sampler.free_scale import FreeScale
from zibayes.estimation.sampler.random_terms.adaptation import EffectsAdaptation
from zibayes.numerics.integration.correlated.correlations import Exponential
from zibayes.numerics.kernels.native import call_native

SERIES, SITES, AREAS = correlated.series(), correlated.sites(visits=2), correlated.areas()
# The term, its data, its correlation, and rows at new places.
TERMS = {
    "ar1": (
        "ar1(t | g)",
        SERIES,
        correlated.ar1,
        pd.DataFrame({"g": [0, 0, 1, 1, 9], "t": [12, 14, -1, 3.5, 2]}),
    ),
    "gp": ("gp(a, b)", SITES, correlated.gp, pd.DataFrame({"a": [0.5, 0.52, 3], "b": [0.5, 0.5, 3]})),
    "car": ("car(area)", AREAS, correlated.car, pd.DataFrame({"area": [7, 12]})),
}
SHAPES = {"ar1": "rho", "gp": "range", "car": "mixing"}
every_term = pytest.mark.parametrize("name", TERMS)


def model(name, data=None, more="", **keywords):
    term, fitted, *_ = TERMS[name]
    keywords = {"zero": None, "neighbours": NEIGHBOURS if name == "car" else None} | keywords
    return zb.ZIP(f"y ~ x + {term}{more}", fitted if data is None else data, **keywords)


@cache
def fitted(name, method="mle"):
    return (
        model(name).sample(seed=1, progressbar=False)
        if method == "sample"
        else getattr(model(name), method)()
    )


def estimates(fit):
    return np.append(fit.coef, fit.variance_components(method="wald").estimate)


def draws_of(name):
    """Return the draws (..., draw) of the coefficients, the SD, the shape and the effects."""
    draws = {
        key: np.concatenate(it.to_numpy()).T
        for key, it in fitted(name, "sample").idata.posterior.data_vars.items()
    }
    block = next(key for key in draws if key.endswith("_sd"))[:-3]
    return draws["main"], *(draws[key][0] for key in (f"{block}_sd", f"{block}_{SHAPES[name]}", block))


def dense(name, values, new=None):
    (_, data, correlation, _), (intercept, slope, sd, shape) = TERMS[name], values
    return dense_laplace(
        data.y.to_numpy(),
        intercept + slope * data.x.to_numpy(),
        sd**2 * correlation(pd.concat([data, new]), shape),
    )


@every_term
def test_the_fit_is_the_maximum_of_a_dense_laplace_approximation(name):
    fit, found = fitted(name), estimates(fitted(name))
    assert fit.converged and not fit.warnings
    assert fit.loglik == pytest.approx(dense(name, found)[0], abs=1e-3)
    best = optimize.minimize(
        lambda values: -dense(name, values)[0], found, method="L-BFGS-B", options={"maxiter": 3}
    )
    assert -best.fun - fit.loglik < 1e-3


@every_term
def test_new_places_are_kriged(name):
    fit, new = fitted(name), TERMS[name][3].assign(x=0.0)
    found = estimates(fit)

    def log_means(values):
        return values[0] + dense(name, values, new)[1][-len(new) :]

    prior = found[2] ** 2 * TERMS[name][2](pd.concat([TERMS[name][1], new]), found[3])
    old, later = slice(-len(new)), slice(-len(new), None)
    left = np.diag(
        prior[later, later] - prior[later, old] @ np.linalg.pinv(prior[old, old], 1e-10) @ prior[old, later]
    )
    table = fit.predict(new, method="wald")
    np.testing.assert_allclose(np.log(table.estimate), log_means(found) + left / 2, atol=1e-3)
    np.testing.assert_allclose(np.log(table.lower * table.upper) / 2, log_means(found), atol=1e-3)
    # The coefficients' errors add a little to that of the effects given them.
    ratios = np.log(table.upper / table.lower) / 3.92 / np.sqrt(np.diag(dense(name, found, new)[2])[later])
    assert ratios.between(0.999, 1.25).all()


@every_term
def test_means_bands_and_simulations_at_new_places_agree_with_predict(name):
    fit, new = fitted(name), TERMS[name][3].assign(x=0.0)
    table = fit.predict(new)
    mean = fit.means(newdata=new.head(1), groups="own")[["estimate", "lower", "upper"]]
    np.testing.assert_allclose(mean, table.head(1), rtol=0.02)
    band = fit.band(new, groups="own", seed=1).table
    np.testing.assert_allclose(band[["estimate", "pointwise_lower", "pointwise_upper"]], table, rtol=0.02)
    drawn = fit.simulate(new, 20_000, seed=1).to_numpy()
    assert (np.abs(drawn.mean(axis=1) - table.estimate) < 4 * drawn.std(axis=1) / 20_000**0.5).all()
    pmf = fit.pmf(new).to_numpy()
    np.testing.assert_allclose(pmf @ np.arange(pmf.shape[1]), table.estimate, rtol=1e-3)
    np.testing.assert_allclose(fit.log_score(new.assign(y=2)), np.log(pmf[:, 2]), atol=2e-3)


def test_simulated_series_have_the_fitted_correlation():
    fit, rows = (
        fitted("ar1"),
        pd.DataFrame({"g": 0, "t": [0, 1, 3], "x": 25.0}),
    )  # such counts show their log means
    logs, (*_, sd, rho) = np.log(fit.simulate(rows, 20_000, seed=1, groups="average")), estimates(fit)
    np.testing.assert_allclose(np.cov(logs), sd**2 * correlated.ar1(rows, rho), atol=0.02)


@every_term
@pytest.mark.slow
def test_the_posterior_is_that_of_importance_sampling_from_dense_matrices(name):
    """Laplace's method is nearly exact for counts so large, so it can weigh draws of the four parameters."""
    fit, rng = fitted(name, "sample"), np.random.default_rng(1)
    assert fit.converged
    coefficients, sd, shape, _ = draws_of(name)
    forward, back = {
        "ar1": (np.arctanh, np.tanh),
        "gp": (np.log, np.exp),
        "car": (special.logit, special.expit),
    }[name]
    free = np.vstack([coefficients, np.log(sd), forward(shape)]).T
    mean, root = free.mean(axis=0), np.linalg.cholesky(np.cov(free.T))
    z = rng.standard_t(6, (500, 4))
    points, data = mean + z @ root.T, TERMS[name][1]
    a, b, log_sd, last = points.T
    weights = np.array([dense(name, (*point[:2], np.exp(point[2]), back(point[3])))[0] for point in points])
    weights += 3.5 * np.log1p(z**2 / 6).sum(axis=1) + log_sd - 2 * np.log1p(np.exp(2 * log_sd) / 6.75)
    weights -= 2 * np.log1p((b * data.x.std()) ** 2 / 6.75) + 2 * np.log1p(
        (a + b * data.x.mean()) ** 2 / 3 / 25
    )
    if name == "gp":
        sites = data[["a", "b"]].drop_duplicates()
        weights += -last - 0.12 * np.linalg.norm(sites - sites.mean(), axis=1).max() * np.exp(-last)
    else:
        weights -= 2 * np.log(np.cosh(last if name == "ar1" else last / 2))
    weights, sds = special.softmax(weights), free.std(axis=0)
    np.testing.assert_allclose((weights @ points - mean) / sds, 0, atol=0.25)
    np.testing.assert_allclose(np.sqrt(weights @ (points - mean) ** 2) / sds, 1, atol=0.2)


@every_term
def test_a_posterior_draws_new_places_given_each_draw_s_effects(name):
    fit, (_, data, correlation, new) = fitted(name, "sample"), TERMS[name]
    coefficients, sds, shapes, effects = draws_of(name)
    levels = data[list(new)].drop_duplicates().sort_values(list(new))
    logs, both, count = (
        np.log(fit.draws.predict(new.assign(x=0.0)).to_numpy()),
        pd.concat([levels, new]),
        len(levels),
    )
    logs, noise = logs.reshape(-1, len(new)) - coefficients[0][:, None], []
    for k in range(0, len(logs), 4):
        joint = correlation(both, shapes[k])
        weights = np.linalg.solve(joint[:count, :count], joint[:count, count:]).T
        root = np.linalg.cholesky(joint[count:, count:] - weights @ joint[:count, count:])
        noise.append(np.linalg.solve(root, logs[k] - weights @ effects[:, k]) / sds[k])
    np.testing.assert_allclose(np.mean(noise, axis=0), 0, atol=0.12)
    np.testing.assert_allclose(pd.DataFrame(noise).cov(), np.eye(len(new)), atol=0.16)


def test_a_negative_rho_is_found():
    data = correlated.series(rho=-0.7, seed=2)
    assert estimates(model("ar1", data).mle())[-1] == pytest.approx(-0.7, abs=0.15)


def test_units_and_dates_change_only_rho_and_the_range():
    dated = SERIES.assign(t=pd.Timestamp("2020-01-01") + pd.to_timedelta(7 * SERIES.t, "D"))
    np.testing.assert_allclose(
        estimates(model("ar1", dated).map()) ** [1, 1, 1, 7], estimates(fitted("ar1", "map")), atol=1e-5
    )
    turned = SITES.assign(a=5e5 + 600 * SITES.a - 800 * SITES.b, b=800 * SITES.a + 600 * SITES.b)
    np.testing.assert_allclose(
        estimates(model("gp", turned).map()) / [1, 1, 1, 1000], estimates(fitted("gp", "map")), atol=1e-5
    )


def test_uneven_times():
    data = SERIES.assign(t=SERIES.t + np.random.default_rng(1).uniform(0, 0.8, len(SERIES)))
    fit = model("ar1", data).mle()
    intercept, slope, sd, rho = estimates(fit)
    exact = dense_laplace(
        data.y.to_numpy(), intercept + slope * data.x.to_numpy(), sd**2 * correlated.ar1(data, rho)
    )
    assert fit.loglik == pytest.approx(exact[0], abs=1e-3)


@pytest.mark.slow
def test_a_large_field_is_near_the_exact_one_and_so_are_its_predictions(monkeypatch):
    data, new = correlated.sites(400), TERMS["gp"][3].assign(x=0.0)
    near = model("gp", data).mle()
    monkeypatch.setattr(Exponential, "most_exact", 400)
    exact = model("gp", data).mle()
    assert (
        len(near._specification.problem.likelihood.structure.pattern.blocks) and near.loglik != exact.loglik
    )
    assert near.loglik == pytest.approx(exact.loglik, abs=0.3)
    np.testing.assert_allclose(near.predict(new, method="wald"), exact.predict(new, method="wald"), rtol=0.03)


@pytest.mark.parametrize(
    ("terms", "zero", "keywords"),
    [
        ("ar1(t | g) + (1 | t) + s(x, k=5)", "ar1(t | g)", {}),
        ("gp(a, b) + (1 + x | g)", "ar1(t) + car(area)", {"neighbours": NEIGHBOURS}),
        ("ar1(t | g) + (1 | g)", "1", {"zero_by": "g"}),
    ],
    ids=["two parts", "three kinds", "whole clusters"],
)
def test_the_gradients_of_the_likelihood_and_of_the_sampler_are_exact(terms, zero, keywords):
    data, rng = correlated.series(30, 12), np.random.default_rng(1)
    data = data.assign(
        a=rng.random(len(data)), b=rng.random(len(data)), area=data.g % 28, y=data.y * (data.g > 2)
    )
    problem = zb.ZIP(f"y ~ x + {terms}", data, zero=f"~ {zero}", **keywords)._specification.problem
    point, scale = problem.first_guess() + 0.1 * rng.normal(size=len(problem.names)), FreeScale.of(problem)
    target = EffectsAdaptation.at_mode(problem, scale, point).target
    position = np.append(scale.free(point) + 0.1, rng.normal(size=scale.effects))

    def of_target(position):
        gradient = np.empty(len(position))
        return call_native(target.handle, position, gradient), gradient

    for at, here in ((problem.likelihood.value_and_gradient, point), (of_target, position)):
        steps = 1e-4 * np.eye(len(here))[np.r_[: len(point), rng.choice(len(here), 5)]]
        differences = [(at(here + step)[0] - at(here - step)[0]) / 2 for step in steps]
        np.testing.assert_allclose(steps @ at(here)[1], differences, rtol=1e-3, atol=1e-7)


@pytest.mark.slow
def test_sparse_crossed_factors_give_the_dense_fit(monkeypatch):
    rng = np.random.default_rng(1)
    pupil = np.arange(3000) // 3
    data = pd.DataFrame({"pupil": pupil, "teacher": (pupil * 2 // 5 + rng.integers(25, size=3000)) % 400})
    data["y"] = rng.poisson(
        np.exp(0.5 + rng.normal(0, 0.5, 1000)[pupil] + rng.normal(0, 0.5, 400)[data.teacher])
    )

    def fit():
        found = zb.ZIP("y ~ (1 | pupil) + (1 | teacher)", data, zero=None).mle("quadrature")
        return (
            found._specification.problem.likelihood.structure.pattern.dense,
            found.loglik,
            found.random_effects().se,
        )

    sparse = fit()
    monkeypatch.setattr("zibayes.numerics.integration.structure._FEW_CROSSED", 400)
    dense = fit()
    assert sparse[0] < 200 and dense[0] == 400 and sparse[1] == pytest.approx(dense[1], abs=1e-6)
    np.testing.assert_allclose(sparse[2], dense[2], rtol=1e-4)


def test_series_are_the_units_of_the_sandwich_and_the_bootstrap():
    built = model("ar1", correlated.series(40, 6))
    se = built.mle().summary().se
    np.testing.assert_allclose(built.robust().summary().se, se, rtol=0.3)
    np.testing.assert_allclose(
        built.mle().bootstrap(60, seed=1, progressbar=False).summary().se, se, rtol=0.3
    )
    with refused("gp.a, b. correlates all rows"):
        model("gp").robust()
    with refused("too few are independent"):
        fitted("gp").bootstrap(20)


def test_priors_of_the_correlation_are_drawn_from_and_can_be_stated():
    drawn = model("ar1").sample_prior(4000, seed=1).idata.posterior
    np.testing.assert_allclose(
        np.quantile(drawn["main_ar1_t_g_rho"], [0.1, 0.5, 0.9]), [-0.8, 0, 0.8], atol=0.05
    )
    u, rho = (
        (drawn["main_ar1_t_g"] / drawn["main_ar1_t_g_sd"]).to_numpy()[0, :, :, 0],
        drawn["main_ar1_t_g_rho"].to_numpy()[0, :, 0],
    )
    gap = np.diff(np.sort(SERIES.query("g == 0").t))[0]
    assert np.polyfit(rho**gap, u[:, 0] * u[:, 1], 1)[0] == pytest.approx(1, abs=0.12)
    stated = model("gp", priors={"main": {"range(gp(a, b))": zb.Prior("LogNormal", mu=0.0, sigma=0.01)}})
    assert estimates(stated.map())[-1] == pytest.approx(1, abs=0.01)
    with refused("range.gp.a, b.."):
        model("gp", priors={"main": {"range(gp(a, b))": "flat"}}).sample()


@pytest.mark.slow
@every_term
def test_the_pymc_model_has_the_dense_density(name):
    built, rng = model(name).pymc_model(), np.random.default_rng(1)
    point = {key: value + 0.3 * rng.normal(size=value.shape) for key, value in built.initial_point().items()}
    noise, block = (key := next(key for key in point if key.endswith("_z"))), key[:-2]
    variables = [
        built[block],
        built[f"{block}_sd"],
        built[f"{block}_{SHAPES[name]}"],
    ]
    at = built.compile_fn(
        built.replace_rvs_by_values(variables), inputs=built.value_vars, on_unused_input="ignore"
    )
    root = np.hstack([at(point | {noise: axis[:, None]})[0] for axis in np.eye(len(point[noise]))])
    (_, (sd,), (shape,)), (_, data, correlation, _) = at(point), TERMS[name]
    levels = data.drop(columns=["x", "y"]).drop_duplicates()
    np.testing.assert_allclose(
        root @ root.T, sd**2 * correlation(levels.sort_values(list(levels)), shape), atol=1e-4
    )
    logp, key = built.compile_logp(), f"{block}_shape"
    slope = (logp(point | {key: point[key] + 1e-5}) - logp(point | {key: point[key] - 1e-5})) / 2e-5
    assert built.compile_dlogp([built[key]])(point) == pytest.approx(slope, rel=1e-4)


def test_draws_return_from_arviz_without_their_effects():
    fit = fitted("ar1", "sample")
    trace = fit.idata.copy()
    del trace.posterior["main_ar1_t_g"]
    pd.testing.assert_frame_equal(
        model("ar1").from_idata(trace).random_effects(), fit.random_effects(), atol=1e-8
    )
    with refused("has other places"):
        model("ar1").pymc_model(newdata=TERMS["ar1"][3].assign(x=0.0))


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("ar1", lambda d: np.round(np.exp(1 + np.sin(d.g * 2))), "rho goes to 1"),
        ("ar1", lambda d: 3 + 0 * d.y, "sd.ar1.t . g... is estimated as 0, so .* has no meaning"),
        ("car", lambda d: 2 + 8 * ((d.area // 5 + d.area % 5) % 2), "mixing goes to 0"),
        (
            "car",
            lambda d: 2 + 3 * (d.area // 5 + d.area % 5) * (d.area < 25) + 10 * (d.area >= 25),
            "mixing goes to 1",
        ),
    ],
)
def test_a_boundary_is_named_and_the_fit_stands(name, change, cause):
    with pytest.warns(zb.BoundaryWarning) as caught:
        fit = model(name, TERMS[name][1].assign(y=change)).mle()
    assert pd.Series([str(each.message) for each in caught]).str.contains(cause).any()
    assert fit.converged and np.isfinite(fit.summary()[["se", "lower", "upper"]]).all(axis=None)
    assert fit.variance_components()[["lower", "upper"]].notna().all(axis=None)
    assert fit.random_effects().notna().all(axis=None) and (fit.predict().eval("upper / lower") < 10).all()


def test_limits_of_effects_stay_finite_where_a_precision_is_infinite():
    """The adjustment brings that precision back, to where the effects depend on it."""
    for seed in range(5):
        rng = np.random.default_rng(seed)
        data = SERIES.assign(y=rng.poisson(np.exp(1 + rng.normal(size=8)[SERIES.g])))
        with pytest.warns(zb.BoundaryWarning, match="precision"):
            fit = zb.ZINB("y ~ x + (1 | g)", data, zero=None).mle()
        assert fit.random_effects().notna().all(axis=None) and fit.predict().upper.max() < 50


def test_a_range_of_zero_is_named():
    data = pd.DataFrame({"a": np.arange(64) // 8, "b": np.arange(64) % 8, "x": np.sin(np.arange(64))})
    with pytest.warns(zb.BoundaryWarning, match="range goes to 0"):
        model("gp", data.assign(y=2 + 12 * ((data.a + data.b) % 2))).mle()


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: model("ar1", SERIES.assign(t=SERIES.g)), "each level of 'g' has only one time"),
        (
            lambda: model("ar1", SERIES.assign(t=SERIES.t.map("abcdefghijkl".__getitem__))),
            "needs numbers, and 't' is a factor",
        ),
        (lambda: model("ar1", more=" + ar1(t, x)"), r"Write ar1\(year \| plot\)"),
        (lambda: model("ar1", more=" + ar1(factor(t) + 0 | g)"), "Give it as a number"),
        (lambda: model("ar1", more=" + ar1(t) + C(t)"), "already give each of its levels"),
        (lambda: model("ar1", more=":x"), "must stand alone"),
        (lambda: model("ar1", neighbours=NEIGHBOURS), "no formula has one"),
        (lambda: model("gp", SITES.assign(a=np.inf)), "'a', in gp.a, b., must be finite"),
        (lambda: model("gp", SITES.head(4)), "only 2 distinct sites"),
        (lambda: model("car", neighbours=None), "needs to know which areas touch"),
        (lambda: model("car", neighbours=NEIGHBOURS | {27: [0]}), "mutual, but '27' names '0'"),
        (lambda: model("car", neighbours=NEIGHBOURS | {27: [99]}), "no entry for '99'"),
        (lambda: model("car", neighbours=NEIGHBOURS | {27: 3}), "for 27 it has 3"),
        (lambda: model("car", neighbours=np.eye(3)), "must be a dict"),
        (
            lambda: model("car", AREAS.replace({"area": {27: 28}})),
            "Each area in 'area' must be in neighbours",
        ),
        (lambda: model("car", more=" + (1 | area)"), "cannot be told apart"),
        (lambda: fitted("car").predict({"area": [40], "x": [0]}), "must be in neighbours"),
        (lambda: fitted("gp").band("a"), "name all its columns"),
    ],
    ids=range(18),
)
def test_bad_input_is_named(build, cause):
    with refused(cause):
        build()


def test_missing_coordinates_and_degrees_are_warned_of():
    with pytest.warns(zb.DataWarning, match="3 rows with missing values in 'a'"):
        model("gp", SITES.assign(a=SITES.a.mask(SITES.index < 3)))
    with pytest.warns(zb.DataWarning, match="only 0.5. of one of latitude"):
        zb.ZIP("y ~ gp(lon, lat)", SITES.assign(lon=SITES.a, lat=55 + SITES.b))


def test_a_map_too_large_for_the_exact_covariance_is_refused():
    chain = {k: [j for j in (k - 1, k + 1) if 0 <= j <= 1000] for k in range(1001)}
    with refused("areas with data in car"):
        zb.ZIP("y ~ car(area)", {"area": range(1001), "y": np.arange(1001) % 3}, neighbours=chain)


def test_a_trend_in_one_series_keeps_limits_near_those_under_a_random_walk():
    """The adjusted likelihood of such a series is nearly level up to a rho of 1."""
    rng, t = np.random.default_rng(3), np.arange(100)
    for _ in range(4):
        y = rng.poisson(np.exp(2.5 + 0.08 * rng.normal(size=100).cumsum()))
        with warnings.catch_warnings(action="ignore"):
            fit = zb.ZIP("y ~ t + ar1(t)", {"y": y, "t": t}, zero=None).mle()
            widths = fit.summary().eval("upper - lower") / fit.summary(method="wald").eval("upper - lower")
        assert 1.2 < widths.iloc[1] < 8 and widths.iloc[0] < 20


def test_rho_is_printed_over_the_median_gap():
    printed, rho = str(model("ar1", SERIES.assign(t=365 * SERIES.t)).mle()), estimates(fitted("ar1"))[-1]
    assert f"a correlation of {rho:.3f} over the median gap of 365" in printed
    assert f"a correlation of {rho:.3f} over" in str(model("ar1", SERIES.assign(t=SERIES.t / 5000)).mle())
    assert "median gap" not in str(fitted("ar1"))
