"""Bands, against their definitions."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import zibayes as zb
from cases import BY_NAME, every_model
from zibayes.estimation.sampler.posterior import Posterior

CASE = BY_NAME["zib"]
GRID = pd.DataFrame({"x": np.linspace(-3, 3, 31)})
DESIGN = np.c_[np.ones(31), GRID.x]
LIMITS = ["estimate", "lower", "upper", "pointwise_lower", "pointwise_upper"]


def band(fit, **keywords):
    return fit.band(GRID, quantity="conditional_probability", **keywords)


def drawn_logits():
    return CASE.posterior.idata.posterior["main"].to_numpy().reshape(-1, 2) @ DESIGN.T


def critical_value(fit, found):
    se = np.sqrt(np.einsum("ij,jk,ik->i", DESIGN, fit.cov.loc["main", "main"], DESIGN))
    multiples = (special.logit(found.table.upper) - DESIGN @ fit.coef["main"]) / se
    np.testing.assert_allclose(multiples, multiples[0], rtol=1e-6)
    return multiples[0]


@pytest.fixture(scope="module")
def factor_fit():
    return CASE.model(terms="x * f").mle()


def test_rank_band_is_the_narrowest_that_holds_the_curves():
    curves, found = special.expit(drawn_logits()), band(CASE.posterior, level=0.9)
    ordered = np.sort(curves, axis=0)
    # A rejected move repeats a draw, so one limit can stand at two ranks.
    gaps = np.abs(ordered - found.table.lower.to_numpy()) + np.abs(
        ordered[::-1] - found.table.upper.to_numpy()
    )
    k = int(gaps.sum(axis=1).argmin())
    np.testing.assert_allclose(found.table[["lower", "upper"]].T, ordered[[k, -1 - k]], rtol=1e-12)
    held = [((curves >= ordered[j]) & (curves <= ordered[-1 - j])).all(axis=1).mean() for j in (k, k + 1)]
    assert held[0] >= 0.9 > held[1]
    np.testing.assert_allclose(
        found.table[["pointwise_lower", "pointwise_upper"]].T, np.quantile(curves, [0.05, 0.95], axis=0)
    )


def test_max_t_band():
    logits, table = drawn_logits(), band(CASE.posterior, method="max_t").table
    lower, upper = special.logit(table[["lower", "upper"]].to_numpy()).T
    np.testing.assert_allclose((lower + upper) / 2, logits.mean(axis=0), atol=1e-10)
    assert ((logits >= lower) & (logits <= upper)).all(axis=1).mean() == pytest.approx(0.95, abs=0.001)


@pytest.mark.parametrize("method", ["rank", "max_t"])
def test_too_few_draws_are_reported(method):
    with pytest.warns(zb.ApproximationWarning, match="2,400 draws are too few"):
        assert band(CASE.posterior, level=0.99999, method=method).warnings


@pytest.mark.slow
def test_a_high_level_gets_the_draws_that_it_needs():
    fresh = CASE.model().sample(20_000, seed=0, progressbar=False).idata.posterior["main"]
    curves = special.expit(fresh.to_numpy().reshape(-1, 2) @ DESIGN.T)
    # One fit's share has an SD of 0.0006, and its further draws differ from one processor to another.
    fits = [CASE.model().sample(600, seed=seed, progressbar=False) for seed in range(1, 9)]
    for method in ("rank", "max_t"):
        limits = [
            band(fit, level=0.998, method=method).table[["lower", "upper"]].to_numpy().T for fit in fits
        ]
        held = [((curves >= lower) & (curves <= upper)).all(axis=1).mean() for lower, upper in limits]
        assert np.mean(held) == pytest.approx(0.998, abs=0.0015), method


@pytest.mark.parametrize("method", ["rank", "max_t"])
def test_further_draws_leave_the_estimate_and_can_be_repeated(method, tmp_path):
    table = band(CASE.posterior, level=0.998, method=method).table
    assert (table.lower <= table.pointwise_lower).all() and (table.pointwise_upper <= table.upper).all()
    assert table.estimate.equals(band(CASE.posterior).table.estimate)
    CASE.posterior.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(band(zb.load(tmp_path / "fit"), level=0.998, method=method).table, table)


def test_further_draws_that_fail_are_reported(monkeypatch):
    chains = CASE.posterior._result.chains
    diverged = replace(chains, statistics={"diverging": np.ones((4, 1), bool)})
    monkeypatch.setattr(Posterior, "further_chains", lambda *_: diverged)
    with pytest.warns(zb.ZibayesWarning):
        failure, shortfall = band(CASE.posterior, level=0.999).warnings
    assert "did not converge: 4 divergences" in failure
    assert "2,400 draws are too few" in shortfall


def test_draws_that_have_not_converged_are_not_extended():
    with pytest.warns(zb.ConvergenceWarning):
        fit = CASE.model().sample(20, seed=1, progressbar=False)
    with pytest.warns(zb.ApproximationWarning, match="80 draws are too few.*has not converged"):
        band(fit, level=0.99)


def test_scheffe_counts_the_coefficients_that_matter():
    assert critical_value(CASE.mle, band(CASE.mle, method="scheffe")) == pytest.approx(
        stats.chi2.ppf(0.95, 2) ** 0.5
    )
    for name, quantity, count in [
        ("zib", "probability", 4),
        ("marginal", "probability", 2),
        ("clustered", "conditional_probability", 3),
    ]:
        link = special.ndtri if name == "clustered" else special.logit
        table = link(BY_NAME[name].mle.band(GRID, quantity=quantity, method="scheffe").table[LIMITS])
        ratio = (table.upper - table.lower) / (table.pointwise_upper - table.pointwise_lower)
        expected = stats.chi2.ppf(0.95, count) ** 0.5 / stats.norm.ppf(0.975)
        if name == "clustered":  # its SD is estimated, so both multiples are on finite df: here over 30
            assert (
                (expected < ratio)
                & (ratio < (count * stats.f.ppf(0.95, count, 30)) ** 0.5 / stats.t.ppf(0.975, 30))
            ).all()
        else:
            np.testing.assert_allclose(ratio, expected)


def test_monte_carlo_band_holds_gaussian_curves():
    found = band(CASE.mle, seed=1)
    assert 1.96 < critical_value(CASE.mle, found) < 2.5
    draws = np.random.default_rng(2).multivariate_normal(
        CASE.mle.coef["main"], CASE.mle.cov.loc["main", "main"], 4000
    )
    assert np.mean([found.contains(curve) for curve in special.expit(draws @ DESIGN.T)]) == pytest.approx(
        0.95, abs=0.013
    )
    assert found.table.equals(band(CASE.mle, seed=1).table)


def test_bootstrap_band_uses_the_bootstrap_covariance():
    refits = CASE.mle.bootstrap(500, seed=3, progressbar=False)
    assert 2.2 < critical_value(refits, band(refits, seed=3)) < 2.5
    assert band(refits, seed=3).table.equals(band(CASE.mle, method="bootstrap", seed=3).table)


@every_model
def test_every_method_serves_every_model(case):
    refits = case.mle.bootstrap(40, seed=1, progressbar=False)
    fits = {
        "rank": case.posterior,
        "max_t": case.posterior,
        "scheffe": case.mle,
        "monte_carlo": case.mle,
        "bootstrap": refits,
    }
    tables = {method: fit.band("x", method=method, level=0.8, seed=1).table for method, fit in fits.items()}
    widths = {method: (table.upper - table.lower).mean() for method, table in tables.items()}
    for method in ("rank", "max_t", "bootstrap"):
        assert widths[method] == pytest.approx(widths["monte_carlo"], rel=0.35)
    assert widths["scheffe"] > 0.98 * widths["monte_carlo"]


def test_grid_by_and_at(factor_fit):
    found = factor_fit.band("x", by="f", at={"z": 1.5}, quantity="mean", seed=1)
    assert list(found.table.columns) == ["x", "f", *LIMITS]
    assert found.at == {"z": 1.5, "n": round(CASE.data.n.mean())}
    assert (found.table.x.min(), found.table.x.max(), len(found.table)) == (
        CASE.data.x.min(),
        CASE.data.x.max(),
        300,
    )
    same = factor_fit.predict(found.table.assign(**found.at))
    np.testing.assert_allclose(found.table[["estimate", "pointwise_lower", "pointwise_upper"]], same)
    alone = factor_fit.band("x", at={"z": 1.5, "f": "u"}, quantity="mean", seed=1).table
    assert (found.table.upper[:100] > alone.upper).all()  # three curves at once need more room than one
    assert factor_fit.band("x").at == {"f": CASE.data.f.mode().item(), "z": pytest.approx(CASE.data.z.mean())}


def test_difference_band(factor_fit):
    found = factor_fit.difference_band("x", between={"f": ("u", "w")}, seed=1)
    u, w = (factor_fit.band("x", at={"f": level}).table for level in "uw")
    np.testing.assert_allclose(found.table.estimate, u.estimate - w.estimate, atol=1e-12)
    assert "f" not in found.at
    assert "f = u minus f = w" in found.plot().get_ylabel()

    gap = CASE.posterior.difference_band(GRID, between={"z": (1, -1)}).table
    zero = CASE.posterior.idata.posterior["zero"].to_numpy().reshape(-1, 2) @ [[1, 1], [1, -1]]
    curves = special.expit(drawn_logits()) * (special.expit(zero) @ [-1, 1])[:, None]
    held = (
        ((curves >= gap.lower.to_numpy() - 1e-12) & (curves <= gap.upper.to_numpy() + 1e-12))
        .all(axis=1)
        .mean()
    )
    assert held == pytest.approx(0.953, abs=0.004)


def test_effective_dose():
    found = CASE.mle.band("x", quantity="conditional_probability", seed=1)
    dose = found.effective_dose(0.6)
    intercept, slope = CASE.mle.coef["main"]
    assert dose.x.min() < (special.logit(0.6) - intercept) / slope < dose.x.max()
    assert list(dose.index) == list(found.table.query("lower <= 0.6 <= upper").index)
    assert found.effective_dose(0.999).empty


def binary_sample(seed, size=300):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=size), "z": rng.random(size)})
    return data.assign(
        y=rng.random(size) < special.expit(data.z - 0.5) * special.expit(0.5 + data.x - data.z)
    )


def test_wald_bands_say_when_they_cannot_be_trusted():
    mode = zb.ZIB("y ~ x + z", binary_sample(0), zero="~ z").map()
    with pytest.warns(zb.ApproximationWarning, match="binary response.*posterior band"):
        mode.band("x", method="monte_carlo")
    with pytest.warns(zb.BoundaryWarning):
        boundary = CASE.model(CASE.data.query("y > 0"), zero="~ 1").mle()
    with pytest.warns(zb.ApproximationWarning, match="boundary"):
        table = boundary.band("x", quantity="structural_zero", method="monte_carlo").table
    assert (table.lower.max(), table.upper.min()) == (0, 1)


def test_plots(factor_fit):
    def legend(ax):
        return [text.get_text() for text in ax.get_legend().get_texts()]

    posterior = CASE.posterior.band("x")
    ax = posterior.plot()
    np.testing.assert_allclose(ax.lines[0].get_ydata(), posterior.table.estimate)
    np.testing.assert_allclose(ax.lines[1].get_xdata(), np.sort(CASE.data.x))
    assert ax.get_ylabel() == "Probability of y per trial"
    assert CASE.mle.band("x", method="scheffe").plot(ax) is ax
    assert legend(ax) == [
        "estimate",
        "95% simultaneous (posterior, rank)",
        "95% pointwise",
        "95% simultaneous (MLE, scheffe)",
    ]
    surface = CASE.mle.band(["x", "z"])
    assert len(surface.table) == 625
    assert [label[:3] for label in legend(surface.plot())[:3]] == ["z ="] * 3
    assert [tick.get_text() for tick in factor_fit.band("f").plot().get_xticklabels()] == ["u", "v", "w"]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"over": "xx"}, "Did you mean 'x'"),
        ({"over": "x", "method": "rank"}, "'monte_carlo', 'scheffe', 'bootstrap', 'profile'; got 'rank'"),
        ({"over": "x", "level": 95}, "between 0 and 1"),
        ({"over": "x", "at": {"x": 1}}, "only once"),
        ({"over": "x", "at": {"z": [1, 2]}}, "one value"),
        ({"over": "x", "by": "z"}, "continuous covariate in over"),
        ({"over": "x", "quantity": "odds"}, "quantity must be one of"),
        ({"over": pd.DataFrame({"x": [1, np.nan]})}, "no missing values"),
    ],
    ids=[
        "misspelt",
        "method",
        "level",
        "column twice",
        "several values",
        "continuous by",
        "quantity",
        "missing point",
    ],
)
def test_bad_requests(keywords, message):
    with pytest.raises(zb.ZibayesError, match=message):
        CASE.mle.band(**keywords)


@pytest.mark.parametrize("codes", [(0, 1), (2, 1)], ids=str)
def test_a_two_valued_covariate_is_held_at_its_commonest_value(codes):
    data = BY_NAME["zib"].data.assign(flag=lambda d: np.where(d.f == "u", *codes))
    band = BY_NAME["zib"].model(data, "x + flag").mle().band("x", seed=1)
    assert band.at["flag"] == 1 and band.at["z"] == pytest.approx(data.z.mean())


def test_doses_that_span_decades():
    data = pd.DataFrame(
        {"dose": [0.1, 0.3, 1, 3, 10, 30, 100, 300, 1000], "y": [1, 4, 12, 30, 44, 49, 50, 50, 50]}
    )
    fit = zb.ZIB("y ~ log(dose)", data, trials=50, zero=None).mle()
    fine = fit.band(pd.DataFrame({"dose": np.geomspace(0.1, 1000, 3000)}), seed=1)
    found, expected = (
        own.effective_dose(0.5).dose.agg(["min", "max"]) for own in (fit.band("dose", seed=1), fine)
    )
    np.testing.assert_allclose(found, expected, rtol=0.1)  # one step
    even = fit.band(pd.DataFrame({"dose": np.linspace(0.1, 1000, 100)}), seed=1)
    for target, rows in ((0.5, 0), (0.9, 1)):
        with pytest.warns(zb.ApproximationWarning, match="between dose = 0.1 and .* too coarse"):
            assert len(even.effective_dose(target)) == rows


def test_many_curves_can_be_told_apart():
    case = BY_NAME["ordinal"]
    ax = case.model(terms="x + C(f)").mle().band("x", by="f", seed=1).plot()
    lines = ax.get_legend().get_lines()
    assert len({(own.get_color(), own.get_linestyle()) for own in lines}) == len(lines) > 9
    ax.figure.canvas.draw()
    assert ax.get_legend().get_window_extent().x0 >= ax.get_window_extent().x1


@pytest.mark.parametrize("z", [0.0, np.linspace(0, 1, 7)], ids=["fixed", "path"])
def test_a_coarse_grid_is_found_in_any_column(z):
    found = CASE.mle.band(pd.DataFrame({"z": z, "x": np.arange(-3.0, 4)}), quantity="conditional_probability")
    with pytest.warns(zb.ApproximationWarning, match="too coarse"):
        found.effective_dose(0.6)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("term", "levels"), [("k", 2), ("C(k)", 3)])
def test_a_factor_is_no_coarse_grid(term, levels):
    data = pd.DataFrame({"x": np.linspace(-3, 3, 600)}).merge(pd.DataFrame({"k": range(levels)}), how="cross")
    fit = zb.ZIB(
        f"y ~ x + {term}", data.eval("y = floor(10.5 / (1 + exp(-x - k)))"), trials=10, zero=None
    ).mle()
    assert set(fit.band(data, seed=1).effective_dose(0.5).k) == set(range(levels))


def test_only_what_stands_in_a_log_gets_a_log_grid():
    data = CASE.data.assign(t=np.geomspace(0.001, 1, len(CASE.data)))
    for term, space in {"I(t * log(n))": np.linspace, "I(n * np.log10(t))": np.geomspace}.items():
        np.testing.assert_allclose(CASE.model(data, term).mle().band("t").table.t, space(0.001, 1, 100))


@pytest.mark.parametrize("points", [[1.0, 3.0], [1.0, 1.5, 2.5, 3.0]], ids=["two", "four"])
def test_two_doses_are_no_factor(points):
    fit = zb.ZIB("y ~ dose", {"dose": [1, 3], "y": [100, 900]}, trials=1000, zero=None).mle()
    with pytest.warns(zb.ApproximationWarning, match="too coarse"):
        assert fit.band(pd.DataFrame({"dose": points}), seed=1).effective_dose(0.5).empty


@pytest.mark.slow
def test_the_grid_follows_a_curve_that_repeats_many_times():
    t = np.arange(0, 192.1, 0.5)
    data = {"t": t, "y": np.random.default_rng(0).poisson(np.exp(2 + np.sin(t * np.pi / 6)))}
    curve = zb.ZIP("y ~ s(t, cyclic=(0, 12))", data, zero=None).mle().band("t", seed=1).table
    peaks = curve.query("t < 192").groupby(curve.t // 12).estimate.max()
    assert len(peaks) == 16 and peaks.min() > 0.98 * peaks.max()
