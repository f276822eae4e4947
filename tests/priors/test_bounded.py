"""Priors with bounded support, and the keys "slopes" and "cor(...)"."""

import pickle

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from scipy import integrate, optimize, special, stats

import zibayes as zb
from cases import BY_NAME, every_model
from helpers import refused
from zibayes.estimation.sampler.free_scale import FreeScale
from zibayes.estimation.sampler.random_terms.adaptation import EffectsAdaptation
from zibayes.estimation.sampler.target import log_posterior
from zibayes.numerics.kernels.native import Native, call_native
from zibayes.numerics.special.links import CLOGLOG, IDENTITY, LOG, LOGIT, PROBIT
from zibayes.priors.log_prior import LogPrior
from zibayes.priors.prior import Linked, log_density, quantiles

P, ZIB, ZIP, ZINB = zb.Prior, BY_NAME["zib"], BY_NAME["zip"], BY_NAME["zinb"]
HALF, BETA, LKJ = P("HalfNormal", sigma=0.5), P("Beta", alpha=2, beta=5), P("LKJ", eta=4)
CONSTANT = {"zero": "~ 1", "precision": "~ 1"}
POSITIVE, SHARE = (IDENTITY, LOG), (LOGIT, PROBIT, CLOGLOG)
LAWS = [
    (HALF, stats.halfnorm(scale=0.5), POSITIVE),
    (P("HalfNormal", tau=4), stats.halfnorm(scale=0.5), [LOG]),
    (P("Exponential", lam=2), stats.expon(scale=0.5), POSITIVE),
    (P("Exponential", scale=2), stats.expon(scale=2), [LOG]),
    (P("Gamma", alpha=2.5, beta=4), stats.gamma(2.5, scale=0.25), POSITIVE),
    (P("Gamma", mu=2, sigma=1), stats.gamma(4, scale=0.5), [LOG]),
    (BETA, stats.beta(2, 5), SHARE),
    (P("Beta", mu=0.25, nu=8), stats.beta(2, 6), [LOGIT]),
    (P("Beta", mu=0.5, sigma=0.25), stats.beta(1.5, 1.5), [LOGIT]),
    (P("TruncatedNormal", mu=1, sigma=2, upper=0), stats.truncnorm(-np.inf, -0.5, 1, 2), [IDENTITY]),
    (
        P("TruncatedNormal", mu=0.3, sigma=0.2, lower=0.1, upper=0.9),
        stats.truncnorm(-1, 3, 0.3, 0.2),
        POSITIVE + SHARE,
    ),
    (P("HalfCauchy", beta=2), stats.halfcauchy(scale=2), POSITIVE),
    (P("HalfStudentT", nu=1, sigma=3), stats.halfcauchy(scale=3), [LOG]),
    (P("InverseGamma", alpha=3, beta=2), stats.invgamma(3, scale=2), POSITIVE),
    (P("LogNormal", mu=-1, sigma=0.5), stats.lognorm(0.5, scale=np.exp(-1)), POSITIVE),
    (P("Uniform", lower=0, upper=0.8), stats.uniform(0, 0.8), POSITIVE + SHARE),
]


@pytest.mark.parametrize(
    ("prior", "law", "link"),
    [
        pytest.param(prior, law, link, id=f"{prior}-{link.name}")
        for prior, law, links in LAWS
        for link in links
    ],
)
def test_the_density_on_the_link_scale_is_that_of_scipy_and_of_pymc(prior, law, link):
    linked, shares, h = Linked(prior, link), np.array([0.05, 0.4, 0.9]), 1e-6
    ours, values = LogPrior.of([linked], np.eye(1), np.zeros(1)), link.forward(law.ppf(shares))
    np.testing.assert_allclose(quantiles(linked, shares), values, atol=1e-9)
    expected = np.log((law.cdf(link.inverse(values + h)) - law.cdf(link.inverse(values - h))) / (2 * h))
    assert log_density(linked, pt.as_tensor(values)).eval(mode="FAST_COMPILE") == pytest.approx(
        expected.sum(), abs=1e-5
    )
    for x, wanted in zip(values[:, None], expected, strict=True):
        assert ours.value_and_gradient(x)[0] == pytest.approx(wanted, abs=1e-6)
        for each in (ours, ours.with_barriers()):
            (ahead, behind), slope = (
                map(each.value_and_gradient, (x + h, x - h)),
                each.value_and_gradient(x)[1],
            )
            assert slope == pytest.approx((ahead[0] - behind[0]) / (2 * h), rel=1e-5, abs=1e-6)
            assert each.hessian(x)[0] == pytest.approx((ahead[1] - behind[1]) / (2 * h), rel=1e-5, abs=1e-6)


def test_the_whole_prior_has_its_constant():
    priors = {
        "main": {
            "Intercept": P("Laplace", mu=0, b=2),
            "x": HALF,
            "sd(x | g)": P("Gamma", alpha=2, beta=3),
            "cor(g)": LKJ,
        },
        "zero": BETA,
    }
    problem = ZIB.model(terms="x + f + (1 + x | g)", zero="~ 1", priors=priors)._specification.problem
    b, sds, r = np.array([0.3, 0.4, -1.0, 0.5, -0.7]), np.array([0.6, 0.2]), 0.3
    b = pd.Series(b, ["Intercept", "x", "f[T.v]", "f[T.w]", "zero"])
    fixed = b[[term if part == "main" else part for part, term in problem.names[:5]]].to_numpy()
    triangle = (
        sds[:, None]
        / np.diag(problem.random.covariances.blocks[0].scale)[:, None]
        * [[1, 0], [r, np.sqrt(1 - r**2)]]
    )
    point = problem.coordinates.internal_from_data @ np.append(fixed, triangle.T[np.triu_indices(2)])
    contrasts, zero = stats.multivariate_t([0, 0], 2.1**2 * (1 + np.eye(2)) / 2, df=6), special.expit(b.zero)
    densities = [
        stats.laplace.pdf(b.Intercept, 0, 2)
        * stats.halfnorm.pdf(b.x, scale=0.5)
        * contrasts.pdf(b.iloc[2:4]),
        stats.beta.pdf(zero, 2, 5) * zero * (1 - zero),
        2 * stats.t.pdf(sds[0], 3, scale=1.5) * stats.gamma.pdf(sds[1], 2, scale=1 / 3) * sds.prod(),
        stats.beta.pdf(r, 4, 4, -1, 2) * (1 - r**2),
        abs(np.linalg.det(problem.coordinates.data_from_internal)),
    ]
    assert problem.normalised_log_prior(point) == pytest.approx(np.log(densities).sum(), abs=1e-9)


RISING = pd.DataFrame(
    {"x": np.repeat([10.0, 11.0, 13.0], 8), "y": [0, 1, 2, 0, 3, 1, 0, 2] * 2 + [0, 1, 1, 0, 2, 1, 0, 2]}
)
SIGNED = {"main": {"Intercept": P("Normal", sigma=2, per_sd=True), "x": HALF}, "zero": BETA}


def signed_log_posterior(centre, slope, zero):
    """The log density of the centred intercept, the slope and the probability of a structural zero."""
    total = (
        stats.norm.logpdf(centre, 0, 2)
        + stats.halfnorm.logpdf(slope, scale=0.5)
        + stats.beta.logpdf(zero, 2, 5)
    )
    for (x, y), count in RISING.value_counts().items():
        chance = stats.binom.pmf(y, 4, special.expit(centre + slope * (x - RISING.x.mean())))
        total = total + count * np.log(zero * (y == 0) + (1 - zero) * chance)
    return total


def test_a_slope_against_its_bound_has_the_posterior_of_a_grid():
    model = zb.ZIB("y ~ x", RISING, trials=4, priors=SIGNED)
    assert model.mle().coef["main", "x"] < 0
    middles = (np.arange(60) + 0.5) / 60
    grid = np.meshgrid(4 * middles - 2.8, 0.9 * middles, 0.8 * middles, sparse=True)
    mass = special.softmax(signed_log_posterior(*grid))
    posterior = model.sample(4000, seed=1, progressbar=False).idata.posterior
    slopes, zeros = posterior["main"].to_numpy()[..., 1], special.expit(posterior["zero"].to_numpy())
    assert slopes.min() > 0
    for draws, values in ((slopes, grid[1]), (zeros, grid[2])):
        mean = (mass * values).sum()
        sd = np.sqrt((mass * (values - mean) ** 2).sum())
        assert abs(draws.mean() - mean) < 0.04 * sd and draws.std() == pytest.approx(sd, rel=0.04)


def test_the_map_is_the_mode_of_the_slope_s_log_and_keeps_its_bound():
    def loss(free):
        zero = special.expit(free[2])
        return -signed_log_posterior(free[0], np.exp(free[1]), zero) - free[1] - np.log(zero * (1 - zero))

    fit, expected = (
        zb.ZIB("y ~ x", RISING, trials=4, priors=SIGNED).map(),
        optimize.minimize(loss, -np.ones(3), tol=1e-7).x,
    )
    np.testing.assert_allclose(fit.coef.iloc[1:], [np.exp(expected[1]), expected[2]], atol=1e-5)
    for method in (None, "wald"):
        slope = fit.summary(0.999, method=method).loc["main", "x"]
        assert 0 <= slope.lower < slope.estimate < slope.upper and np.isnan(slope.p_value)
    assert "rules out 0 has no p-value" in repr(fit)
    assert np.isfinite(fit.model.mle().summary().p_value["main", "x"])
    assert fit.bootstrap(30, seed=1, progressbar=False).refits["main", "x"].min() > 0


def test_data_that_deny_a_known_sign_get_a_warning():
    with pytest.warns(zb.PriorWarning, match=r"in \[main: x\]"):
        fit = ZIP.model(priors={"main": {"x": P("Uniform", lower=-1, upper=0)}}).map()
    assert fit.converged and ZIP.mle.coef["main", "x"] > 0 > fit.coef["main", "x"] > -0.02
    # So near the bound the posterior is about exponential, and normal limits would cross it.
    limits = fit.derive(lambda coef: coef["main", "x"])[["lower", "upper"]].iloc[0]
    assert limits.upper < 0
    np.testing.assert_allclose(limits, fit.summary().loc["main", "x"][["lower", "upper"]], rtol=0.01)


def test_no_test_repeats_a_prior_that_rules_out_0():
    fit = ZIP.model(ZIP.data.query("g < 40"), "exp(x) + n + (1 | g)", priors={"main": {"exp(x)": HALF}}).map()
    assert fit.anova().p_value["main"].isna().to_dict() == {"exp(x)": True, "n": False}
    assert fit.effects(groups="typical").p_value.droplevel(1).isna().to_dict() == {
        "x": True,
        "n": False,
        "z": False,
    }
    assert fit.population_averaged().p_value["main"].isna().to_list() == [False, True, False]


def test_a_known_sign_in_one_part_leaves_the_test_of_another():
    fit = ZIP.model(zero="~ x", priors={"main": {"x": HALF}}).map()
    assert fit.effects("susceptible", method="wald").p_value["x"].notna().all()


def test_an_sd_has_its_prior_and_keeps_its_bound():
    """Given its intercept, a model of one SD has a posterior that two nested integrals give."""
    successes = np.array([1, 9, 4, 10, 0, 7])
    priors = {
        "main": {
            "Intercept": P("Normal", sigma=1e-3),
            "sd(g)": P("TruncatedNormal", sigma=1, lower=0.3, upper=1.2),
        }
    }
    model = zb.ZIB("y ~ (1 | g)", {"y": successes, "g": range(6)}, trials=10, zero=None, priors=priors)
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)

    def density(sd):
        return (
            stats.norm.pdf(sd)
            * (stats.binom.pmf(successes[:, None], 10, special.expit(sd * nodes)) @ weights).prod()
        )

    mean = integrate.quad(lambda sd: sd * density(sd), 0.3, 1.2)[0] / integrate.quad(density, 0.3, 1.2)[0]
    draws = model.sample(2000, seed=1, progressbar=False).idata.posterior["main_g_sd"].to_numpy()
    assert draws.min() > 0.3 and draws.max() < 1.2 and abs(draws.mean() - mean) < 0.06 * draws.std()
    mode = optimize.minimize_scalar(
        lambda sd: -density(sd) * (sd - 0.3) * (1.2 - sd) * 1e6, bounds=(0.3, 1.2)
    ).x
    for method in (None, "wald"):
        estimate, lower, upper = model.map().variance_components(0.999, method=method).iloc[0]
        assert estimate == pytest.approx(mode, abs=1e-3) and 0.3 <= lower < estimate < upper <= 1.2


@pytest.mark.parametrize("random", ["", " + (1 + x | g)"], ids=["plain", "mixed"])
def test_the_sampler_has_the_exact_gradient_and_jacobian_with_no_python(random, monkeypatch):
    monkeypatch.delattr(Native, "from_python")
    slopes = {
        "x": HALF,
        "z": P("TruncatedNormal", upper=0.5),
        "f": P("Uniform", lower=-1, upper=2, per_sd=True),
    }
    more = {"sd(x | g)": P("Uniform", lower=0, upper=2), "sd(g)": HALF, "cor(g)": LKJ} if random else {}
    problem = ZIB.model(
        terms="x * z + f" + random, zero="~ 1", priors={"main": slopes | more, "zero": BETA}
    )._specification.problem
    scale, size = FreeScale.of(problem), len(problem.names)
    if random:
        target = EffectsAdaptation.at_mode(problem, scale, problem.first_guess()).target
    else:
        target = log_posterior(problem.likelihood.native(), problem.log_prior, scale)
    position = np.random.default_rng(1).normal(-0.3, 0.5, size + scale.effects)
    gradient, steps = np.empty(len(position)), 1e-5 * np.eye(len(position))[:size]
    call_native(target.handle, position, gradient)
    slopes = (target.values(position + steps) - target.values(position - steps)) / 2e-5
    np.testing.assert_allclose(gradient[:size], slopes, rtol=1e-5, atol=1e-4)
    ahead, behind = (scale.within_bounds((position + side * steps)[:, :size])[0] for side in (1, -1))
    point, log_jacobian = scale.internal(position[:size])
    assert np.linalg.slogdet((ahead - behind) / 2e-5)[1] == pytest.approx(log_jacobian, abs=1e-6)
    np.testing.assert_allclose(scale.free(point), position[:size], atol=1e-9)


@every_model
def test_every_family_takes_a_slope_of_known_sign(case):
    part = case.mle.coef.index[0][0]
    sign, se = np.sign(case.mle.coef[part, "x"]), case.mle.summary().se[part, "x"]
    prior = P("TruncatedNormal", sigma=5, **{"lower" if sign > 0 else "upper": 0})
    assert (
        abs(case.model(priors={part: {"slopes": prior}}).map().coef[part, "x"] - case.mle.coef[part, "x"])
        < 0.6 * se
    )


def test_a_narrower_key_wins_over_slopes():
    wide, narrow = P("Normal", sigma=3), P("Normal", sigma=0.3)
    table = ZIB.model(
        terms="x + f", priors={"main": {"f[T.w]": HALF, "f": narrow, "slopes": wide}}
    ).priors.prior["main"]
    assert table.drop("Intercept").to_dict() == {
        "x": repr(wide),
        "f[T.v]": repr(narrow),
        "f[T.w]": repr(HALF),
    }
    assert table["Intercept"].startswith("StudentT")
    column = ZIB.model(ZIB.data.assign(slopes=ZIB.data.z), "x + slopes", priors={"main": {"slopes": wide}})
    assert (column.priors.prior["main"] == repr(wide)).to_dict() == {
        "Intercept": False,
        "x": False,
        "slopes": True,
    }
    selected = zb.backward_select(ZIB.model(terms="x + f", priors={"main": {"slopes": wide}}), 1e-4)
    assert selected.priors.prior["main", "x"] == repr(wide)


def test_stated_priors_are_saved_and_pickled(tmp_path):
    priors = {
        "main": {"x": HALF, "sd(g)": P("Exponential", lam=2), "cor(g)": LKJ},
        "zero": BETA,
        "precision": P("Gamma", alpha=2, beta=1),
    }
    model = ZINB.model(ZINB.data.query("g < 30"), "x + (1 + x | g)", **CONSTANT, priors=priors)
    (fit := model.sample_prior(20, seed=1)).save(tmp_path / "fit.zb")
    for other in (zb.load(tmp_path / "fit.zb").model, pickle.loads(pickle.dumps(model))):
        assert repr(other) == repr(model) and repr(other.sample_prior(20, seed=1)) == repr(fit)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        (lambda: {"zero": HALF}, r"not suit \[zero: Intercept\]. That is a probability.* 0 to inf. Use Beta"),
        (lambda: {"precision": BETA}, "Beta is for a constant probability"),
        (
            lambda: {"precision": P("TruncatedNormal", upper=5)},
            "is positive, and this prior runs from -inf to 5",
        ),
        (lambda: {"main": HALF}, "has covariates, so this is an intercept.*'slopes'"),
        (lambda: {"main": {"x": BETA}}, r"not suit \[main: x\]"),
        (
            lambda: {"main": {"sd(g)": P("Uniform", lower=-1, upper=1)}},
            r"not suit \[main: sd\(Intercept \| g\)\]",
        ),
        (lambda: {"main": {"sd(g)": LKJ}}, "LKJ is for the correlations"),
        (lambda: {"main": {"x": LKJ}}, "LKJ is for the correlations"),
        (lambda: {"main": {"cor(g)": P("Normal")}}, r"take one LKJ prior.*got Normal\(\)"),
        (lambda: {"main": {"cor(h)": LKJ}}, r"its correlations are 'cor\(g\)'"),
        (lambda: {"zero": {"cor(g)": LKJ}}, "it has no correlations"),
        (lambda: {"slopes": HALF}, "goes within a part"),
        (lambda: P("LKJ", eta=0), "its one parameter is eta, above 0"),
        (lambda: P("LKJ", 4), r'zb.Prior\("LKJ", eta=4\)'),
        (lambda: P("HalfNormal", sigma=-1), "sigma must be above 0; got -1"),
        (lambda: P("Gamma", alpha=2), "its parameters are alpha and beta, or mu and sigma"),
        (lambda: P("Beta", mu=0.5, sigma=0.6), "sigma squared must be under"),
        (lambda: P("TruncatedNormal", lower=1, upper=0), "lower must be under upper; got 1 and 0"),
        (lambda: P("TruncatedNormal", lower=None, upper=np.inf), "needs lower or upper"),
        (lambda: P("halfnormal"), "Try 'HalfNormal'"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_a_prior_that_does_not_suit_its_parameter_is_refused_at_once(priors, message):
    with refused(message):
        ZINB.model(terms="x + (1 + x | g)", **CONSTANT, priors=priors())


def test_cutpoints_take_no_bounded_prior():
    with refused("can take any value"):
        BY_NAME["ordinal"].model(priors={"cutpoints": HALF})


@pytest.mark.parametrize("trend", [0.0, 0.03], ids=["narrowed", "moved"])
def test_a_prior_for_a_whole_part_that_pulls_an_uncentred_intercept(trend):
    year = np.arange(300) % 30 + 1990.0
    data = pd.DataFrame(
        {"y": np.random.default_rng(1).poisson(np.exp(1 + trend * (year - 2005))), "year": year}
    )
    prior = P("Normal", mu=0, sigma=2)
    model = zb.ZIP("y ~ year", data, zero=None, priors={"main": prior})
    for method in (model.map, lambda: model.sample(seed=1, progressbar=False)):
        with pytest.warns(zb.PriorWarning) as caught:
            fit = method()
        assert "pulls the slopes [main: year]" in str(caught[-1].message) and "'slopes'" in fit.warnings[-1]
    centred = zb.ZIP("y ~ year", data.assign(year=year - 2005), zero=None, priors={"main": prior})
    slopes = zb.ZIP("y ~ year", data, zero=None, priors={"main": {"slopes": prior}})
    wide = zb.ZIP("y ~ year", data, zero=None, priors={"main": P("Normal", sigma=1000)})
    assert (
        model.mle().warnings == centred.map().warnings == slopes.map().warnings == wide.map().warnings == ()
    )
