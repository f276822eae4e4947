"""The regularised horseshoe: its scale, its posterior against independent ones, wide designs, and what it refuses."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import zibayes as zb
from cases import BY_NAME
from helpers import refused
from zibayes.estimation.sampler.free_scale import FreeScale
from zibayes.estimation.sampler.horseshoe.adaptation import HorseshoeAdaptation
from zibayes.numerics.kernels.native import call_native

HORSESHOE = zb.Prior("Horseshoe")
MAIN = {"main": {"slopes": HORSESHOE}}
BOTH = MAIN | {"zero": {"slopes": HORSESHOE}}
QUIET = {"seed": 1, "progressbar": False, "cores": 1}
# Short runs fall short of the ESS that `converged` asks for.
pytestmark = pytest.mark.filterwarnings("ignore::zibayes.ConvergenceWarning")


def wide(rows=60, columns=70, bend=0.0):
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(rows, columns))).add_prefix("x")
    mean = np.exp(1.5 + 0.7 * data.x0 - 0.5 * data.x1 - bend * data.x0**2)
    counts = rng.poisson(mean) * (rng.random(rows) > 0.2)
    return "y ~ " + " + ".join(data), data.assign(y=counts, g=np.arange(rows) % 6)


@pytest.fixture(scope="module")
def fit():
    return zb.ZIP(*wide(), priors=MAIN).sample(250, chains=2, **QUIET)


def tau_scales(model):
    return model._specification.problem.priors.horseshoes.tau_scales


def test_the_global_scale_is_that_of_piironen_and_vehtari():
    formula, data = wide()
    stated = {"main": {"slopes": zb.Prior("Horseshoe", expected=3)}}
    counts = zb.ZIP(formula, data, zero=None, priors=stated)
    assert tau_scales(counts) == pytest.approx(3 / 67 / np.sqrt(data.y.sum()), rel=0.01)
    binary = zb.ZIB(formula, data.assign(y=data.y > 3), zero=None, priors=MAIN)
    share = (data.y > 3).mean()
    assert tau_scales(binary) == pytest.approx(6 / 64 / np.sqrt(60 * share * (1 - share)), rel=0.01)
    assert "slopes Horseshoe(expected=6, tau_scale=" in repr(binary)
    assert zb.Prior("Horseshoe", expected=None) == HORSESHOE


def test_units_and_origins_change_no_prior():
    data = BY_NAME["zip"].data.assign(rare=lambda d: d.g == 0, common=lambda d: d.g % 2)
    plain, moved = (
        zb.ZIP("y ~ x + z + rare + common", rows, priors=MAIN)
        for rows in (data, data.eval("x = 2000 + 50 * x"))
    )
    upper = plain.priors.upper["main"]
    assert moved.priors.upper["main", "x"] == pytest.approx(upper["x"] / 50)
    assert (
        upper.iloc[-2] == pytest.approx(upper.iloc[-1]) == pytest.approx(2 * upper["x"] * data.x.std(ddof=0))
    )
    first, second = (
        model.sample_prior(20, seed=1).draws.predict(quantity="conditional_mean") for model in (plain, moved)
    )
    np.testing.assert_allclose(first, second, rtol=1e-6)


def prior_slopes(rng, tau_scale, count, slopes):
    tau, local = (
        tau_scale * stats.halfcauchy.rvs(size=(count, 1), random_state=rng),
        stats.halfcauchy.rvs(size=(count, slopes), random_state=rng),
    )
    c2 = stats.invgamma.rvs(2, scale=8, size=(count, 1), random_state=rng)
    return rng.normal(size=local.shape) * tau * local * np.sqrt(c2 / (c2 + (tau * local) ** 2)), tau[:, 0]


def test_the_posterior_is_the_prior_weighted_by_the_likelihood():
    rng, count = np.random.default_rng(1), 300_000
    a, b = stats.zscore(rng.normal(size=(2, 12)), axis=1)
    data = pd.DataFrame({"a": a, "b": b, "both": a + b, "y": rng.poisson(np.exp(0.7 + 0.6 * a)) * (b < 0.7)})
    priors = {part: {"slopes": HORSESHOE, "Intercept": zb.Prior("Normal", sigma=0.7)} for part in BOTH}
    model = zb.ZIP("y ~ a + b + both", data, zero="~ a + b", priors=priors)
    (main, main_tau), (zero, zero_tau) = map(prior_slopes, [rng] * 2, tau_scales(model), [count] * 2, (3, 2))
    main = np.c_[rng.normal(0, 0.7, count), main / [1, 1, (a + b).std()]]
    zero = np.c_[rng.normal(0, 0.7, count), zero]
    columns, y = np.array([1 + 0 * a, a, b, a + b]), data.y.to_numpy()
    eta, pi = (main @ columns).clip(-50, 50), special.expit(zero @ columns[:3])
    weights = (pi * (y == 0) + (1 - pi) * np.exp(y * eta - np.exp(eta) - special.gammaln(y + 1))).prod(axis=1)
    weights /= weights.sum()

    posterior = model.sample(**QUIET)
    draws = posterior.idata["posterior"]
    ours = np.dstack([draws[name] for name in ("main", "zero", "main_tau", "zero_tau")]).reshape(4000, -1)
    assert posterior.converged
    for own, exact in zip(ours.T, np.c_[main, zero, main_tau, zero_tau].T, strict=True):
        for share in (0.1, 0.5, 0.9):
            below = exact < np.quantile(own, share)
            variance = share * (1 - share) / 1500 + weights**2 @ (below - share) ** 2
            assert abs(weights @ below - share) < 4 * np.sqrt(variance) < 0.08


def adaptation_of(model):
    """Return the sampler's coordinates, fitted at three arbitrary points."""
    problem, rng = model._specification.problem, np.random.default_rng(1)
    scale = FreeScale.of(problem)
    points = scale.free(problem.objective(with_prior=True).inside(problem.first_guess()))
    points = points + 0.2 * rng.normal(size=(3, len(points)))
    scales = rng.normal(size=(3, problem.priors.horseshoes.size)) - 0.5
    return HorseshoeAdaptation(problem, scale, None, points, points, scales)


MIXED_PRIORS = {
    "main": {
        "slopes": HORSESHOE,
        "z": zb.Prior("HalfNormal", sigma=1),
        "Intercept": zb.Prior("Normal", sigma=2),
    },
    "zero": {"slopes": HORSESHOE},
}


def test_the_gradient_is_that_of_the_density():
    adaptation = adaptation_of(
        zb.ZIP("y ~ x + z + f", BY_NAME["zip"].data, zero="~ x + n", priors=MIXED_PRIORS)
    )
    position = adaptation.positions[0]
    gradient, steps = np.empty(len(position)), 1e-5 * np.eye(len(position))
    call_native(adaptation.target.handle, position, gradient)
    differences = adaptation.target.values(position + steps) - adaptation.target.values(position - steps)
    np.testing.assert_allclose(gradient, differences / 2e-5, rtol=1e-5, atol=1e-5)


def test_it_finds_two_signals_among_more_columns_than_rows(fit):
    slopes = fit.summary().loc["main"].drop("Intercept")
    assert slopes.query("lower > 0 or upper < 0").index.tolist() == ["x0", "x1"]
    assert ((slopes.estimate[:2] - [0.7, -0.5]).abs() < 3 * slopes.se[:2]).all()
    assert "0 divergences" in repr(fit) and "with the horseshoe's scales" in repr(fit)
    assert "and 61 more" in repr(fit.band("x0"))
    assert fit.sensitivity().diagnosis["main", "x0"] == "none"


def test_posteriors_are_pooled_with_their_scales(tmp_path):
    formula, data = wide(columns=4)
    models = [
        zb.ZIP(formula, data.assign(x3=data.x3.mask(data.index < 5, it)), priors=MAIN) for it in (-1, 1)
    ]
    fits = [model.sample(50, chains=1, tune=100, **QUIET) for model in models]
    zb.pool(fits).save(tmp_path / "pooled.zibayes")
    taus = [it.idata["posterior"]["main_tau"] for it in (*fits, zb.load(tmp_path / "pooled.zibayes"))]
    np.testing.assert_array_equal(np.vstack(taus[:2]), taus[2])


def test_a_saved_fit_keeps_its_scales_and_its_prior(fit, tmp_path):
    fit.save(tmp_path / "fit.zibayes")
    loaded = zb.load(tmp_path / "fit.zibayes")
    assert repr(loaded) == repr(fit)
    assert loaded.idata["posterior"]["main_lambda"].equals(fit.idata["posterior"]["main_lambda"])
    with refused("mle.. cannot be used under a horseshoe"):
        loaded.model.mle()


@pytest.mark.slow
def test_refits_predict_about_as_loo_does(fit):
    with pytest.warns(zb.ApproximationWarning, match="Pareto"):
        loo = fit.loo(refit=False)
    folds = fit.kfold(5, seed=1, progressbar=False)
    assert folds.elpd == pytest.approx(loo.elpd, abs=loo.se)


def test_checks_rank_a_bend_first_although_the_columns_span_the_rows():
    bent = zb.ZIP(*wide(rows=100, columns=110, bend=0.4), priors=MAIN).sample(100, chains=2, **QUIET)
    clearest = bent.check(seed=1).covariates.iloc[0]
    assert (clearest.name, clearest.part) == ("x0", "main")


@pytest.mark.slow
def test_it_samples_beside_random_terms_and_smooths():
    formula, data = wide(rows=120, columns=20)
    effects = np.array([-1.0, -0.5, 0, 0, 0.5, 1.0])
    data["y"] = np.random.default_rng(1).poisson(
        np.exp(2 + 0.7 * data.x0 + np.sin(2 * data.x1) + effects[data.g])
    )
    fit = zb.ZIP(formula.replace("x1 ", "s(x1) ") + " + (1 | g)", data, zero=None, priors=MAIN).sample(
        500, **QUIET
    )
    assert fit.converged and fit.coef["main", "x0"] == pytest.approx(0.7, abs=0.1)
    np.testing.assert_allclose(fit.random_effects().estimate, effects, atol=0.3)
    assert np.isfinite(fit.kfold(2, seed=1, progressbar=False).elpd)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "priors"),
    [("zip", MIXED_PRIORS), ("ordinal", BOTH), ("tweedie", MAIN | {"precision": {"slopes": HORSESHOE}})],
)
def test_pymc_has_the_density_that_the_sampler_has(name, priors):
    import pymc as pm

    extra = {"precision": "~ x + n"} if name == "tweedie" else {}
    model = BY_NAME[name].model(BY_NAME[name].data.head(40), "x + z + f", priors=priors, **extra)
    fit, pymc_model = model.sample(10, chains=1, tune=40, **QUIET), model.pymc_model()
    adaptation, chains = adaptation_of(model), fit._result.chains
    free, scales = adaptation.scale.free(fit._result.internal_draws), chains.all_scales
    horseshoes, w = model._specification.problem.priors.horseshoes, adaptation._stand_ins.w
    # The Jacobians: of the free scale, from e to z, and from the logs to τ, c² and λ.
    q, (_, log_c, _) = horseshoes.precisions(scales), horseshoes.split(scales)
    jacobians = adaptation.scale.internal(free)[1] + np.log(q / (q + w)).sum(axis=1) / 2
    ours = (
        adaptation.target.values(adaptation._outer(free, scales))
        - jacobians
        - scales.sum(axis=1)
        - log_c.sum(axis=1)
    )

    natural = pm.model.transform.conditioning.remove_value_transforms(pymc_model)
    logp, draws = natural.compile_logp(mode="FAST_COMPILE"), fit.idata["posterior"]
    points = [{it.name: draws[it.name].to_numpy()[0, k] for it in natural.free_RVs} for k in range(10)]
    assert np.ptp(ours - [logp(point) for point in points]) < 1e-6 < 1 < np.ptp(ours)
    outputs = natural.replace_rvs_by_values([natural["main"]])
    main = natural.compile_fn(
        outputs[0], inputs=natural.value_vars, on_unused_input="ignore", mode="FAST_COMPILE"
    )
    np.testing.assert_allclose(main(points[0]), draws["main"][0, 0], atol=1e-10)
    np.testing.assert_allclose(model.from_idata(fit.idata)._result.chains.scales, chains.scales)


@pytest.mark.parametrize(
    "call",
    [
        lambda fit: fit.model.mle(),
        lambda fit: fit.model.map(),
        lambda fit: fit.model.robust(),
        lambda fit: fit.model.ipw("~ y"),
        lambda fit: fit.bootstrap(),
        lambda fit: fit.model.impute(),
        lambda fit: fit.zero_inflation_test(),
        lambda fit: zb.backward_select(fit.model),
        lambda _: BY_NAME["clustered"].model(priors=MAIN).gee(),
    ],
)
def test_what_needs_a_mode_is_refused(fit, call):
    with refused("cannot be used under a horseshoe prior.*Use sample"):
        call(fit)


def test_a_bayes_factor_is_refused(fit):
    with refused("first fit has a horseshoe"):
        zb.bayes_factor(fit, fit)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"main": HORSESHOE}, "under the key 'slopes'.*got it for the whole part"),
        ({"main": {"x0": HORSESHOE}}, "under the key 'slopes'.*got it under 'x0'"),
        ({"main": {"sd(g)": HORSESHOE}}, "under the key 'slopes'.*got it under 'sd"),
        ({"zero": {"slopes": HORSESHOE}}, "'zero' has no slopes"),
        ({"main": {"slopes": zb.Prior("Horseshoe", expected=2)}}, "covers 2 slopes.*under 2; got 2"),
    ],
)
def test_a_misplaced_horseshoe_is_refused(priors, message):
    with refused(message):
        zb.ZIP("y ~ x0 + x1 + (1 | g)", wide()[1], priors=priors)


@pytest.mark.parametrize("parameters", [{"expected": 0}, {"expected": -1}, {"tau_scale": 1}])
def test_invalid_parameters_are_refused(parameters):
    with refused("its one parameter is expected"):
        zb.Prior("Horseshoe", **parameters)


def test_only_columns_under_a_horseshoe_may_be_collinear_or_too_many():
    formula, data = wide()
    with refused("72 coefficients but only 60 rows.*'main': {'slopes': zb.Prior.'Horseshoe'"):
        zb.ZIP(formula, data)
    twins = "y ~ x0 + x1 + I(2 * x0)"
    with refused("collinear.*Horseshoe"):
        zb.ZIP(twins, data)
    own = {"x0": zb.Prior("Normal"), "slopes": HORSESHOE}
    model = zb.ZIP(twins, data, priors={"main": own})
    assert model.priors.upper["main", "x0"] == pytest.approx(1.96, abs=0.001)
    with refused("collinear"):
        zb.ZIP(twins, data, priors={"main": own | {model.priors.index[3][1]: "flat"}})


def test_a_horseshoe_over_numbers_and_factors_is_printed_once():
    model = zb.ZIP("y ~ x + f", BY_NAME["zip"].data, priors=MAIN)
    assert str(model).count("slopes Horseshoe(") == 1


def test_levels_that_replace_the_intercept_are_not_shrunk():
    data = BY_NAME["zip"].data
    with refused("'f' takes the place of the intercept"):
        zb.ZIP("y ~ 0 + f + x + z", data, priors=MAIN)
    own = {"main": {"slopes": HORSESHOE, "f": zb.Prior("Normal", sigma=5)}}
    assert zb.ZIP("y ~ 0 + f + x + z", data, priors=own).priors.prior.str.contains("Horseshoe").sum() == 2
    zb.ZIP("y ~ 0 + x + z", data, priors=MAIN)
