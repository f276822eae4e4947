"""The sampler: its draws, its diagnostics and its seeds."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import zibayes as zb
from cases import BY_NAME
from helpers import refused
from zibayes.estimation.sampler.nutpie_models import runs_natively

ZIB = BY_NAME["zib"]
ZIB, ZIP = BY_NAME["zib"], BY_NAME["zip"]


def test_an_improper_posterior_is_refused():
    with refused("no finite mode"):
        ZIB.model(ZIB.data.query("y > 0"), priors="flat").sample()


def test_the_default_priors_need_no_python_in_the_sampler():
    for priors in (None, {"main": zb.Prior("Cauchy", alpha=0, beta=1)}):
        assert runs_natively(ZIB.model(priors=priors)._specification.problem.objective(with_prior=True))


def test_the_heavy_tail_of_a_vanishing_inflation_is_sampled():
    y = np.random.default_rng(1).binomial(8, 0.3, 400)
    fit = zb.ZIB("y ~ 1", {"y": y}, trials=8).sample(4000, seed=1, progressbar=False)
    main, zero = np.meshgrid(np.linspace(-1.2, -0.5, 141), np.sinh(np.linspace(-7, 1, 1601)))
    pi, values = stats.logistic.cdf(zero), np.arange(9)[:, None, None]
    pmf = pi * (values == 0) + (1 - pi) * stats.binom.pmf(values, 8, stats.logistic.cdf(main))
    log_density = np.tensordot(np.bincount(y, minlength=9), np.log(pmf), 1) + stats.t.logpdf(main / 2.5, 3)
    mass = (np.exp(log_density - log_density.max()) * stats.t.pdf(zero / 1.5, 3) * np.hypot(1, zero)).sum(
        axis=1
    )
    draws = fit.idata.posterior["zero"].to_numpy()
    for share in (0.01, 0.1, 0.5, 0.9):
        quantile = np.interp(share, mass.cumsum() / mass.sum(), zero[:, 0])
        error = np.sqrt(share * (1 - share) / fit.summary().ess_tail["zero"].iloc[0])
        assert abs((draws < quantile).mean() - share) < 4 * error
    assert fit.converged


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
