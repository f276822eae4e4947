"""The default limits of a maximum, against exact normal theory and likelihoods that are written here."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import zibayes as zb
from cases import FAMILIES, over
from helpers import constrained_extremes, refused

LIMITS = ["lower", "upper"]
DROP = stats.chi2.ppf(0.95, 1) / 2
LOGS = np.array([0.3, -0.5, 0.9, 0.1, 1.6, 0.7, -0.2, 0.4, 1.1]) + 12


@cache
def exact_groups(arms, terms="arm"):
    """With counts so large, a Poisson mixed model is a linear model of the groups' log means."""
    logs = LOGS[: 3 * arms]
    data = pd.DataFrame(
        {"g": range(len(logs)), "arm": np.repeat(list("abc")[:arms], 3), "y": np.exp(logs).round()}
    )
    return zb.ZIP(f"y ~ {terms} + (1 | g)", data.loc[data.index.repeat(2)], zero=None).mle(), logs.reshape(
        arms, 3
    )


def test_a_treatment_of_six_groups_gets_the_two_sample_t_test():
    fit, (first, second) = exact_groups(2)
    expected, found = stats.ttest_ind(second, first), fit.summary().loc["main", "arm[T.b]"]
    np.testing.assert_allclose(found[LIMITS], expected.confidence_interval(), atol=0.01)
    assert (found.z, found.p_value) == pytest.approx((expected.statistic, expected.pvalue), rel=0.01)
    assert "Cox-Reid adjustment and Satterthwaite's t" in " ".join(repr(fit).split())

    plain = fit.summary(method="wald").loc["main", "arm[T.b]"]
    assert plain.se == found.se == pytest.approx(np.sqrt((first.var() + second.var()) / 3), rel=1e-3)
    assert plain.upper == pytest.approx(plain.estimate + stats.norm.ppf(0.975) * plain.se)


def test_a_profile_is_calibrated_to_the_same_t_limits():
    # A ratio of means over the groups depends on their SD, so it is profiled; but the SD cancels.
    fit, (first, second) = exact_groups(2)
    band = fit.band(pd.DataFrame({"arm": ["a"]}))
    assert band.method == "monte_carlo_profile"
    ratio = fit.effects(ratio=True)[LIMITS].to_numpy()[0]
    np.testing.assert_allclose(np.log(ratio), stats.ttest_ind(second, first).confidence_interval(), atol=0.01)


def test_a_factor_of_whole_groups_gets_the_f_test():
    fit, logs = exact_groups(3)
    expected, found = stats.f_oneway(*logs), fit.anova().loc["main", "arm"]
    assert (found.f, found.denominator_df) == pytest.approx((expected.statistic, 6), rel=0.01)
    assert found.p_value == pytest.approx(expected.pvalue, rel=0.02)
    without = exact_groups(3, "1")[0]
    ratio, by_r = (zb.lr_test(without, fit, correction=flag) for flag in (True, False))
    assert ratio.p_value == pytest.approx(expected.pvalue, rel=0.02) and "F(2, 6.0)" in ratio.reference
    assert by_r.p_value == pytest.approx(stats.chi2.sf(9 * np.log1p(expected.statistic / 3), 2), rel=0.01)
    plain = fit.anova(method="wald").loc["main", "arm"]
    assert plain.p_value == pytest.approx(stats.chi2.sf(2 * expected.statistic * 9 / 6, 2), rel=0.01)


@pytest.mark.parametrize(("method", "df", "bartlett"), [(None, 4, 1 + 1 / 15), ("profile", 6, 1)])
def test_an_sd_gets_the_limits_of_reml_or_of_maximum_likelihood(method, df, bartlett):
    fit, logs = exact_groups(2)
    variance = 3 * logs.var(axis=1).sum() / df

    def excess(sd):
        return df * (variance / sd**2 - 1 - np.log(variance / sd**2)) / 2 - bartlett * DROP

    expected = [optimize.brentq(excess, *ends) for ends in ((0.01, variance**0.5), (variance**0.5, 9))]
    np.testing.assert_allclose(fit.variance_components(method=method)[LIMITS].iloc[0], expected, rtol=0.01)


@pytest.mark.slow
def test_a_correlated_slopes_sd_reaches_zero_where_the_model_without_it_is_in_the_region():
    found = []
    for rng in map(np.random.default_rng, range(12)):
        g, x = np.arange(10).repeat(20), rng.normal(size=200)
        y = rng.poisson(np.exp(0.5 + rng.normal(0, 0.5, 10)[g] + rng.normal(0.3, 0.15, 10)[g] * x))
        data = pd.DataFrame({"g": g, "x": x, "y": y})
        with warnings.catch_warnings(action="ignore", category=zb.BoundaryWarning):
            small, large = (zb.ZIP(f"y ~ x + ({z} | g)", data, zero=None).mle() for z in ("1", "1 + x"))
        assert large.variance_components()[LIMITS].notna().all(axis=None)
        _, sd, correlation = large.variance_components(method="profile")[LIMITS].to_numpy()
        found.append((large.loglik - small.loglik - DROP, sd[0], np.ptp(correlation)))
    excess, lower, span = np.transpose(found)
    assert set(lower[excess < 0]) == {0} and set(span[excess < 0]) == {2}
    assert lower[excess > 0.05].min() > 0  # nearer the edge, a limit under 0.0003 counts as 0


def test_lr_test_of_terms_between_and_within_groups_gives_each_its_own_correction():
    # In this linear model the ratio is 6 log(1 + t² / 4) for the arm, plus a chi-square for the rows' factor.
    data = pd.DataFrame({"g": np.repeat(range(6), 4), "f": np.resize(list("pqrs"), 24)})
    data = data.assign(arm=data.g // 3, y=np.exp(LOGS[data.g] + 0.0025 * (data.f == "p")).round())
    test = zb.lr_test(
        *(zb.ZIP(f"y ~ {terms} + (1 | g)", data, zero=None).mle() for terms in ("1", "arm + f"))
    )
    rng = np.random.default_rng(0)
    null = 6 * np.log1p(rng.standard_t(4, 100_000) ** 2 / 4) + rng.chisquare(3, 100_000)
    exact = np.mean(null > test.statistic)
    assert test.p_value == pytest.approx(exact, rel=0.25) and stats.chi2.sf(test.statistic, 4) < 0.6 * exact


def test_a_new_group_gets_about_the_prediction_interval():
    fit, logs = exact_groups(3)
    found = np.log(fit.predict(pd.DataFrame({"arm": ["a"], "g": [99]}))[LIMITS].to_numpy()[0])
    half = stats.t.ppf(0.975, 6) * np.sqrt(logs.var(axis=1, ddof=1).mean() * 4 / 3)
    assert found.mean() == pytest.approx(logs[0].mean(), abs=1e-3)
    assert np.ptp(found) / 2 == pytest.approx(half, rel=0.03)


@pytest.mark.parametrize("groups", ["average", "typical", "own"])
def test_a_band_at_one_point_is_its_pointwise_interval(groups):
    fit, point = exact_groups(2)[0], pd.DataFrame({"arm": ["b"], "g": [4]})
    row = fit.band(point if groups == "own" else point[["arm"]], groups=groups).table.iloc[0]
    assert (row.lower, row.upper) == (row.pointwise_lower, row.pointwise_upper)
    np.testing.assert_allclose(
        row[LIMITS].astype(float), fit.predict(point, groups=groups)[LIMITS].iloc[0], rtol=1e-4
    )


def test_a_precision_gets_the_adjustment_of_cox_and_reid():
    rng = np.random.default_rng(3)
    x = np.c_[np.ones(40), rng.normal(size=(40, 3))]
    y = rng.negative_binomial(2, 2 / (2 + np.exp(x @ [2, 0.5, -0.3, 0])))
    fit = zb.ZINB("y ~ a + b + c", pd.DataFrame(x[:, 1:], columns=list("abc")).assign(y=y), zero=None).mle()

    def at(log_theta):
        theta = np.exp(log_theta)
        best = optimize.minimize(
            lambda b: -stats.nbinom.logpmf(y, theta, theta / (theta + np.exp(x @ b))).sum(),
            fit.coef[:4].to_numpy(),
        )
        mean = np.exp(x @ best.x)
        information = x.T * (mean * theta * (y + theta) / (mean + theta) ** 2) @ x
        return -best.fun - np.linalg.slogdet(information)[1] / 2, np.diag(np.linalg.inv(information))

    peak = optimize.minimize_scalar(lambda own: -at(own)[0], bounds=(-1, 3), options={"xatol": 1e-3})
    table, step = fit.summary(), 0.05
    for limit in table.loc["precision", "Intercept"][LIMITS]:
        assert -peak.fun - at(limit)[0] == pytest.approx(DROP, abs=0.03)
    (below, narrower), (here, variances), (above, wider) = (at(peak.x + own) for own in (-step, 0, step))
    df = 2 * variances**2 * (2 * here - below - above) / ((wider - narrower) / 2) ** 2
    halves = (table.upper - table.lower)[:4] / 2
    np.testing.assert_allclose(halves, stats.t.ppf(0.975, df) * np.sqrt(variances), rtol=0.015)


RARE = pd.concat(
    pd.DataFrame({"f": name, "y": own})
    for name, own in {
        "a": np.resize([1, 2, 3, 4, 5], 200),
        "b": np.resize([2, 3, 4], 201),
        "c": [1, 0, 1, 0],
        "d": [0, 0, 0],
    }.items()
)


@cache
def with_rare_levels():
    with pytest.warns(zb.BoundaryWarning, match="profile limits"):
        return zb.ZIP("y ~ f", RARE, zero=None).mle()


def test_only_rare_levels_are_profiled_and_the_printed_fit_says_which():
    fit = with_rare_levels()
    table, plain = fit.summary().loc["main"], fit.summary(method="wald").loc["main"]
    pd.testing.assert_frame_equal(table[:2], plain[:2])
    assert "Wald limits, or profile limits in main (f[T.c], f[T.d])" in " ".join(repr(fit).split())
    for name, events, rows in (("f[T.c]", 2, 4), ("f[T.d]", 0, 3)):
        # Given the total of two levels, that of one is binomial.
        def fall(b, events=events, rows=rows):
            best = stats.binom.logpmf(events, 600 + events, events / (600 + events))
            return best - stats.binom.logpmf(events, 600 + events, special.expit(b + np.log(rows / 200)))

        assert fall(table.upper[name]) == pytest.approx(DROP, abs=1e-3)
        assert (
            fall(table.lower[name]) == pytest.approx(DROP, abs=1e-3)
            if events
            else table.lower[name] == -np.inf
        )
        assert table.p_value[name] == pytest.approx(stats.chi2.sf(2 * fall(0), 1), rel=1e-3)


def test_what_rests_on_the_boundary_has_limits_but_no_se():
    fit = with_rare_levels()
    assert fit.predict(pd.DataFrame({"f": ["d"]}))[LIMITS].iloc[0].tolist() == pytest.approx(
        [0, DROP / 3], rel=1e-3
    )
    ratio = fit.effects(ratio=True).loc["f", "d / a"]
    derived = fit.derive(lambda coef: np.exp(coef["main", "f[T.d]"])).iloc[0]
    for found in (ratio, derived):
        assert np.isnan(found.se) and found.lower == pytest.approx(0, abs=1e-8)
        assert np.log(found.upper) == pytest.approx(fit.summary().upper["main", "f[T.d]"], abs=1e-3)
    null = stats.poisson.logpmf(RARE.y, RARE.y.mean()).sum()
    assert fit.anova().statistic["main", "f"] == pytest.approx(2 * (fit.loglik - null), abs=1e-3)


def test_many_predictions_agree_with_each_one_searched_for_alone():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(40, 2)), columns=["x", "z"])
    fit = zb.ZIP("y ~ x + z", data.assign(y=rng.poisson(np.exp(data.x - 2))), zero=None).mle()
    found, exact, plain = (
        np.log(fit.predict(method=own)[LIMITS].to_numpy()) for own in (None, "profile", "wald")
    )
    widths = np.diff(exact)
    assert (np.abs(found - exact) / widths).max() < 0.01 < 0.05 < (np.abs(plain - exact) / widths).max()


@cache
def doses():
    dose = np.repeat([10, 20, 40, 80, 160, 320], 6)
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"dose": dose, "idle": rng.normal(size=36), "y": rng.binomial(20, special.expit(np.log(dose) - 4))}
    )
    return zb.ZIB("y ~ log(dose) + idle", data, trials=20, zero=None).mle()


def test_a_ratio_gets_fiellers_limits():
    fit, z = doses(), stats.norm.ppf(0.975)
    (a, b), v = fit.coef[:2], fit.cov.to_numpy()
    roots = np.sort(np.roots([b**2 - z**2 * v[1, 1], 2 * (a * b - z**2 * v[0, 1]), a**2 - z**2 * v[0, 0]]))
    found = fit.derive(
        lambda coef: [own := -coef.iloc[0] / coef.iloc[1], np.exp(own), coef.iloc[1] / coef.iloc[2]]
    )
    np.testing.assert_allclose(found[LIMITS][:2], [roots, np.exp(roots)], rtol=1e-5)
    assert fit.summary().p_value.iloc[2] > 0.05 and found[LIMITS].iloc[2].tolist() == [-np.inf, np.inf]


def test_a_square_has_no_negative_limit():
    limits = doses().summary().iloc[2][LIMITS]
    found = doses().derive(lambda coef: coef.iloc[2] ** 2).iloc[0]
    assert 0 <= found.lower < 1e-6 * found.upper and found.upper == pytest.approx((limits**2).max())


def test_a_mixed_models_profile_is_that_of_its_integrated_likelihood():
    rng = np.random.default_rng(2)
    g, x = np.arange(60) // 6, rng.normal(size=60)
    y = rng.poisson(np.exp(0.5 * x + rng.normal(0, 0.8, 10)[g]))
    fit = zb.ZIP("y ~ x + (1 | g)", {"y": y, "x": x, "g": g}, zero=None).mle()
    nodes = np.linspace(-6, 6, 121)

    def loglik(b):
        eta = (b[0] + b[1] * x)[:, None] + b[2] * nodes
        each = (y[:, None] * eta - np.exp(eta)).reshape(10, 6, -1).sum(axis=1)
        return special.logsumexp(each - nodes**2 / 2, axis=1).sum()

    starts = [np.append(fit.coef, fit.variance_components().estimate)]
    expected = [constrained_extremes(loglik, lambda b, j=j: b[j], starts, 1) for j in (0, 1)]
    np.testing.assert_allclose(fit.summary(method="profile")[LIMITS], expected, atol=2e-3)
    row = fit.band(pd.DataFrame({"x": [1.0]}), method="profile").table.iloc[0]
    expected = constrained_extremes(loglik, lambda b: b[0] + b[1] + b[2] ** 2 / 2, starts, 3)
    np.testing.assert_allclose(np.log(row[LIMITS].astype(float)), expected, atol=5e-3)
    with refused('takes no groups="own"'):
        fit.predict(method="profile")


@pytest.mark.filterwarnings("ignore::zibayes.ZibayesWarning")
@over(FAMILIES)
def test_in_a_small_sample_every_method_of_a_fit_agrees(case, tmp_path):
    fit, name = case.model(case.data[:80]).mle(), next(own for own in case.mle.coef.index if own[1] == "x")
    table = fit.summary()
    row = table.loc[name]
    pd.testing.assert_frame_equal(table[["estimate", "se"]], fit.summary(method="wald")[["estimate", "se"]])
    for key in (name, table.index[-1]):
        derived = fit.derive(lambda coef, key=key: np.exp(coef[key]))[LIMITS].iloc[0]
        np.testing.assert_allclose(derived, np.exp(table.loc[key, LIMITS]), rtol=2e-3, atol=1e-6)
    if (tests := fit.anova().loc[name]).df == 1:
        assert tests.p_value == pytest.approx(row.p_value, rel=1e-6)
    if row.p_value > 1e-12:
        assert fit.summary(1 - row.p_value).loc[name, LIMITS].abs().min() < 2e-3 * row.se
    fit.save(tmp_path / "fit")
    np.testing.assert_allclose(zb.load(tmp_path / "fit").summary(), table, rtol=1e-3, atol=1e-6)


@pytest.mark.filterwarnings("ignore::zibayes.BoundaryWarning")
def test_groups_that_agree_by_chance_still_count_as_few():
    # Even REML puts the SD at 0. Kenward and Roger's method then gives 6 - 2 degrees of freedom, as the t test does.
    logs = np.array([[-0.3, 0.1, 0.2], [2.3, 1.9, 1.8]]).ravel() / np.sqrt(20_000)
    data = pd.DataFrame({"g": range(6), "arm": np.repeat([0, 1], 3), "y": (10_000 * np.exp(logs)).round()})
    fit = zb.ZIP("y ~ arm + (1 | g)", data.loc[data.index.repeat(2)], zero=None).mle()
    assert fit.variance_components().estimate.iloc[0] == 0
    assert fit.anova().denominator_df["main", "arm"] == pytest.approx(4, rel=0.02)
    arm = fit.summary().loc["main", "arm"]
    assert arm.upper - arm.estimate == pytest.approx(stats.t.ppf(0.975, 4) * arm.se, rel=0.02)


@pytest.mark.filterwarnings("ignore::zibayes.BoundaryWarning")
@pytest.mark.parametrize("terms", ["(1 | a) + (1 | b)", "(1 | a/b)"], ids=["crossed", "nested"])
def test_an_idle_factor_leaves_the_degrees_of_freedom_that_another_gives(terms):
    rng, row = np.random.default_rng(0), np.arange(180)
    data = pd.DataFrame({"a": row // 6, "b": row // 3 % 2, "x": rng.normal(size=180)})
    data["y"] = rng.poisson(np.exp(3 + 0.03 * data.x + rng.normal(size=30)[data.a]))
    fit, without = (zb.ZIP(f"y ~ x + {random}", data, zero=None).mle() for random in (terms, "(1 | a)"))
    assert fit.variance_components().estimate.min() == 0
    found, expected = (table.upper - table.lower for table in (fit.summary(), without.summary()))
    np.testing.assert_allclose(found, expected, rtol=0.03)


@pytest.mark.filterwarnings("ignore::zibayes.BoundaryWarning")
def test_a_profile_leaves_an_sd_that_is_estimated_as_0():
    # The groups' log means vary less than their counts' own noise, whose variance is 1 / 20,000.
    logs = np.array([[-1.0, 0.2, 0.8], [1.3, -0.4, -0.9]]) / np.sqrt(20_000)
    data = pd.DataFrame(
        {"g": range(6), "arm": np.repeat([0, 1], 3), "y": (10_000 * np.exp(logs.ravel())).round()}
    )
    fit = zb.ZIP("y ~ arm + (1 | g)", data.loc[data.index.repeat(2)], zero=None).mle()
    assert fit.variance_components().estimate.iloc[0] == 0
    squares, table = (logs**2).sum() * 20_000, fit.summary(method="profile")

    def excess(q):
        return 6 * np.log((squares + q) / 6) + 6 - squares - 2 * DROP

    half = np.sqrt(optimize.brentq(excess, 6 - squares, 99)) * table.se["main", "arm"]
    assert (table.upper - table.lower)["main", "arm"] / 2 == pytest.approx(half, rel=2e-3)
    # REML puts the SD above 0, and the default profile then matches the t test too.
    default = np.log(fit.effects(ratio=True)[LIMITS].to_numpy()[0])
    assert np.ptp(default) == pytest.approx(np.ptp(stats.ttest_ind(*logs).confidence_interval()), rel=0.03)
    effects = fit.random_effects()
    assert (effects.upper - effects.lower >= 3.9 * effects.se).all()


@pytest.mark.filterwarnings("ignore::zibayes.ZibayesWarning")
def test_limits_are_not_measured_from_a_step_that_fits_chance_zeros():
    # The eight rows with the greatest x are zeros, though the inflation is constant.
    rng, x = np.random.default_rng(3), np.linspace(-2, 2, 120)
    y = rng.poisson(1.0, 120) * (np.arange(120) < 112)
    fit, z = zb.ZIP("y ~ 1", {"x": x, "y": y}, zero="~ x").mle(), x / x.std()
    assert fit.coef["zero", "x"] > 50

    def loglik(b):
        zero = special.expit(b[1] + b[2] * z)
        return np.log(zero * (y == 0) + (1 - zero) * stats.poisson.pmf(y, np.exp(b[0]))).sum()

    gentle = -optimize.minimize(lambda b: b[2] ** 2 / 8 - loglik(b), [0.0, -2.0, 1.0]).fun
    constant = zb.ZIP("y ~ 1", {"x": x, "y": y}).mle()
    fall = gentle - constant.loglik
    assert 0 < fall < fit.loglik - constant.loglik - 1
    default = (
        fit.summary().p_value["zero", "x"],
        fit.anova().p_value["zero", "x"],
        zb.lr_test(constant, fit).p_value,
    )
    np.testing.assert_allclose(default, stats.chi2.sf(2 * fall, 1), rtol=0.01)
    plain = fit.summary(method="profile").p_value["zero", "x"]
    assert plain == pytest.approx(stats.chi2.sf(2 * (fit.loglik - constant.loglik), 1), rel=0.01)


@pytest.mark.filterwarnings("ignore::zibayes.ZibayesWarning")
@pytest.mark.parametrize("zeros", [0.0, 0.25], ids=["found by the fit", "missed by the fit"])
def test_a_real_step_in_the_inflation_leaves_a_slope_of_the_mean_its_power(zeros):
    rng = np.random.default_rng(7)
    data = pd.DataFrame({"x": rng.normal(size=200), "z": rng.normal(size=200)})
    data["y"] = rng.poisson(np.exp(1 + 0.15 * data.x)) * (rng.random(200) >= zeros) * (data.z < 0.6)
    small, large = (zb.ZIP(formula, data, zero="~ z").mle() for formula in ("y ~ 1", "y ~ x"))
    found, plain = (large.summary(method=method).loc["main", "x"] for method in (None, "wald"))
    np.testing.assert_allclose(found[LIMITS], plain[LIMITS], atol=plain.se)
    p_values = found.p_value, large.anova().p_value["main", "x"], zb.lr_test(small, large).p_value
    np.testing.assert_allclose(stats.norm.isf(np.array(p_values) / 2), plain.z, atol=0.5)


@pytest.mark.filterwarnings("ignore::zibayes.ZibayesWarning")
def test_a_far_row_of_zeros_does_not_widen_the_inflation_s_slope():
    rng = np.random.default_rng(1)
    distance = np.append(rng.lognormal(0, 1.5, 300), 10_000)
    y = rng.poisson(3, 301) * (rng.random(301) < special.expit(2 - 1.5 * distance))
    fit = zb.ZIP("y ~ 1", {"y": y, "distance": distance}, zero="~ distance").mle()
    found, plain = (fit.summary(method=method).loc["zero", "distance"] for method in (None, "profile"))
    np.testing.assert_allclose(found[LIMITS], plain[LIMITS], atol=2 * plain.se)


@pytest.mark.filterwarnings("ignore::zibayes.ZibayesWarning")
def test_lr_test_agrees_with_anova_beside_a_steep_inflation_whatever_the_offset():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=300), "a": np.arange(300) % 2})
    data["z"] = rng.normal(size=300) + 2 * data.a - 1
    counts = rng.negative_binomial(3, 3 / (3 + np.exp(1.5 + 0.3 * data.x)))
    data["y"] = counts * (rng.random(300) > special.expit(4 * data.z - 0.5))
    small, large = (zb.ZINB("y ~ x", data, zero=f"~ z{more}", zero_offset="a").mle() for more in ("", " + a"))
    expected = large.anova().p_value["zero", "a"]
    assert zb.lr_test(small, large, correction=False).p_value != pytest.approx(expected, rel=0.05)
    for fit in (large, zb.ZINB("y ~ x", data, zero="~ z + a").mle()):
        assert zb.lr_test(small, fit).p_value == pytest.approx(expected, rel=0.01)


def test_a_step_in_the_inflation_does_not_blow_up_a_slope():
    rng = np.random.default_rng(1)
    x = rng.normal(size=100)
    fit = zb.ZIP(
        "y ~ x", {"x": x, "y": rng.poisson(np.exp(0.5 + 0.3 * x)) * (rng.random(100) > 0.15)}, zero="~ x"
    ).mle()
    assert np.isinf(fit.summary().loc["zero", LIMITS]).any(axis=None)
    found, plain = fit.effects().iloc[0], fit.effects(method="wald").iloc[0]
    assert found[["estimate", "se"]].tolist() == plain[["estimate", "se"]].tolist()
    np.testing.assert_allclose(found[LIMITS], plain[LIMITS], atol=plain.se)
    pd.testing.assert_frame_equal(
        fit.derive(lambda coef: coef["zero"])[LIMITS],
        fit.summary().loc["zero", LIMITS],
        rtol=1e-3,
        check_index_type=False,
    )


def test_a_robust_dispersion_keeps_the_t_of_its_few_clusters():
    rng, g = np.random.default_rng(1), np.repeat(np.arange(4), 500)
    theta = np.exp(0.5 + np.array([-0.15, -0.05, 0.05, 0.15])[g])
    data = {"g": g, "y": rng.negative_binomial(theta, theta / (theta + 10))}
    row = zb.ZINB("y ~ 1", data, zero=None).robust("g").summary().loc["precision", "Intercept"]
    assert (row.upper - row.lower) / 2 >= 0.99 * stats.t.ppf(0.975, 3) * row.se


@pytest.mark.filterwarnings("ignore::zibayes.BoundaryWarning")
def test_a_robust_fit_profiles_a_rare_level_whatever_the_scale_of_its_weights():
    data = RARE[RARE.f.isin(["a", "d"])]
    tables = [
        zb.ZIP("y ~ f", data.assign(w=weight), zero=None).robust(sampling_weights="w").summary()
        for weight in (1, 5000)
    ]
    np.testing.assert_allclose(tables[0][LIMITS], tables[1][LIMITS], rtol=1e-4)
    # Three zeros have the log-likelihood -3 * mean, and the other rows' variance is two thirds of a Poisson's.
    lower, upper = tables[0].loc["main", "f[T.d]"][LIMITS]
    assert lower == -np.inf and 3 * 3 * np.exp(upper) >= DROP * 2 / 3


@pytest.mark.filterwarnings("ignore::zibayes.ZibayesWarning")
def test_a_robust_fit_with_groups_tests_a_profiled_coefficient():
    rng, g = np.random.default_rng(0), np.arange(240) // 4
    y = np.where(np.arange(240) % 40 == 0, 0, rng.poisson(np.exp(2 + rng.normal(0, 0.4, 60)[g])))
    fit = zb.ZIP("y ~ 1 + (1 | g)", {"y": y, "g": g, "z": rng.normal(size=240)}, zero="~ z").robust()
    assert "profile in zero" in " ".join(repr(fit).split())
    assert fit.anova().p_value["zero", "z"] == pytest.approx(fit.summary().p_value["zero", "z"])
