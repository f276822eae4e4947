"""Bayes factors, against integrals on a grid and against averages over draws from the priors."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from grid_integrals import DATA, MODELS, exact
from scipy import special, stats

import zibayes as zb
from cases import BY_NAME
from helpers import refused
from zibayes.estimation import marginal_likelihood
from zibayes.estimation.bridge import bridge
from zibayes.priors.draws import draw_coefficients


@cache
def fitted(name):
    return MODELS[name][0]().sample(seed=1, progressbar=False)


@pytest.mark.parametrize(
    ("a", "b"),
    [
        ("ZIB, a slope", "ZIB, no slope"),
        pytest.param("ZIP, a random intercept", "ZIP", marks=pytest.mark.slow),
        ("ordinal", "ordinal, unlike priors"),
        ("ZIB, bounded priors", "ZIB, no slope"),
        pytest.param("Poisson, gamma and LKJ priors", "ZIP", marks=pytest.mark.slow),
        pytest.param(*["ZIP, weights and stated priors"] * 2, marks=pytest.mark.slow),
    ],
)
def test_the_factor_and_each_marginal_likelihood_match_a_grid(a, b):
    found = zb.bayes_factor(fitted(a), fitted(b))
    assert found.log_marginal_likelihoods == pytest.approx((exact(a), exact(b)), abs=0.03)
    assert found.log_factor == pytest.approx(exact(a) - exact(b), abs=4 * found.error) and found.error < 0.015
    assert found.factor == pytest.approx(np.exp(found.log_factor))


@pytest.mark.slow
def test_sampled_effects_give_the_integral_that_quadrature_does(monkeypatch):
    monkeypatch.setattr(marginal_likelihood, "_log_likelihood", marginal_likelihood._with_sampled_effects)
    value, error = marginal_likelihood.log_marginal_likelihood(fitted("ZIP, a random intercept")._result)
    assert value == pytest.approx(exact("ZIP, a random intercept"), abs=4 * error) and error < 0.025


def by_prior_draws(fit, count=300_000):
    """Return the log of the likelihood's mean over draws from the priors, and its error. No density of a prior enters."""
    problem, rng = fit._specification.problem, np.random.default_rng(1)
    priors, shifts = problem.priors, np.tile(problem.priors.shift, (count, 1))
    points = draw_coefficients(priors.distributions, priors.from_internal, shifts, problem.ordered, rng)
    if problem.random:
        points = np.hstack([points, problem.random.priors.draw(count, rng)])
        points = np.hstack(
            [points, problem.effects(points, rng.standard_normal((count, problem.random.size)))]
        )
    likelihood = fit._result.given_effects[0]
    with np.errstate(all="ignore"):
        values = np.concatenate(
            [likelihood.pointwise(it) @ likelihood.rows.weights for it in np.split(points, 30)]
        )
    values = np.fmax(values, -np.inf)
    return special.logsumexp(values) - np.log(count), stats.variation(
        np.exp(values - values.max())
    ) / count**0.5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::zibayes.ZibayesWarning")
@pytest.mark.parametrize(
    ("case", "terms", "keywords"),
    [
        ("zib", "1 + (1 | g) + (1 | f)", {"priors": {"main": {"sd(g)": zb.Prior("Normal", sigma=0.5)}}}),
        ("zib", "s(x, k=5)", {}),
        ("zib", "1 + (1 |p| g) + (0 + x |p| g)", {"zero": "~ 1 + (1 |p| g)"}),
        ("zinb-by", "1 + (1 | g) + (1 | f)", {}),
        ("clustered", "1", {}),
        ("zim", "1", {}),
    ],
    ids=["crossed", "smooth", "three effects", "zero_by", "clustered", "multinomial"],
)
def test_every_constant_is_right_in_larger_models(case, terms, keywords):
    """The rows are few, so that prior draws come near them."""
    case = BY_NAME[case]
    data = case.data.head(15).assign(g=np.arange(15) % 5)
    if "y" in data:
        data = data.assign(n=2, y=data.y.clip(0, 2))
    fit = case.model(data, terms, **{"zero": "~ 1"} | keywords).sample(seed=1, progressbar=False)
    found, (expected, error) = zb.bayes_factor(fit, fit), by_prior_draws(fit)
    assert (both := np.hypot(error, found.error / 2**0.5)) < 0.07
    assert found.log_marginal_likelihoods[0] == pytest.approx(expected, abs=4 * both)


def test_the_error_of_a_bridge_is_its_scatter_even_with_repeated_draws():
    rng, found = np.random.default_rng(1), []
    for _ in range(200):  # from N(0, 1) to e^3 N(2, 1)
        upper, lower = rng.normal(2, 1, (2, 100)).repeat(5, axis=1), rng.normal(0, 1, (1, 2000))
        found.append(bridge(1 + 2 * upper, 1 + 2 * lower))
    values, errors = np.transpose(found)
    assert values.mean() == pytest.approx(3, abs=0.02) and errors.mean() == pytest.approx(
        values.std(), rel=0.2
    )


def test_it_prints_its_direction_and_the_default_priors_that_it_rests_on():
    a, b = fitted("ZIB, no slope"), fitted("ZIB, a slope")
    found = zb.bayes_factor(a, b)
    assert f"are {1 / found.factor:.1f} times as probable under the second model" in repr(found)
    assert "[main: x] took default priors" in " ".join(repr(found).split())
    assert zb.bayes_factor(b, a).log_factor == -found.log_factor


def test_a_loaded_fit_gives_the_same_factor(tmp_path):
    a, b = fitted("ZIB, a slope"), fitted("ZIB, no slope")
    a.save(tmp_path / "a")
    assert zb.bayes_factor(zb.load(tmp_path / "a"), b).log_factor == pytest.approx(
        zb.bayes_factor(a, b).log_factor
    )


def test_a_fit_that_did_not_converge_is_warned_of():
    fit = fitted("ZIP")
    with pytest.warns(zb.ConvergenceWarning, match="The second fit did not converge"):
        zb.bayes_factor(fit, replace(fit, _result=replace(fit._result, converged=False)))


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: zb.ZIP("y ~ 1", DATA).map(), r"two fits from sample\(\); got a fit with method 'map'"),
        (lambda: zb.ZIP("y ~ 1", DATA), "got a ZIP"),
        (lambda: fitted("ZIB, no slope"), "different responses"),
        (
            lambda: zb.ZIP("y ~ x", DATA, priors={"main": {"x": "flat"}}).sample(seed=1, progressbar=False),
            r"the second fit has flat ones for \[main: x\]",
        ),
    ],
    ids=["mode", "model", "other data", "flat"],
)
def test_what_has_no_bayes_factor_is_refused(other, message):
    with refused(message):
        zb.bayes_factor(fitted("ZIP"), other())
