"""Checks of a fit against its data."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit

import zibayes as zb
from cases import BY_NAME, CASES, VARIANTS, every_case, over
from zibayes.checks.p_values import ALARM, against_simulated
from zibayes.estimation.refit_tests import RefitTests
from zibayes.families.family import Family

ZIB = BY_NAME["zib"]


def with_response(case, fit, data=None, seed=1):
    """The data, with a response simulated from a fit."""
    simulated = fit.simulate(data, seed=seed).to_numpy().T
    return (case.data if data is None else data).assign(
        **dict(zip(case.response.split(" + "), simulated, strict=True))
    )


def overdispersion(checks):
    (finding,) = [text for text in checks.findings if "overdispersed" in text]
    return finding


def test_checks_show_the_overdispersion_in_nmes(nmes_zib):
    fit = nmes_zib.mle()
    checks = fit.check(seed=1)
    assert checks.table.loc["dispersion", "observed"] > 1.3 * checks.table.loc["dispersion", "upper"]
    assert "overdispersed" in repr(checks)
    assert (checks.frequencies.observed > checks.frequencies.upper).sum() >= 3
    assert stats.kstest(fit.residuals(seed=1), "norm").pvalue < 0.01
    bars = checks.plot_rootogram().patches
    assert sum(bar.get_height() ** 2 for bar in bars) == pytest.approx(3227)
    assert checks.plot_qq().lines[-1].get_ydata().max() > 6


@over([case for case in CASES if case.name not in VARIANTS])
def test_checks_pass_on_data_from_the_model(case):
    # About one true model in a hundred has a finding, so one sample may.
    for seed in (1, 2):
        fit = case.model(with_response(case, case.mle, seed=seed)).mle()
        if not (checks := fit.check(200, seed=1)).findings:
            break
    assert checks.findings == () and "No check finds fault" in repr(checks)
    assert checks.table.observed["dispersion"] == pytest.approx(1, abs=0.25)
    residuals = pd.DataFrame(fit.residuals(seed=1)).iloc[:, 0]
    # Rows of one cluster are correlated, so one from each is tested.
    independent = residuals.groupby(case.data.g).first() if "cluster" in case.keywords else residuals
    assert stats.kstest(independent, "norm").pvalue > 0.01


@pytest.mark.parametrize("method", ["mle", "sample"])
def test_overdispersion_is_not_hidden_by_the_zeros(method):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        y = (rng.random(200) > 0.4) * rng.negative_binomial(40, 40 / 240, 200)
        model = zb.ZIP("y ~ 1", {"y": y})
        checks = (model.mle() if method == "mle" else model.sample(seed=1, progressbar=False)).check(seed=1)
        assert "Try ZINB" in overdispersion(checks)
        assert checks.table.observed["dispersion"] == pytest.approx(
            y[y > 0].var(ddof=1) / y[y > 0].mean(), rel=0.03
        )


@pytest.mark.outside
def test_the_spiders_are_overdispersed(outside):
    spiders = pd.read_csv(outside / "hspider.csv")
    with pytest.warns(zb.BoundaryWarning):
        fit = zb.ZIM(f"{' + '.join(spiders.columns[7:])} ~ WaterCon", spiders).mle()
    assert "vary from row to row" in overdispersion(fit.check(seed=1))


def test_many_coefficients_do_not_pass_for_underdispersion():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"g": np.arange(300) % 100, "y": rng.poisson(30, 300)})
    checks = zb.ZIP("y ~ C(g)", data, zero=None).mle().check(seed=1)
    pearson = ((data.y - (means := data.groupby("g").y.transform("mean"))) ** 2 / means).sum()
    assert checks.table.observed["dispersion"] == pytest.approx(pearson / 200, rel=0.02)
    assert checks.findings == ()


def test_underdispersion_and_the_count_of_zeros():
    rng = np.random.default_rng(1)
    narrow = zb.ZIP("y ~ 1", {"y": rng.binomial(8, 0.8, 300) * (rng.random(300) > 0.3)}).mle()
    assert "underdispersed" in narrow.check(seed=1).findings[0]
    assert any("zero='~ 1'" in text for text in ZIB.model(zero=None).mle().check(seed=1).findings)
    truncated = zb.ZIP("y ~ 1", {"y": 1 + rng.poisson(1, 300)}, zero=None).mle()
    assert any("have 0 zeros" in text for text in truncated.check(seed=1).findings)


@pytest.mark.parametrize(
    ("name", "models", "words"),
    [
        ("zib", {"ZIBetaBinomial", "FractionalBinomial"}, "bootstrap"),
        ("marginal", {"ZIBetaBinomial"}, "whole population"),
        ("zim", set(), "vary from row to row"),
        ("clustered", set(), "within a cluster"),
        ("zip", {"ZINB"}, "bootstrap"),
        ("zinb", set(), "precision="),
        ("beta-binomial", set(), "precision="),
        ("fractional", {"ZIBetaBinomial"}, "hurst="),
        ("ordinal", set(), "another link"),
    ],
    ids=["zib", "marginal", "zim", "clustered", "zip", "zinb", "beta-binomial", "fractional", "ordinal"],
)
@pytest.mark.filterwarnings("ignore::zibayes.PriorWarning")
def test_the_advice_fits_the_model(name, models, words):
    case, rng = BY_NAME[name], np.random.default_rng(1)
    data = case.data.assign(n=30)
    data = data.assign(y=(data.y > 0) * rng.binomial(30, rng.beta(2, 2, 600)) if "y" in data else 0)
    held = {"precision": 4.0, "hurst": -1.0, "dependence": -3.0}
    priors = {
        part: zb.Prior("Normal", mu=mu, sigma=0.001) for part, mu in held.items() if part in case.mle.coef
    }
    if name == "zim":
        data[["a", "b", "c"]] = (data[["a", "b", "c"]] * 3).to_numpy()
    if name == "ordinal":  # known cutpoints, and a latent variable that is too wide for them
        data["y"] = (data.y > 0) * np.digitize(1.7 * rng.normal(size=600), np.arange(-3, 4))
        priors = {"cutpoints": {f"{k}|{k + 1}": zb.Prior("Normal", mu=k - 3, sigma=0.001) for k in range(7)}}
    finding = case.model(data, priors=priors).map().check(seed=1).findings[0]
    assert "overdispersed" in finding and words in finding
    assert set(re.findall(r"\w+", finding)) & set(zb.__all__) == models


def test_an_occupancy_model_is_told_of_its_missing_random_intercept():
    rng = np.random.default_rng(1)
    g = np.arange(2400) % 300
    y = (rng.random(300) > 0.3)[g] & (rng.random(2400) < expit(1.2 * rng.normal(size=300))[g])
    fits = [
        zb.ClusteredZIB("y ~ 1", {"y": y, "g": g}, cluster="g", random_intercept=own).mle()
        for own in (False, True)
    ]
    assert "random_intercept=True" in overdispersion(fits[0].check(seed=1))
    assert fits[1].check(seed=1).findings == ()


def test_a_bootstrap_is_not_told_to_bootstrap():
    fit = zb.ZIP("y ~ x", BY_NAME["zinb"].data).mle().bootstrap(20, seed=1, progressbar=False)
    assert "intervals allow for that" in overdispersion(fit.check(seed=1))


def test_estimating_equations_are_not_judged_by_simulations():
    case = BY_NAME["clustered"]
    with pytest.warns(zb.DataWarning):
        incomplete = ZIB.model(ZIB.data.assign(x=ZIB.data.x.where((ZIB.data.y > 0) | (ZIB.data.g % 2 > 0))))
    for fit in (case.model(case.data.eval("y = y > 2"), trials=None).gee(), incomplete.ipw("~ y")):
        with pytest.warns(zb.ApproximationWarning):
            checks = fit.check(50, seed=1)
        assert (
            checks.findings == ()
            and checks.table.p_value.isna().all()
            and "Nothing is judged" in repr(checks)
        )


def test_a_small_sample_shows_a_gross_curve_and_says_what_it_cannot():
    found = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        x = rng.uniform(-2, 2, 30)
        data = {"x": x, "y": rng.poisson(np.exp(4 - x**2)) * (rng.random(30) > 0.3)}
        found.append(zb.ZINB("y ~ x", data).map().check(seed=1))
    assert all("a large fault can go unseen" in repr(checks) for checks in found)
    assert sum(checks.covariates.p_value["x"] <= ALARM for checks in found) >= 5


def test_one_trial_a_row_has_no_dispersion():
    checks = zb.ZIB("y > 2 ~ x", ZIB.data, zero=None).mle().check(seed=1)
    assert checks.table.loc["dispersion"].isna().all() and "cannot be judged" in repr(checks)


@settings(max_examples=300, deadline=None, derandomize=True, database=None)
@given(st.integers(20, 1200), st.floats(0.01, 60), st.floats(-5, 5), st.integers(1, 2))
def test_a_statistic_is_outside_its_limits_exactly_when_it_alarms(draws, mean, distance, tests):
    simulated = np.random.default_rng(draws).poisson(mean, draws)
    observed = max(round(mean + distance * mean**0.5), 0)
    _, _, lower, upper, p_value = against_simulated(np.append(observed, simulated), tests)
    assert (p_value <= ALARM) == (not lower <= observed <= upper)


def test_two_tests_of_one_question_share_the_false_alarms():
    simulated = np.arange(999.0)
    alarms = [
        sum(against_simulated(np.append(k - 0.5, simulated), tests).p_value <= ALARM for k in range(1000))
        for tests in (1, 2)
    ]
    assert alarms == [10, 4]


@pytest.mark.parametrize("draws", [20, 40, 500])
def test_false_alarms_do_not_grow_with_few_draws(draws):
    values = np.random.default_rng(1).normal(10, 1, (4000, 1 + draws))
    assert 0.003 < np.mean([against_simulated(own).p_value <= ALARM for own in values]) < 0.016


@every_case
@pytest.mark.parametrize(
    ("fault", "found", "advice"), [("x**2 - 1", "x", "Try s(x)"), ("x * z", "x:z", "x * z")]
)
def test_a_missing_curve_or_interaction_is_found(case, fault, found, advice):
    data = case.data.assign(t=0.0)
    truth = case.model(data, offset="t").mle()
    data = with_response(case, truth, data.assign(t=0.6 * data.eval(fault)))
    checks = case.model(data, "x + z").map().check(100, seed=1)
    assert (checks.covariates.index[0], checks.covariates.part.iloc[0]) == (found, "main")
    assert any(advice in text for text in checks.findings)
    assert len(checks.plot_residuals().lines) == 1 + len(found.split(":")) * len(case.response.split("+"))
    mended = case.model(data, "x * z + I(x**2)").map().check(100, seed=1)
    assert mended.covariates.p_value.min() > ALARM


@pytest.mark.filterwarnings("ignore::zibayes.ZibayesWarning")
def test_a_refit_gives_the_likelihood_ratio_unless_an_outlier_carries_it():
    case = BY_NAME["zinb"]

    def statistics(data):
        small, large = (case.model(data, terms).mle() for terms in ("x", "x + I(x**2)"))
        specification = small._specification
        squares = data.x.to_numpy()[None, specification.sample.positions] ** 2
        tests = RefitTests(specification.family, specification.sample.rows, small.coef.to_numpy())
        return tests.test(squares)[0], 2 * (large.loglik - small.loglik)

    curved = with_response(case, case.mle, case.data.eval("x = x + 0.3 * (x**2 - 1)"))
    found, ratio = statistics(case.data.assign(y=curved.y))
    assert 0.7 * ratio < found < ratio + 0.01 and found > stats.chi2.isf(ALARM, 1)
    found, ratio = statistics(case.data.assign(y=case.data.y.mask(case.data.x == case.data.x.min(), 60)))
    assert found < stats.chi2.isf(ALARM, 1) < ratio


def test_a_covariate_that_another_part_lacks():
    data = ZIB.data.rename(columns={"z": "a b"})
    checks = ZIB.model(data, "x + `a b`", zero="~ 1").mle().check(seed=1)
    assert checks.findings[0].startswith("The residuals follow 'a b', which zero= lacks. Try `a b`, or")
    x, y = checks.plot_residuals("a b").lines[1].get_data()
    assert stats.pearsonr(x, y, alternative="less").pvalue < ALARM
    with pytest.raises(zb.ZibayesError, match="over names 'w'"):
        checks.plot_residuals("w")


def test_overdispersion_does_not_pass_for_a_missing_term():
    rng = np.random.default_rng(1)
    data = ZIB.data.assign(y=(ZIB.data.y > 0) * rng.negative_binomial(1, 1 / 31, 600))
    assert len(zb.ZIP("y ~ x + f + g", data, zero="~ z").mle().check(seed=1).findings) == 1


def test_weights_and_row_order_do_not_mislead_the_checks():
    case = BY_NAME["clustered"]
    data = case.data.assign(w=1 + case.data.g % 2, x=case.data.x.where(case.data.index % 9 > 0))
    copies = (
        pd.concat([data, data.query("w == 2").eval("g = g + 1000")]).dropna().sample(frac=1, random_state=1)
    )
    with pytest.warns(zb.DataWarning):
        weighted = case.model(data, weights="w").mle().check(seed=1)
    repeated = case.model(copies).mle().check(seed=2)
    # The deviance is from simulated expectations, so it is the frequencies themselves that must agree.
    np.testing.assert_allclose(weighted.table.observed[:-1], repeated.table.observed[:-1], rtol=0.02)
    assert weighted.frequencies.observed[:7].equals(repeated.frequencies.observed[:7])
    found = weighted.covariates.statistic
    np.testing.assert_allclose(found, repeated.covariates.statistic[found.index], rtol=0.15, atol=0.5)


@pytest.mark.parametrize("mean", [2e5, 9e8])
def test_large_counts_take_no_sum_over_outcomes(mean, monkeypatch):
    rng = np.random.default_rng(1)
    y = (rng.random(200) > 0.4) * rng.poisson(mean, 200)
    fit = zb.ZIP("y ~ x", {"y": y, "x": rng.normal(size=200)}).mle()
    monkeypatch.setattr(Family, "log_pmf", None)
    fitted, zero = (fit.predict(quantity=own).estimate for own in ("conditional_mean", "structural_zero"))
    expected = stats.norm.ppf(zero + (1 - zero) * stats.poisson.cdf(y, fitted))
    np.testing.assert_allclose(fit.residuals(seed=1)[y > 0], expected[y > 0], atol=0.005)
    bars = fit.check(seed=1).frequencies.observed
    assert bars.iloc[0] == (y == 0).sum() and bars.sum() == 200
    assert 6 < len(bars) < 30 and bars.iloc[1:].max() < 45
    if mean > 1e6:
        with pytest.raises(zb.ZibayesError, match=r"outcomes.* in a pmf"):
            fit.pmf()


def test_skewed_counts_get_bars_that_widen():
    y = np.random.default_rng(1).lognormal(8, 2, 400).astype(int)
    bars = zb.ZINB("y ~ 1", {"y": y}, zero=None).mle().check(seed=1).frequencies.observed
    assert bars.max() < 70
    assert list(bars.iloc[1:]) == list(np.histogram(y, [*bars.index[1:], np.inf])[0])


@pytest.mark.parametrize("scale", [150, 2])
@pytest.mark.parametrize("zero", ["~ 1", None])
@pytest.mark.parametrize("offset", ["t", "t / 2"])
@pytest.mark.filterwarnings("ignore::zibayes.ZibayesWarning")
def test_an_offset_that_was_not_logged_is_blamed_alone(scale, zero, offset):
    rng = np.random.default_rng(6)
    data = pd.DataFrame({"t": rng.exponential(scale, 400) + 0.1, "x": rng.normal(size=400)})
    data["y"] = rng.poisson(4 * data.t / scale) * (rng.random(400) > 0.3 * bool(zero))
    (finding,) = zb.ZIP("y ~ x", data, zero=zero, offset=offset).mle().check(50, seed=1).findings
    assert finding.startswith(f"The offset {offset!r}") and f'offset="log({offset})"' in finding
    assert "offset" not in repr(zb.ZIP("y ~ x", data, zero=zero, offset="log(t)").mle().check(50, seed=1))


def test_the_seed_hardly_moves_the_checks_of_a_model_with_effects():
    """Given one draw of the effects, the expected zeros have an SD of about 5 here, and the ratio one of 0.06."""
    rng, g = np.random.default_rng(1), np.arange(600) // 2
    y = rng.poisson(np.exp(rng.normal(size=300))[g])
    fit = zb.ZIP("y ~ 1 + (1 | g)", {"y": y, "g": g}, zero=None).mle()
    tables = [fit.check(300, seed=seed).table for seed in range(5)]
    assert np.std([own.expected["zeros"] for own in tables]) < 1.5
    assert np.std([own.observed["dispersion"] for own in tables]) < 0.02


@pytest.mark.slow
@pytest.mark.outside
def test_the_seed_does_not_decide_the_findings_for_the_mites(outside):
    fit = zb.ZINB("y ~ w + sd + (1 + w + sd | sp) + (1 | site)", pd.read_csv(outside / "mites.csv")).mle()
    checks = [fit.check(seed=seed) for seed in range(3)]
    assert len({tuple(text[:20] for text in own.findings) for own in checks}) == 1
    assert max(own.table.p_value["zeros"] for own in checks) < ALARM
