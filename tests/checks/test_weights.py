"""Checks of a table of frequencies, whose cost follows its rows."""

import numpy as np
import pandas as pd
from scipy import stats

import zibayes as zb
from cases import BY_NAME, DISCRETE, over
from zibayes.checks import replicates
from zibayes.checks.covariates import checked_columns
from zibayes.checks.zeros import count_zeros

COUNTS = [2500000, 300000, 150000, 50000, 12000, 2500, 2400000, 330000, 190000, 70000, 20000, 5000]
TABLE = pd.DataFrame({"y": [*range(6)] * 2, "f": [*"aaaaaabbbbbb"], "w": COUNTS})


def simulated(fit, draws):
    columns = checked_columns(fit._specification.design, fit._specification.sample.positions)
    return replicates.simulate(fit._result, columns, draws, np.random.default_rng(1))


def test_six_million_rows_cost_what_twelve_do(tmp_path):
    fit = zb.ZIP("y ~ f", TABLE, weights="w").mle()
    data = simulated(fit, None)
    checks, total, expected = fit.check(seed=1), sum(COUNTS), TABLE.w @ fit.pmf()
    assert len(data.rows) < 100 and len(checks._residuals.values) < 20_000
    assert checks.draws == 500 and checks.table.observed["zeros"] == 4_900_000 and "4,900,000" in repr(checks)
    assert np.abs(checks.frequencies.expected[:4] - expected[:4]).max() < 4 * np.sqrt(total / 4 / 500)
    assert any("'f', which zero= lacks" in own for own in checks.findings)

    # A randomised residual's mean is that of a normal variable between two quantiles.
    cdf = np.c_[np.zeros(12), fit.pmf().cumsum(axis=1)]
    means = stats.truncnorm.mean(*stats.norm.ppf([cdf[range(12), TABLE.y + k] for k in (0, 1)]))
    by_level = (TABLE.w * means).groupby(TABLE.f).sum() / TABLE.groupby("f").w.sum()
    np.testing.assert_allclose(
        checks.plot_residuals("f").lines[1].get_ydata(), by_level, atol=4 / np.sqrt(3e6)
    )
    x, y = checks.plot_qq().lines[-1].get_data()
    assert x.min() < -5 and np.abs(x - y)[np.abs(x) < 2].max() < 0.03
    fit.report(tmp_path / "report.html")
    assert "Checks against 500" in (tmp_path / "report.html").read_text()


def test_the_expanded_table_gives_the_same_checks():
    small = TABLE.assign(w=TABLE.w // 500)
    weighted = zb.ZIP("y ~ f", small, weights="w").mle().check(seed=1)
    expanded = zb.ZIP("y ~ f", small.loc[small.index.repeat(small.w)]).mle().check(seed=1)
    for name in ("table", "covariates", "frequencies"):
        pd.testing.assert_frame_equal(getattr(weighted, name), getattr(expanded, name))
    assert weighted.findings == expanded.findings


def zero_spreads(fit):
    return [counts[1:].std() for counts in count_zeros(simulated(fit, 600)).values()]


# A cluster of unbounded counts has too many outcomes to be tabulated here, and three trials too few for a ceiling.
@over(
    [
        case
        for case in DISCRETE
        if case.name not in ("zib-links", "zinb-by", "poisson-hurdle", "bb-hurdle", "ceiling")
    ]
)
def test_tabulated_patterns_are_simulated_as_their_copies_are(case, monkeypatch):
    # Four patterns of two rows; one is rare, so both ways of simulating meet in one data set.
    g = np.arange(1220) // 2
    data = pd.DataFrame(
        {"g": g, "x": (g % 2 + np.arange(1220) % 2) / 2, "z": (g // 200).clip(0, 1) - 0.5, "n": 3}
    )
    data.loc[g >= 600, "x"] += 0.25
    data = data.assign(**dict.fromkeys(case.response.split(" + "), 1))
    drawn = case.mle.simulate(data, seed=1).to_numpy().T
    fit = case.model(data.assign(**dict(zip(case.response.split(" + "), drawn, strict=True)))).map()
    units_by_label = np.bincount(simulated(fit, 20).labels)
    assert units_by_label.min() == 1 < units_by_label.max()
    tabulated, spreads = fit.check(300, seed=1), zero_spreads(fit)
    monkeypatch.setattr(replicates, "_FEWEST_TABULATED", np.inf)
    listed = fit.check(300, seed=2)

    first, second = (own.table.drop("frequencies") for own in (tabulated, listed))
    sd = (second.upper - second.lower) / 5.5
    assert ((first.observed - second.observed).abs() < 0.35 * sd).all()
    assert ((first.expected - second.expected).abs() < 0.35 * sd).all()
    np.testing.assert_allclose(spreads, zero_spreads(fit), rtol=0.15)
    first, second = (own.frequencies[:3] for own in (tabulated, listed))
    assert first.observed.equals(second.observed)
    assert ((first.expected - second.expected).abs() < 0.35 * np.sqrt(second.expected)).all()
    # Where two parts all but tie, either may be shown, so the tests are compared as normal deviates.
    first, second = (own.covariates.sort_index() for own in (tabulated, listed))
    deviates = (stats.norm.isf(stats.chi2.sf(own.statistic, own.df) / 2) for own in (first, second))
    np.testing.assert_allclose(*deviates, rtol=0.1, atol=0.1)


def test_heavy_rows_in_groups_are_tabulated_too():
    data = (
        BY_NAME["zip"]
        .data.assign(g=lambda d: d.g % 10)
        .groupby(["g", "y"])
        .size()
        .mul(20_000)
        .reset_index(name="w")
    )
    checks = zb.ZIP("y ~ 1 + (1 | g)", data, weights="w").mle().check(50, seed=1)
    assert checks.frequencies.observed.sum() == 12_000_000 and "overdispersed" in " ".join(checks.findings)
