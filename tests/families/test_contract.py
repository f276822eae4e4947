"""What must hold for every family."""

import itertools
import operator
from dataclasses import replace

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import zibayes as zb
from cases import CASES, CONTINUOUS, DISCRETE, FAMILIES, every_case, over
from helpers import constrained_extremes, refused, without_search
from zibayes.bands.methods import _coefficients_involved
from zibayes.bands.request import Request


def marginals(case, fit, newdata):
    """The pmf as (row, category, outcome)."""
    return fit.pmf(newdata).to_numpy().reshape(len(newdata), len(case.response.split("+")), -1)


def estimates(fit, newdata, quantity):
    return fit.predict(newdata, quantity)["estimate"].to_numpy().reshape(len(newdata), -1)


@every_case
def test_likelihood_is_the_independent_one(case):
    assert case.mle.converged
    assert case.mle.loglik == pytest.approx(case.loglik(case.mle.coef), abs=1e-5)


@over(DISCRETE)
@pytest.mark.parametrize("kind", ["mle", "posterior"])
def test_pmf_sums_to_one_and_gives_the_moments(case, kind):
    fit, rows = getattr(case, kind), case.data.head(12)
    pmf = marginals(case, fit, rows)
    np.testing.assert_allclose(pmf.sum(axis=2), 1, atol=1e-7)
    np.testing.assert_allclose(pmf @ np.arange(pmf.shape[2]), estimates(fit, rows, "mean"), atol=1e-6)
    np.testing.assert_allclose(pmf[..., 0], estimates(fit, rows, "any_zero"), atol=1e-9)


@over(DISCRETE)
def test_distribution_function_and_moments_are_those_of_the_pmf(case):
    specification, pmf = case.mle._specification, marginals(case, case.mle, case.data.head(12))
    family, rows = (
        specification.family.uncensored,
        specification.rows_of(case.data.head(12), trials=True).rows,
    )
    eta, outcomes = rows.predictors(case.mle.coef.to_numpy()), np.arange(pmf.shape[2])
    for count in range(-1, 12):
        found = family.cdf(eta, rows.trials, np.full(pmf.shape[:2], count))
        np.testing.assert_allclose(found, pmf[..., : count + 1].sum(axis=2), atol=1e-8)
    zero, structural = (
        estimates(case.mle, case.data.head(12), "structural_zero"),
        family.base.structural_response(rows.trials),
    )
    mean, variance = family.base.moments(family.base_predictors(eta), rows.trials)
    np.testing.assert_allclose(zero * structural + (1 - zero) * mean, pmf @ outcomes, atol=1e-6)
    np.testing.assert_allclose(
        zero * structural**2 + (1 - zero) * (variance + mean**2), pmf @ outcomes**2, atol=1e-5
    )
    expected = case.structural(case.data.head(12)).astype(int)
    np.testing.assert_array_equal(structural, expected)
    like_structural = pmf[np.arange(12), expected.argmax(axis=1), expected.max(axis=1)]
    np.testing.assert_allclose(
        (1 - zero[:, 0]) * family.base.nonzero_chance(family.base_predictors(eta), rows.trials),
        1 - like_structural,
        atol=1e-8,
    )


@over(DISCRETE)
def test_the_declared_support_is_where_the_pmf_lies(case):
    rows, family = case.data.head(12), case.mle._specification.family.uncensored
    pmf, support, n = marginals(case, case.mle, rows), family.support, rows.n.to_numpy()
    assert support.is_integer and support.columns == pmf.shape[1]
    assert len(support.point_masses) == case.has_structural_zeros + ("ceiling" in case.keywords)
    outcomes = np.arange(pmf.shape[2])
    is_inside = outcomes <= np.broadcast_to(support.largest(n), len(n))[:, None, None]
    assert ((pmf > 0) == is_inside)[..., :10].all()
    conditional = family.base.log_pmf(np.arange(family.base.predictors)[:, None] * np.ones(12), 1.0 * n, 0.0)
    assert (np.exp(conditional) == 0).all() == (support.lowest > 0)


@over(DISCRETE)
def test_pearson_and_response_residuals_are_those_of_the_pmf(case):
    pmf, observed = marginals(case, case.mle, case.data), case.data[case.response.replace(" ", "").split("+")]
    recorded = np.minimum(np.arange(pmf.shape[2]), case.caps[:, None, None])
    mean, square = ((pmf * recorded**power).sum(axis=2) for power in (1, 2))
    for kind, sd in (("response", 1), ("pearson", np.sqrt(square - mean**2))):
        found = case.mle.residuals(kind=kind).to_numpy().reshape(mean.shape)
        np.testing.assert_allclose(found, (observed - mean) / sd, atol=1e-5)


@over(CONTINUOUS)
def test_the_density_gives_the_quantities_moments_and_distribution_function(case):
    fit, family = case.mle, case.mle._specification.family.uncensored
    assert not family.support.is_integer and family.support.highest == case.top
    for row in range(3):
        (y, chances), new = case.on_a_grid(row, fit.coef), case.data.iloc[[row]]
        mean, rows = chances @ y, fit._specification.rows_of(new, trials=True).rows
        assert chances.sum() == pytest.approx(1, abs=1e-6)
        found = [estimates(fit, new, quantity).item() for quantity in ("mean", "any_zero")]
        np.testing.assert_allclose(found, [mean, chances[0]], rtol=1e-5)
        moments = family.moments(rows.predictors(fit.coef.to_numpy()), rows.trials)
        np.testing.assert_allclose(np.ravel(moments), [mean, chances @ (y - mean) ** 2], rtol=1e-5)
        below = (chances.cumsum() - chances / 2)[1:-1:100]
        np.testing.assert_allclose(fit.cdf(y[1:-1:100], new).iloc[0], below, atol=1e-5)
        np.testing.assert_allclose(fit.cdf([-1, 0, case.top], new).iloc[0], [0, chances[0], 1])
    with refused("cdf.*quantile"):
        fit.pmf()


@over(DISCRETE)
def test_the_distribution_function_adds_up_the_pmf(case):
    rows = case.data.head(6)
    found = case.mle.cdf([0, 1.5, 2], rows).to_numpy().reshape(6, -1, 3)
    np.testing.assert_allclose(found, marginals(case, case.mle, rows).cumsum(axis=2)[..., :3], atol=1e-8)


@every_case
@pytest.mark.parametrize("kind", ["mle", "posterior"])
def test_a_quantile_is_the_least_value_that_reaches_its_probability(case, kind):
    fit, row, shares = getattr(case, kind), case.data.head(1), np.array([0.02, 0.5, 0.7, 0.999])
    for k, values in enumerate(fit.quantile(shares, row).to_numpy().reshape(-1, len(shares))):
        at, below = fit.cdf([*values, *(values - 1e-6)], row).to_numpy().reshape(-1, 2, len(shares))[k]
        assert (at > shares - 1e-9).all() and (below < shares).all()


@over(CONTINUOUS)
@pytest.mark.parametrize("kind", ["mle", "posterior"])
def test_draws_follow_the_distribution_function(case, kind):
    fit, rows, values = getattr(case, kind), case.data.head(3), [0, 0.1, 0.5, 0.9, 0.9999, 2, 5]
    drawn = fit.simulate(rows, draws=40_000, seed=1).to_numpy()
    # By the Dvoretzky-Kiefer-Wolfowitz inequality, each row passes this gap once in 130,000 times.
    np.testing.assert_allclose((drawn[..., None] <= values).mean(axis=1), fit.cdf(values, rows), atol=0.0125)


@every_case
def test_each_quantity_knows_the_parts_behind_it(case):
    family, rows = case.mle._specification.family, case.mle._specification.sample.rows
    eta = rows.predictors(case.mle.coef.to_numpy())
    for quantity, (k, part) in itertools.product(family.base.quantities, enumerate(family.predictor_parts)):
        moved = eta + 0.1 * (np.arange(len(eta)) == k)[:, None]
        before, after = (family.curve(quantity, own, rows.trials).natural() for own in (eta, moved))
        if np.abs(after - before).max() > 1e-9:
            assert part in family.parts_behind(quantity), (quantity, part.name)
        elif not part.ordered:
            assert part not in family.parts_behind(quantity), (quantity, part.name)


@over([case for case in CASES if "zero" in case.keywords])
def test_new_rows_need_only_the_covariates_of_their_quantity(case):
    fit = case.model(offset="0.001 * g").mle()
    for quantity, columns in {
        "structural_zero": ["z"],
        "conditional_mean": [
            "x",
            "g",
            "n",
            "a",
            "b",
            "c",
            *["z"] * bool({"marginal", "ceiling"} & set(case.keywords)),
        ],
    }.items():
        found = fit.predict(case.data.filter(columns).head(), quantity, method="wald")
        pd.testing.assert_frame_equal(found, fit.predict(quantity=quantity, method="wald").head(), rtol=1e-6)
    with pytest.raises(zb.ZibayesError, match="'z', which is not a column of newdata"):
        fit.predict(case.data.drop(columns="z"), "any_zero" if "marginal" in case.keywords else None)


@every_case
def test_quantities_agree_with_each_other(case):
    rows = case.data.head(12)
    zero, conditional = (estimates(case.mle, rows, q) for q in ("structural_zero", "conditional_mean"))
    np.testing.assert_allclose(
        estimates(case.mle, rows, "mean"), zero * case.structural(rows) + (1 - zero) * conditional
    )
    if case.mle._specification.family.uncensored.support.highest is None:  # the trials bound the response
        for kind in ("", "conditional_"):
            mean, probability = (estimates(case.mle, rows, kind + q) for q in ("mean", "probability"))
            np.testing.assert_allclose(mean, probability * rows[["n"]].to_numpy())


@over(DISCRETE)
def test_draws_follow_the_pmf(case):
    rows, draws = case.data.head(3), 20_000
    simulated = case.mle.simulate(rows, draws=draws, seed=1).to_numpy().reshape(3, draws, -1)
    pmf = marginals(case, case.mle, rows)
    for row, column in np.ndindex(pmf.shape[:2]):
        counts = np.bincount(simulated[row, :, column], minlength=pmf.shape[2])
        tails = np.minimum(
            stats.binom.cdf(counts, draws, pmf[row, column]),
            stats.binom.sf(counts - 1, draws, pmf[row, column]),
        )
        assert tails.min() > 1e-5


@every_case
def test_gradient_and_hessian_match_finite_differences(case):
    problem = case.model(terms="x + f")._specification.problem
    likelihood = problem.likelihood
    point = problem.first_guess() + 0.1 * np.random.default_rng(0).normal(size=len(problem.names))
    steps = 1e-4 * np.eye(len(point))
    ahead, behind = (
        list(zip(*(likelihood.value_and_gradient(point + s * d) for d in steps), strict=True))
        for s in (1, -1)
    )
    gradient, hessian = ((np.array(a) - np.array(b)) / 2e-4 for a, b in zip(ahead, behind, strict=True))
    np.testing.assert_allclose(likelihood.value_and_gradient(point)[1], gradient, rtol=1e-5, atol=1e-3)
    np.testing.assert_allclose(likelihood.hessian(point), hessian, rtol=1e-5, atol=1e-3)


@every_case
def test_weights_equal_duplicated_rows(case):
    data = case.data.assign(w=1 + case.data.g % 3)
    copies = pd.concat([data[data.w > k].assign(g=lambda d, k=k: d.g + 1000 * k) for k in range(3)])
    for method in ("mle", "map"):
        weighted, repeated = (
            getattr(m, method)() for m in (case.model(data, weights="w"), case.model(copies))
        )
        pd.testing.assert_frame_equal(weighted.summary(), repeated.summary(), rtol=1e-5, atol=1e-7)
        assert (weighted.loglik, weighted.bic, weighted.nobs) == pytest.approx(
            (repeated.loglik, repeated.bic, len(copies))
        )


@every_case
def test_an_offset_is_a_term_with_a_known_slope(case):
    shifted = case.model(offset="0.25 * x + 3").mle()
    assert shifted.loglik == pytest.approx(case.mle.loglik, abs=1e-6)
    slopes = [name for name in case.mle.coef.index if name[0].startswith("main") and name[1] == "x"]
    np.testing.assert_allclose(shifted.coef[slopes], case.mle.coef[slopes] - 0.25, atol=1e-5)
    method = without_search(shifted)
    np.testing.assert_allclose(
        shifted.predict(case.data.head(), method=method), case.mle.predict(method=method).head(), rtol=1e-4
    )


@over([case for case in CASES if "zero" in case.keywords])
def test_an_offset_of_zero_is_a_term_with_a_known_slope(case):
    model = case.model(offset="0.25 * x", zero_offset="1 - 0.5 * z")
    shifted, rows = model.mle(), case.data.head()
    assert shifted.loglik == pytest.approx(case.mle.loglik, abs=1e-6)
    np.testing.assert_allclose(shifted.coef["zero"], case.mle.coef["zero"] - [1, -0.5], atol=1e-5)
    np.testing.assert_allclose(shifted.predict(rows), case.mle.predict(rows), rtol=1e-4)
    np.testing.assert_allclose(shifted.effects(), case.mle.effects(), rtol=1e-4, atol=1e-7)
    likelihood, point = model._specification.problem.likelihood, shifted._result.internal.point
    for values in (likelihood.native().values, likelihood.batched()):  # the samplers' own
        assert values(point[None]).item() + likelihood.constant == pytest.approx(shifted.loglik)


@every_case
def test_extreme_predictors_stay_finite(case):
    problem = case.model(case.data.head(60), terms="x")._specification.problem
    parts = problem.family.predictor_parts
    # Beyond these, the true value itself overflows.
    largest = {"probit": 40.0, "cloglog": 40.0}
    moved = [k for k, part in enumerate(parts) if not part.ordered]
    for signs in itertools.product([-1, -0.05, 0, 0.05, 1], repeat=len(moved)):
        point = problem.first_guess()
        for k, sign in zip(moved, signs, strict=True):
            own = problem.rows.slices[k].start
            point[own] = sign * (
                4.0 if parts[k].variance_power > 0 else largest.get(parts[k].link.name, 800.0)
            )
        value, gradient = problem.likelihood.value_and_gradient(point)
        assert np.isfinite(value) and np.isfinite(gradient).all(), signs
        assert value <= 0 or case.top, signs  # a density may pass 1


@over([case for case in CASES if "zero" in case.keywords])
def test_no_inflation_gives_the_base_model(case):
    if case.mle._specification.family.base.support.excludes_zero:
        case = replace(
            case,
            respond=lambda d, rng, y=case.data.y, least=0.5 if case.top else 1: {"y": y.mask(y == 0, least)},
        )
    base = case.model(zero=None, **dict.fromkeys({"zero_by"} & set(case.keywords))).mle()
    assert "zero" not in base.coef.index.get_level_values("part")
    vanishing = pd.Series(
        [-60.0, 0.0], pd.MultiIndex.from_product([["zero"], ["Intercept", "z"]], names=["part", "term"])
    )
    assert base.loglik == pytest.approx(case.loglik(pd.concat([base.coef, vanishing])), abs=1e-4)
    assert (base.predict(quantity="structural_zero") == 0).all(axis=None)


@every_case
def test_flat_prior_map_is_the_mle(case):
    flat = case.model(priors="flat").map()
    np.testing.assert_allclose(flat.coef, case.mle.coef, atol=1e-6)
    np.testing.assert_allclose(flat.cov, case.mle.cov, atol=1e-8)
    assert not np.allclose(case.model().map().coef, case.mle.coef, atol=1e-6)


@every_case
@pytest.mark.slow
def test_pymc_model_has_the_same_logp(case):
    shifted = {"zero_offset": "0.01 * g"} if "zero" in case.keywords else {}
    fit = case.model(case.data.assign(w=1 + case.data.g % 2), weights="w", **shifted).map()
    model = fit.model.pymc_model()
    point = {
        model.rvs_to_values[rv].name: model.rvs_to_transforms[rv].forward(fit.coef[rv.name].to_numpy())
        for rv in model.free_RVs
    }
    point = {
        name: value.eval(mode="FAST_COMPILE") if hasattr(value, "eval") else value
        for name, value in point.items()
    }
    outputs = [model.observedlogp, model.dlogp(jacobian=False)]
    loglik, slope = model.compile_fn(outputs, inputs=model.value_vars, mode="FAST_COMPILE")(point)
    assert loglik == pytest.approx(fit.loglik, abs=1e-7)
    np.testing.assert_allclose(slope, 0, atol=1e-5)  # so PyMC's mode, priors and all, is our MAP
    with model:
        drawn = pm.sample_prior_predictive(3, random_seed=1, compile_kwargs={"mode": "FAST_COMPILE"})
    (name,) = drawn.observed_data.data_vars
    assert drawn.prior_predictive[name].shape[2:] == drawn.observed_data[name].shape


@every_case
def test_posterior_is_close_to_the_mode_and_its_loo_is_that_of_arviz(case):
    posterior, mode = case.posterior, case.model().map()
    assert posterior.converged
    assert ((posterior.coef - mode.coef).abs() < 0.6 * posterior.summary().se).all()
    # ArviZ smooths each unit alone and slowly, so after the first family it takes every tenth.
    some = slice(None, None, 1 if case is CASES[0] else 10)
    trace = posterior.idata.isel(**{"cluster" if case.cluster else "row": some})
    ours, theirs = posterior.loo(), az.loo(trace, pointwise=True)
    pointwise = ours.pointwise.to_numpy()
    assert len(pointwise) == (140 if case.cluster else 600)
    expected = theirs.loo_i if hasattr(theirs, "loo_i") else theirs.elpd_i
    np.testing.assert_allclose(pointwise[some], expected, atol=1e-8)
    assert (ours.elpd_loo, ours.se) == pytest.approx(
        (pointwise.sum(), pointwise.std(ddof=1) * len(pointwise) ** 0.5)
    )


@over([case for case in CASES if case.has_structural_zeros])
def test_structural_zero_probabilities_add_up(case):
    # At the MLE of a constant logit, the score equation makes these two means equal.
    fit = case.model(zero="~ 1").mle() if "zero" in case.keywords else case.mle
    unit = case.data.g if case.cluster else case.data.index
    given = fit.structural_zero_probability().groupby(unit).first()
    prior = fit.predict(quantity="structural_zero")["estimate"].groupby(unit).first()
    assert given.mean() == pytest.approx(prior.mean(), abs=1e-7 if "zero" in case.keywords else 0.01)


@over(FAMILIES)
def test_every_quantity_has_intervals_and_a_band(case):
    for fit, quantity in itertools.product(
        [case.mle, case.posterior], case.mle._specification.family.base.quantities
    ):
        table = fit.predict(case.data.head(5), quantity)
        lower, middle, upper = (table[name].to_numpy() for name in ("lower", "estimate", "upper"))
        assert ((lower >= 0) & (lower <= middle) & (middle <= upper)).all()
        assert "mean" in quantity or (upper <= 1).all()
        band = fit.band(pd.DataFrame({"x": [-1.0, 0.0, 1.0]}), quantity=quantity, level=0.9, seed=1)
        ordered = band.table[["lower", "pointwise_lower", "estimate", "pointwise_upper", "upper"]].to_numpy()
        assert (np.diff(ordered) >= -1e-3).all()
    assert case.posterior.band("x", level=0.8).plot().get_xlabel() == "x"


def slsqp_limits(fit, target, df):
    """The search is SciPy's, on the likelihood that is checked above, in coordinates whitened at the MLE."""
    problem, root = fit._specification.problem, np.linalg.cholesky(fit.cov)
    estimate, to_internal = fit.coef.to_numpy(), problem.coordinates.internal_from_data
    return constrained_extremes(
        lambda u: problem.likelihood.value_and_gradient(to_internal @ (estimate + root @ u))[0],
        lambda u: target(estimate + root @ u),
        [np.zeros(len(root))],
        df,
    )


@every_case
@pytest.mark.slow
def test_profile_intervals_are_those_of_constrained_optimisation(case):
    table = case.mle.summary(method="profile")
    expected = [slsqp_limits(case.mle, operator.itemgetter(j), 1) for j in range(len(table))]
    np.testing.assert_allclose(table[["lower", "upper"]], expected, atol=1e-4)
    pd.testing.assert_frame_equal(table[["estimate", "se"]], case.mle.summary()[["estimate", "se"]])


@every_case
@pytest.mark.slow
def test_profile_bands_are_those_of_constrained_optimisation(case):
    fit, specification = case.mle, case.mle._specification
    point, other = pd.DataFrame({"x": [1.5]}), pd.DataFrame({"z" if case.has_structural_zeros else "n": [2]})
    if case.top and not case.has_structural_zeros:  # a difference band needs a second column
        fit = case.model(terms="x + n").mle()
        specification = fit._specification
    between = {"x": (1.5, -0.5)}
    pairs = [
        (fit.band(point, quantity=q, method="profile"), Request.curve(specification, point, q, None, None))
        for q in specification.family.base.quantities
    ]
    gap = fit.difference_band(other, between, quantity="mean", method="profile")
    for band, request in [
        *pairs,
        (gap, Request.curve(specification, other, "mean", None, None, between=between)),
    ]:

        def last_category(coef, request=request):
            return request.function(request.view(fit._result))(coef[None]).natural()[0, 0, -1]

        found, expected = (
            band.table.iloc[-1],
            slsqp_limits(
                fit, last_category, _coefficients_involved(request.view(fit._result), request.quantity)
            ),
        )
        assert (found.lower, found.upper) == pytest.approx(expected, abs=1e-4), band.quantity
    pointwise = slsqp_limits(fit, last_category, 1)
    assert (found.pointwise_lower, found.pointwise_upper) == pytest.approx(pointwise, abs=1e-4)
