"""What is a hurdle's own: its truncated distribution where zeros are all but certain, its boundary and its keywords."""

from functools import cache

import mpmath
import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import zibayes as zb
from cases import BY_NAME, HURDLES, over
from helpers import refused, without_search
from zibayes.families.base_distributions.beta_binomial import BetaBinomial
from zibayes.numerics.graphs.codegen import compile_kernel

POISSON, NB, BINOMIAL = (BY_NAME[name] for name in HURDLES[:3])
every_hurdle = over([BY_NAME[name] for name in HURDLES])


@cache
def com_poisson_terms(eta, log_nu):
    """The pmf over the first 200 counts. Its lambda is found by the secant method."""
    weights = [mpmath.factorial(k) ** -mpmath.exp(log_nu) for k in range(200)]

    def terms(log_rate):
        return [weight * mpmath.exp(k * log_rate) for k, weight in enumerate(weights)]

    def excess(log_rate):
        return mpmath.log(mpmath.fdot(own := terms(log_rate), range(200)) / mpmath.fsum(own)) - eta

    found = terms(mpmath.findroot(excess, (eta, eta + 0.1), tol=1e-100))
    total = mpmath.fsum(found)
    return [term / total for term in found]


def exact_pmf(family, y, eta, log_precision, n=7):
    mean, precision, choose = mpmath.exp(eta), mpmath.exp(log_precision), mpmath.binomial
    p, rf = mean / (1 + mean), mpmath.rf
    whole = {
        "poisson": lambda k: mean**k * mpmath.exp(-mean) / mpmath.factorial(k),
        "negative_binomial": lambda k: (
            rf(precision, k)
            / mpmath.factorial(k)
            * (mean / (mean + precision)) ** k
            / (1 + mean / precision) ** precision
        ),
        "linear": lambda k: (
            rf(mean * precision, k)
            / mpmath.factorial(k)
            / (1 + precision) ** k
            / (1 + 1 / precision) ** (mean * precision)
        ),
        "com_poisson": lambda k: com_poisson_terms(eta, log_precision)[k],
        "binomial": lambda k: choose(n, k) * p**k * (1 - p) ** (n - k),
        "beta_binomial": lambda k: (
            choose(n, k) * rf(p * precision, k) * rf((1 - p) * precision, n - k) / rf(precision, n)
        ),
    }[family]
    return whole(y) / (1 - whole(0))


POINTS = [(1, 0.5), (-2, 1), (-12, -3), (-15, -16), (-40, 8), (-70, -71), (-300, 2)]


@over([BY_NAME[name] for name in HURDLES[:4]])
@pytest.mark.parametrize(("eta", "log_precision"), POINTS)
def test_the_truncated_distribution_keeps_its_digits(case, eta, log_precision):
    assert_exact(case, case.keywords["family"], eta, log_precision)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "family"), [("nb1-hurdle", "linear"), ("com-hurdle", "com_poisson")])
@pytest.mark.parametrize(
    ("eta", "log_precision"), [(1, 0.5), (-2, 1), (-12, -1), (-40, 3), (-70, 0), (-300, 2)]
)
def test_so_do_those_whose_precision_stays_as_the_mean_falls(name, family, eta, log_precision):
    assert_exact(BY_NAME[name], family, eta, log_precision)


def assert_exact(case, family, eta, log_precision):
    base = case.mle._specification.family.base
    outcomes = np.arange(1.0, 8 if "trials" in case.keywords else 150)
    with mpmath.workdps(400):
        logs = np.array(
            [float(mpmath.log(exact_pmf(family, int(y), eta, log_precision))) for y in outcomes[:40]]
        )
        pmf = np.array([float(exact_pmf(family, int(y), eta, log_precision)) for y in outcomes])
    each, trials = np.array([eta, log_precision][: base.predictors], dtype=float)[:, None], np.array([7.0])
    repeated = each.repeat(len(logs), axis=1), trials.repeat(len(logs))
    np.testing.assert_allclose(base.log_pmf(*repeated, outcomes[:40])[:, 0], logs, atol=1e-11)
    lower = outcomes[:-1][:40]  # a base distribution's cdf is not asked for the largest count
    found = base.cdf(*(own[..., : len(lower)] for own in repeated), lower[:, None])
    np.testing.assert_allclose(found[:, 0], pmf.cumsum()[: len(lower)], atol=1e-5)
    mean = pmf @ outcomes
    assert base.curve("conditional_mean", each, trials).natural().item() == pytest.approx(mean, rel=1e-9)
    np.testing.assert_allclose(
        np.ravel(base.moments(each, trials)), [mean, pmf @ (outcomes - mean) ** 2], atol=1e-4
    )
    drawn = base.draw(each[:, None].repeat(4000, axis=1), trials, np.random.default_rng(1))
    assert drawn.min() >= 1
    assert stats.binomtest(int((drawn <= 2).sum()), 4000, min(pmf[:2].sum(), 1.0)).pvalue > 1e-4


@pytest.mark.parametrize("trials", [10**3, 10**6, 10**9])
@over([BY_NAME[name] for name in HURDLES[2:4]])
def test_a_hurdle_keeps_its_digits_with_very_many_trials(case, trials):
    base, family = case.mle._specification.family.base, case.keywords["family"]
    counts, error = np.arange(1.0, 41), 1e-11 + 2e-14 * trials  # log(trials!) is rounded
    for point in [(-14, -2), (-16, 1), (-21, 8), (-21, 30), (-60, -2), (-25, -20)]:
        with mpmath.workdps(80):
            pmf = np.array([float(exact_pmf(family, int(y), *point, n=trials)) for y in counts])
            # The ratio of a zero to the rest, plus 1, is 1 / P(Y > 0).
            mean = float(trials / (1 + mpmath.exp(-point[0])) * (1 + exact_pmf(family, 0, *point, n=trials)))
        eta, each = np.outer(point[: base.predictors], np.ones(40)), np.full(40, float(trials))
        np.testing.assert_allclose(base.pmf(eta, each, counts), pmf, rtol=error, atol=1e-300)
        np.testing.assert_allclose(base.cdf(eta, each, counts[:, None])[:, 0], pmf.cumsum(), atol=2e-5)
        np.testing.assert_allclose(base.curve("conditional_mean", eta, each).natural(), mean, rtol=1e-9)


@pytest.mark.parametrize("point", [(-40, 8), (-30, 0.5), (-70, -71), (-300, 2)])
def test_the_digits_do_not_depend_on_what_a_compiler_folds(point):
    eta, data = pt.dscalars(2), [pt.constant(own, dtype="float64") for own in (1, 0)]
    graph = NB.mle._specification.family.base.log_kernel(eta, data)
    found = pytensor.function(eta, graph, mode=pytensor.compile.Mode("py", optimizer=None))(*point)
    with mpmath.workdps(400):
        exact = float(mpmath.log(exact_pmf("negative_binomial", 1, *point)))
    assert found == pytest.approx(exact, abs=1e-11)


def test_a_logarithmic_series_is_a_boundary_whose_slope_and_predictions_stand():
    rng = np.random.default_rng(1)
    x = rng.normal(size=1500)
    data = {
        "x": x,
        "y": np.where(
            rng.random(1500) < 0.04, 60, stats.logser(1 / (1 + np.exp(-1 - 0.4 * x))).rvs(random_state=rng)
        ),
    }
    with pytest.warns(
        zb.BoundaryWarning, match=r"main: Intercept, precision: Intercept\].*logarithmic series"
    ):
        fit = zb.Hurdle("y ~ x", data, family="negative_binomial", zero=None).mle()
    odds = np.exp(
        fit.coef["main", "Intercept"] - fit.coef["precision", "Intercept"] + fit.coef["main", "x"] * x
    )
    series = stats.logser(odds / (1 + odds))
    assert fit.loglik == pytest.approx(series.logpmf(data["y"]).sum(), abs=1e-4)
    predicted = fit.predict()
    np.testing.assert_allclose(predicted.estimate, series.mean(), rtol=1e-5)
    assert (predicted.upper < 2 * predicted.lower).all() and 0 < fit.summary().se["main", "x"] < 0.1
    assert fit.simulate(draws=50, seed=1).mean(axis=None) == pytest.approx(series.mean().mean(), rel=0.03)


@every_hurdle
def test_the_two_parts_are_two_models(case):
    above = case.model(case.data.query("y > 0"), zero=None).mle()
    zeros = zb.ZIB("I(y == 0) ~ z", case.data, zero=None).mle()
    assert case.mle.loglik == pytest.approx(above.loglik + zeros.loglik)
    np.testing.assert_allclose(case.mle.coef["zero"], zeros.coef, atol=1e-6)
    method = without_search(above)
    np.testing.assert_allclose(
        case.mle.predict(quantity="conditional_mean", method=method),
        above.predict(case.data, method=method),
        rtol=1e-5,
    )
    assert above.check(100, seed=1).findings == () and "zero-truncated" in repr(above).lower()
    assert (above.predict(quantity="any_zero") == 0).all(axis=None)
    assert (case.mle.structural_zero_probability() == (case.data.y == 0)).all()


@pytest.mark.parametrize(
    ("level", "named"), [("w", r"main: f\[T.w\]"), ("u", r"main: f\[T.v\], main: f\[T.w\]")]
)
def test_a_level_with_only_zeros_is_named_even_where_a_prior_fills_it_in(level, named):
    model = POISSON.model(POISSON.data.assign(y=POISSON.data.y * (POISSON.data.f != level)), "x + f")
    with pytest.warns(zb.IdentificationWarning, match=rf"say nothing of \[{named}\]"):
        model.map()


def test_hurdles_beside_other_models():
    poisson = NB.model(family="poisson").mle()
    assert 'Try family="negative_binomial"' in poisson.check(100, seed=1).findings[0]
    assert "mixture" in repr(zb.lr_test(poisson, NB.mle))
    few_zeros = {"y": np.random.default_rng(1).poisson(0.5, 500) + (np.arange(500) % 10 > 0)}
    with pytest.warns(zb.BoundaryWarning, match="no overdispersion, so fit the zero-truncated Poisson"):
        zb.Hurdle("y ~ 1", {"y": [0, 3, 4, 5] * 50}, family="negative_binomial").mle()
    with pytest.warns(zb.BoundaryWarning):
        inflated = zb.ZIP("y ~ 1", few_zeros).mle()
    assert "zb.Hurdle allows for fewer" in " ".join(inflated.check(100, seed=1).findings)
    assert zb.compare({"ZIP": inflated, "hurdle": zb.Hurdle("y ~ 1", few_zeros).mle()}).index[0] == "hurdle"
    with refused("special case"):
        zb.lr_test(zb.ZIP("y ~ 1", NB.data).mle(), NB.mle)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: POISSON.model(family="tweedie"), "Use zb.Tweedie"),
        (lambda: POISSON.model(family="negbin"), "family must be one of 'poisson'"),
        (lambda: POISSON.model(family="binomial"), "needs trials="),
        (lambda: POISSON.model(trials="n"), "has no trials="),
        (lambda: POISSON.model(link="probit"), "has the log link"),
        (lambda: BINOMIAL.model(precision="~ x"), 'Use family="beta_binomial"'),
        (lambda: POISSON.model(zero=None), "must be above 0.*Drop those rows"),
        (lambda: BINOMIAL.model(BINOMIAL.data.eval("y = 1 * (y > 0)"), trials=1), "one trial a row"),
        (lambda: BINOMIAL.mle.predict({"x": [0], "z": 0, "n": 0}), "needs a trial"),
        (lambda: POISSON.mle.zero_inflation_test(), "no extra zeros to test"),
    ],
)
def test_what_is_refused(call, message):
    with refused(message):
        call()


@pytest.mark.parametrize("point", [(-14, -2), (-20, 25), (2, 1), (1, 69), (-3, -30)])
def test_the_beta_binomial_hazard_and_its_gradient_with_a_billion_trials(point):
    base = BetaBinomial()
    kernel = compile_kernel("test hazard", lambda eta, data: pt.log(base.zero_hazard(eta, data[0])), 2, 1)

    def exact(eta, log_precision):
        precision = mpmath.exp(log_precision)
        shape = precision / (1 + mpmath.exp(eta))
        return mpmath.log(mpmath.log(mpmath.rf(precision, 10**9) / mpmath.rf(shape, 10**9)))

    with mpmath.workdps(90):
        expected = [float(mpmath.diff(exact, point, order)) for order in [(0, 0), (1, 0), (0, 1)]]
    found = kernel.slope(np.array(point, dtype=float)[:, None], np.array([[1e9]]))
    np.testing.assert_allclose(np.append(*found), expected, atol=1e-10)
