"""Sensitivity to the priors and to the likelihood."""

import arviz as az
import numpy as np
import pytest
from scipy import stats

import zibayes as zb
from cases import BY_NAME
from zibayes import _compat

ZIB, ZIP = BY_NAME["zib"], BY_NAME["zip"]


def test_sensitivity_is_that_of_arviz():
    priors = {"main": zb.Prior("Normal", mu=0.2, sigma=0.2), "zero": zb.Prior("Normal", mu=0, sigma=0.4)}
    model = ZIB.model(ZIB.data.head(60), priors=priors)
    fit = model.sample(seed=1, progressbar=False)
    draws = {name: fit.idata.posterior[name].to_numpy() for name in priors}
    log_prior = stats.norm.logpdf(draws["main"], 0.2, 0.2).sum(axis=2) + stats.norm.logpdf(
        draws["zero"], 0, 0.4
    ).sum(axis=2)
    groups = {
        "posterior": draws,
        "log_likelihood": {"y": fit.idata.log_likelihood["y"].to_numpy()},
    }
    idata, ours = _compat.inference_data(groups, {}, {}, {"all": log_prior}), fit.sensitivity()
    for component in ("prior", "likelihood"):
        theirs = (
            az.psense(idata, group=component)
            if hasattr(az, "psense")
            else az.psens(idata, component=component)
        )
        np.testing.assert_allclose(
            ours[component], np.concatenate([theirs[name] for name in priors]), rtol=0.02
        )
    np.testing.assert_allclose(model.map().sensitivity().iloc[:, :2], ours.iloc[:, :2], atol=0.04)


def test_sensitivity_tells_weak_data_from_conflict():
    tight = zb.Prior("Normal", mu=ZIB.mle.coef["main", "x"], sigma=0.005)
    mode = ZIB.model(priors={"main": {"x": tight}}).map()
    assert list(mode.sensitivity().diagnosis) == ["none", "weak data", "none", "none"]
    assert mode.bootstrap(5, seed=1, progressbar=False).sensitivity().equals(mode.sensitivity())
    assert (ZIB.model(priors="flat").map().sensitivity().prior == 0).all()
    with pytest.raises(zb.ZibayesError, match=r"mle\(\) uses no priors"):
        ZIB.mle.sensitivity()
