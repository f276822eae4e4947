"""The algebra of random effects, against dense matrices and differences."""

import numpy as np
import pytest
from scipy import integrate, special, stats

import zibayes as zb
from zibayes.numerics.integration import cholesky, fixed_rule
from zibayes.numerics.integration.integral import FLAT, squared_pivots
from zibayes.numerics.integration.normal_average import normal_average
from zibayes.numerics.integration.structure import Structure

ROWS = np.arange(120)
LAYOUTS = {
    "one factor": ([ROWS % 12], [3], 0),
    "nested": ([ROWS % 24, ROWS % 6, ROWS % 2], [2, 1, 2], 0),
    "crossed": ([ROWS // 4, ROWS % 7, ROWS % 5], [1, 2, 1], 19),
    "nested, then crossed": ([ROWS // 4, ROWS // 12, ROWS % 7], [2, 1, 1], 7),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_the_sparse_factor_solves_and_inverts(name):
    (codes, widths, dense), rng = LAYOUTS[name], np.random.default_rng(1)
    structure = Structure(tuple(codes), widths)
    values, design = rng.normal(size=structure.numbers.shape), np.zeros((len(ROWS), structure.size))
    design[ROWS, structure.numbers] = values
    first, second = np.triu_indices(len(values))
    matrix, full = structure.identity.copy(), np.eye(structure.size) + design.T @ design
    np.add.at(matrix, structure.slots, values[first] * values[second])

    pattern, x, every = structure.pattern, rng.normal(size=structure.size), np.arange(structure.size)
    assert pattern.dense == dense
    assert not len(cholesky.factorise(pattern, matrix))
    np.testing.assert_allclose(pattern.as_sparse(matrix).toarray(), np.linalg.cholesky(full), atol=1e-12)
    np.testing.assert_allclose(cholesky.solve(pattern, matrix, x), np.linalg.solve(full, x))
    selected = cholesky.selected_inverse(pattern, matrix)
    entries = cholesky.inverse_entries(pattern, matrix, selected, every[:, None], every)
    np.testing.assert_allclose(entries, np.linalg.inv(full), atol=1e-12)


def assert_exact_gradient(likelihood, point):
    at = likelihood.value_and_gradient
    differences = [(at(point + step)[0] - at(point - step)[0]) / 2e-4 for step in 1e-4 * np.eye(len(point))]
    np.testing.assert_allclose(at(point)[1], differences, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    ("terms", "zero", "nodes"),
    [
        ("(1 + DOY |p| site) + (1 | site:sample) + (1 + DOY || spp)", "(1 |p| site)", 1),
        ("(1 + DOY |p| site) + (1 | site:sample) + (1 + DOY || spp)", "(1 |p| site)", 7),
        ("(1 | site:spp) + (1 |p| site) + s(cover, k=4)", "(1 |p| site) + s(DOY, k=4)", 7),
        ("(1 |p| site:spp) + (1 | site)", "(1 |p| site:spp)", 7),
        ("(1 | site:spp) + (1 | spp:sample)", "1", 7),
        ("(DOY + Wtemp | site)", "1", 5),
    ],
    ids=["crossed, Laplace", "crossed", "smooths", "nested", "two crossed", "three effects"],
)
def test_the_gradient_with_nested_and_crossed_terms_in_two_parts(terms, zero, nodes):
    data = zb.datasets.load("salamanders")
    problem = zb.ZIP(f"count ~ mined + {terms}", data, zero=f"~ {zero}")._specification.problem
    jitter = 0.1 * np.random.default_rng(1).normal(size=len(problem.names))
    assert_exact_gradient(problem.likelihood.afresh(nodes), problem.first_guess() + jitter)


@pytest.mark.parametrize("nodes", [1, 25])
def test_a_nearly_flat_mode_leaves_the_value_bounded_and_the_gradient_right(nodes):
    """Zeros that may be structural, or else come from a low mean."""
    data = {"y": [0, 0, 0, 0, 2, 3], "g": [1, 1, 2, 2, 3, 3]}
    likelihood = zb.ZIP("y ~ (1 | g)", data)._specification.problem.likelihood.afresh(nodes)
    point = np.array([1.55, -0.5, 1.0])
    assert squared_pivots(likelihood.finder, likelihood.mode(point)).min() < FLAT
    assert_exact_gradient(likelihood, point)

    def of_group(counts):
        def density(u):
            each = special.expit(0.5) * stats.poisson.pmf(counts, np.exp(1.55 + u))
            return (each + special.expit(-0.5) * (counts == 0)).prod() * stats.norm.pdf(u)

        return np.log(integrate.quad(density, -9, 9)[0])

    exact = sum(map(of_group, np.reshape(data["y"], (3, 2))))
    assert likelihood.value_and_gradient(point)[0] == pytest.approx(exact, abs=2.0 if nodes == 1 else 1e-3)


@pytest.mark.parametrize("terms", ["(1 | site)", "(1 | site/sample)"])
def test_shards_add_up_to_the_whole(terms, monkeypatch):
    problem = zb.ZIP(f"count ~ mined + {terms}", zb.datasets.load("salamanders"))._specification.problem
    point, nodes = problem.first_guess(), max(problem.likelihood.node_counts[:1], default=1)
    whole = problem.likelihood.afresh(nodes)
    expected = *whole.value_and_gradient(point), whole.pointwise(point)
    monkeypatch.setattr(fixed_rule, "_SHARD_ROWS", 40)
    split = problem.likelihood.afresh(nodes)
    assert len(split._shards) > 2
    for found, own in zip((*split.value_and_gradient(point), split.pointwise(point)), expected, strict=True):
        np.testing.assert_allclose(found, own, rtol=1e-8)


@pytest.mark.parametrize("weights", [[1, 2, 3], [0, 2, 1]], ids=["all sets", "some sets"])
def test_a_weight_multiplies_the_log_of_a_set_s_integral(weights):
    problem = zb.ZIP("count ~ mined + (1 | site)", zb.datasets.load("salamanders"))._specification.problem
    likelihood, point, weights = problem.likelihood.afresh(7), problem.first_guess(), np.resize(weights, 23)
    weighted, repeated = (
        likelihood.reweighted(weights / 2),
        likelihood.take(np.repeat(np.arange(23), weights)),
    )
    assert weighted.value_and_gradient(point)[0] == pytest.approx(likelihood.pointwise(point) @ weights / 2)
    np.testing.assert_allclose(
        2 * weighted.value_and_gradient(point)[1], repeated.value_and_gradient(point)[1]
    )
    np.testing.assert_allclose(2 * weighted.rough_hessian(point), repeated.rough_hessian(point), atol=1e-2)


@pytest.mark.parametrize("sd", [0.0, 0.3, 2.0, 8.0])
def test_normal_averages_of_a_long_tail_and_of_a_step(sd):
    eta, root = np.array([[-3.0, 0.4]]), np.full((1, 1, 2), sd)
    np.testing.assert_allclose(
        normal_average(lambda own: np.exp(own[0]), eta, [0], root, 0.0), np.exp(eta[0] + sd**2 / 2), rtol=1e-5
    )
    found = normal_average(lambda own: special.ndtr(own[0]), eta, [0], root, 0.0)
    np.testing.assert_allclose(found, special.ndtr(eta[0] / np.hypot(1, sd)), rtol=1e-5)


STEEP = {
    "logit": (special.expit, 2.0, 1e-5),
    "cloglog": (lambda eta: -np.expm1(-np.exp(eta)), 3.0, 1e-4),
    "a count's zero": (lambda eta: np.exp(-np.exp(eta)), 10.0, 1e-4),
    "mostly structural zeros": (lambda eta: 0.9 + 0.1 * np.exp(-np.exp(eta)), 3.0, 1e-3),
}


@pytest.mark.parametrize("name", STEEP)
def test_a_lone_chance_and_its_complement_are_right_wherever_the_curve_falls_between_the_nodes(name):
    (curve, sd, error), etas, z = STEEP[name], np.linspace(-3, 3, 601), np.linspace(-9, 9, 2001)
    exact = integrate.simpson(curve(etas[:, None] + sd * z) * stats.norm.pdf(z), x=z)
    root = np.full((1, 1, 1), sd)
    found = np.concatenate(
        [normal_average(lambda own: curve(own[0]), np.array([[eta]]), [0], root, 0.0, True) for eta in etas]
    )
    np.testing.assert_allclose([found, 1 - found], [exact, 1 - exact], rtol=error)


def test_a_gentle_curve_needs_no_halving():
    nodes = []

    def curve(eta):
        nodes.append(eta.shape[1])
        return special.expit(eta[0])

    normal_average(curve, np.linspace(-3, 3, 61)[None], [0], np.full((1, 1, 61), 0.6), 0.0, True)
    assert sum(nodes) < 20


@pytest.mark.parametrize(("axes", "error"), [(2, 1e-5), (5, 2e-3)])
def test_normal_averages_over_several_axes(axes, error):
    root = np.tril(np.random.default_rng(1).uniform(-0.5, 0.5, (axes, axes)))
    found = normal_average(
        lambda eta: special.ndtr(eta.sum(axis=0)),
        np.ones((axes, 1)) / axes,
        range(axes),
        root[..., None],
        0.0,
    )
    assert found == pytest.approx(special.ndtr(1 / np.sqrt(1 + (root.sum(axis=0) ** 2).sum())), rel=error)
