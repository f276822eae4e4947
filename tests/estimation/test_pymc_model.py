"""The model as an ordinary PyMC model."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import zibayes as zb
from conftest import NMES_MAIN

ZERO = "~ poor + female + school + medicaid"


@pytest.mark.slow
def test_pymc_finds_the_same_mode(visitors):
    model = zb.ZIB(NMES_MAIN, visitors, trials="office_visits", zero=ZERO, priors="flat")
    mle = model.mle()
    np.testing.assert_allclose(model.map().coef, mle.coef, atol=1e-6)
    found = pm.find_MAP(model=model.pymc_model(), progressbar=False, tol=1e-13)
    np.testing.assert_allclose(np.r_[found["main"], found["zero"]], mle.coef, atol=1e-4)


@pytest.mark.slow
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


@pytest.mark.slow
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
