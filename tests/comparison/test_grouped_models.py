"""Tests, LOO and checks of models with random effects."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import zibayes as zb
from grouped import DATA, SLOPES, counts, fitted
from helpers import refused
from zibayes.comparison.scores import log_likelihoods
from zibayes.comparison.units import Units

on_the_boundary = pytest.mark.filterwarnings("ignore::zibayes.BoundaryWarning")


def mle(terms, data=SLOPES, integration="auto", **keywords):
    return zb.ZIP(f"y ~ x + {terms}", data, **keywords).mle(integration)


@on_the_boundary
@pytest.mark.parametrize(
    ("small", "large", "degrees"),
    [
        ("1", "(1 | site)", (0, 1)),
        ("(1 | site)", "(x | site)", (1, 2)),
        ("(x || site)", "(x | site)", (1, 1)),
        ("(1 | site)", "wet + (1 | site)", (1, 1)),
    ],
)
def test_an_sd_is_tested_on_its_boundary_and_a_correlation_is_not(small, large, degrees):
    fits = [mle(own, counts(3, sd=0.15, slope_sd=0.1)) for own in (small, large)]
    found, statistic = zb.lr_test(*fits, correction=False), 2 * (fits[1].loglik - fits[0].loglik)
    assert statistic > 1e-3
    assert found.p_value == pytest.approx(
        np.mean([stats.chi2.sf(statistic, df) if df else 0 for df in degrees])
    )


@on_the_boundary
def test_fits_are_tested_by_one_method_of_integration():
    small, large = mle("(1 | site)"), mle("(1 | site) + (1 | observer)")
    found = zb.lr_test(small, large)
    exact = mle("(1 | site) + (1 | observer)", integration="quadrature")
    assert found.statistic == pytest.approx(2 * (exact.loglik - small.loglik), abs=1e-6)
    assert "both by quadrature" in found.reference
    assert zb.compare({"small": small, "large": large}).df.to_dict() == {"small": 4, "large": 5}
    with refused("special case"):
        zb.lr_test(mle("(1 | region)"), mle("(x | site)"))


def test_a_factor_that_one_fit_leaves_to_laplace_is_left_to_it_in_both():
    """Quadrature takes only the first factor where the two have four effects between them."""
    small, large = mle("(x || region)"), mle("(x || site) + (x || region)", integration="quadrature")
    found = zb.lr_test(small, large)
    assert found.statistic == pytest.approx(
        2 * (large.loglik - mle("(x || region)", integration="laplace").loglik)
    )
    assert "the shared effects by Laplace" in found.reference


def test_compare_does_not_let_the_method_of_integration_decide():
    rng, person = np.random.default_rng(1), np.repeat(np.arange(200), 3)
    model = zb.ZIB(
        "y ~ (1 | g)",
        {"y": rng.random(600) < special.expit(rng.normal(0, 2, 200)[person]), "g": person},
        zero=None,
    )
    exact, rough = model.mle(), model.mle("laplace")
    assert rough.aic > exact.aic + 1
    np.testing.assert_allclose(zb.compare({"a": exact, "b": rough}).aic, exact.aic)


def test_inflation_is_tested_with_the_effects_in_both_fits():
    found = fitted("mle").zero_inflation_test()
    assert found.statistic == pytest.approx(
        2 * (fitted("mle").loglik - mle("(1 | site)", DATA, zero=None).loglik)
    )
    fit = zb.ZIP("y ~ x + (1 | site)", DATA[:96], zero="~ (1 | site)").map()
    assert fit.zero_inflation_test(4, seed=1, progressbar=False).p_value == 1 / 5


@pytest.mark.filterwarnings("ignore::zibayes.ConvergenceWarning")
def test_a_group_that_is_left_out_has_its_own_effects_integrated_and_the_others_drawn():
    fit = zb.ZIP("y ~ x + (1 | site)", DATA, zero="~ (1 | observer)").sample(
        10, 1, seed=1, progressbar=False, tune=40
    )
    draw, u = fit.idata.posterior.isel(chain=0, draw=3), np.linspace(-7, 7, 1401)[:, None]
    (intercept, slope), zero = (
        draw["main"].to_numpy(),
        special.expit(draw["zero"].item() + draw["zero_observer"].to_numpy()[DATA.observer, 0]),
    )
    mean = np.exp(intercept + slope * DATA.x.to_numpy() + draw["main_site_sd"].item() * u)
    rows = pd.DataFrame((zero * (DATA.y == 0).to_numpy() + (1 - zero) * stats.poisson.pmf(DATA.y, mean)).T)
    expected = np.log(rows.groupby(DATA.site).prod() @ special.softmax(-(u[:, 0] ** 2) / 2))
    for by, own in (("site", expected), ("region", expected.groupby(np.arange(16) // 2).sum())):
        units = Units.fitted(fit._specification, by).with_new_groups([True, False])
        found = np.concatenate(list(log_likelihoods(fit._result, units)))
        np.testing.assert_allclose(found[3], own, atol=1e-3)


@pytest.mark.filterwarnings("ignore::zibayes.ApproximationWarning")
@pytest.mark.slow
def test_a_new_group_is_harder_to_predict_than_a_new_row():
    fits = {"mixed": fitted("sample"), "plain": zb.ZIP("y ~ x", DATA).sample(seed=1, progressbar=False)}
    by_site = fits["mixed"].loo(by="site")
    assert list(by_site.pointwise.index) == sorted(set(DATA.site))
    assert (
        fitted("mle").loglik - 8 < by_site.elpd_loo < min(fitted("mle").loglik, fits["mixed"].loo().elpd_loo)
    )
    assert zb.compare(fits, by="site").index[0] == "mixed"
    with refused("Did you mean 'site'"):
        fits["mixed"].loo("sites")


@pytest.mark.parametrize("method", ["mle", "sample"])
@pytest.mark.slow
def test_checks_pass_the_right_model(method):
    assert sum(bool(fitted(method).check(100, seed=k).findings) for k in range(10)) <= 1
    p_values = np.array([stats.kstest(fitted(method).residuals(seed=k), "norm").pvalue for k in range(50)])
    assert (p_values < 0.05).mean() <= 0.12
    assert fitted(method).structural_zero_probability().mean() == pytest.approx(
        special.expit(fitted(method).coef["zero"].item()), abs=0.01
    )


def test_small_groups_neither_hide_overdispersion_nor_fake_it():
    """Residuals about the modes would have a variance of about 0.7 here."""
    right, wrong = (
        mle("(1 | site)", counts(4, 600, 3, precision=own)).check(seed=1).table.loc["dispersion"]
        for own in (np.inf, 3)
    )
    assert right.observed == pytest.approx(1, abs=0.1) and right.p_value > 0.01
    assert wrong.observed > 1.1 and wrong.p_value <= 0.01


def test_backward_selection_keeps_random_terms_and_their_priors():
    priors = {"main": {"sd(site)": zb.Prior("Normal", sigma=2)}}
    model = zb.backward_select(zb.ZIP("y ~ x + observer + (1 | site)", DATA, priors=priors))
    assert "y ~ x + (1 | site)" in repr(model) and "Normal(sigma=2) on the log" in repr(model)
