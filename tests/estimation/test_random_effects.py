"""Estimates of models with random effects: boundaries, priors, the posterior and the PyMC model."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import zibayes as zb
from cases import BY_NAME
from grouped import DATA, SLOPES, counts, fitted
from helpers import refused
from zibayes.estimation.sampler.free_scale import FreeScale
from zibayes.estimation.sampler.random_terms.adaptation import EffectsAdaptation
from zibayes.numerics.kernels.native import call_native


def test_an_sd_of_zero_is_a_boundary_and_leaves_the_fit_whole():
    data = pd.concat([DATA.assign(copy=k) for k in range(5)])
    with pytest.warns(zb.BoundaryWarning, match=r"sd\(Intercept \| copy\)\] is estimated as 0"):
        fit = zb.ZIP("y ~ x + (1 | copy)", data).mle()
    table, plain = fit.summary(), zb.ZIP("y ~ x", data).mle().summary()
    np.testing.assert_allclose(fit.summary(method="wald"), plain, rtol=1e-4)
    np.testing.assert_allclose(table[1:], plain[1:], rtol=1e-4)
    # The intercept is still the mean of five groups, and has t on about 4 degrees of freedom.
    intercept = table.iloc[0]
    assert (intercept.upper - intercept.estimate) / intercept.se == pytest.approx(2.78, abs=0.25)
    estimate, lower, upper = fit.variance_components().iloc[0]
    assert fit.converged and estimate == lower == 0 < upper < 0.2
    assert fit.random_effects().eval("lower < estimate == 0 < upper").all() and fit.band(
        "x"
    ).table.notna().all(axis=None)
    assert zb.ZIP("y ~ x + (1 | copy)", data).map().variance_components().lower.min() > 0


def test_a_correlation_of_one_is_a_boundary_too():
    effect, x = np.repeat(np.linspace(-1, 1, 10), 9), np.tile(np.linspace(-1, 1, 9), 10)
    data = {"y": np.rint(np.exp(3 + effect * (1 - x / 2))), "x": x, "g": np.repeat(range(10), 9)}
    with pytest.warns(zb.BoundaryWarning, match=r"cor\(Intercept, x \| g\)\] is estimated as -1"):
        fit = zb.ZIP("y ~ x + (x | g)", data, zero=None).mle()
    estimate, lower, upper = fit.variance_components().loc["main", "g", "cor(Intercept, x)"]
    assert estimate == pytest.approx(-1) and lower == -1 < upper and fit.summary().se.notna().all()


def test_what_does_not_apply_says_what_does():
    model, crossed = fitted("mle").model, zb.ZIP("y ~ x + (1 | site) + (1 | observer)", DATA).map()
    for call, cause in [
        (lambda: model.mle("exact"), "integration must be"),
        (lambda: model.ipw("~ y"), "takes no random terms"),
        (lambda: fitted("mle").band("x", method="profile", groups="own"), r'no groups="own".*sample\(\)'),
        (crossed.bootstrap, r"these are crossed.*sample\(\)"),
        (zb.ZIP("y ~ x", DATA).mle().variance_components, "no random term"),
        (zb.ZIP("y ~ x + (1 | site)", DATA, priors="flat").sample, "improper"),
    ]:
        with refused(cause):
            call()


def test_flat_priors_give_the_mle_and_a_stated_one_is_on_the_log():
    pd.testing.assert_series_equal(
        zb.ZIP("y ~ x + (1 | site)", DATA, priors="flat").map().coef, fitted("mle").coef
    )
    tight = zb.Prior("Normal", mu=np.log(0.05), sigma=0.001)
    with pytest.warns(zb.PriorWarning, match=r"sd\(x \| site\)"):
        fit = zb.ZIP(
            "y ~ x + (x | site)", SLOPES.assign(x=SLOPES.x + 3), priors={"main": {"sd(x | site)": tight}}
        ).map()
    assert fit.variance_components().estimate["main", "site", "sd(x)"] == pytest.approx(0.05, rel=1e-3)


def test_the_bootstrap_resamples_groups():
    """Rows would give the intercept far too small an SE."""
    fit = fitted("bootstrap")
    assert "40 resamples of the levels of site" in repr(fit) and fit.refits.shape == (40, 3)
    assert fit.summary().se.iloc[0] == pytest.approx(fitted("mle").summary().se.iloc[0], rel=0.3)
    assert fit.variance_components().eval("lower < estimate < upper").all()


def test_the_posterior_is_the_one_that_a_grid_gives():
    """Few groups and few rows, so that it is far from normal."""
    data = pd.DataFrame({"y": [0, 1, 7, 9, 2, 0, 3, 3, 1, 0], "g": np.repeat(range(5), 2)})
    mean, log_sd, u = np.linspace(-6, 6, 161)[:, None], np.linspace(-7, 3, 101), np.linspace(-7, 7, 561)
    eta = np.minimum(mean[..., None] + np.exp(log_sd)[:, None] * u, 30)
    density = stats.t.pdf(mean, 3, scale=2.5) * stats.t.pdf(np.exp(log_sd), 3, scale=1.5) * np.exp(log_sd)
    for total in data.groupby("g").y.sum():
        density = density * (np.exp(total * eta - 2 * np.exp(eta)) @ stats.norm.pdf(u))
    density /= density.sum()
    fit = zb.ZIP("y ~ (1 | g)", data, zero=None).sample(4000, seed=1, progressbar=False)
    for draws, values in (
        (fit.idata.posterior["main"], mean),
        (np.log(fit.idata.posterior["main_g_sd"]), log_sd),
    ):
        centre = (density * values).sum()
        sd = np.sqrt((density * (values - centre) ** 2).sum())
        assert abs(draws.mean() - centre) < 0.05 * sd and draws.std() == pytest.approx(sd, rel=0.06)


def rich_models():
    stated = {"main": {"sd(observer)": zb.Prior("Normal", mu=-1, sigma=0.5)}}
    yield zb.ZIP(
        "y ~ x + (x |p| site) + (1 | region) + (x || observer) + s(x, k=5)",
        SLOPES,
        zero="~ (1 |p| site) + s(x, k=4)",
        priors=stated,
    )
    case = BY_NAME["clustered"]
    yield case.model(
        case.data.query("g < 20").eval("site = g % 4"), "s(x, k=4) + (1 | f)", zero="~ z + (1 | site)"
    )


@pytest.mark.parametrize("model", list(rich_models()), ids=["rows", "clusters"])
@pytest.mark.slow
def test_the_sampler_has_the_exact_gradient(model):
    problem, rng = model._specification.problem, np.random.default_rng(1)
    scale, point = FreeScale.of(problem), problem.first_guess()
    native = EffectsAdaptation.at_mode(problem, scale, point).target
    position = np.append(scale.free(point), np.zeros(problem.random.size))
    position, gradient = position + 0.3 * rng.normal(size=len(position)), np.empty(len(position))
    call_native(native.handle, position, gradient)
    steps = 1e-5 * np.eye(len(position))
    np.testing.assert_allclose(
        gradient, (native.values(position + steps) - native.values(position - steps)) / 2e-5, atol=1e-4
    )


@pytest.mark.filterwarnings("ignore::zibayes.ConvergenceWarning")
def test_the_pymc_model_has_the_density_that_was_sampled():
    model = next(rich_models())
    fit, pymc_model = model.sample(10, chains=1, tune=40, seed=1, progressbar=False), model.pymc_model()
    posterior, problem = fit.idata.posterior.isel(chain=0), model._specification.problem
    assert {rv.name for rv in (*pymc_model.free_RVs, *pymc_model.deterministics)} == set(posterior.data_vars)
    assert posterior["main_zero_site"].dims == ("draw", "site", "main_zero_site_term")
    untransformed = pm.model.transform.conditioning.remove_value_transforms(pymc_model)
    outputs = [untransformed.logp(), *untransformed.replace_rvs_by_values(untransformed.deterministics)]
    function, gaps = untransformed.compile_fn(outputs, mode="FAST_COMPILE"), []
    for k, point in enumerate(fit._result.internal_draws[:4]):
        draw = posterior.isel(draw=k)
        logp, *derived = function({rv.name: draw[rv.name].to_numpy() for rv in untransformed.free_RVs})
        for variable, values in zip(untransformed.deterministics, derived, strict=True):
            np.testing.assert_allclose(values, draw[variable.name], atol=1e-9)
        z = sum(float((draw[name] ** 2).sum()) for name in draw.data_vars if name.endswith("_z"))
        jacobian = float(np.log1p(-(draw["main_zero_site_partial_cor"] ** 2)).sum())
        ours = problem.objective(True).prior.value_and_gradient(point)[0] + float(
            fit.idata.log_likelihood["y"][0, k].sum()
        )
        gaps.append(logp + jacobian - ours + z / 2)
    assert np.ptp(gaps) < 1e-7


def test_the_default_priors_of_three_correlated_effects():
    """LKJ(2) makes each correlation a beta(2.5, 2.5), and the MAP's density is the one that is drawn from."""
    priors = next(rich_models())._specification.random.priors
    covariances, drawn = priors.covariances, priors.draw(4000, np.random.default_rng(1))
    triangle = covariances.triangles(drawn)[0]
    sds = np.linalg.norm(triangle, axis=2)
    correlations = (triangle / sds[..., None]) @ (triangle / sds[..., None]).swapaxes(1, 2)
    for i, j in ((1, 0), (2, 0), (2, 1)):
        assert stats.kstest((1 + correlations[:, i, j]) / 2, stats.beta(2.5, 2.5).cdf).pvalue > 1e-3
    assert stats.kstest(sds[:, 2], lambda sd: 2 * stats.t.cdf(sd, 3) - 1).pvalue > 1e-3
    at, steps = priors.value_and_gradient, 1e-6 * np.eye(len(covariances))
    np.testing.assert_allclose(
        at(drawn[0])[1],
        [(at(drawn[0] + h)[0] - at(drawn[0] - h)[0]) / 2e-6 for h in steps],
        rtol=1e-4,
        atol=1e-6,
    )


@pytest.mark.parametrize("size", [2, 400])
def test_small_and_large_groups_both_mix_well(size):
    fit = zb.ZIP("y ~ x + (1 | site)", counts(groups=40 if size == 2 else 10, size=size)).sample(
        seed=1, progressbar=False
    )
    chains = fit._result.chains
    assert fit.converged and chains.statistics["n_steps"].sum() / chains.diagnostics[:, 0].min() < 60


def test_clusters_take_effects_that_vary_within_them_in_sample():
    model = list(rich_models())[1]
    with pytest.warns(zb.ConvergenceWarning, match="effective sample size"):
        fit = model.sample(100, chains=2, seed=1, progressbar=False)
    assert list(fit.variance_components().index.droplevel("parameter")) == [
        ("main", "g"),
        ("main", "f"),
        ("zero", "site"),
    ]
    assert fit.coef["main", "x"] == pytest.approx(0.5, abs=0.2)


def test_laplace_says_when_zeros_of_either_kind_break_it():
    """A lone zero under a large SD has two modes. A spike of the approximation would give the slope a tiny SE."""
    said = []
    for seed in range(6):
        data = counts(seed, groups=200, size=1, sd=1.3)
        model = zb.ZIP("y ~ x + (1 | site)", data.assign(y=data.y * 3))
        exact = model.map().summary()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                rough = model.map("laplace").summary()
            except zb.ZibayesError as error:
                said.append(str(error))
                continue
        said += [str(own.message) for own in caught]
        is_close = (abs(rough.estimate - exact.estimate) < exact.se).all() and (
            rough.se > 0.7 * exact.se
        ).all()
        assert is_close or any("Laplace's approximation" in str(own.message) for own in caught)
    assert any("breaks down" in own for own in said)


def test_groups_whose_normal_interval_misleads_are_named():
    data = counts(3, groups=150, size=2, sd=2.0)
    fit = zb.ZIP("y ~ x + (1 | site)", data).mle()
    with pytest.warns(zb.ApproximationWarning, match="levels of 'site'.*no one clear mode"):
        table = fit.random_effects().droplevel(["part", "group", "term"])
    intercept, slope, zero = fit.coef
    effect = np.linspace(-9, 9, 2001)[:, None]
    prior = stats.norm.pdf(effect[:, 0], scale=fit.variance_components().estimate.iloc[0])
    held = {}
    for site, own in data.groupby("site"):
        poisson = stats.poisson.pmf(own.y, np.exp(intercept + slope * own.x.to_numpy() + effect))
        mass = prior * (special.expit(zero) * (own.y == 0).to_numpy() + special.expit(-zero) * poisson).prod(
            1
        )
        held[site] = (
            mass[(table.lower[site] < effect[:, 0]) & (effect[:, 0] < table.upper[site])].sum() / mass.sum()
        )
    held = pd.Series(held)
    assert (held < 0.8).any()
    for site in held.index[held < 0.8]:
        with pytest.warns(zb.ApproximationWarning, match=f"1 level of 'site' .'{site}'"):
            fit.predict(data[data.site == site])
    fit.predict(data[data.groupby("site").y.transform("max") > 0])
    fit.predict(data, groups="average")
    for method in (fit.predict, fit.pmf, fit.simulate):
        with pytest.warns(zb.ApproximationWarning, match="no one clear mode") as caught:
            method(data)
        assert caught[0].filename == __file__


@pytest.mark.filterwarnings("ignore::zibayes.BoundaryWarning")
def test_an_inflation_that_is_absent_makes_no_group_unclear():
    shares = np.repeat([0, 1, 2, 3, 4, 5], [8, 3, 2, 2, 2, 24])
    data = pd.DataFrame({"y": shares, "g": range(len(shares))})
    with_zeros, without = (
        zb.ZIB("y ~ (1 | g)", data, trials=5, link="probit", zero=zero).mle() for zero in ("~ 1", None)
    )
    np.testing.assert_allclose(with_zeros.random_effects(), without.random_effects(), atol=0.01)


@pytest.mark.filterwarnings("ignore::zibayes.ConvergenceWarning")
@pytest.mark.slow
def test_priors_are_checked_where_laplace_gives_the_sampler_no_start(monkeypatch):
    monkeypatch.setattr("zibayes.estimation.sampler.modes.MarginalSearch.refined", lambda *_: [])
    case = BY_NAME["clustered"]
    data = case.data.query("g < 60").assign(f=lambda d: d.index % 16)

    def sampled(terms, priors):
        model = case.model(data, f"{terms} + (1 | f)", priors={"main": priors})
        return model.sample(60, chains=1, tune=150, seed=1, progressbar=False)

    for term, centre in (("x", -3), ("Intercept", 6)):
        with pytest.warns(zb.PriorWarning, match=rf"at odds with the data in .main: {term}.*See fit"):
            sampled("x", {term: zb.Prior("Normal", mu=centre, sigma=0.005)})
    data = data[data.groupby("g").y.transform("max") > 0]  # no structural zeros, which is no conflict
    sampled("x", {})
    data = data.assign(apart=(data.y == 0) & (np.arange(len(data)) % 4 == 0))
    with refused("no finite mode.*apart"):
        sampled("x + apart", "flat")
