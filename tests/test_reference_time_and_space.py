"""Correlated effects against glmmTMB, and a surface against mgcv."""

import numpy as np
import pandas as pd
import pytest

import zibayes as zb


def salamanders():
    return zb.ZIP("count ~ mined + ar1(sample | site)", zb.datasets.load("salamanders"))


def portal(outside):
    formula = "DO ~ trt * yr + (1 | year) + ar1(year | plot_id)"
    return zb.ZIP(formula, pd.read_csv(outside / "portal_rodents.csv"), zero=None, offset="log(months)")


def mites(outside):
    return zb.ZINB("y ~ w + gp(X, Y)", pd.read_csv(outside / "mites.csv").query("sp == 'LRUG'"), zero=None)


def yelloweye(outside):
    formula = "catch_count ~ C(year) + s(log(depth)) + s(X, Y, k=60)"
    return zb.ZINB(formula, pd.read_csv(outside / "yelloweye.csv"), zero=None, offset="log(hook_count)")


def components(fit):
    return fit.variance_components(method="wald").estimate.to_numpy()[:2]


def test_salamanders():
    fit = salamanders().mle()
    found = [fit.loglik, *fit.coef, *components(fit)]
    np.testing.assert_allclose(found, [-946.1914, -1.0017, 2.2385, -0.4905, 0.624, 0.795], atol=1e-3)


@pytest.mark.outside
def test_portal_rodents(outside):
    fit = portal(outside).mle()
    np.testing.assert_allclose([fit.loglik, *components(fit)], [-1108.2392, 1.9580, 0.8647], atol=1e-3)
    assert fit.anova(method="wald").loc[("main", "trt:yr"), "statistic"] == pytest.approx(4.186, abs=5e-3)


@pytest.mark.outside
def test_mites(outside):
    fit = mites(outside).mle()
    found = [fit.loglik, *fit.coef, *np.log(components(fit))]
    np.testing.assert_allclose(found, [-197.9039, 0.3086, -0.2452, 0.8592, 1.0017, 2.4089], atol=1e-3)


@pytest.mark.outside
def test_yelloweye(outside):
    with pytest.warns(zb.ApproximationWarning, match="k = 60 is too small"):
        fit = yelloweye(outside).mle()
    logs = np.log(fit.predict(method="wald").estimate.iloc[[0, 299, 599, 899, 1199]])
    assert (
        np.abs(logs - [-1.185, 0.768, 1.655, -1.619, -0.964])
        < 0.5 * np.array([0.401, 0.320, 0.268, 0.584, 0.581])
    ).all()
    np.testing.assert_allclose(
        [*fit.smooths().edf, np.exp(fit.coef.iloc[-1])], [6.36, 50.2, 0.443], rtol=0.04
    )


@pytest.mark.slow
@pytest.mark.outside
@pytest.mark.filterwarnings("ignore:k = 60 is too small")
@pytest.mark.parametrize("model", [portal, mites, yelloweye, lambda _: salamanders()], ids=range(4))
def test_the_default_posterior_converges(model, outside):
    assert model(outside).sample(seed=1, progressbar=False).converged
