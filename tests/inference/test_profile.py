"""Profile limits on the boundary and with several maxima, against likelihoods written here."""

from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.special import expit, log_expit

import zibayes as zb
from cases import BY_NAME
from helpers import constrained_extremes, refused
from zibayes.inference.profile import ascent
from zibayes.inference.profile.peaks import is_ragged

CASE = BY_NAME["zip"]
DROP = stats.chi2.ppf(0.95, 1) / 2
ENDS = pd.DataFrame({"x": [-1.0, 1.0]})
CORNERS = pd.DataFrame({"x": [-3.0, -3.0, 0.0, 3.0, 3.0], "z": [0.0, 1.0, 0.5, 0.0, 1.0]})


def on_the_boundary(model):
    with pytest.warns(zb.BoundaryWarning, match="profile limits"):
        return model.mle()


def binary_sample(seed):
    """One trial a row, so that the inflation is weakly identified."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=500), "z": rng.random(500)})
    chance = expit(data.z - 0.5) * expit(0.5 + data.x - data.z)
    return data.assign(y=rng.random(500) < chance)


def binary_loglik(data):
    x, z, y = data.x.to_numpy(), data.z.to_numpy(), data.y.to_numpy()

    def loglik(b):
        log_p = log_expit(b[0] + b[1] * x + b[2] * z) + log_expit(-b[3] - b[4] * z)
        return np.where(y, log_p, np.log(1e-300 - np.expm1(log_p))).sum()

    return loglik


def test_z_is_the_signed_root_of_the_likelihood_ratio():
    table = CASE.mle.summary(method="profile")
    for name, smaller in {
        ("main", "x"): CASE.model(terms="1"),
        ("zero", "z"): CASE.model(zero="~ 1"),
    }.items():
        ratio = 2 * (CASE.mle.loglik - smaller.mle().loglik)
        assert table.z[name] == pytest.approx(np.sign(table.estimate[name]) * np.sqrt(ratio), abs=1e-5)
        assert table.p_value[name] == pytest.approx(stats.chi2.sf(ratio, 1), rel=1e-4, abs=0)


def test_at_the_level_of_its_p_value_an_interval_ends_at_zero():
    fit, name = BY_NAME["zib"].mle, ("main", "Intercept")
    p_value = fit.summary(method="profile").p_value[name]
    assert fit.summary(1 - p_value, method="profile").upper[name] == pytest.approx(0, abs=1e-5)


def test_vanishing_inflation_has_an_upper_limit():
    y = np.repeat([0, 1, 2, 3, 4], [8, 30, 35, 20, 7])
    fit = on_the_boundary(zb.ZIP("y ~ 1", pd.DataFrame({"y": y})))

    def fall(zero):
        best = optimize.minimize_scalar(
            lambda mean: -np.log(zero * (y == 0) + (1 - zero) * stats.poisson.pmf(y, mean)).sum(),
            bounds=(1, 4),
        )
        return fit.loglik + best.fun

    limits = fit.summary(method="profile").loc[("zero", "Intercept"), ["lower", "upper"]]
    assert limits.lower == -np.inf
    assert expit(limits.upper) == pytest.approx(optimize.brentq(lambda z: fall(z) - DROP, 0, 0.5), rel=1e-4)


@pytest.mark.filterwarnings("ignore::zibayes.BoundaryWarning")
@pytest.mark.parametrize("seed", range(8))
def test_limits_leave_the_plateau_of_no_inflation(seed):
    rng = np.random.default_rng(seed)
    x, group = rng.normal(size=100), rng.integers(0, 2, 100)
    y = rng.poisson(np.exp(-0.3 + 0.6 * x)) * (rng.random(100) > 0.05 + 0.3 * group)
    fit = zb.ZIP("y ~ x", {"y": y, "x": x, "group": group}, zero="~ group").mle()

    def loglik(b):
        zero = expit(b[2] + b[3] * group)
        return np.log(zero * (y == 0) + (1 - zero) * stats.poisson.pmf(y, np.exp(b[0] + b[1] * x))).sum()

    starts = [fit.coef.to_numpy(), np.array([0, 0.5, -1, 0.5])]
    expected = [constrained_extremes(loglik, lambda b, j=j: b[j], starts, 1) for j in (0, 1)]
    np.testing.assert_allclose(fit.summary(method="profile")[["lower", "upper"]][:2], expected, atol=1e-3)


def test_a_limit_may_lie_on_another_plateau_than_the_estimate():
    rng = np.random.default_rng([99, 9])
    x, group = rng.normal(size=120), rng.integers(0, 2, 120)
    y = (rng.random(120) > 0.03 + 0.2 * group) * rng.binomial(3, expit(-0.5 + 0.6 * x))
    fit = on_the_boundary(zb.FractionalBinomial("y ~ x", {"y": y, "x": x}, trials=3))
    # At the estimate H is 1; with H at 0 the likelihood allows far more dependence.
    assert fit.coef["hurst", "Intercept"] > 10

    def loglik(b):
        p, h = expit(b[0] + b[1] * x), expit(b[2])
        room = np.minimum(
            1 - p, (2 ** (2 * h - 2) - 2 * p + np.sqrt(4 * p - p * 4**h + 2 ** (4 * h - 4))) / 2
        )
        near, far = (p + room * expit(b[3]) * lag ** (2 * h - 2) for lag in (1, 2))
        three, pairs = p * near**2, p * (2 * near + far)
        two = pairs - 3 * three
        one = 3 * p - 2 * two - 3 * three
        return np.log(np.choose(y, [1 - one - two - three, one, two, three])).sum()

    starts = [fit.coef.to_numpy(), np.array([-0.8, 0.5, -10, -1])]
    upper = constrained_extremes(loglik, lambda b: b[3], starts, 1)[1]
    assert fit.summary(method="profile").upper["dependence", "Intercept"] == pytest.approx(upper, abs=1e-3)


def test_z_allows_for_a_step_that_only_the_null_favours():
    rng = np.random.default_rng(7011)
    x, group, weights = rng.normal(size=150).round(2), rng.integers(0, 2, 150), rng.integers(1, 3, 150)
    offset, _ = rng.normal(0, 0.3, 150).round(2), rng.integers(1, 6, 150)
    mean = np.exp(rng.normal(0.2, 0.6) + 0.6 * x + offset)
    y = (rng.random(150) > expit(rng.normal(-1.2, 1) + 0.8 * group)) * rng.poisson(mean)
    data = {"y": y, "x": x, "offset": offset, "weights": weights}
    fit = zb.ZIP("y ~ x", data, zero="~ x", offset="offset", weights="weights").mle()
    # With no intercept, and inflation that is a step past the last non-zero row, the other rows are Poisson.
    rest = x <= x[y > 0].max()
    best = optimize.minimize_scalar(
        lambda b: -weights[rest] @ stats.poisson.logpmf(y, np.exp(b * x + offset))[rest]
    )
    z = fit.summary(method="profile").z["main", "Intercept"]
    assert z**2 / 2 == pytest.approx(fit.loglik + best.fun, abs=1e-3)


def test_a_level_with_only_zeros_has_the_limit_of_the_formula():
    data = pd.DataFrame({"f": np.repeat(["a", "b"], 20), "y": np.r_[np.arange(20) % 4, np.zeros(20, int)]})
    band = on_the_boundary(zb.ZIP("y ~ f", data, zero=None)).band("f", method="profile")
    limits = band.table.set_index("f").loc["b"]
    assert limits.lower == limits.pointwise_lower == 0
    # Twenty zeros have the log-likelihood -20 * mean.
    expected = stats.chi2.ppf(0.95, [2, 1]) / 2 / 20
    np.testing.assert_allclose([limits.upper, limits.pointwise_upper], expected, rtol=1e-4)


@pytest.mark.parametrize(("over", "by"), [("x", "f"), ("f", None)])
def test_what_the_data_leave_open_gets_its_whole_range_and_fills_the_picture(over, by):
    data = CASE.data.assign(y=CASE.data.y * (CASE.data.f != "w"))
    with pytest.warns(zb.BoundaryWarning):
        fit = CASE.model(data, "x + f", zero="~ f").mle()
    band = fit.band(over, by=by, quantity="conditional_mean", method="profile")
    is_open = band.table.f == "w"
    assert (band.table.lower[is_open] == 0).all() and (band.table.upper[is_open] == np.inf).all()
    ax, highest = band.plot(), band.table.upper[~is_open].max()
    drawn = max(path.vertices[:, 1].max() for shape in ax.collections for path in shape.get_paths())
    assert highest < ax.get_ylim()[1] < 1.2 * highest < drawn < np.inf


@pytest.mark.filterwarnings("ignore::zibayes.ZibayesWarning")
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_no_start_leads_outside_the_band_of_a_weakly_identified_fit(seed):
    data = binary_sample(seed)
    fit = zb.ZIB("y ~ x + z", data, zero="~ z").mle()
    table = fit.band(CORNERS, quantity="conditional_probability", method="profile").table
    starts = [fit.coef.to_numpy(), *np.random.default_rng(0).normal(scale=2, size=(4, 5))]
    for row in table.itertuples():
        found = constrained_extremes(binary_loglik(data), np.array([1, row.x, row.z, 0, 0]).dot, starts, 3)
        assert row.lower - 1e-4 < expit(found[0]) < expit(found[1]) < row.upper + 1e-4


@pytest.mark.filterwarnings("ignore::zibayes.ZibayesWarning")
def test_among_many_maxima_a_narrow_one_still_sets_limits():
    # This sample has twelve maxima. At one the inflation is a step, which cuts off a single row.
    data, step = binary_sample([107, 500, 50, 2]), np.array([-1.4, 0.45, 0.4, -6185, 6207.5])
    grid = pd.DataFrame(product(np.linspace(-3, 3, 25), np.linspace(0, 1, 5)), columns=["x", "z"])
    fit = zb.ZIB("y ~ x + z", data, zero="~ z").mle()
    band = fit.band(grid, quantity="conditional_probability", method="profile")
    starts = [fit.coef.to_numpy(), step]
    lowest, _ = constrained_extremes(binary_loglik(data), np.array([1, 2.5, 1, 0, 0]).dot, starts, 3)
    assert band.table.set_index(["x", "z"]).lower[2.5, 1.0] == pytest.approx(expit(lowest), abs=1e-4)
    assert any("a predictor is a step" in warning for warning in band.warnings)


def test_a_higher_maximum_than_the_fit_is_reported():
    fit = CASE.mle
    gaussian = fit._result.internal
    aside = replace(gaussian, point=gaussian.point + 0.5 * gaussian.root[:, -1])
    lower = replace(fit, _result=replace(fit._result, internal=aside))
    with pytest.warns(zb.MultipleOptimaWarning, match="higher than the fit's by 0.12"):
        lower.summary(method="profile")


@pytest.mark.filterwarnings("ignore::zibayes.ZibayesWarning")
def test_a_smaller_model_that_fits_better_has_no_p_value():
    rng = np.random.default_rng(905)
    data = pd.DataFrame({"x": rng.normal(size=400), "z": rng.random(400)})
    data["y"] = rng.random(400) < expit(data.z - 0.3) * expit(0.6 + data.x - data.z)
    small, large = (zb.ZIB(formula, data, zero="~ z").mle() for formula in ("y ~ x", "y ~ x + z"))
    assert small.loglik > large.loglik
    with pytest.warns(zb.MultipleOptimaWarning, match="not the highest maximum"):
        test = zb.lr_test(small, large)
    assert np.isnan(test.p_value) and "smaller model fits better" in test.reference


@pytest.mark.filterwarnings("ignore::zibayes.MultipleOptimaWarning")
def test_a_null_that_beats_a_lower_maximum_has_no_p_value():
    fit, name = zb.ZIB("y ~ x + z", binary_sample(0), zero="~ z").mle(), ("main", "z")
    for table in (fit.summary, fit.anova):
        with pytest.warns(zb.MultipleOptimaWarning, match=r"\[main: z\] at 0 is better"):
            p_values = table(method="profile").p_value
        assert np.isnan(p_values[name]) and p_values["main", "x"] < 0.001
    # The default measures from the higher maximum, and so has a test.
    with pytest.warns(zb.MultipleOptimaWarning, match="limits are measured from the higher one"):
        assert 0 < fit.summary().p_value[name] < 1


@pytest.mark.parametrize("slopes", [1, 2])
def test_rival_steps_in_several_columns_are_ragged(slopes):
    problem = CASE.model(terms=" + ".join(["x", "z"][:slopes]))._specification.problem
    at = np.zeros((3, len(problem.names)))
    at[1:, 1] = [50, -50]
    assert is_ragged(problem, ascent.Points(at, *np.zeros((3, 3)))) == (slopes > 1)


def test_a_search_that_is_cut_short_warns(monkeypatch):
    monkeypatch.setattr(ascent, "_MOST_STEPS", 1)
    fit = CASE.model().mle()  # a fit remembers its searches
    with pytest.warns(zb.ApproximationWarning, match=r"profile limits of \[.*\] did not converge"):
        fit.summary(method="profile")
    with pytest.warns(zb.ApproximationWarning, match="2 of the 2 values did not converge"):
        assert len(fit.band(ENDS, method="profile").warnings) == 1


def test_a_loaded_fit_and_a_bootstrap_give_the_limits_of_their_mle(tmp_path):
    CASE.mle.save(tmp_path / "fit")
    expected = CASE.mle.summary(method="profile")[["lower", "upper", "z"]]
    for fit in (zb.load(tmp_path / "fit"), CASE.mle.bootstrap(5, seed=1, progressbar=False)):
        np.testing.assert_allclose(
            fit.summary(method="profile")[["lower", "upper", "z"]], expected, atol=1e-5
        )


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: CASE.model().map(), "a MAP estimate"),
        (lambda: CASE.model().map().bootstrap(5, seed=1, progressbar=False), "a MAP estimate"),
        (lambda: CASE.posterior, "a posterior"),
        (
            lambda: CASE.model(CASE.data.assign(x=CASE.data.x.where(CASE.data.g % 9 > 0))).ipw("~ y"),
            "a weighted",
        ),
        (
            lambda: zb.ClusteredZIB("y > 0 ~ x + z", CASE.data, cluster="g", zero=None).gee("exchangeable"),
            "a GEE",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::zibayes.DataWarning")
def test_other_fits_are_refused(make, words):
    fit = make()
    for call in (fit.summary, partial(fit.band, "x"), partial(fit.difference_band, "x", {"z": (0, 1)})):
        with refused(f"is for a maximum likelihood fit; for {words}"):
            call(method="profile")


def test_an_unknown_method_is_refused():
    with refused("method must be one of None, 'wald', 'profile'"):
        CASE.mle.summary(method="score")
    with refused("is for a point estimate"):
        CASE.posterior.summary(method="wald")


@pytest.mark.filterwarnings("ignore::zibayes.MultipleOptimaWarning", "ignore::zibayes.BoundaryWarning")
def test_a_wald_band_of_a_weakly_identified_fit_points_to_the_default():
    fit = zb.ZIB("y ~ x + z", binary_sample(0), zero="~ z").map()
    with pytest.warns(zb.ApproximationWarning, match="Wald-type band.*Use the default method"):
        fit.band(CORNERS, method="scheffe")
    assert fit.band(CORNERS).method == "monte_carlo_profile"
