"""The zero-inflated binomial against PyMC's own, against numerical integration and against the design."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm
from scipy import special, stats

import zibayes as zb
from conftest import NMES_MAIN

ZERO = "~ poor + female + school + medicaid"


def test_pymc_finds_the_same_mode(visitors):
    model = zb.ZIB(NMES_MAIN, visitors, trials="office_visits", zero=ZERO, priors="flat")
    mle = model.mle()
    np.testing.assert_allclose(model.map().coef, mle.coef, atol=1e-6)
    found = pm.find_MAP(model=model.pymc_model(), progressbar=False, tol=1e-13)
    np.testing.assert_allclose(np.r_[found["main"], found["zero"]], mle.coef, atol=1e-4)


def test_pymc_can_take_the_hessian():
    model = zb.ZIB("y ~ 1", {"y": np.repeat(range(5), [14, 5, 6, 3, 1])}, trials=4)
    mode, graph = model.map(), model.pymc_model()
    # With only intercepts, PyMC's transformed values are the coefficients themselves.
    point = {variable.name: mode.coef.to_numpy()[[k]] for k, variable in enumerate(graph.value_vars)}
    hessian = graph.compile_d2logp(negate_output=False, mode="FAST_COMPILE")(point)
    np.testing.assert_allclose(np.linalg.inv(-hessian), mode.cov, rtol=1e-7)


def test_log_density_is_that_of_pymc(nmes_zib, visitors):
    fit = nmes_zib.mle()
    psi = 1 - fit.predict(quantity="structural_zero").estimate
    p = fit.predict(quantity="conditional_probability").estimate
    theirs = pm.ZeroInflatedBinomial.dist(psi.to_numpy(), visitors.office_visits.to_numpy(), p.to_numpy())
    expected = pm.logp(theirs, visitors.nvisits.to_numpy()).eval(mode="FAST_COMPILE")
    np.testing.assert_allclose(
        np.log(fit.pmf().to_numpy()[np.arange(3227), visitors.nvisits]), expected, atol=1e-10
    )
    assert fit.loglik == pytest.approx(expected.sum(), abs=1e-7)


@pytest.mark.parametrize("link", ["Logit", "Probit", "CLogLog"])
def test_without_inflation_it_is_a_glm(visitors, link):
    data = visitors.assign(exposure=1 + visitors.school / 10)
    fit = zb.ZIB(
        "nvisits ~ chronic + age",
        data,
        trials="office_visits",
        zero=None,
        link=link.lower(),
        offset="log(exposure)",
    ).mle()
    glm = sm.GLM(
        data[["nvisits", "visits"]].to_numpy(),
        sm.add_constant(data[["chronic", "age"]]),
        sm.families.Binomial(getattr(sm.families.links, link)()),
        offset=np.log(data.exposure),
    ).fit(method="newton", tol=1e-12)
    np.testing.assert_allclose(fit.coef, glm.params, atol=1e-7)
    np.testing.assert_allclose(fit.summary().se, glm.bse, rtol=1e-5)
    np.testing.assert_allclose(fit.summary().p_value, glm.pvalues, rtol=1e-3)
    assert (fit.loglik, fit.aic, fit.bic) == pytest.approx((glm.llf, glm.aic, glm.bic_llf))
    theirs = glm.get_prediction(glm.model.exog, offset=glm.model.offset).summary_frame()[
        ["mean", "mean_ci_lower", "mean_ci_upper"]
    ]
    np.testing.assert_allclose(fit.predict(quantity="probability"), theirs, rtol=1e-5)


def test_the_six_quantities():
    # These frequencies are exactly the pmf at n = 4, p = 1/2, zero = 1/2.
    data = pd.DataFrame({"y": range(5), "w": [17, 4, 6, 4, 1]})
    fit = zb.ZIB("y ~ 1", data, trials=4, weights="w").mle()
    expected = {
        "mean": 1,
        "conditional_mean": 2,
        "probability": 0.25,
        "conditional_probability": 0.5,
        "structural_zero": 0.5,
        "any_zero": 0.53125,
    }
    for quantity, value in expected.items():
        np.testing.assert_allclose(fit.predict(quantity=quantity).estimate, value, atol=1e-8)
    np.testing.assert_allclose(fit.structural_zero_probability(), [16 / 17, 0, 0, 0, 0], atol=1e-8)
    assert "zero   0.5000" in " ".join(repr(fit).split("natural scale")[1].splitlines())


@pytest.mark.parametrize("laplace", [False, True])
def test_posterior_and_mode_match_numerical_integration(laplace):
    y = np.repeat(range(5), [14, 5, 6, 3, 1])
    priors = {"main": "normal", "zero": zb.Prior("Laplace", mu=0, b=0.5) if laplace else "normal"}
    model = zb.ZIB("y ~ 1", pd.DataFrame({"y": y}), trials=4, priors=priors)
    main, zero = np.meshgrid(np.linspace(-4, 3, 701), np.linspace(-9, 4, 1301))
    pi = special.expit(zero)
    zero_prior = stats.laplace(0, 0.5) if laplace else stats.norm(0, 1.5)
    log_density = stats.norm.logpdf(main, 0, 2.5) + zero_prior.logpdf(zero)
    for value, count in enumerate(np.bincount(y)):
        log_density += count * np.log(
            pi * (value == 0) + (1 - pi) * stats.binom.pmf(value, 4, special.expit(main))
        )
    weights = special.softmax(log_density)
    peak = np.unravel_index(weights.argmax(), weights.shape)
    np.testing.assert_allclose(model.map().coef, [main[peak], zero[peak]], atol=0.01)

    draws = model.sample(draws=3000, seed=2, progressbar=False).idata.posterior
    for name, grid in {"main": main, "zero": zero}.items():
        for power in (1, 2):
            values = draws[name].to_numpy()[..., 0] ** power
            error = values.std() / np.sqrt(float(az.ess(values, method="mean")))
            assert abs(values.mean() - (weights * grid**power).sum()) < 4 * error


def test_nmes_posterior_passes_its_diagnostics(nmes_posterior):
    summary = nmes_posterior.summary()
    assert nmes_posterior.converged
    assert not nmes_posterior.idata.sample_stats["diverging"].to_numpy().any()
    assert summary.r_hat.max() < 1.01
    assert summary.ess_bulk.min() > 2000


def test_compare_and_plot_estimates(nmes_zib, nmes_posterior):
    fits = {"MLE": nmes_zib.mle(), "MAP": nmes_zib.map(), "posterior": nmes_posterior}
    table = zb.compare_estimates(fits)
    expected = (nmes_posterior.coef - fits["MLE"].coef) / fits["MLE"].summary().se
    np.testing.assert_allclose(table["posterior", "distance"], expected)
    assert expected.abs().max() < 0.15
    ax = zb.plot_estimates(fits)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == list(fits)
    np.testing.assert_allclose(ax.lines[2].get_xdata(), nmes_posterior.coef)


def test_the_sampler_reports_too_few_draws_once(nmes_zib):
    with pytest.warns(zb.ConvergenceWarning, match="effective sample size.*more draws") as caught:
        fit = nmes_zib.sample(draws=20, chains=2, tune=50, seed=1, progressbar=False)
    assert len([w for w in caught if issubclass(w.category, zb.ZibayesWarning)]) == 1
    assert not fit.converged
    assert "ConvergenceWarning" in repr(fit)


def test_divergences_are_reported():
    model = zb.ZIB("y ~ 1", pd.DataFrame({"y": np.repeat(range(5), [5, 5, 6, 3, 1])}), trials=4)
    with pytest.warns(zb.ConvergenceWarning, match="divergence"):
        assert not model.sample(seed=1, target_accept=0.01, progressbar=False).converged


def test_draws_depend_on_the_seed_and_not_on_the_cores(visitors):
    model = zb.ZIB("nvisits ~ age", visitors.head(300), trials="office_visits")
    one, two, other = (
        model.sample(seed=s, cores=c, progressbar=False).coef for s, c in [(1, 1), (1, 2), (2, 2)]
    )
    assert one.equals(two)
    assert not one.equals(other)


def test_stated_priors_are_on_the_scale_of_the_data(visitors):
    def fit(priors):
        return zb.ZIB("nvisits ~ health + age", visitors, trials="office_visits", priors=priors).map()

    held = {"age": zb.Prior("Normal", mu=0.3, sigma=1e-5), "health": zb.Prior("Normal", sigma=1e-5)}
    with pytest.warns(zb.PriorWarning, match="main: age"):
        pinned = fit({"main": held})
    np.testing.assert_allclose(pinned.coef["main"].iloc[1:], [0, 0, 0.3], atol=1e-5)
    assert "age Normal(mu=0.3, sigma=1e-05)" in repr(pinned)
    # A sharp Laplace prior puts the mode exactly on its corner.
    with pytest.warns(zb.PriorWarning, match="main: age"):
        lasso = fit({"main": {"age": zb.Prior("Laplace", mu=0, b=0.005)}})
    without = zb.ZIB("nvisits ~ health", visitors, trials="office_visits").map()
    assert lasso.converged
    np.testing.assert_allclose(lasso.coef.drop(("main", "age")), without.coef, atol=1e-6)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: zb.Prior("HalfNormal", sigma=1), "whole real line"),
        (lambda: zb.Prior("normal"), "Try 'Normal'"),
        (lambda: zb.Prior("Normal", sigma=-1), "not valid"),
        (lambda: zb.Prior("Normal", sd=1), "not valid"),
        (lambda: {"zeros": zb.Prior("Normal")}, "parts are 'main', 'zero'"),
        (lambda: {"main": {"agee": zb.Prior("Normal")}}, "terms are 'Intercept', 'age'"),
        (lambda: {"main": 1.0}, "must be a zb.Prior"),
    ],
)
def test_bad_priors_are_refused(visitors, make, message):
    with pytest.raises(zb.ZibayesError, match=message):
        zb.ZIB("nvisits ~ age", visitors, trials="office_visits", priors=make())


def test_the_pymc_model_does_what_any_does(visitors):
    data = visitors.head(200)
    model = zb.ZIB("nvisits ~ age", data, trials="office_visits")
    ours = model.sample(seed=1, progressbar=False)
    with model.pymc_model():
        prior = pm.sample_prior_predictive(2000, random_seed=1)
        trace = pm.sample(
            500, tune=500, chains=2, cores=1, random_seed=1, progressbar=False, nuts_sampler="pymc"
        )
        predictive = pm.sample_posterior_predictive(trace, random_seed=1, progressbar=False)
        theirs = pm.compute_log_likelihood(ours.idata, extend_inferencedata=False, progressbar=False)
    main = prior.prior["main"].to_numpy()[0]
    assert stats.kstest(main @ [1, data.age.mean()], stats.t(3, 0, 2.5).cdf).pvalue > 0.001
    assert stats.kstest(main[:, 1] * data.age.std(ddof=0), stats.t(3, 0, 1.5).cdf).pvalue > 0.001
    assert stats.kstest(main[:, 1] * data.age.std(ddof=0), stats.norm(0, 1.5).cdf).pvalue < 0.001
    assert list(trace.posterior["main_term"]) == ["Intercept", "age"]
    gap = trace.posterior["main"].mean(("chain", "draw")).to_numpy() - ours.coef["main"]
    assert (gap.abs() < 0.2 * ours.summary().se["main"]).all()
    assert float(predictive.posterior_predictive["nvisits"].mean()) == pytest.approx(
        ours.predict().estimate.mean(), rel=0.03
    )
    np.testing.assert_allclose(theirs["nvisits"], ours.idata.log_likelihood["nvisits"], atol=1e-9)


def test_models_and_fits_cannot_be_changed(visitors):
    data = visitors.copy()
    model = zb.ZIB("nvisits ~ age", data, trials="office_visits")
    fit = model.mle()
    before = fit.summary()
    data.loc[:, "age"] = 0.0
    coef = fit.coef
    coef.iloc[0] = 99.0
    for target in (model, fit):
        with pytest.raises(AttributeError, match="cannot be changed"):
            target.converged = False
    pd.testing.assert_frame_equal(fit.summary(), before)
    pd.testing.assert_frame_equal(model.mle().summary(), before)
