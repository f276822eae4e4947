"""zb.distributions inside users' own PyMC models."""

import warnings

import mpmath
import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.distributions.distribution import support_point
from pymc.logprob.utils import ParameterValueError
from scipy import special, stats

import oracles
import zibayes as zb
from cases import BY_NAME, com_poisson_table, ordinal_pmf
from zibayes.families.base_distributions.beta import Beta
from zibayes.families.base_distributions.gamma import Gamma
from zibayes.families.base_distributions.negative_binomial import NegativeBinomial
from zibayes.families.family import Family

D = zb.distributions
COUNTS = np.arange(7)
SPLITS = np.array([(a, b, 3 - a - b) for a in range(4) for b in range(4 - a)])
PAIRS = np.array([(a, b, 0) for a in range(3) for b in range(2)])
CLUSTER = {"n": np.array([2, 1, 0]), "eta": np.array([0.3, -0.5, 9.0]), "sigma": 1.2, "zero": 0.25}

# For each: the class, valid parameters, the whole support, its probabilities, and invalid parameters.
EXAMPLES = {
    "marginal": (
        D.MarginalZIB,
        {"n": 6, "p": 0.3, "susceptibility": 0.4},
        COUNTS,
        oracles.marginal_pmf(COUNTS, 6, special.logit(0.3), 0.4),
        {"p": 1.2},
    ),
    "multinomial": (
        D.ZeroInflatedMultinomial,
        {"n": 3, "p": np.array([0.2, 0.3, 0.5]), "zero": 0.25},
        SPLITS,
        oracles.inflated(stats.multinomial.pmf(SPLITS, 3, [0.2, 0.3, 0.5]), SPLITS[:, 2] == 3, 0.25),
        {"p": np.array([0.2, 0.3, 0.6])},
    ),
    "clustered": (
        D.ClusteredZIB,
        CLUSTER,
        PAIRS,
        oracles.inflated(
            np.exp(
                [oracles.cluster_log_integral(y, CLUSTER["n"], CLUSTER["eta"], 1.2, "probit") for y in PAIRS]
            ),
            PAIRS.sum(axis=1) == 0,
            0.25,
        ),
        {"sigma": -1.0},
    ),
    "fractional": (
        D.FractionalBinomial,
        {"n": 6, "p": 0.3, "hurst": 0.7, "c": 0.2},
        COUNTS,
        [oracles.fractional_pmf(y, 6, 0.3, 0.7, 0.2) for y in range(7)],
        {"c": 0.69},
    ),
    "beta-binomial": (
        D.ZeroInflatedBetaBinomial,
        {"n": 6, "p": 0.3, "precision": 4.0, "zero": 0.25},
        COUNTS,
        oracles.inflated(stats.betabinom.pmf(COUNTS, 6, 1.2, 2.8), COUNTS == 0, 0.25),
        {"precision": -1.0},
    ),
    "ordinal": (
        D.ZeroInflatedOrdinal,
        {"eta": 0.4, "cutpoints": np.array([-1, 0.2, 1.5]), "zero": 0.25},
        COUNTS[:4],
        oracles.inflated(ordinal_pmf(COUNTS[:4], 0.4, [-1, 0.2, 1.5], "logit"), COUNTS[:4] == 0, 0.25),
        {"cutpoints": np.array([1, 0.2, 1.5])},
    ),
}
each = pytest.mark.parametrize(
    ("kind", "valid", "support", "pmf", "invalid"), EXAMPLES.values(), ids=EXAMPLES
)


def value(tensor):
    return tensor.eval(mode="FAST_COMPILE")


@each
def test_logp_checks_and_support_point(kind, valid, support, pmf, invalid):
    variable = kind.dist(**valid)
    np.testing.assert_allclose(np.exp(value(pm.logp(variable, support))), pmf, atol=1e-8)
    assert value(pm.logp(variable, support[0] - 1)) == value(pm.logp(variable, support[-1] + 1)) == -np.inf
    with pytest.raises(ParameterValueError):
        value(pm.logp(kind.dist(**valid | invalid), support[0]))
    several = kind.dist(**valid, size=4)
    assert np.isfinite(value(pm.logp(several, value(support_point(several))))).sum() == 4


@each
def test_draws(kind, valid, support, pmf, invalid):
    draws = pm.draw(kind.dist(**valid, size=(100, 200)), random_seed=1, mode="FAST_COMPILE").reshape(
        20_000, -1
    )
    counts = [(draws == point).all(axis=1).sum() for point in support]
    assert sum(counts) == 20_000
    assert stats.chisquare(counts, 20_000 * np.array(pmf) / np.sum(pmf)).pvalue > 1e-4


def test_the_com_poisson_has_its_pmf_and_its_tails():
    variable, pmf = (
        D.ZeroInflatedCOMPoisson.dist(2.5, 1.7, 0.25),
        com_poisson_table(np.array([2.5]), 1.7)[0, :7],
    )
    expected = oracles.inflated(pmf, COUNTS == 0, 0.25)
    np.testing.assert_allclose(np.exp(value(pm.logp(variable, COUNTS))), expected, rtol=1e-9)
    np.testing.assert_allclose(np.exp(value(pm.logcdf(variable, COUNTS))), expected.cumsum(), rtol=1e-9)
    with pytest.raises(ParameterValueError):
        value(pm.logp(D.ZeroInflatedCOMPoisson.dist(2.5, -1.0), 1))


def test_no_dependence_is_the_binomial():
    logp = pm.logp(D.FractionalBinomial.dist(6, 0.3, 0.7, 0.0), COUNTS)
    np.testing.assert_allclose(value(logp), stats.binom.logpmf(COUNTS, 6, 0.3), atol=1e-12)


def own_fractional_model():
    y = np.repeat(COUNTS, [30, 18, 16, 13, 10, 7, 6])
    with pm.Model() as model:
        p = pm.Beta("p", 1, 1)
        D.FractionalBinomial("y", 6, p, 0.7, 0.5 * D.FractionalBinomial.c_max(p, 0.7), observed=y)
    grid = np.linspace(0.2, 0.55, 71)
    pmfs = [
        [oracles.fractional_pmf(k, 6, p, 0.7, 0.5 * D.FractionalBinomial.c_max(p, 0.7)) for k in range(7)]
        for p in grid
    ]
    return model, special.softmax(np.log(pmfs) @ np.bincount(y)) @ grid


@pytest.mark.slow
def test_fractional_runs_natively_under_nutpie():
    model, mean = own_fractional_model()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", message=".*object mode")
        compiled = nutpie.compile_pymc_model(model)
    trace = nutpie.sample(compiled, chains=2, seed=1, progress_bar=False)
    assert float(trace.posterior["p"].mean()) == pytest.approx(mean, abs=0.004)


@pytest.mark.slow
def test_fractional_samples_in_several_processes():
    model, mean = own_fractional_model()
    trace = pm.sample(
        800,
        tune=300,
        chains=2,
        cores=2,
        mp_ctx="spawn",
        random_seed=1,
        model=model,
        progressbar=False,
        nuts_sampler="pymc",
    )
    assert float(trace.posterior["p"].mean()) == pytest.approx(mean, abs=0.005)


@pytest.mark.slow
def test_the_cluster_integral_runs_natively_under_numba():
    model = BY_NAME["clustered"].model().pymc_model()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", message=".*object mode")
        native = model.compile_dlogp(mode="NUMBA")
    point = {variable.name: np.full(variable.type.shape[0] or 2, 0.1) for variable in model.value_vars[:2]}
    point[model.value_vars[2].name] = np.zeros(1)
    np.testing.assert_allclose(native(point), model.compile_dlogp(mode="FAST_COMPILE")(point), rtol=1e-9)


def test_observed_values_are_checked_and_give_a_cluster_its_size():
    with pm.Model():
        with pytest.raises(zb.ZibayesError, match="not proportions"):
            D.MarginalZIB("shares", 5, 0.3, 0.0, observed=[0.3, 0.9])
        with pytest.raises(zb.ZibayesError, match="zero = 1 - psi"):
            D.ZeroInflatedBetaBinomial("y", 5, 0.3, 2.0, psi=0.9)
        clusters = D.ClusteredZIB("y", 1, 0.2, 1.0, 0.1, observed=np.zeros((2, 3)))
    assert pm.draw(clusters, mode="FAST_COMPILE").shape == (2, 3)
    with pytest.raises(ParameterValueError):
        value(pm.logp(D.MarginalZIB.dist(2.5, 0.3, 0.0), 1))


@pytest.mark.parametrize(
    "variable",
    [
        lambda: D.MarginalZIB.dist(5, 0.3, 1.0),
        lambda: D.FractionalBinomial.dist(5, 0.3, 0.8, 0.1),
        lambda: D.ZeroInflatedBetaBinomial.dist(5, 0.3, 2.0, 0.2),
        lambda: D.ZeroInflatedOrdinal.dist(0.3, [-1.0, 0.0, 0.5, 1.0, 2.0], 0.2),
    ],
)
def test_logcdf_adds_up_the_pmf(variable):
    pmf = np.exp(pm.logp(variable(), np.arange(6)).eval(mode="FAST_COMPILE"))
    found = pm.logcdf(variable(), np.arange(-1, 8)).eval(mode="FAST_COMPILE")
    np.testing.assert_allclose(np.exp(found), [0, *pmf.cumsum(), 1, 1])


@pytest.mark.slow
def test_a_censored_count_has_a_gradient_and_a_vector_has_no_logcdf():
    p = pt.dscalar("p")
    logp = pm.logp(pm.Censored.dist(D.ZeroInflatedBetaBinomial.dist(9, p, 2.0, 0.2), 2, None), 2)
    at = pytensor.function([p], [logp, pt.grad(logp, p)], mode="FAST_COMPILE")
    assert at(0.3)[0] == pytest.approx(np.log(0.2 + 0.8 * stats.betabinom.cdf(2, 9, 0.6, 1.4)))
    assert at(0.3)[1] == pytest.approx((at(0.30001)[0] - at(0.29999)[0]) / 2e-5, rel=1e-5)
    with pytest.raises(NotImplementedError, match="is a vector"):
        pm.logcdf(D.ZeroInflatedMultinomial.dist(2, [0.5, 0.5], 0.1), [1, 1])


@pytest.mark.parametrize("eta", [0.0, np.zeros((4, 3)), np.zeros(3)])
@pytest.mark.parametrize("way", ["data", "dims", "shape", "observed"])
def test_a_cluster_takes_its_size_from_data_dims_or_shape(way, eta):
    values = np.ones((4, 3), dtype=int)
    with pm.Model(coords={"site": range(4), "visit": range(3)}):
        keywords = {"data": {"observed": pm.Data("seen", values)}, "dims": {"dims": ("site", "visit")}}
        keywords |= {"shape": {"shape": (4, 3)}, "observed": {"observed": values}}
        variable = D.ClusteredZIB("y", pm.Data("n", 2), pm.Data("eta", eta), 1.0, 0.2, **keywords[way])
        assert pm.draw(variable, mode="FAST_COMPILE").shape == (4, 3)
        assert pm.logp(variable, values).eval(mode="FAST_COMPILE").shape == (4,)
        if way == "data" and np.ndim(eta) == 0:
            pm.set_data({"seen": np.ones((2, 5), dtype=int)})
            assert pm.draw(variable, mode="FAST_COMPILE").shape == (2, 5)


def test_more_trials_than_the_limit_are_refused():
    with pytest.raises(ParameterValueError, match="1e9"):
        pm.logp(D.ZeroInflatedBetaBinomial.dist(3e9, 0.25, 10, 0.2), 7.5e8).eval(mode="FAST_COMPILE")


def exact_tails(pmf, count):
    """Both log tails of a pmf that mpmath gives as a list."""
    tails = mpmath.fsum(pmf[: count + 1]), mpmath.fsum(pmf[count + 1 :])
    return [mpmath.log(own / sum(tails)) for own in tails]


def beta_binomial_pmf(n, p, precision, zero):
    a, b = p * mpmath.mpf(precision), (1 - mpmath.mpf(p)) * precision
    pmf = [(1 - mpmath.mpf(zero)) * mpmath.rf(b, n) / mpmath.rf(a + b, n)]
    for y in range(n):
        pmf.append(pmf[-1] * (n - y) * (a + y) / (y + 1) / (b + n - y - 1))
    return [pmf[0] + zero, *pmf[1:]]


@pytest.mark.slow
def test_censored_counts_in_pm_data_have_the_gradient_of_an_array():
    counts, gradients = np.array([0, 0, 1, 7, 7, 3, 2, 0]), []
    for wrap in (pm.Data, lambda name, values: values):
        with pm.Model() as model:
            whole = D.ZeroInflatedBetaBinomial.dist(14, pm.Beta("p", 2, 2), 2.0, pm.Beta("zero", 2, 2))
            pm.Censored("y", whole, None, 7, observed=wrap("counts", counts))
        gradients.append(model.compile_dlogp()(model.initial_point()))
    np.testing.assert_allclose(*gradients)


@pytest.mark.slow
def test_a_count_that_is_censored_far_in_its_tail():
    p, upper = pt.dscalar("p"), pt.lscalar("upper")
    logp = pm.logp(pm.Censored.dist(D.MarginalZIB.dist(100, p, 50.0), None, upper), upper)
    at = pytensor.function([p, upper], [logp, pt.grad(logp, p)], mode="FAST_COMPILE")
    for count, rounded in [(20, -32.0), (25, -45.4), (30, -60.1), (100, -391.2)]:
        tail = stats.binom.sf(count - 1, 100, 0.02)
        slope = 100 * stats.binom.pmf(count - 1, 99, 0.02) / tail
        np.testing.assert_allclose(at(0.02, count), [np.log(tail), slope], rtol=1e-10)
        assert round(float(at(0.02, count)[0]), 1) == rounded


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "p", "precision", "zero"),
    [
        (40, 0.1, 30.0, 0.3),
        (1200, 0.4, 1e6, 0.95),  # a narrow peak
        (1200, 0.4, 1e6, 1 - 1e-12),
        (1200, 1e-9, 0.5, 0.0),  # nearly all at 0, with a second mode at the top
        (1200, 0.999, 3.0, 0.0),
        (1200, 0.05, 40.0, 0.3),
    ],
)
def test_both_tails_and_their_gradients_against_mpmath(n, p, precision, zero):
    counts = np.unique([0, 1, 5, *(n * np.array([0.1, 0.3, 0.39, 0.4, 0.42, 0.5, 0.7])).astype(int), n - 1])
    chances = pt.dvector("p")
    variable = D.ZeroInflatedBetaBinomial.dist(n, chances, precision, zero)
    tails = [pm.logcdf(variable, counts), pm.logccdf(variable, counts)]
    outputs = [*tails, *(pt.grad(own.sum(), chances) for own in tails)]
    found = pytensor.function([chances], outputs, mode="FAST_COMPILE")(np.full(len(counts), p))
    with mpmath.workdps(320):
        step = mpmath.mpf(10) ** -30
        pmfs = [beta_binomial_pmf(n, p + own, precision, zero) for own in (0, step)]
        here, ahead = (np.array([exact_tails(pmf, count) for count in counts]).T for pmf in pmfs)
        exact = np.vstack([here, (ahead - here) / step]).astype(float)
    np.testing.assert_allclose(found[:2], exact[:2], rtol=1e-7, atol=1e-250)
    # Where a tail holds all of the peak, its slope is a sum of terms that cancel to 0.
    np.testing.assert_allclose(found[2:], exact[2:], rtol=1e-6, atol=1e-9)


def test_the_tails_of_a_billion_trials_take_no_billion_terms():
    counts = np.array([20, 9_997_000, 10_000_000, 10_050_000])
    variable = D.MarginalZIB.dist(10**9, np.array([2e-9, 0.01, 0.01, 0.01]), 50.0)
    exact = stats.binom.logsf(counts, 10**9, [2e-9, 0.01, 0.01, 0.01])
    np.testing.assert_allclose(value(pm.logccdf(variable, counts)), exact, atol=2e-5)


def test_the_tails_of_unbounded_counts():
    counts, means = np.array([0.0, 3.0, 400.0, 10.0, 1e6]), np.array([2.0, 2.0, 2.0, 1e6, 1e6])
    tails = Family(NegativeBinomial()).log_tails([np.log(means), np.log(1.5)], 1.0, counts)
    exact = stats.nbinom(1.5, 1.5 / (1.5 + means))
    np.testing.assert_allclose(value(pt.stack(tails)), [exact.logcdf(counts), exact.logsf(counts)], rtol=1e-6)


def test_the_ordinal_and_fractional_tails():
    ordinal = D.ZeroInflatedOrdinal.dist(-60.0, [-1.0, 0.0, 2.0], 0.2)
    exact = np.log(0.8) + special.log_expit(-60 - np.array([-1.0, 0.0, 2.0]))
    np.testing.assert_allclose(value(pm.logccdf(ordinal, np.arange(-1, 4))), [0, *exact, -np.inf])
    pmf = [oracles.fractional_pmf(y, 6, 1e-6, 0.6, 1e-5) for y in (5, 6)]
    fractional = D.FractionalBinomial.dist(6, 1e-6, 0.6, 1e-5)
    assert value(pm.logccdf(fractional, 4)) == pytest.approx(np.log(sum(pmf)))


@pytest.mark.parametrize("upper", [None, 33])
@pytest.mark.slow
def test_a_count_that_is_truncated_far_in_its_tail(upper):
    truncated = pm.Truncated.dist(D.MarginalZIB.dist(100, 0.02, 50.0), 30, upper)
    logs = stats.binom.logpmf(np.arange(30, (upper or 100) + 1), 100, 0.02)
    np.testing.assert_allclose(value(pm.logp(truncated, [30, 31, 33])), special.log_softmax(logs)[[0, 1, 3]])


@pytest.mark.parametrize(
    "observe",
    [
        lambda y: D.MarginalZIB("y", 5, 0.3, 0.0, observed=y),
        lambda y: D.MarginalZIB("y", 5, 0.3, 0.0, observed=1 * y),
        lambda y: D.ClusteredZIB("y", 5, 0.3, 1.0, 0.2, observed=y),
        lambda y: D.ZeroInflatedMultinomial("y", 3, [0.4, 0.6], 0.2, observed=y),
        lambda y: pm.Censored("y", D.MarginalZIB.dist(5, 0.3, 0.0), 0, 2, observed=y),
        lambda y: pm.Truncated("y", D.MarginalZIB.dist(5, 0.3, 0.0), 0, 4, observed=y),
    ],
    ids=["plain", "computed", "cluster", "multinomial", "censored", "truncated"],
)
def test_proportions_that_are_set_later_are_refused(observe):
    with pm.Model() as model:
        observe(pm.Data("seen", np.array([1.0, 2.0])))
        logp = model.compile_logp(mode="FAST_COMPILE")
        assert np.isfinite(logp({}))
        pm.set_data({"seen": np.array([1.3, 2.6])})
        with pytest.raises(zb.ZibayesError, match="not proportions"):
            logp({})


@pytest.mark.parametrize("check_bounds", [True, False])
def test_nothing_that_is_not_whole_has_a_density(check_bounds):
    with pm.Model(check_bounds=check_bounds) as model:
        with pytest.raises(zb.ZibayesError, match="'y' must be counts, not proportions"):
            D.MarginalZIB("y", 5, 0.3, 0.0, observed=pm.Data("shares", [0.3, 0.9]))
        D.MarginalZIB("y", pm.Data("n", 2.5), 0.3, 0.0, observed=[1, 2])
        assert model.compile_logp(mode="FAST_COMPILE")({}) == -np.inf
    assert value(pm.logp(pm.Censored.dist(D.MarginalZIB.dist(5, 0.3, 0.0), None, 3.0), 0.3)) == -np.inf


# For each real response: the class, valid parameters, the case with that likelihood and its coefficients, and invalid ones.
REAL = {
    "tweedie": (
        D.Tweedie,
        {"mu": np.exp(0.3), "phi": np.exp(0.5), "p": 1.25},
        {"main": [0.3, 0], "precision": [-0.5], "power": [-np.log(3)]},
        {"p": 2.0},
    ),
    "ordered-beta": (
        D.OrderedBeta,
        {"eta": 0.3, "cutpoints": np.array([-1.0, 2.0]), "precision": np.exp(1.5)},
        {"main": [0.3, 0], "cutpoints": [-1, 2], "precision": [1.5]},
        {"cutpoints": np.array([1.0, 0.0])},
    ),
    "beta-hurdle": (
        D.ZeroOneInflatedBeta,
        {"mu": 0.5, "precision": np.exp(1.5), "zero": 0.25, "ceiling": 0.1},
        {"main": [0, 0], "zero": [-np.log(3), 0], "ceiling": [-np.log(9), 0], "precision": [1.5]},
        {"precision": 0.0},
    ),
}


@pytest.mark.parametrize("name", REAL)
def test_the_density_tails_and_draws_of_a_real_response(name):
    (kind, valid, parts, invalid), case = REAL[name], BY_NAME[name]
    coef = pd.concat({part: pd.Series(values) for part, values in parts.items()}, names=["part"])
    variable, (y, chances), some = kind.dist(**valid), case.on_a_grid(0, coef), slice(3000, 6400, 400)
    points = np.r_[0, 1, y[some]]
    expected = case.likelihood(case.data.head(len(points)).assign(y=points), parts)
    np.testing.assert_allclose(np.exp(value(pm.logp(variable, points))), expected, rtol=1e-9)
    assert (value(pm.logp(variable, np.array([-0.1, case.top + 0.1]))) == -np.inf).all()
    with pytest.raises(ParameterValueError):
        value(pm.logp(kind.dist(**valid | invalid), 0.5))
    points, below = np.r_[0, y[some]], np.r_[chances[0], (chances.cumsum() - chances / 2)[some]]
    np.testing.assert_allclose(np.exp(value(pm.logcdf(variable, points))), below, atol=1e-5)
    draws = pm.draw(kind.dist(**valid, size=40_000), random_seed=1, mode="FAST_COMPILE")
    np.testing.assert_allclose((draws[:, None] <= points).mean(axis=0), below, atol=0.0125)
    with pm.Model() as model:
        kind("y", **valid, observed=[0, 0.5, 1])
    assert np.isfinite(model.compile_logp(mode="FAST_COMPILE")({}))


@pytest.mark.parametrize("shape", [0.05, 1.0, 30.0, 1e6])
@pytest.mark.slow
def test_the_tails_of_a_density_keep_their_digits(shape):
    shares, log_mean = np.array([1e-12, 1e-4, 0.3, 0.5]), pt.dscalar()
    y = np.r_[stats.gamma.ppf(shares, shape), stats.gamma.isf([*shares, 1e-200], shape)] / shape
    tails = Family(Gamma()).log_tails(
        [log_mean, pt.constant(np.log(shape))], pt.constant(1.0), pt.constant(y)
    )
    lower, upper, slope = pytensor.function(
        [log_mean], [*tails, pt.grad(tails[1][-1], log_mean)], mode="FAST_COMPILE"
    )(0)
    whole = stats.gamma(shape, scale=1 / shape)
    np.testing.assert_allclose([lower, upper], [whole.logcdf(y), whole.logsf(y)], rtol=1e-6, atol=1e-13)
    assert slope == pytest.approx(y[-1] * np.exp(whole.logpdf(y[-1]) - whole.logsf(y[-1])), rel=1e-6)


@pytest.mark.parametrize(("mu", "precision"), [(0.5, 0.2), (0.9, 3.0), (0.01, 1e5)])
def test_the_tails_of_a_beta_hold_what_lies_too_near_1_for_a_float(mu, precision):
    y, whole = (
        np.array([1e-9, 0.009, 0.0101, 0.02, 1 - 1e-9]),
        stats.beta(mu * precision, (1 - mu) * precision),
    )
    lower, upper = Family(Beta()).log_tails(
        [pt.constant(special.logit(mu)), pt.constant(np.log(precision))], pt.constant(1.0), pt.constant(y)
    )
    for found, expected in ((lower, whole.logcdf(y)), (upper, whole.logsf(y))):
        np.testing.assert_allclose(value(found).clip(-600), expected.clip(-600), rtol=1e-5, atol=1e-12)
