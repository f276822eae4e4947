"""What the priors imply: `model.priors` and `sample_prior()`."""

import numpy as np
import pytest
from scipy import special, stats

import zibayes as zb
from cases import BY_NAME, every_model
from helpers import refused
from zibayes._compat import load

P, ZIB, ZINB = zb.Prior, BY_NAME["zib"], BY_NAME["zinb"]
ENDS, DATA = [0.025, 0.975], ZINB.data.query("g < 8").assign(x=lambda d: 50 + 10 * d.x)
STATED = {
    "main": {"z": P("HalfNormal", sigma=0.5), "sd(g)": P("Exponential", lam=2), "cor(g)": P("LKJ", eta=4)},
    "zero": P("Beta", alpha=2, beta=5),
    "precision": P("Gamma", alpha=2, beta=0.5),
}
ignores_medians = pytest.mark.filterwarnings("ignore:.*median:zibayes.ApproximationWarning")


def stated_model(terms="x + z + f + (1 + x | g)"):
    return ZINB.model(DATA, terms, zero="~ 1", precision="~ 1", priors=STATED)


def test_the_table_has_each_prior_s_limits_in_the_data_s_units():
    model = stated_model()
    expected = {
        ("main", "x"): ("coefficient", stats.t(3, scale=1.5 / DATA.x.std(ddof=0))),
        ("main", "z"): ("coefficient", stats.halfnorm(scale=0.5)),
        ("main", "sd(x | g)"): ("SD", stats.expon(scale=0.5)),
        ("main", "cor(Intercept, x | g)"): ("correlation", stats.beta(4, 4, -1, 2)),
        ("zero", "Intercept"): ("probability", stats.beta(2, 5)),
        ("precision", "Intercept"): ("precision", stats.gamma(2, scale=2)),
    }
    table = model.priors
    for name, (of, law) in expected.items():
        assert table.of[name] == of
        np.testing.assert_allclose([table.lower[name], table.upper[name]], law.ppf(ENDS), rtol=1e-5)
    # These combine several priors, so they are simulated.
    assert table.upper["main", "f[T.v]"] == pytest.approx(stats.t(6, scale=2.1).ppf(0.975), rel=0.03)
    np.testing.assert_allclose(
        table.upper["main"][:5], model.sample_prior(100_000, seed=1).summary().upper["main"], rtol=0.04
    )
    at_means = "mean {:.3g} to {:.3g} at the covariates' means".format(*np.exp(stats.t.ppf(ENDS, 3, 0, 2.5)))
    assert table.meaning["main", "Intercept"] == at_means
    assert "rate ratio 1.02 to 3.07" in repr(model) and "rate ratio 1.02 to 3.07" in model._repr_html_()


def test_a_flat_prior_leaves_open_what_rests_on_it_and_cannot_be_drawn():
    model = ZIB.model(terms="x + z + (1 | g)", priors={"main": {"x": "flat", "sd(g)": "flat"}})
    assert np.isinf(model.priors.upper).to_list() == [True, True, False, True, False, False]
    with refused(r"\[main: x, main: sd\(Intercept \| g\)\] are flat"):
        model.sample_prior()


def test_a_model_whose_cutpoints_are_never_in_order_still_prints(monkeypatch):
    monkeypatch.setattr("zibayes.priors.draws._MOST_ROUNDS", 2)
    case = BY_NAME["ordinal"]
    first, second, _ = case.mle.coef["cutpoints"].index
    model = case.model(priors={"cutpoints": {first: P("Normal", mu=9), second: P("Normal", mu=-9)}})
    assert model.priors.lower.isna().groupby("part").all().to_dict() == {
        "main": False,
        "cutpoints": True,
        "zero": False,
    }


@ignores_medians
@every_model
def test_every_family_can_be_drawn_from_its_priors(case, tmp_path):
    fit = case.model(case.data.head(60)).sample_prior(400, seed=1)
    assert fit.method == "prior" and list(fit.summary()) == ["estimate", "se", "lower", "upper"]
    band, rows = fit.band("x").table, fit.predict(case.data.head(3))
    assert (band.lower <= band.pointwise_lower).all() and (band.lower < band.upper).all()
    assert np.isfinite(rows[["lower", "upper"]]).all(axis=None) and fit.simulate(
        draws=400, seed=1
    ).notna().all(axis=None)
    fit.save(tmp_path / "prior.zb")
    assert repr(zb.load(tmp_path / "prior.zb")) == repr(fit) and "drawn from its priors" in repr(fit)


@ignores_medians
def test_a_prior_band_is_the_priors_and_owes_nothing_to_the_response():
    priors = {"main": P("Normal", sigma=1)}
    fits = [ZIB.model(data, priors=priors).sample_prior(seed=1) for data in (ZIB.data, ZIB.data.assign(y=0))]
    np.testing.assert_allclose(fits[0].summary(), fits[1].summary(), atol=1e-9)
    band = fits[0].band("x", quantity="conditional_probability", level=0.995).table  # from further draws
    lines = np.random.default_rng(2).normal(size=(20_000, 2)) @ [np.ones(len(band)), band.x]
    lower, upper = special.logit(band[["lower", "upper"]].to_numpy().T)
    assert 0.0025 < ((lines < lower) | (lines > upper)).any(axis=1).mean() < 0.01


@ignores_medians
def test_prior_draws_with_groups_and_smooths_have_the_methods_that_mean_something(tmp_path):
    fit = stated_model("z + s(x, k=4) + (1 + n | g)").sample_prior(2000, seed=1)
    np.testing.assert_allclose(fit.variance_components().upper, [1.84, 1.84, 0.63], rtol=0.08)
    assert (
        len(fit.random_effects()) == 16
        and fit.effects("conditional_mean", groups="typical").lower["z"].iloc[0] > 0
    )
    band = fit.band("x", groups="typical")
    assert (
        "(prior, rank)" in repr(band) and "prior median" in repr(band) and band.plot().get_yscale() == "log"
    )
    assert "prior means" in repr(zb.table(fit))
    fit.report(tmp_path / "prior.html")
    assert "no fit to the data to check" in (tmp_path / "prior.html").read_text()
    assert {"prior", "prior_predictive"} <= set(
        fit.to_idata(prior=True, seed=1)
    ) and "log_likelihood" not in fit.idata
    for method in (
        "loo",
        "check",
        "residuals",
        "bootstrap",
        "sensitivity",
        "smooths",
        "structural_zero_probability",
    ):
        with refused(rf"{method}\(\) has no meaning for draws from the priors"):
            getattr(fit, method)()
    with refused("draws must be a whole number, at least 10"):
        fit.model.sample_prior(0)
    with refused("Too many draws times parameters"):
        fit.model.sample_prior(10**8)


def test_the_intercepts_of_clusters_owe_nothing_to_the_response():
    effects = (
        BY_NAME["clustered"]
        .model(priors={"sigma": P("Uniform", lower=0.99, upper=1.01)})
        .sample_prior(4000, seed=1)
        .random_effects()
    )
    np.testing.assert_allclose(effects[["lower", "upper"]], np.tile([-1.96, 1.96], (140, 1)), atol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mixed", "ordinal"])
def test_pymc_draws_the_same_priors(name):
    ordinal = BY_NAME["ordinal"]
    model = stated_model() if name == "mixed" else ordinal.model(ordinal.data.head(60).eval("x = x + 3"))
    ours = model.sample_prior(8000, seed=1).to_idata(prior=True, seed=1)
    theirs = load("pymc").sample_prior_predictive(
        1500, model=model.pymc_model(), random_seed=1, compile_kwargs={"mode": "FAST_COMPILE"}
    )
    p_values = [
        stats.ks_2samp(
            *(
                np.reshape(trace[group][variable].to_numpy()[0], (-1, values[0, 0].size))[:, :8]
                for trace in (ours, theirs)
            )
        ).pvalue
        for group in ("prior", "prior_predictive")
        for variable, values in theirs[group].items()
    ]
    assert np.concatenate(p_values).min() > 0.01 / len(np.concatenate(p_values))
