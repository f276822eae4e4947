"""Whole clusters of structural zeros, in every inflated family and beside every kind of random term."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import optimize, special, stats

import zibayes as zb
from cases import BY_NAME, over, susceptible_clusters, with_zero_clusters
from helpers import refused
from zibayes.estimation.sampler.free_scale import FreeScale
from zibayes.estimation.sampler.random_terms.adaptation import EffectsAdaptation
from zibayes.numerics.kernels.native import call_native

every_inflated = over([BY_NAME[name] for name in ("zib", "beta-binomial", "zip", "zim", "ordinal")])
SITES = 40


@cache
def by_cluster(name):
    """A case's own data, with the zeros of its rows replaced by zeros of whole clusters, and the fit to them."""
    case, rng = BY_NAME[name], np.random.default_rng(2)
    data = case.data.query("g < 70")
    data = data.assign(**case.respond(data.assign(z=-99.0), rng))
    is_structural = ~susceptible_clusters(data, rng).to_numpy()
    data.loc[is_structural, case.response.split(" + ")] = case.structural(data[is_structural]).astype(int)
    return data, case.model(data, zero_by="g").mle()


def cluster_chances(case, data, coef):
    parts = {part: values.to_numpy() for part, values in coef.groupby("part")}
    is_zero = (data[case.response.split(" + ")] == case.structural(data)).all(axis=1)
    return with_zero_clusters(data, case.likelihood(data, parts | {"zero": [-99.0, 0.0]}), is_zero, parts)


@every_inflated
def test_the_likelihood_is_the_independent_one(case):
    data, fit = by_cluster(case.name)
    assert fit.loglik == pytest.approx(np.log(cluster_chances(case, data, fit.coef)).sum(), abs=1e-6)
    likelihood, point = fit._specification.problem.likelihood, fit._result.internal.point + 0.01
    (value, gradient), found = likelihood.value_and_gradient(point), np.empty(len(point))
    native = likelihood.native()
    assert call_native(native.handle, point, found) + likelihood.constant == pytest.approx(value)
    np.testing.assert_allclose(found, gradient, atol=1e-8)
    ahead = np.array([likelihood.value_and_gradient(point + step)[1] for step in 1e-7 * np.eye(len(point))])
    np.testing.assert_allclose(likelihood.hessian(point), (ahead - gradient) / 1e-7, atol=1e-3)


@every_inflated
def test_clusters_are_simulated_and_checked_whole(case):
    data, fit = by_cluster(case.name)
    rows = data[data.g == 0]
    drawn = fit.simulate(rows, 10_000, seed=1).to_numpy().reshape(len(rows), 10_000, -1)
    zeros = rows.assign(
        **dict(zip(case.response.split(" + "), case.structural(rows).T.astype(int), strict=True))
    )
    share = (drawn == case.structural(rows)[:, None]).all(axis=(0, 2)).mean()
    assert share == pytest.approx(cluster_chances(case, zeros, fit.coef).item(), abs=0.02)
    checks = fit.check(100, seed=1)
    assert checks.findings == () and checks.table["p_value"].notna().sum() == 5


@over([BY_NAME["zim"], BY_NAME["ordinal"]])
@pytest.mark.slow
def test_pymc_has_a_term_for_each_cluster(case):
    data, fit = by_cluster(case.name)
    model = fit.model.pymc_model()
    fixed = pm.do(model, {part: values.to_numpy() for part, values in fit.coef.groupby("part")})
    (terms,) = fixed.compile_logp(sum=False, mode="FAST_COMPILE")({})
    np.testing.assert_allclose(terms, np.log(cluster_chances(case, data, fit.coef)), atol=1e-7)
    (observed,) = fixed.observed_RVs
    drawn = pm.draw(observed, random_seed=1, mode="FAST_COMPILE")
    assert np.isfinite(pm.logp(observed, drawn).eval(mode="FAST_COMPILE")).all()


@cache
def survey(sd=0.8):
    """Sites within regions, each of two plots with three visits by observers who cross the sites."""
    rng = np.random.default_rng(1)
    site = rng.permutation(np.arange(6 * SITES))
    data = pd.DataFrame({"site": site % SITES, "plot": 37 * (site % (2 * SITES)) % 101, "region": site % 5})
    data = data.assign(x=rng.normal(size=len(site)), observer=rng.integers(0, 4, len(site)))
    effects = sum(
        rng.normal(0, scale, 101)[data[name]]
        for name, scale in [("site", sd), ("plot", 0.5), ("region", 0.6), ("observer", 0.6)]
    )
    eta, is_susceptible = 0.5 * data.x + effects, rng.random(SITES)[data.site] > 0.3
    counts, successes = rng.poisson(np.exp(np.minimum(eta, 9))), rng.binomial(4, special.expit(eta))
    return data.assign(counts=is_susceptible * counts, successes=is_susceptible * successes)


def model_of(response, terms, data=None, **keywords):
    kind, trials = (zb.ZIP, {}) if response == "counts" else (zb.ZIB, {"trials": 4})
    return kind(
        f"{response} ~ x + {terms}", survey() if data is None else data, zero_by="site", **trials, **keywords
    )


def row_pmfs(response, data, eta):
    """From linear predictors (..., row)."""
    if response == "counts":
        return stats.poisson.pmf(data[response], np.exp(eta))
    return stats.binom.pmf(data[response], 4, special.expit(eta))


def products(values, codes):
    """Multiply values (..., row) within each level of some codes, in the levels' order."""
    return np.stack([values[..., codes == level].prod(axis=-1) for level in np.unique(codes)], axis=-1)


def with_zeros(susceptible, response, data, logit):
    return (
        special.expit(logit) * (data.groupby("site")[response].sum().to_numpy() == 0)
        + special.expit(-logit) * susceptible
    )


def normal_grid(count):
    u = np.linspace(-7, 7, count)
    return u, special.softmax(-(u**2) / 2)


def estimates(fit):
    return *fit.coef, *fit.variance_components(method="wald").estimate


@pytest.mark.parametrize(
    ("response", "sd"),
    [("counts", 0.8), ("successes", 0.8), ("successes", 3.5)],
    ids=["counts", "binomial", "large SD"],
)
def test_a_random_intercept_matches_a_brute_force_integral(response, sd):
    data, (u, weights) = survey(sd), normal_grid(1401)
    fit = model_of(response, "(1 | site)", data).mle()

    def loglik(point):
        intercept, slope, zero, sd = point
        pmfs = row_pmfs(response, data, intercept + slope * data.x.to_numpy() + sd * u[:, None])
        return np.log(with_zeros(weights @ products(pmfs, data.site), response, data, zero)).sum()

    point = np.array(estimates(fit))
    assert fit.warnings == () and fit.loglik == pytest.approx(loglik(point), abs=1e-3)
    np.testing.assert_allclose(optimize.approx_fprime(point, loglik, 1e-6), 0, atol=0.01)


def test_a_correlated_slope_matches_one_too():
    data, (u, weights) = survey(), normal_grid(57)
    data = data.assign(x=data.x * (1 + data.site % 3))
    fit = model_of("successes", "(1 + x | site)", data).map()
    intercept, slope, zero, first, second, cor = estimates(fit)
    slopes = slope + second * (cor * u[:, None, None] + np.sqrt(1 - cor**2) * u[:, None])
    pmfs = row_pmfs("successes", data, intercept + first * u[:, None, None] + slopes * data.x.to_numpy())
    susceptible = weights @ (weights @ products(pmfs, data.site))
    assert fit.loglik == pytest.approx(
        np.log(with_zeros(susceptible, "successes", data, zero)).sum(), abs=1e-3
    )


def test_groups_within_the_clusters_and_groups_of_clusters_match_one():
    data, (u, weights) = survey(), normal_grid(281)
    for group in ("plot", "region"):
        fit = model_of("counts", f"(1 | {group})").mle()
        intercept, slope, zero, sd = estimates(fit)
        pmfs = row_pmfs("counts", data, intercept + slope * data.x.to_numpy() + sd * u[:, None])
        if group == "plot":
            susceptible = products(weights @ products(pmfs, data["plot"]), data.groupby("plot").site.first())
            chances = with_zeros(susceptible, "counts", data, zero)
        else:
            sites = with_zeros(products(pmfs, data.site), "counts", data, zero)
            chances = weights @ products(sites, data.groupby("site").region.first())
        assert fit.loglik == pytest.approx(np.log(chances).sum(), abs=1e-3), group


def dense_laplace(log_integrand, size):
    mode, steps = (
        optimize.minimize(lambda u: -log_integrand(u), np.zeros(size), tol=1e-6).x,
        1e-3 * np.eye(size),
    )
    signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    hessian = [
        [sum(s * t * log_integrand(mode + s * a + t * b) for s, t in signs) for a in steps] for b in steps
    ]
    return log_integrand(mode) - np.linalg.slogdet(np.array(hessian) / -4e-6)[1] / 2


@pytest.mark.parametrize("inner", ["", "(1 | site) +"], ids=["alone", "beside intercepts"])
def test_laplace_s_method_takes_a_factor_that_crosses_the_clusters(inner):
    data, (u, weights) = survey(), normal_grid(57) if inner else (np.zeros(1), np.ones(1))
    problem = model_of("successes", f"{inner} (1 | observer)")._specification.problem
    point = np.array([-1.0, 0.5, -0.7, *[0.9] * bool(inner), 0.7])

    def log_integrand(v):
        eta = -1.0 + 0.5 * data.x.to_numpy() + 0.7 * v[data.observer] + 0.9 * u[:, None]
        susceptible = weights @ products(row_pmfs("successes", data, eta), data.site)
        return np.log(with_zeros(susceptible, "successes", data, -0.7)).sum() - v @ v / 2

    at, point = (
        problem.likelihood.afresh(17 if inner else 1).value_and_gradient,
        problem.coordinates.internal_from_data @ point,
    )
    assert at(point)[0] == pytest.approx(dense_laplace(log_integrand, 4), abs=1e-4)
    differences = [(at(point + step)[0] - at(point - step)[0]) / 2e-4 for step in 1e-4 * np.eye(len(point))]
    np.testing.assert_allclose(at(point)[1], differences, atol=2e-4)


def test_effects_that_share_a_cluster_are_drawn_from_their_joint_distribution():
    data, (u, weights) = survey(), normal_grid(141)
    fit = model_of("counts", "(1 | plot)").mle()
    (intercept, slope, zero, sd), conditional = estimates(fit), fit._result.conditional
    drawn = conditional.draws(3000, np.random.default_rng(1))
    pmfs = products(
        row_pmfs("counts", data, intercept + slope * data.x.to_numpy() + sd * u[:, None]), data["plot"]
    )
    site = data.groupby("plot").site.first().to_numpy()
    susceptible = products(weights @ pmfs, site)
    chance = special.expit(-zero) * susceptible / with_zeros(susceptible, "counts", data, zero)
    means = chance[site] * sd * ((u * weights) @ pmfs) / (weights @ pmfs)
    # The chain is worth about 500 independent draws.
    assert np.mean(((drawn.mean(axis=0) - means) / drawn.std(axis=0)) ** 2) < 2 / 500


@pytest.mark.slow
def test_the_sampler_has_the_exact_gradient_with_every_kind_of_term():
    problem = model_of("counts", "(1 | plot) + (1 | observer)", zero="~ (1 | region)")._specification.problem
    scale, point = FreeScale.of(problem), problem.first_guess()
    native = EffectsAdaptation.at_mode(problem, scale, point).target
    position = np.append(scale.free(point), np.zeros(problem.random.size))
    position, gradient = (
        position + 0.3 * np.random.default_rng(1).normal(size=len(position)),
        np.empty(len(position)),
    )
    call_native(native.handle, position, gradient)
    steps = 1e-5 * np.eye(len(position))
    np.testing.assert_allclose(
        gradient, (native.values(position + steps) - native.values(position - steps)) / 2e-5, atol=1e-4
    )


@pytest.mark.slow
def test_a_cluster_is_left_out_with_its_intercept_and_a_saved_fit_keeps_its_clusters(tmp_path):
    model = model_of("successes", "(1 | site)")
    with pytest.warns(zb.ConvergenceWarning):
        model.sample(100, chains=2, seed=1, progressbar=False).save(tmp_path / "fit")
    fit = zb.load(tmp_path / "fit")
    assert "zero_by: site" in repr(fit.model)
    intercept, slope, zero, sd = fit._result.plug_ins.T[..., None, None]
    data, (u, weights) = survey(), normal_grid(57)
    pmfs = row_pmfs("successes", data, intercept + slope * data.x.to_numpy() + sd * u[:, None])
    chances = with_zeros(weights @ products(pmfs, data.site), "successes", data, zero[:, 0])
    np.testing.assert_allclose(fit.loo().pointwise, -np.log((1 / chances).mean(axis=0)), atol=0.03)


def test_robust_errors_take_whole_clusters():
    robust = model_of("successes", "(1 | plot)").robust(jackknife=False)
    point, data = np.array(estimates(robust)), survey()
    u, weights = normal_grid(141)

    def logs(point):
        pmfs = row_pmfs("successes", data, point[0] + point[1] * data.x.to_numpy() + point[3] * u[:, None])
        susceptible = products(weights @ products(pmfs, data["plot"]), data.groupby("plot").site.first())
        return np.log(with_zeros(susceptible, "successes", data, point[2]))

    def scores(point):
        return np.array([logs(point + step) - logs(point - step) for step in 1e-4 * np.eye(4)]) / 2e-4

    bread = np.linalg.inv(
        [(scores(point + step) - scores(point - step)).sum(axis=1) / 2e-4 for step in 1e-4 * np.eye(4)]
    )
    sandwich = bread @ scores(point) @ scores(point).T @ bread * SITES / (SITES - 1)
    np.testing.assert_allclose(robust.cov, sandwich[:3, :3], rtol=0.01, atol=1e-5)


def test_a_maximum_with_structural_zeros_is_found_where_laplace_s_method_loses_them():
    rng, g = np.random.default_rng([12, 3]), np.repeat(np.arange(80), 5)
    x, is_susceptible = rng.normal(size=400), (rng.random(80) > 0.3)[g]
    y = is_susceptible & (rng.random(400) < special.expit(0.5 + 0.7 * x + 3 * rng.normal(size=80)[g]))
    data = {"g": g, "x": x, "y": y}
    fit, exact = (
        zb.ZIB("y ~ x + (1 | g)", data, zero_by="g").mle(),
        zb.ClusteredZIB("y ~ x", data, cluster="g", link="logit").mle(),
    )
    assert fit.loglik == pytest.approx(exact.loglik, abs=1e-3)


def test_clusters_identify_a_response_of_two_levels():
    data = survey().eval("seen = 1 * (successes > 2)")
    binary, ordinal = (kind("seen ~ 1", data, zero_by="site").mle() for kind in (zb.ZIB, zb.ZIOrdinal))
    assert ordinal.loglik == pytest.approx(binary.loglik)


BAD = {
    "offset": (lambda d: zb.ZIP("counts ~ 1", d, zero_offset="x", zero_by="site"), "'x' must be constant"),
    "column": (lambda d: zb.ZIP("counts ~ 1", d, zero_by="sites"), "zero_by.*'sites'"),
    "response": (lambda d: zb.ZIP("counts ~ 1", d, zero_by="counts"), "would explain itself"),
}


@pytest.mark.parametrize("name", BAD)
def test_bad_input_gets_its_cause(name):
    build, message = BAD[name]
    with refused(message):
        build(survey())
