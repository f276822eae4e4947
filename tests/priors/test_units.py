"""The default priors and limits of amounts do not depend on the response's units."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import zibayes as zb
from cases import BY_NAME, over
from helpers import refused

AMOUNTS = [BY_NAME[name] for name in ("gamma-hurdle", "marginal-lognormal", "tweedie")]
FACTOR = 1e4


def in_units(case, factor, terms="x", **changes):
    data = case.data.head(60)
    return case.model(data.assign(y=data.y * factor), terms, **changes)


@over(AMOUNTS)
@pytest.mark.parametrize(("terms", "priors"), [("x", None), ("x", "normal"), ("0 + f + x", None)])
def test_the_mode_only_moves_with_the_units(case, terms, priors):
    small, large = (in_units(case, factor, terms, priors=priors).map() for factor in (1, FACTOR))
    for quantity, factor in {"mean": FACTOR, "any_zero": 1}.items():
        expected, found = (fit.predict(quantity=quantity, method="wald").estimate for fit in (small, large))
        np.testing.assert_allclose(found, factor * expected, rtol=1e-5)
    np.testing.assert_allclose(large.quantile(0.9), FACTOR * small.quantile(0.9), rtol=1e-5)


@pytest.mark.parametrize("terms", ["x", "x + (1 | n)"])
def test_a_tweedie_s_posterior_only_moves_with_the_units(terms):
    fits = [in_units(BY_NAME["tweedie"], k, terms).sample(seed=1, progressbar=False) for k in (1, 1e12)]
    small, large = (fit.summary().loc[[("main", "x"), ("power", "Intercept")]] for fit in fits)
    errors = np.sqrt(small.se**2 / small.ess_bulk + large.se**2 / large.ess_bulk)
    assert ((small.estimate - large.estimate).abs() < 4 * errors).all()


def test_a_tweedie_s_prior_is_that_of_the_response_over_its_mean():
    model = in_units(BY_NAME["tweedie"], FACTOR, "1")
    log_mean, problem = (
        np.log(FACTOR * BY_NAME["tweedie"].data.y.head(60).mean()),
        model._specification.problem,
    )

    def unitless(main, precision, power):
        return np.array(
            [(main - log_mean) / 2.5, (precision + special.expit(-power) * log_mean) / 2, power / 1.5]
        )

    point = np.array([8.0, -3.0, 1.2])
    expected = stats.t.logpdf(unitless(*point), 3).sum() - np.log(2.5 * 2 * 1.5)
    prior = problem.log_prior
    assert problem.normalised_log_prior(point) == pytest.approx(expected)
    for k, found in enumerate((prior.value_and_gradient(point)[1], prior.hessian(point))):
        differences = optimize.approx_fprime(point, lambda x, k=k: prior.value_and_gradient(x)[k])
        np.testing.assert_allclose(found, differences, atol=1e-5)
    drawn = model.sample_prior(2000, seed=1).idata.posterior
    for values in unitless(*(drawn[part].to_numpy().ravel() for part in ("main", "precision", "power"))):
        assert stats.kstest(values, stats.t(3).cdf).pvalue > 0.001
    assert "for the response divided by its mean" in repr(model)


def test_a_stated_prior_is_in_the_data_s_units():
    stated = {"precision": zb.Prior("Normal", mu=-3, sigma=0.001)}
    with pytest.warns(zb.PriorWarning):
        fit = in_units(BY_NAME["tweedie"], 1, priors=stated).map()
    assert fit.coef["precision"].item() == pytest.approx(-3, abs=0.001)


def test_a_tweedie_s_limits_allow_for_its_dispersion_in_any_units():
    fits = [in_units(BY_NAME["tweedie"], factor, "x + f").mle() for factor in (1, FACTOR)]
    small, large, plain = (
        fit.summary(method=method).eval("upper - lower")["main"]
        for fit, method in zip([*fits, fits[0]], [None, None, "wald"], strict=True)
    )
    np.testing.assert_allclose(small, large, rtol=0.005)
    # In a linear model of 60 rows and 4 coefficients, REML and t widen the limits by 5.8%.
    assert (small / plain).between(1.03, 1.09).all()


def test_a_bounded_prior_for_the_power_is_refused():
    with refused("whole real line.*logit"):
        BY_NAME["tweedie"].model(priors={"power": zb.Prior("Uniform", lower=1.2, upper=1.8)})
