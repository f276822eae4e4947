"""What a fit with smooths offers."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.special import expit

import zibayes as zb
from curved import DATA, counts, fitted, wave
from helpers import refused

GROUPED = "s(x) + (1 | site)"
POINTS = pd.DataFrame({"x": [0.05, 0.3, 0.8], "site": [0, 3, 99], "arm": "a"})
MEAN_OF_SITES = np.exp(0.2 * np.cos(np.arange(10))).mean()


@pytest.mark.parametrize("terms", ["s(x)", GROUPED])
@pytest.mark.parametrize("method", ["mle", "map", "sample", "bootstrap"])
def test_the_curve_is_found_printed_and_saved(method, terms, tmp_path):
    fit = fitted(method, terms)
    band = fit.band("x", seed=1)
    assert fit.converged and band.contains(0.75 * MEAN_OF_SITES * np.exp(1 + wave(band.table.x)))
    assert 5 < fit.smooths().edf["main", "s(x)"] < 8
    assert list(fit.summary().index) == [("main", "Intercept"), ("main", "x"), ("zero", "Intercept")]
    assert f"s(x)  {fit.smooths().edf.iloc[0]:.2f}  10" in repr(fit)
    assert ("AIC is at the fitted curves" in repr(fit)) == (method != "sample")
    fit.save(tmp_path / "fit")
    loaded = zb.load(tmp_path / "fit")
    assert repr(loaded) == repr(fit)
    pd.testing.assert_frame_equal(loaded.predict(POINTS), fit.predict(POINTS))


@pytest.mark.parametrize("groups", ["own", "average", "typical"])
def test_the_mode_and_the_posterior_agree_under_each_choice_of_groups(groups):
    mode, posterior = (fitted(method, GROUPED) for method in ("map", "sample"))
    found, expected = (np.log(fit.predict(POINTS, groups=groups)) for fit in (mode, posterior))
    # The mode's limits are centred on a fit that is smoothed less, so only their widths are compared.
    width = expected.upper - expected.lower
    assert ((found.estimate - expected.estimate).abs() < 0.15 * width).all()
    np.testing.assert_allclose(found.upper - found.lower, width, rtol=0.15)
    for fit in (mode, posterior):
        mean, pmf = fit.predict(POINTS, groups=groups).estimate[:2], fit.pmf(POINTS[:2], groups=groups)
        np.testing.assert_allclose(pmf @ pmf.columns, mean, rtol=0.01)
        np.testing.assert_allclose(
            fit.simulate(POINTS[:2], 4000, 1, groups=groups).mean(axis=1), mean, rtol=0.06
        )


def test_a_rows_own_interval_is_that_of_the_joint_distribution():
    fit = fitted("mle", GROUPED)
    band = fit.band(POINTS[["x", "site"]], groups="own").table
    np.testing.assert_allclose(
        fit.predict(POINTS), band[["estimate", "pointwise_lower", "pointwise_upper"]], rtol=1e-6
    )
    assert len(fit.random_effects()) == 10 and len(fit.variance_components()) == 1


@pytest.mark.parametrize("method", ["mle", "sample"])
def test_effects_are_those_of_the_predictions(method):
    fit = fitted(method, "s(x, by=arm)")

    def mean(**changes):
        return fit.predict(DATA.assign(**changes)).estimate.mean()

    expected = [mean(arm="b") - mean(arm="a"), (mean(x=DATA.x + 1e-5) - mean(x=DATA.x - 1e-5)) / 2e-5]
    found = fit.effects().loc[["arm", "x"]]
    assert (np.abs(found.estimate - expected) < found.se * (0.1 if method == "sample" else 1e-3)).all()
    assert fit.difference_band("x", {"arm": ("a", "b")}, seed=1).contains(np.zeros(100))


@pytest.mark.parametrize(
    ("terms", "height", "times"),
    [
        ("s(x, k=5, by=arm)", "arm[T.b]", 1),
        ("s(x, k=5, by=arm, cyclic=(0, 1))", "arm[T.b]", 1),
        ("C(arm, contr.sum) * x + s(x, k=5, by=arm)", "C(arm, contr.sum)[S.a]", -2),
        ("s(x, k=5, by=arm) + s(x, k=3, by=C(late))", "arm[T.b]", 1),
        ("s(x, k=5) + s(x, k=5, by=1 * (arm == 'b'))", "I(1 * (arm == 'b'))", 1),
    ],
)
def test_the_heights_of_levels_are_their_curves_means_where_all_have_data(terms, height, times):
    data = DATA.query("arm == 'b' or 0.2 < x < 0.8").eval("late = x > 0.6 and z > 0")
    fit, own = zb.ZIP(f"y ~ {terms}", data).mle(), data.query("arm == 'a'").x
    shared = data[data.x.between(own.min(), own.max())]
    means = [np.log(fit.predict(shared.assign(arm=own), "conditional_mean").estimate).mean() for own in "ab"]
    assert times * fit.coef["main", height] == pytest.approx(means[1] - means[0])
    assert "cyclic" in terms or f"means over x from {own.min():.6g} to {own.max():.6g}" in repr(fit)


def test_a_smooth_by_level_leaves_the_other_terms_as_they_are_wherever_x_begins():
    rows = zb.ZIP("y ~ center(x):z + x:site + s(x, by=arm)", DATA)._specification.sample.rows
    np.testing.assert_allclose(rows.columns[2:4], [(DATA.x - DATA.x.mean()) * DATA.z, DATA.x * DATA.site])
    first, later = (
        zb.ZIP("y ~ s(x, k=5, by=C(g)) + (1 | g)", DATA.assign(x=DATA.x + year, g=DATA.site % 5)).map()
        for year in (0, 2000)
    )
    np.testing.assert_allclose(first.predict(), later.predict(), rtol=1e-4)


def test_the_aic_can_be_held_against_a_fixed_splines():
    fit = fitted("mle")
    at_curve = np.log(fit.pmf().to_numpy()[np.arange(len(DATA)), DATA.y]).sum()
    assert fit.aic == pytest.approx(-2 * at_curve + 2 * (2 + fit.smooths().edf.item() + 1))
    table = zb.compare({"smooth": fit, "many knots": fitted("mle", "bs(x, df=15)")})
    assert table.index[0] == "smooth" and table.aic_df.tolist() == pytest.approx(
        [3 + fit.smooths().edf.item(), 17]
    )


def test_a_stretch_of_zeros_is_bounded_from_above():
    """The normal approximation would allow a mean of over 1 where 200 rows are all zero."""
    fit = zb.ZIP("y ~ s(x)", DATA.assign(y=DATA.y * (DATA.x < 0.5)), zero=None).mle()
    band = fit.band("x", seed=1)
    assert fit.warnings == band.warnings == ()
    assert band.table.upper[band.table.x > 0.7].between(1e-4, 0.3).all()


def test_limits_follow_a_steep_end_that_the_estimate_rounds_off():
    """The counts are their own means, so the estimate's whole error is its smoothing bias."""
    x = np.linspace(0, 1, 300)
    truth = np.exp(3.5 - 2 * np.exp(-5 * x))
    found = np.log(zb.ZIP("y ~ s(x)", {"y": truth.round(), "x": x}, zero=None).mle().predict({"x": [0.0]}))
    estimate, lower, upper = found.iloc[0] - np.log(truth[0])
    assert estimate > 0.05 and abs(lower + upper) / 2 < 0.7 * estimate


def test_a_profile_is_that_of_the_penalised_likelihood():
    fit, x = zb.ZIP("y ~ s(x)", DATA[:150], zero=None).mle(), DATA.x[:150]
    rows, sd = fit._specification.sample.rows, 3 * fit._result.conditional.widened_sds
    design = np.vstack([rows.columns, rows.smooths[0].columns]).T

    def deviance(b):
        return (
            -2 * stats.poisson.logpmf(rows.response[0], np.exp(design @ b)).sum() + ((b[2:] / sd) ** 2).sum()
        )

    band, best = fit.band(x[:3].to_frame(), method="profile").table, optimize.minimize(deviance, np.zeros(10))
    for name, df in (("lower", 10), ("upper", 10), ("pointwise_lower", 1), ("pointwise_upper", 1)):
        at = optimize.LinearConstraint(design[:1], *[np.log(band[name][0])] * 2)
        found = optimize.minimize(deviance, best.x, method="SLSQP", constraints=at, tol=1e-9)
        assert found.fun - best.fun == pytest.approx(stats.chi2.ppf(0.95, df), rel=0.005)


def test_profiles_beside_groups_are_near_the_normal_approximation():
    fit = fitted("mle", GROUPED)
    np.testing.assert_allclose(
        *(fit.summary(method=own).loc[("main", "x"), ["lower", "upper"]] for own in ("profile", "wald")),
        atol=0.05,
    )
    columns = ["pointwise_lower", "pointwise_upper"]
    tables = (
        fit.band(POINTS[["x"]], method=own, seed=1).table[columns] for own in ("profile", "monte_carlo")
    )
    np.testing.assert_allclose(*tables, rtol=0.05)


def test_a_quantity_that_no_smooth_moves_agrees_with_the_summary():
    fit = fitted("mle")
    expected = expit(fit.summary().loc[("zero", "Intercept"), ["estimate", "lower", "upper"]].to_numpy(float))
    for newdata in (None, POINTS):
        np.testing.assert_allclose(fit.predict(newdata, "structural_zero").iloc[0], expected, rtol=1e-3)


def test_an_effective_dose_on_a_plateau():
    data = counts(size=800, curve=lambda x: 1 - 2 * np.exp(-5 * x))
    found = (
        zb.ZIP("y ~ s(x)", data)
        .mle()
        .band("x", quantity="conditional_mean", seed=1)
        .effective_dose(np.exp(1.2))
    )
    assert 0.1 < found.x.min() < -np.log(0.4) / 5 < found.x.max() < 0.3


@pytest.mark.parametrize("method", ["mle", "sample"])
def test_a_smooth_in_zero_recovers_its_curve(method):
    rng = np.random.default_rng(1)
    x = rng.random(1000)
    data = {"x": x, "y": (rng.random(1000) > expit(1.2 * wave(x) - 0.8)) * rng.binomial(8, 0.5, 1000)}
    model = zb.ZIB("y ~ 1", data, trials=8, zero="~ s(x)")
    fit = model.mle() if method == "mle" else model.sample(seed=1, progressbar=False)
    band = fit.band("x", quantity="structural_zero", seed=1)
    truth = expit(1.2 * wave(band.table.x) - 0.8)
    assert band.contains(truth) and np.abs(band.table.estimate - truth).mean() < 0.04
    assert "Constant parts" in repr(fit) and "\nzero   " not in repr(fit)


def test_a_vague_smooth_in_zero_is_profiled():
    band = zb.ZIP("y ~ x", DATA[:100], zero="~ s(z)").map().band("z", quantity="structural_zero", seed=1)
    assert band.method == "monte_carlo_profile" and band.warnings == () and band.contains(np.full(100, 0.25))


def test_a_straight_line_is_no_boundary_and_keeps_room_to_bend():
    data = DATA[:40].merge(pd.Series(np.linspace(-3, 3, 12), name="z"), "cross", suffixes=("_old", ""))
    line, smooth = (zb.ZIP(f"y ~ {terms}", data).mle() for terms in ("z", "s(z)"))
    assert smooth.smooths().edf.item() == 1 and smooth.warnings == ()
    assert (smooth.loglik, smooth.aic) == pytest.approx((line.loglik, line.aic + 2))
    widths = [np.ptp(fit.predict({"z": [-3.0]}).to_numpy()) for fit in (line, smooth)]
    assert 1.1 < widths[1] / widths[0] < 2


@pytest.mark.parametrize("method", ["mle", "sample"])
def test_too_few_knots(method):
    data = counts(curve=lambda x: wave(6 * x))
    keywords = {"seed": 1, "progressbar": False} if method == "sample" else {}
    with pytest.warns(zb.ApproximationWarning, match=r"k = 10 is too small for s\(x\) in 'main'.*k=20"):
        getattr(zb.ZIP("y ~ s(x)", data), method)(**keywords)
    assert getattr(zb.ZIP("y ~ s(x, k=30)", data), method)(**keywords).warnings == ()


def test_the_test_of_k_takes_any_weights():
    """Each row has the same count, so that no copies of one can pass for a finer curve."""
    data = pd.DataFrame({"y": 3, "x": np.linspace(0, 1, 100), "w": 10**7})
    fit = zb.ZIP("y ~ s(x)", data, zero=None, weights="w").mle()
    assert fit.converged and fit.nobs == 10**9


def test_the_checks_suggest_a_smooth_and_then_accept_it():
    assert "Try s(x) in the formula" in " ".join(fitted("mle", "x + (1 | site)").check(seed=1).findings)
    for method in ("mle", "sample"):
        assert fitted(method, GROUPED).check(seed=1).findings == ()
    both = pd.concat([DATA.assign(arm="a"), counts(2, curve=lambda x: wave(x) + 2 * x - 1).assign(arm="b")])
    assert "Try s(x, by=arm)" in " ".join(zb.ZIP("y ~ arm + s(x)", both).mle().check(seed=1).findings)


def test_comparisons():
    line, smooth, grouped = (fitted("mle", terms) for terms in ("x", "s(x)", GROUPED))
    assert zb.lr_test(line, smooth).p_value < 1e-10 and "mixture" in repr(zb.lr_test(smooth, grouped))
    with refused("special case"):
        zb.lr_test(fitted("mle", "s(x, k=8)"), grouped)
    selected = zb.backward_select(zb.ZIP("y ~ arm + s(x, k=8) + s(z)", DATA))
    assert "main: y ~ 1 + s(x, k=8) + s(z)\n" in repr(selected)
    fits = {terms: fitted("sample", terms) for terms in ("s(x)", GROUPED)}
    assert zb.compare(fits).index[0] == GROUPED
    # Without the sites' effects, a Pareto k falls on either side of its limit.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*Pareto k", zb.ApproximationWarning)
        assert zb.compare(fits, by="site").index[0] == GROUPED


def test_a_smooths_line_has_no_ratio_and_no_joint_test():
    fit = fitted("mle", "s(x, by=arm)")
    assert fit.summary(exponentiate=True).measure["main"].tolist() == [
        "coefficient",
        "rate ratio",
        *["coefficient"] * 2,
    ]
    assert fit.anova().p_value["main"].to_dict() == pytest.approx({"arm": fit.summary().p_value.iloc[1]})


def test_priors_and_names():
    tight = zb.Prior("Normal", mu=-6, sigma=0.01)
    with pytest.warns(zb.PriorWarning, match=r"sd\(s\(x\):arm\[a\]\)"):
        fit = zb.ZIP("y ~ s(x, by=arm)", DATA, priors={"main": {"sd(s(x):arm[a])": tight}}).map()
    assert fit.smooths().edf.round().tolist()[0] == 1 < 4 < fit.smooths().edf.iloc[1]
    assert fitted("sample").idata.posterior["main_s_x"].shape[2:] == (8, 1)


def test_the_report_and_what_is_refused(tmp_path):
    fitted("mle").report(tmp_path / "report.html")
    assert (
        "effective degrees of freedom" in (page := (tmp_path / "report.html").read_text())
        and "Random eff" not in page
    )
    for call, message in {
        fitted("mle").variance_components: "no random term",
        fitted("mle", "x").smooths: "no smooth",
        lambda: fitted("mle", "x").model.ipw("~ s(z)"): "takes no smooths",
        lambda: fitted("mle").model.mle("quadrature"): "has only smooths",
    }.items():
        with refused(message):
            call()
