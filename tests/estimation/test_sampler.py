"""The sampler: its draws, its diagnostics and its seeds."""

import re
from dataclasses import replace
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import zibayes as zb
from cases import BY_NAME, every_model
from helpers import refused
from zibayes.estimation.sampler.free_scale import FreeScale
from zibayes.estimation.sampler.metropolis import adaptation
from zibayes.estimation.sampler.metropolis.proposal import metropolis_steps
from zibayes.estimation.sampler.runner import Runner
from zibayes.estimation.sampler.target import batched_log_posterior, log_posterior
from zibayes.numerics.kernels.native import Native, call_native

ZIB = BY_NAME["zib"]
COMMON_PRIORS = [
    zb.Prior("Normal", mu=0.2, sigma=2),
    zb.Prior("StudentT", nu=5, sigma=2),
    zb.Prior("Laplace", mu=0.1, b=2),
    zb.Prior("Cauchy", alpha=0, beta=1),
]


def target_of(model):
    problem = model._specification.problem
    objective, scale = problem.objective(with_prior=True), FreeScale.of(problem)
    return log_posterior(problem.likelihood.native(), objective.prior, scale), objective, scale


def test_an_improper_posterior_is_refused():
    with refused("no finite mode"):
        ZIB.model(ZIB.data.query("y > 0"), priors="flat").sample()


def test_chains_that_overflow_get_a_clear_error(monkeypatch):
    """Whether flat priors let them get so far depends on rounding, so they are put there."""
    run = Runner.run

    def run_off(*arguments):
        trace = run(*arguments)
        return trace._replace(gradients=trace.gradients * np.nan)

    monkeypatch.setattr(Runner, "run", run_off)
    with refused("ran off to infinity"):
        ZIB.model().sample(seed=0)


@every_model
def test_common_priors_need_no_python_in_the_sampler(case, monkeypatch):
    monkeypatch.delattr(Native, "from_python")
    for priors in (None, *({"main": prior} for prior in COMMON_PRIORS)):
        target, _, scale = target_of(case.model(priors=priors))
        assert np.isfinite(target.values(np.zeros((1, len(scale.stretches))))).all()


@every_model
def test_both_kinds_of_step_see_the_posterior(case):
    target, objective, scale = target_of(case.model(priors={"main": zb.Prior("Logistic", mu=0, s=2)}))
    batched = batched_log_posterior(objective.likelihood.batched(), objective.prior, scale)
    positions = np.random.default_rng(1).normal(scale=0.7, size=(330, len(scale.stretches)))
    points, log_jacobians = scale.internal(positions)
    np.testing.assert_allclose(scale.free(points), positions, atol=1e-12)
    expected = [objective.value_and_gradient(point)[0] for point in points[-20:]] + log_jacobians[-20:]
    for found in (batched(positions)[-20:], target.values(positions[-20:])):
        np.testing.assert_allclose(found + objective.likelihood.constant, expected, rtol=1e-8)

    steps, gradient = 1e-5 * np.eye(positions.shape[1]), np.empty(positions.shape[1])
    call_native(target.handle, positions[0], gradient)
    slopes = (batched(positions[0] + steps) - batched(positions[0] - steps)) / 2e-5
    np.testing.assert_allclose(gradient, slopes, rtol=1e-5, atol=1e-4)
    jacobian = (scale.internal(positions[0] + steps)[0] - scale.internal(positions[0] - steps)[0]) / 2e-5
    assert np.linalg.slogdet(jacobian)[1] == pytest.approx(log_jacobians[0], abs=1e-7)


@pytest.mark.parametrize("link", ["probit", "logit", "cloglog"])
@pytest.mark.parametrize("log_sigma", [-3.0, 0.0, 1.5], ids=["small", "unit", "large"])
def test_shared_nodes_give_each_clusters_own_integral(link, log_sigma):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"g": np.repeat(range(300), 12), "item": np.tile(list("abcd"), 900)})
    data["y"] = rng.normal(size=300)[data.g] + rng.normal(size=3600) > 0.5
    likelihood = zb.ClusteredZIB("y ~ item", data, cluster="g", link=link)._specification.problem.likelihood
    point, found = np.array([-0.4, 0.2, -0.3, 0.1, -1.0, log_sigma]), np.empty(6)
    value, gradient = likelihood.value_and_gradient(point)
    native = likelihood.native()
    assert call_native(native.handle, point, found) + likelihood.constant == pytest.approx(value, abs=1e-4)
    np.testing.assert_allclose(found, gradient, atol=1e-3)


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


@pytest.mark.parametrize("laplace", [False, True], ids=["normal", "Laplace"])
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


def test_divergences_are_reported(monkeypatch):
    def cliff(position):
        return -0.5 * position @ position - 50.0 * (position[0] > 0.3), -position

    native = Native.from_python(cliff, 2)
    monkeypatch.setattr(adaptation, "log_posterior", lambda *_: native)
    monkeypatch.setattr(adaptation, "batched_log_posterior", lambda *_: native.values)
    model = zb.ZIB("y ~ 1", pd.DataFrame({"y": np.repeat(range(5), [5, 5, 6, 3, 1])}), trials=4)
    with pytest.warns(zb.ConvergenceWarning, match="divergence"):
        fit = model.sample(200, chains=1, tune=10, seed=1, progressbar=False)
    assert not fit.converged
    assert fit.idata.sample_stats["diverging"].any()


def test_a_run_that_neglects_a_tail_becomes_warm_up(monkeypatch):
    end = adaptation.ProposalAdaptation.end

    def misled_once(self, moves):
        monkeypatch.undo()
        moves, narrow = end(self, moves), replace(self.mixture, roots=0.4 * self.mixture.roots)
        metropolis = metropolis_steps(narrow, moves.metropolis.log_target, 2)
        return replace(moves, metropolis=metropolis, nuts_every=50)

    right = ZIB.posterior.summary()
    monkeypatch.setattr(adaptation.ProposalAdaptation, "end", misled_once)
    fit = ZIB.model().sample(seed=1, progressbar=False)
    assert "run 1 became warm-up" in repr(fit)
    np.testing.assert_allclose(fit.summary().se, right.se, rtol=0.1)


def test_the_fit_says_how_it_was_sampled(nmes_posterior, tmp_path):
    assert re.search(r"sampled by independence Metropolis .*% accepted\) and NUTS", repr(nmes_posterior))
    nmes_posterior.save(tmp_path / "fit")
    assert repr(zb.load(tmp_path / "fit")) == repr(nmes_posterior)


def test_an_easy_posterior_takes_few_gradients(nmes_posterior):
    statistics = nmes_posterior.idata.sample_stats
    assert set(statistics.data_vars) == {"diverging", "lp", "tree_depth", "n_steps", "step_size"}
    assert 0 < float(statistics["n_steps"].mean()) < 1
    assert (statistics["step_size"].isnull() == (statistics["n_steps"] == 0)).all()


@pytest.mark.parametrize(
    ("name", "always_nuts"),
    [("format1/zib", True), ("format4/zib", False), ("format4/random-posterior", True)],
    ids=["NUTS", "Metropolis", "random terms"],
)
def test_a_saved_fit_has_an_energy_only_if_nuts_made_every_draw(name, always_nuts):
    fit = zb.load(Path(__file__).parents[1] / "saved" / f"{name}.zibayes")
    assert ("NUTS at 1 iteration in" not in " ".join(repr(fit).split())) == always_nuts
    assert ("energy" in fit.idata.sample_stats) == always_nuts


@pytest.mark.slow
def test_a_long_curved_ridge_is_sampled_to_its_ends():
    """One trial a row and one covariate, against a grid."""
    rng = np.random.default_rng(1)
    x = rng.choice([-1.0, 0.0, 1.0], 400)
    y = rng.random(400) < 0.5 * special.expit(0.5 + x)
    prior = zb.Prior("StudentT", nu=3, sigma=1.5)
    model = zb.ZIB("y ~ x", {"y": y, "x": x}, priors={"main": prior, "zero": prior})
    with pytest.warns(zb.IdentificationWarning):
        fit = model.sample(seed=1, progressbar=False)
    u = np.linspace(-6, 6, 241)
    grids = np.meshgrid(*[np.sinh(u)] * 3, indexing="ij", sparse=True)
    log_mass = sum(stats.t.logpdf(grid / 1.5, 3) + np.log(np.hypot(1, grid)) for grid in grids)
    for value in (-1, 0, 1):
        p = special.expit(-grids[2]) * special.expit(grids[0] + grids[1] * value)
        log_mass = log_mass + stats.binom.logpmf(y[x == value].sum(), (x == value).sum(), p)
    mass, draws = special.softmax(log_mass), fit._result.plug_ins
    assert fit.converged
    for j, ess in enumerate(fit.summary().ess_tail):
        below = mass.sum(axis=tuple({0, 1, 2} - {j})).cumsum()
        for cell in np.searchsorted(below, [0.01, 0.5, 0.98]):
            share = (draws[:, j] < np.sinh(u[cell] + 0.025)).mean()
            assert abs(share - below[cell]) < 4 * np.sqrt(below[cell] * (1 - below[cell]) / ess)


def test_draws_depend_on_the_seed_and_not_on_the_cores(visitors):
    model = zb.ZIB("nvisits ~ age", visitors.head(300), trials="office_visits")
    one, two, other = (
        model.sample(seed=s, cores=c, progressbar=False).coef for s, c in [(1, 1), (1, 2), (2, 2)]
    )
    assert one.equals(two)
    assert not one.equals(other)
