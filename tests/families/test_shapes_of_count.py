"""What is particular to the COM-Poisson, NB1, ceilings, caps and marginal counts: nesting, boundaries and bad input."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import zibayes as zb
from cases import BY_NAME, line
from helpers import changed, refused, same_fit
from zibayes.checks.advice import if_skewed
from zibayes.cli import main
from zibayes.context import quietly
from zibayes.estimation.score_tests import ScoreTests
from zibayes.inference.adjustment import adjusted

CAPPED = BY_NAME["capped-zinb"]
FLAGGED = CAPPED.data.assign(n=lambda d: np.where(d.y >= d.n, d.n, np.inf))
AMOUNTS = np.random.default_rng(1).gamma(2.0, 0.25, 300)
LONG_TAIL = np.random.default_rng(1).negative_binomial(0.4, 0.05, 400)


def test_the_poisson_is_inside_the_com_poisson_and_no_ceiling_is_on_a_boundary():
    com = BY_NAME["com-poisson"]
    test = zb.lr_test(zb.ZIP("y ~ x", com.data, zero="~ z").mle(), com.mle)
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 1)) and "mixture" not in repr(test)
    assert com.mle.summary().p_value["precision"].item() < 1e-4
    zib = BY_NAME["zib"]
    data = zib.data.assign(y=zib.data.y.mask(zib.data.g < 5, zib.data.n))
    larger = zib.model(data, ceiling="~ 1").mle()
    test = zb.lr_test(zib.model(data).mle(), larger)
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2)
    assert "against the model without ceiling=" in repr(larger)


def test_the_chance_of_the_ceiling_serves_wherever_a_quantity_does():
    case = BY_NAME["beta-hurdle"]
    fit, rows = case.mle, case.data.head(4)
    zero, top = (
        special.expit(line(fit.coef[part].to_numpy(), rows[x]))
        for part, x in (("zero", "z"), ("ceiling", "x"))
    )
    for quantity, expected, new in (
        ("ceiling", (1 - zero) * top, rows[["x", "z"]]),
        ("conditional_ceiling", top, rows[["x"]]),
    ):
        np.testing.assert_allclose(fit.predict(new, quantity).estimate, expected)
        np.testing.assert_allclose(fit.means(quantity, newdata=new).estimate, expected.mean())
        band = fit.band(new, quantity=quantity, seed=1)
        np.testing.assert_allclose(band.table.estimate, expected)
        assert "at the maximum" in fit.band("x", quantity=quantity, seed=1).plot().get_ylabel()
    assert fit.effects("ceiling").estimate["x", "slope"] > 0 > fit.effects("ceiling").estimate["z", "slope"]
    assert {"ceiling", "ceiling_"} <= set(fit.model.pymc_model(deterministics=True).named_vars)
    with refused("quantity must be one of"):
        BY_NAME["zib"].mle.predict(quantity="ceiling")


def test_with_a_constant_share_of_zeros_the_marginal_model_only_moves_the_intercept():
    usual, marginal = (BY_NAME["zinb"].model(zero="~ 1", marginal=flag).mle() for flag in (False, True))
    shift = special.log_expit(-usual.coef["zero"].item()) * (np.arange(len(usual.coef)) == 0)
    np.testing.assert_allclose(marginal.coef, usual.coef + shift, atol=1e-5)


@pytest.mark.parametrize(
    ("model", "y", "cause", "limit"),
    [
        (
            zb.ZICOMPoisson,
            LONG_TAIL,
            "nu goes to 0.*negative binomial",
            stats.geom(1 / (1 + LONG_TAIL.mean()), loc=-1),
        ),
        (zb.ZICOMPoisson, [3, 4, 4, 4] * 20, "nu goes to its limit", stats.bernoulli(0.75, loc=3)),
        (
            lambda *a, **k: zb.ZINB(*a, variance="linear", **k),
            [2, 3, 4, 3] * 20,
            "fit the Poisson.*COM-Poisson",
            stats.poisson(3),
        ),
        (
            lambda *a, **k: zb.ZIB(*a, trials=5, ceiling="~ 1", **k),
            [2, 3, 4, 3] * 20,
            "leave out ceiling=",
            stats.binom(5, 0.6),
        ),
    ],
    ids=["geometric", "two values", "no overdispersion", "no ceiling"],
)
@pytest.mark.slow
def test_a_boundary_is_named_and_the_fit_is_that_of_its_limit(model, y, cause, limit):
    with pytest.warns(zb.BoundaryWarning, match=cause):
        fit = model("y ~ 1", {"y": y}, zero=None).mle()
    assert fit.converged and fit.loglik == pytest.approx(limit.logpmf(y).sum(), abs=1e-4)
    estimate, lower, upper = fit.predict().iloc[0]
    assert lower < estimate < upper < 1.3 * estimate and estimate == pytest.approx(np.mean(y), rel=1e-5)


def test_a_cap_that_no_row_reaches_changes_nothing():
    case = BY_NAME["zinb"]
    for data, cap in ((case.data, 10**6), (case.data.assign(cap=np.inf), "cap")):
        same_fit(case.model(data, censor_at=cap).mle(), case.mle)


def test_predictions_need_no_cap_and_a_log_score_does(tmp_path):
    data = CAPPED.data.assign(n=CAPPED.data.n.mask(CAPPED.data.g % 4 == 0, np.inf))
    CAPPED.model(data).mle().save(tmp_path / "fit.zibayes")
    fit, new = zb.load(tmp_path / "fit.zibayes"), data.drop(columns="n")
    assert f"censor_at: n, which censors {(data.y >= data.n).sum()} rows" in repr(fit)
    pd.testing.assert_frame_equal(fit.pmf(new.head()), fit.pmf(data.head()))
    assert fit.simulate(seed=1).max().item() > 9
    assert fit.log_score(data.assign(y=data.y + 7 * (data.y >= data.n))).sum() == pytest.approx(fit.loglik)
    with refused("censor_at.*'n'.*newdata"):
        fit.log_score(new)


@pytest.mark.slow
def test_whole_clusters_of_zeros_take_a_cap():
    case = BY_NAME["zinb-by"]
    fit, data = case.model(censor_at=6).mle(), case.data
    main, zero, precision = (fit.coef[part].to_numpy() for part in ("main", "zero", "precision"))
    mean, theta = (np.exp(b[0] + b[1] * data.x) for b in (main, precision))
    rows = stats.nbinom(theta, theta / (theta + mean))
    clusters = data.assign(p=np.where(data.y >= 6, rows.sf(5), rows.pmf(data.y))).groupby("g")
    share = special.expit(zero[0] + zero[1] * clusters.z.first())
    assert fit.loglik == pytest.approx(
        np.log(share * (clusters.y.max() == 0) + (1 - share) * clusters.p.prod()).sum()
    )
    assert fit.check(100, seed=1).findings == ()


@pytest.mark.parametrize(
    ("cap", "value", "message"),
    [
        (0, 5, "a whole number above 0; got 0"),
        (2.5, 5, "a whole number above 0; got 2.5"),
        (True, 5, "got True"),
        (10**400, 5, "over 308 digits"),
        ("m", 5, "censor_at.*'m'"),
        ("n", np.nan, "inf for a row that has none"),
        ("n", 0, "flags the censored rows"),
        ("n", "10+", "must hold numbers"),
    ],
    ids=["zero", "fraction", "flag", "huge", "no such column", "missing", "column of flags", "text"],
)
def test_a_bad_cap_gets_its_cause(cap, value, message):
    with refused(message):
        CAPPED.model(changed(CAPPED.data, "n", value), censor_at=cap)


def test_a_number_beyond_floats_in_a_column_gets_its_cause():
    with refused("over 308 digits"):
        zb.ZIP("y ~ 1", {"y": [0, 1, 2], "cap": [3, 4, 10**400]}, censor_at="cap")


def test_the_command_line_takes_a_cap_as_a_number_or_a_column(tmp_path, capsys):
    CAPPED.data.to_csv(tmp_path / "data.csv", index=False)
    for cap in ("3", "n"):
        options = [
            "--model",
            "zinb",
            "--formula",
            "y ~ x",
            "--censor-at",
            cap,
            "--wald",
            "--out",
            str(tmp_path / cap),
        ]
        assert main(["fit", str(tmp_path / "data.csv"), *options]) == 0
        assert f"censor_at: {cap}, which" in capsys.readouterr().out


def test_caps_made_from_a_flag_give_the_same_fit_and_no_false_findings():
    model = CAPPED.model(FLAGGED)
    assert model.mle().loglik == pytest.approx(CAPPED.mle.loglik)
    for fit in (model.mle(), model.robust()):
        checks = fit.check(100, seed=1)
        assert checks.findings == () and "Only the censored rows have a cap" in repr(checks)
    assert CAPPED.mle.check(100, seed=1).table.p_value.notna().all()


def test_what_needs_every_row_s_cap_is_refused_if_they_come_from_a_flag():
    model = CAPPED.model(FLAGGED)
    fit = model.mle()
    np.testing.assert_allclose(fit.residuals(seed=1), CAPPED.mle.residuals(seed=1), atol=1e-4)
    for kind in ("pearson", "response"):
        with refused("only the censored rows have one"):
            fit.residuals(kind=kind)
    with refused("no predictive draws"):
        model.sample_prior(20, seed=1).to_idata(posterior_predictive=True)
    with model.pymc_model() as graph:
        with refused("no predictive draws"):
            pm.draw(graph["y"], mode="FAST_COMPILE")
        pm.set_data(**model.pymc_data(CAPPED.data))
        assert (pm.draw(graph["y"], mode="FAST_COMPILE") <= CAPPED.data.n).all()


def test_a_score_test_loses_no_information_under_caps_from_a_flag():
    """The test of a smooth's `k` is one. Many of these rows are censored."""
    data = CAPPED.data.assign(n=2 + CAPPED.data.g % 3)
    data["y"] = np.minimum(data.y * (1 + (data.x.abs() > 1)), data.n)
    found = []
    for caps in (data.n, np.where(data.y >= data.n, data.n, np.inf)):
        fit = CAPPED.model(data.assign(n=caps)).map()
        specification, point = fit._specification, fit.coef.to_numpy()
        rows = specification.sample.rows
        eta = rows.predictors(point)[:, None].repeat(30, axis=1)
        responses = [rows.response.T, *specification.family.draw(eta, rows.trials, np.random.default_rng(1))]
        tests = ScoreTests(specification.problem, rows, point, np.array(responses))
        found.append(tests.test([0], rows.columns[1:2] ** 2)[0])
    assert found[1] == pytest.approx(found[0], rel=0.1)


@pytest.mark.parametrize("cap", [None, 1])
def test_a_gamma_is_called_robust_only_without_a_cap(cap):
    family = zb.Hurdle(
        "y ~ 1", {"y": AMOUNTS}, family="gamma", zero=None, censor_at=cap
    )._specification.family
    assert ("holds whatever the shape" in if_skewed(family, True)) == (cap is None)


def test_the_cap_that_check_advises_is_one_that_the_heap_reaches():
    fit = zb.Hurdle("y ~ 1", {"y": np.minimum(AMOUNTS, 2 / 3)}, family="gamma", zero=None).mle()
    assert f"censor_at={2 / 3!r}." in fit.check(100, seed=1).findings[0]


@pytest.mark.slow
def test_a_linear_hurdle_names_its_logarithmic_series():
    y = np.random.default_rng(0).zipf(2.5, 300).clip(max=40)
    with pytest.warns(zb.BoundaryWarning, match='logarithmic series.*variance="quadratic"'):
        zb.Hurdle("y ~ 1", {"y": y}, family="negative_binomial", variance="linear", zero=None).mle()


def test_a_table_shows_the_cap_and_a_printed_model_the_weight_at_it():
    assert "Censored at" in str(zb.table({"capped": CAPPED.mle}))
    model = zb.ZINB("y ~ 1", {"y": [0, 1, 2, 3, 4], "w": [50, 30, 20, 10, 25]}, weights="w", censor_at=4)
    assert "which censors 1 row; 25 with their weights" in repr(model)


def test_refusals_name_the_cap_or_the_ceiling_that_they_are_about():
    case, zib = BY_NAME["zinb"], BY_NAME["zib"]
    with refused("censor_at=None and censor_at=5"):
        zb.compare({"whole": case.mle, "capped": case.model(censor_at=5).mle()})
    with refused("got Series. Put the caps in the data"):
        CAPPED.model(censor_at=CAPPED.data.n)
    data = zib.data.assign(y=zib.data.y.mask(zib.data.g < 5, zib.data.n))
    with refused("lacks ceiling.*or use zb.compare"):
        zb.lr_test(zib.model(data).mle(), zib.model(data, ceiling="~ x").mle())


def test_an_amount_that_misses_its_cap_by_rounding_is_censored():
    data = pd.DataFrame({"y": np.minimum(AMOUNTS, 0.3)})
    exact, rounded = (
        zb.Hurdle("y ~ 1", data, family="gamma", zero=None, censor_at=cap).mle() for cap in (0.3, 0.1 * 3)
    )
    assert 0.1 * 3 > 0.3 and rounded.loglik == pytest.approx(exact.loglik)


def test_first_tries_at_a_cap_are_led_to_it():
    data = pd.DataFrame({"y": ["0", "3", "10+", "1"]})
    with refused("Write .10\\+. as 10"):
        zb.ZIP("y ~ 1", data, censor_at=10)
    with refused("censor_at"):
        zb.ZIP("y ~ 1", data, ceiling=10)
    with refused("MarginalZIB"):
        zb.ZIB("y ~ 1", data, marginal=True)


@pytest.mark.slow
def test_under_a_cap_the_adjustment_removes_the_bias_of_the_precision_and_no_more():
    """The MLE of log theta is about 0.2 too high here. An adjustment that ignores the cap leaves it 0.6 too low."""
    rng, peaks = np.random.default_rng(0), []
    for _ in range(60):
        x = rng.normal(size=(5, 100))
        y = rng.negative_binomial(2, 2 / (2 + np.exp(1.5 + 0.4 * x[0]))) * (rng.random(100) > 0.3)
        data = pd.DataFrame(dict(zip("abcde", x, strict=True), y=y))
        with quietly():
            fit = zb.ZINB("y ~ a + b + c + d + e", data, censor_at=7).mle()
        peaks.append(adjusted(fit._result).peak.point[-1])
    assert np.median(peaks) == pytest.approx(np.log(2), abs=0.25)
