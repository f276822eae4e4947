"""Means, predictions, effects, curves and draws must tell one story, in every family and for every quantity."""

import numpy as np
import pandas as pd
import pytest

from cases import every_model

VALUES, WEIGHTS, LIMITS = [1.0, -0.5], np.arange(1.0, 7.0), ["estimate", "lower", "upper"]


def quantities(case):
    return case.mle._specification.family.base.quantities


def predicted(fit, rows, quantity, column="estimate"):
    """(row, category)."""
    return fit.predict(rows, quantity)[column].to_numpy().reshape(len(rows), -1)


def summarised(draws):
    """The mean and the limits (column, value) of an array by chain and draw."""
    assert draws.dims[:2] == ("chain", "draw")
    values = draws.to_numpy().reshape(draws.sizes["chain"] * draws.sizes["draw"], -1)
    return np.vstack([values.mean(axis=0), np.quantile(values, [0.025, 0.975], axis=0)])


@every_model
def test_means_average_predictions_and_effects_compare_means(case):
    fit, rows = case.mle, case.data.head(6)
    for quantity in quantities(case):
        asked = {"newdata": rows, "weights": WEIGHTS}
        means = fit.means(quantity, at={"x": VALUES}, **asked).estimate.to_numpy().reshape(2, -1)
        expected = [WEIGHTS @ predicted(fit, rows.assign(x=x), quantity) / WEIGHTS.sum() for x in VALUES]
        np.testing.assert_allclose(means, expected, rtol=1e-8, err_msg=quantity)
        effects = fit.effects(quantity, between={"x": VALUES}, method="wald", **asked)
        np.testing.assert_allclose(effects.estimate, means[0] - means[1], atol=1e-10, err_msg=quantity)


@every_model
def test_the_mean_of_one_row_has_the_limits_of_its_prediction(case):
    row = case.data.head(1)
    for quantity in quantities(case):
        expected = case.mle.predict(row, quantity).to_numpy().reshape(3, -1).T
        found = case.mle.means(quantity, newdata=row)[LIMITS]
        np.testing.assert_allclose(found, expected, rtol=1e-3, err_msg=quantity)


@every_model
def test_a_contrast_is_an_effect_and_the_fitted_rows_are_the_default(case):
    fit = case.mle
    contrast = fit.means(at={"x": VALUES}, contrast=lambda means: means[VALUES[0]] - means[VALUES[1]])
    effect = fit.effects(between={"x": VALUES}, method="wald")
    np.testing.assert_allclose(contrast[["estimate", "se"]], effect[["estimate", "se"]], rtol=1e-5)
    for quantity in quantities(case)[-4:-2]:  # the weights of these need the trials or the clusters
        pd.testing.assert_frame_equal(fit.means(quantity, newdata=case.data), fit.means(quantity), rtol=1e-4)


@every_model
def test_the_tables_of_a_posterior_summarise_its_draws(case):
    fit, rows = case.posterior, case.data.head(6)
    asked = {"newdata": rows, "weights": WEIGHTS}
    for quantity in quantities(case)[::3]:
        each = [fit.draws.predict(rows.assign(x=x), quantity) for x in VALUES]
        table = fit.predict(rows.assign(x=VALUES[0]), quantity)
        np.testing.assert_allclose(summarised(each[0]), [table[name].to_numpy().ravel() for name in LIMITS])
        averages = np.stack([np.average(draws, 2, WEIGHTS).reshape(4, 600, -1) for draws in each], axis=2)
        means = fit.draws.means(quantity, at={"x": VALUES}, **asked)
        np.testing.assert_allclose(means, averages.reshape(4, 600, -1), rtol=1e-9, err_msg=quantity)
        np.testing.assert_allclose(
            summarised(means).T, fit.means(quantity, at={"x": VALUES}, **asked)[LIMITS]
        )
        effects = fit.draws.effects(quantity, between={"x": VALUES}, **asked)
        np.testing.assert_allclose(
            effects, averages[:, :, 0] - averages[:, :, 1], atol=1e-10, err_msg=quantity
        )
        table = fit.effects(quantity, between={"x": VALUES}, **asked)
        np.testing.assert_allclose(summarised(effects).T, table[LIMITS], atol=1e-10)
        shares = (effects > 0).mean(["chain", "draw"]).where(effects.any(["chain", "draw"]))
        np.testing.assert_allclose(shares, table.probability_positive)


@every_model
def test_the_susceptible_are_all_but_the_structural_zeros(case):
    for fit in (case.mle, case.posterior):
        zero, susceptible = (
            fit.predict(case.data.head(3), name) for name in ("structural_zero", "susceptible")
        )
        np.testing.assert_allclose(susceptible, 1 - zero[["estimate", "upper", "lower"]], atol=1e-4)


# These warnings are of other categories.
@pytest.mark.filterwarnings("ignore:.*doses are NaN", "ignore:An effective dose lies outside")
@every_model
def test_an_averaged_curve_is_made_of_means_and_reaches_its_doses(case):
    fit, points = case.mle, pd.DataFrame({"x": VALUES})
    means = fit.means(at={"x": VALUES})[LIMITS].to_numpy().reshape(2, -1, 3).swapaxes(0, 1)
    band = fit.band(points, quantity="mean", average=True, seed=1).table
    np.testing.assert_allclose(
        band[["estimate", "pointwise_lower", "pointwise_upper"]], np.vstack(means), rtol=1e-3
    )
    target = means[0, :, 0].mean()
    doses = fit.effective_dose(points, target, quantity="mean", average=True).iloc[0]
    reached = fit.means(at={"x": list(doses)})[LIMITS].to_numpy().reshape(3, -1, 3)[:, 0]
    # At each limit of the dose, one limit of the mean is the target.
    np.testing.assert_allclose(
        [reached[0, 0], *np.abs(reached[1:, 1:] - target).min(axis=1) + target], target, rtol=1e-3
    )
