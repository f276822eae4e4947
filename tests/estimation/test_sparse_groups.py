"""The default integral where groups hold little information, against fixed Gauss-Hermite rules written out in NumPy."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import zibayes as zb
from grouped import DATA, SLOPES
from helpers import refused


def rule(count, width=1):
    """Return nodes (node, effect) and log weights for independent standard normal effects."""
    nodes, weights = special.roots_hermitenorm(count)
    chosen = np.array(list(itertools.product(range(count), repeat=width)))
    return nodes[chosen], np.log(weights / weights.sum())[chosen].sum(axis=1)


def over_groups(y, eta, loadings, size, count=40):
    """Return the log-likelihoods (..., group) of runs of `size` binary rows, whose effects have loadings (row, effect)."""
    nodes, log_weights = rule(count, loadings.shape[1])
    rows = special.log_expit((2 * y[:, None] - 1) * (eta[..., None] + loadings @ nodes.T))
    return special.logsumexp(
        rows.reshape(*eta.shape[:-1], -1, size, len(nodes)).sum(axis=-2) + log_weights, axis=-1
    )


def binary(rows=400, size=2, cluster=8, slope_sd=0.0):
    rng, index = np.random.default_rng(0), np.arange(rows)
    data = pd.DataFrame(
        {"x": rng.normal(size=rows), "z": rng.uniform(-1, 1, rows), "p": index // size, "c": index // cluster}
    )
    person, slope, of_cluster = rng.normal(size=(3, rows))
    eta = -0.5 + (0.5 + slope_sd * slope[data.p]) * data.x + 1.5 * person[data.p] + of_cluster[data.c]
    return data.assign(y=1 * (rng.random(rows) < special.expit(eta)))


def roots(fit):
    """Return a root of each factor's estimated covariance."""
    problem = fit._result.problem
    return problem.random.covariances.roots(fit._result.internal.point[problem.variance_parameters])


def test_nested_factors_reach_the_exact_maximum(tmp_path):
    data, (nodes, log_weights) = binary(600), rule(24)
    y, x = data.y.to_numpy(), data.x.to_numpy()

    def exact(point):
        pairs = over_groups(y, point[0] + point[1] * x + point[3] * nodes, np.full((len(y), 1), point[2]), 2)
        return special.logsumexp(pairs.reshape(len(nodes), -1, 4).sum(axis=2).T + log_weights, axis=1).sum()

    model = zb.ZIB("y ~ x + (1 | c/p)", data, zero=None)
    fit = model.mle()
    point = np.append(fit.coef, np.ravel(roots(fit)))
    steps = 0.01 * np.eye(4)
    slopes = np.array([exact(point + step) - exact(point - step) for step in steps]) / 0.02
    curvatures = [
        [
            exact(point + a + b) + exact(point - a - b) - exact(point + a - b) - exact(point - a + b)
            for a in steps
        ]
        for b in steps
    ]
    covariance = np.linalg.inv(-np.array(curvatures) / 0.02**2)
    assert fit.loglik == pytest.approx(exact(point), abs=0.01)
    assert slopes @ covariance @ slopes < 0.01**2
    np.testing.assert_allclose(np.sqrt(np.diag(fit.cov)), np.sqrt(np.diag(covariance)[:2]), rtol=0.005)
    assert roots(model.mle("laplace"))[0] < 0.85 * point[2]
    assert fit._result.integration.startswith("nested adaptive quadrature")

    fit.save(tmp_path / "fit")
    loaded = zb.load(tmp_path / "fit")._result
    assert loaded.problem.likelihood.value_and_gradient(loaded.internal.point)[0] == pytest.approx(fit.loglik)


def test_two_effects_within_another_factor():
    data, (nodes, log_weights) = binary(240, 4, 12, slope_sd=1.5), rule(20)
    fit, columns = zb.ZIB("y ~ x + (x | p) + (1 | c)", data, zero=None).map(), np.c_[np.ones(240), data.x]
    inner, outer = roots(fit)
    groups = over_groups(
        data.y.to_numpy(), columns @ fit.coef.to_numpy() + outer * nodes, columns @ inner, 4, 30
    )
    exact = special.logsumexp(groups.reshape(len(nodes), -1, 3).sum(axis=2).T + log_weights, axis=1).sum()
    assert fit.loglik == pytest.approx(exact, abs=0.01)


def test_three_effects_in_one_factor():
    data = binary(240, 6, 6, slope_sd=1.0)
    fit, columns = (
        zb.ZIB("y ~ x + z + (x + z | p)", data, zero=None).map(),
        np.c_[np.ones(240), data.x, data.z],
    )
    exact = over_groups(
        data.y.to_numpy(), columns @ fit.coef.to_numpy(), columns @ roots(fit)[0], 6, 30
    ).sum()
    assert fit.loglik == pytest.approx(exact, abs=0.01)


def test_crossed_factors_are_near_the_exact_integral():
    """With three items, a product rule can integrate over all of them at once."""
    data, (nodes, log_weights) = binary(120).assign(item=np.arange(120) % 3), rule(21, 3)
    problem = zb.ZIB("y ~ (1 | p) + (1 | item)", data, zero=None)._specification.problem
    eta = -0.5 + 0.3 * nodes[:, data.item]
    pairs = over_groups(data.y.to_numpy(), eta[log_weights > -12], np.full((120, 1), 1.5), 2, 25)
    exact = special.logsumexp(pairs.sum(axis=1) + log_weights[log_weights > -12])
    laplace, staged = (
        problem.likelihood.afresh(count).value_and_gradient(np.array([-0.5, 1.5, 0.3]))[0]
        for count in (1, 17)
    )
    assert abs(staged - exact) < 0.002 and abs(laplace - exact) > 1


def test_a_smooth_is_at_its_mode_with_the_groups_integrated_out():
    data = binary(cluster=2)
    data = data.assign(y=np.where(np.random.default_rng(1).random(400) < 0.5 * data.z**2, 1, data.y))
    result = zb.ZIB("y ~ s(z, k=5) + (1 | p)", data, zero=None).mle()._result
    rows, (*fixed, sd, bend) = result.problem.likelihood.given.rows, result.internal.point
    basis = bend * rows.smooths[0].columns

    def fall(v):
        eta = fixed @ rows.columns + v @ basis
        return v @ v / 2 - over_groups(rows.response[0], eta, np.full((len(rows), 1), sd), 2, 100).sum()

    mode, steps = optimize.minimize(fall, np.zeros(len(basis))).x, 1e-3 * np.eye(len(basis))
    curvatures = [
        [fall(mode + a + b) + fall(mode - a - b) - fall(mode + a - b) - fall(mode - a + b) for a in steps]
        for b in steps
    ]
    assert result.loglik == pytest.approx(
        -fall(mode) - np.linalg.slogdet(np.array(curvatures) / 4e-6)[1] / 2, abs=0.01
    )
    np.testing.assert_allclose(result.conditional.mode.u[-len(basis) :], mode, atol=2e-3)
    assert result.integration.endswith("over p, combined with Laplace's method")


def test_zeros_of_either_kind_in_nested_groups():
    """A lone zero under a large SD has two modes, on which Laplace's method breaks down."""
    rng, site = np.random.default_rng(0), np.arange(300) // 5
    y = rng.poisson(np.exp(1.5 + rng.normal(0, 1.2, 300) + rng.normal(0, 0.7, 60)[site])) * (
        rng.random(300) > 0.3
    )
    fit = zb.ZIP("y ~ (1 | site) + (1 | row)", {"y": y, "site": site, "row": range(300)}).mle()
    (intercept, zero), (inner, outer) = fit.coef, np.ravel(roots(fit))
    grid = np.linspace(-6, 6, 241)
    weights, counts = special.softmax(-(grid**2) / 2), np.unique(y, return_inverse=True)
    pmf = (
        stats.poisson.pmf(
            counts[0][:, None, None], np.exp(intercept + outer * grid[::3, None] + inner * grid)
        )
        @ weights
    )
    rows = special.expit(-zero) * pmf[counts[1]] + special.expit(zero) * (y == 0)[:, None]
    exact = np.log(rows.reshape(60, 5, -1).prod(axis=1) @ special.softmax(-(grid[::3] ** 2) / 2)).sum()
    assert fit.converged and fit.loglik == pytest.approx(exact, abs=0.01)


def test_the_default_keeps_to_laplace_only_where_quadrature_would_not_move_it():
    model = zb.ZIP("y ~ x + (1 | site) + (1 | observer)", SLOPES)
    default, exact = model.mle()._result, model.mle("quadrature")._result
    assert default.integration == "Laplace's method" and exact.nodes > 1
    assert (
        np.linalg.norm(np.linalg.solve(exact.internal.root, default.internal.point - exact.internal.point))
        < 0.1
    )


@pytest.mark.filterwarnings("ignore::zibayes.BoundaryWarning")
def test_an_sd_of_zero_does_not_hide_that_its_groups_are_sparse():
    """Laplace's method is exact at that estimate, but would give too low an upper limit."""
    y, item = np.tile([0, 1, 1, 0, 0, 0, 1, 1, 0, 1], 30), np.arange(300) % 3
    model = zb.ZIB("y ~ (1 | p) + (1 | item)", {"y": y, "p": np.arange(300) // 2, "item": item}, zero=None)
    assert not np.any(roots(model.mle("laplace"))) and model.mle()._result.nodes > 1


def test_a_sparse_factor_that_is_left_to_laplace_is_warned_of():
    rng, index = np.random.default_rng(0), np.arange(600)
    data = {"a": index // 3, "b": index // 4, "c": rng.permutation(index) % 140}
    y = rng.random(600) < special.expit(rng.normal(0, 3, 140)[data["c"]])
    with pytest.warns(
        zb.ApproximationWarning, match=r"Laplace's approximation is poor.*sd\(Intercept \| c\)"
    ):
        zb.ZIB("y ~ (1 | a) + (1 | b) + (1 | c)", {"y": y, **data}, zero=None).map()


def test_quadrature_is_refused_with_its_cause():
    with refused("'site' has 5 effects"):
        zb.ZIP("y ~ (poly(x, 4) | site)", DATA).mle("quadrature")
