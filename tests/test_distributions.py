"""zb.distributions inside users' own PyMC models."""

import warnings

import numpy as np
import nutpie
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.distributions.distribution import support_point
from pymc.logprob.utils import ParameterValueError
from scipy import special, stats

import oracles
import zibayes as zb
from cases import BY_NAME, ordinal_pmf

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
