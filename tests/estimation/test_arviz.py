"""What PyMC's and ArviZ's own functions make of a model and its posterior."""

import subprocess
import sys
import warnings
from dataclasses import replace

import cloudpickle
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import zibayes as zb
from cases import BY_NAME, every_model, over
from helpers import refused
from zibayes._compat import load

az, pm = load("arviz"), load("pymc")
ZIB = BY_NAME["zib"]


def response(idata, group):
    (values,) = idata[group].data_vars.values()
    return values


@every_model
@pytest.mark.slow
def test_predictive_and_prior_groups(case):
    idata, expected = (
        case.posterior.to_idata(True, True, seed=1),
        case.posterior.predict().estimate.to_numpy(),
    )
    observed, drawn = response(idata, "observed_data"), response(idata, "posterior_predictive")
    assert drawn.dims == response(idata, "prior_predictive").dims == ("chain", "draw", *observed.dims)
    means = drawn.mean(["chain", "draw"]).to_numpy()
    if "cluster" in drawn.dims:
        means, expected = means.sum(axis=1), pd.Series(expected).groupby(case.data.g).sum()
    np.testing.assert_allclose(means, expected, rtol=0.1, atol=0.15)
    assert set(idata["prior"].data_vars) == set(idata["posterior"].data_vars)
    assert "prior" not in case.posterior.idata


@pytest.mark.slow
def test_prior_draws_follow_the_priors_and_arviz_can_plot_and_write_them(tmp_path):
    priors = {"zero": {"z": zb.Prior("Laplace", mu=0.5, b=2)}}
    fit = ZIB.model(ZIB.data.head(100), priors=priors).sample(seed=1, progressbar=False)
    idata = fit.to_idata(posterior_predictive=True, prior=True, seed=1)
    slopes = {part: idata["prior"][part].to_numpy()[..., 1].ravel() for part in ("main", "zero")}
    assert (
        stats.kstest(slopes["main"] * ZIB.data.x.head(100).std(ddof=0), stats.t(3, scale=1.5).cdf).pvalue
        > 0.001
    )
    assert stats.kstest(slopes["zero"], stats.laplace(0.5, 2).cdf).pvalue > 0.001
    if az.__version__.startswith("0."):
        az.plot_ppc(idata, num_pp_samples=3), az.plot_dist_comparison(idata, var_names="zero")
    else:
        az.plot_ppc_rootogram(idata), az.plot_prior_posterior(idata, var_names="zero")
    idata.to_netcdf(tmp_path / "fit.nc")
    xr.testing.assert_equal(az.from_netcdf(tmp_path / "fit.nc")["prior"]["main"], idata["prior"]["main"])
    with refused(r"\[zero: z\] are flat"):
        ZIB.model(priors={"zero": {"z": "flat"}}).sample(600, seed=1, progressbar=False).to_idata(prior=True)


@pytest.mark.filterwarnings("ignore:Numba will use object mode")
@over([BY_NAME[name] for name in ("zim", "clustered", "ordinal")])
@pytest.mark.slow
def test_pymc_predicts_new_rows(case):
    new = case.data.head(9).assign(x=lambda d: d.x + 1, z=0.5, g=list("aabbbcddd"))
    model = case.posterior.model.pymc_model(new.drop(columns="y", errors="ignore"))
    found = pm.sample_posterior_predictive(case.posterior.idata, model, random_seed=1, progressbar=False)
    assert len(model.observed_RVs) == 1  # PyMC 5.28 would leave it there twice, and double the likelihood
    means = response(found, "posterior_predictive").mean(["chain", "draw"]).to_numpy()
    expected = case.posterior.predict(new).estimate
    if case.name == "clustered":
        means, expected = means.sum(axis=1), expected.groupby(new.g).sum()
    np.testing.assert_allclose(means, expected, rtol=0.1, atol=0.1)


def test_new_rows_bring_their_response_or_have_no_likelihood():
    case = BY_NAME["ordinal"]
    data = case.data.assign(y=pd.Categorical.from_codes(case.data.y, list("dcba"), ordered=True))
    fit, new = case.model(data).mle(), data.query("y > 'd'").head(5).astype({"y": str})

    def logp(rows):
        model = fit.model.pymc_model(rows)
        values = {model[part]: own.to_numpy() for part, own in fit.coef.groupby("part")}
        return pm.logp(model["y"], model.rvs_to_values[model["y"]]).eval(values, mode="FAST_COMPILE")

    np.testing.assert_allclose(np.exp(logp(new)), [fit.pmf(new).loc[k, y] for k, y in new.y.items()])
    assert np.isnan(logp(new.drop(columns="y"))).all()
    with refused("levels that the model has seen"):
        fit.model.pymc_model(new.assign(y="e"))


@pytest.mark.slow
def test_a_model_and_a_distribution_keep_their_logp_in_a_new_process():
    model, variable = ZIB.model().pymc_model(), zb.distributions.MarginalZIB.dist(5, 0.3, 1.0)
    assert "y ~ ZeroInflatedBinomial(" in " ".join(model.str_repr().split())
    answers = """
point = {value: [0.1, 0.2] for value in model.value_vars}
found = [float(model.logp().eval(point, mode="FAST_COMPILE")), float(pm.logp(variable, 2).eval(mode="FAST_COMPILE"))]
"""
    script = f"import pickle, sys, pymc as pm\nmodel, variable = pickle.load(sys.stdin.buffer){answers}print(found)"
    there = subprocess.run(
        [sys.executable, "-c", script], input=cloudpickle.dumps((model, variable)), capture_output=True
    )
    exec(answers, here := {"model": model, "variable": variable, "pm": pm})
    assert there.stdout.decode().strip() == str(here["found"]), there.stderr


def test_loo_allows_for_autocorrelation_as_arviz_does():
    result = ZIB.posterior._result
    slow = replace(result.chains, draws=np.repeat(result.chains.draws, 4, axis=1)[:, :600])
    slow = replace(slow, draws=slow.draws + 1e-3 * np.random.default_rng(1).normal(size=slow.draws.shape))
    fit = replace(ZIB.posterior, _result=replace(result, chains=slow))
    with warnings.catch_warnings(action="ignore", category=zb.ApproximationWarning):
        np.testing.assert_allclose(fit.loo().pareto_k, az.loo(fit.idata, pointwise=True).pareto_k, atol=1e-6)


@pytest.mark.filterwarnings("ignore::zibayes.ConvergenceWarning")
def test_loo_of_a_few_draws_warns():
    fit = ZIB.model().sample(10, chains=2, seed=1, progressbar=False)
    with pytest.warns(zb.ApproximationWarning, match="Take more draws"):
        assert fit.loo().elpd_loo == pytest.approx(ZIB.posterior.loo().elpd_loo, abs=3)


def test_the_fitted_rows_as_new_ones_give_the_same_likelihood():
    data = ZIB.data.head(30).assign(w=np.arange(30) % 3 + 1)
    model = ZIB.model(data, weights="w")
    first, second = (
        own.logp().eval({value: [0.1, 0.2] for value in own.value_vars}, mode="FAST_COMPILE")
        for own in (model.pymc_model(), model.pymc_model(data))
    )
    assert first == pytest.approx(second)
