"""The test of the whole table of frequencies, and the heaps that it names."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import zibayes as zb
from zibayes.checks.frequencies import deviance_test
from zibayes.checks.p_values import ALARM


def test_capped_visits_are_told_first_of_the_heap(nmes):
    checks = zb.ZINB("minimum(visits, 10) ~ chronic + gender", nmes, zero="~ chronic").mle().check(seed=1)
    assert "heaped at their maximum, 10" in checks.findings[0] and "biased" in checks.findings[0]
    assert "underdispersed" not in " ".join(checks.findings)
    assert checks.heaps.observed.to_dict() == {10: (nmes.visits >= 10).sum()}
    assert checks.table.p_value["frequencies"] < 1e-4


@pytest.mark.parametrize(("mean", "cap"), [(6, 10), (3000, 3050)])
@pytest.mark.parametrize("method", ["mle", "sample"])
def test_a_cap_is_found_where_it_holds_few_counts(mean, cap, method):
    rng = np.random.default_rng(1)
    model = zb.ZIP("y ~ 1", {"y": np.minimum(rng.poisson(mean, 500), cap) * (rng.random(500) > 0.3)})
    fit = model.mle() if method == "mle" else model.sample(500, seed=1, progressbar=False)
    assert f"heaped at their maximum, {cap}" in fit.check(100, seed=1).findings[0]


def test_a_cap_under_the_trials_is_a_cap():
    rng = np.random.default_rng(1)
    n = rng.integers(8, 30, 500)
    fit = zb.ZIB("y ~ 1", {"y": np.minimum(rng.binomial(n, 0.4), 10), "n": n}, trials="n", zero=None).mle()
    assert "heaped at their maximum, 10" in fit.check(100, seed=1).findings[0]


def test_the_maximum_is_named_where_trials_differ_by_row():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"n": rng.integers(5, 31, 2000), "x": rng.normal(size=2000)})
    p = expit(0.4 * data.x - 1)
    y = np.where(rng.random(2000) < 0.08, data.n, rng.binomial(data.n, rng.beta(4 * p, 4 * (1 - p))))
    fit = zb.ZIBetaBinomial("y ~ x", data.assign(y=y), trials="n", zero=None).mle()
    checks = fit.check(200, seed=1)
    assert checks.heaps.observed.to_dict() == {"maximum": (y == data.n).sum()}
    expected = fit.pmf().to_numpy()[np.arange(2000), data.n].sum()
    assert checks.heaps.expected["maximum"] == pytest.approx(expected, abs=4 * np.sqrt(expected / 200))
    assert any("where every trial is a success" in own for own in checks.findings)


def test_rounded_values_are_named():
    rng = np.random.default_rng(1)
    y = rng.negative_binomial(4, 0.25, 2000)
    y = np.where((rng.random(2000) < 0.3) & (y > 2), 5 * np.rint(y / 5), y)
    checks = zb.ZINB("y ~ 1", {"y": y}, zero=None).mle().check(100, seed=1)
    assert {5, 10, 15, 20} <= set(checks.heaps.index) <= set(range(5, 100, 5))
    assert f"10 ({(y == 10).sum()} against" in checks.findings[0] and "Heaps" in checks._repr_html_()


@pytest.mark.outside
@pytest.mark.filterwarnings("ignore::zibayes.BoundaryWarning")
def test_the_days_of_poor_health_are_heaped(outside):
    data = pd.read_csv(outside / "nhanes_days.csv").dropna(subset="Poverty")
    data = data.assign(poor=data.Poverty < 1.3, Age=data.Age // 20 * 20)
    terms = "~ Gender + Age + poor"
    checks = zb.ZIBetaBinomial(f"DaysMentHlthBad {terms}", data, trials=30, zero=terms).mle().check(seed=1)
    assert checks.heaps.loc[30, ["observed", "expected"]].tolist() == pytest.approx([240, 121], abs=2)
    assert {5, 7, 10, 15, 20} <= set(checks.heaps.index) and "the maximum, 30" in checks.findings[0]


@pytest.mark.parametrize("trials", [None, 20])
def test_overdispersion_does_not_pass_for_a_heap(trials):
    rng = np.random.default_rng(1)
    y = rng.binomial(20, rng.beta(2, 2, 5000)) if trials else rng.negative_binomial(1, 0.1, 5000)
    checks = (
        (zb.ZIB("y ~ 1", {"y": y}, trials=20) if trials else zb.ZIP("y ~ 1", {"y": y}))
        .mle()
        .check(100, seed=1)
    )
    assert checks.table.p_value["frequencies"] < ALARM and checks.heaps.empty and len(checks.findings) == 1


def test_a_wrong_shape_is_found_where_zeros_and_spread_are_right():
    rng = np.random.default_rng(1)
    y = rng.poisson(rng.choice([12, 28], 2000))
    (finding,) = zb.ZINB("y ~ 1", {"y": y}, zero=None).mle().check(100, seed=1).findings
    assert "another shape" in finding


@pytest.mark.parametrize("draws", [20, 200])
def test_the_deviance_keeps_its_level_and_follows_the_chi_square(draws):
    shares = stats.binom.pmf(range(9), 8, 0.5)
    tables = np.random.default_rng(1).multinomial(2000, shares, (1500, 1 + draws))
    rows = np.array([deviance_test(own) for own in tables])
    assert 0 < (rows[:, 4] <= ALARM).mean() < 0.01
    assert ((rows[:, 4] <= ALARM) == (rows[:, 0] >= rows[:, 3])).all()
    assert rows[:, 1].mean() == pytest.approx(8 * (1 + 1 / draws), rel=0.02)
