"""Every family with smooths in two parts beside a random term, against Laplace's method in dense algebra."""

import numpy as np
import pytest
from scipy import optimize

from cases import BY_NAME, FAMILIES, over


@over(FAMILIES)
def test_laplace_is_laplace_and_has_its_exact_gradient(case):
    second = case.second
    data = case.data.query("g < 16").assign(site=lambda d: d.g % 3)
    more = {second: "~ s(z, k=4)"} if second else {}
    problem = case.model(data, "s(x, k=5) + (1 | site)", **more)._specification.problem
    point = problem.first_guess() * np.where(np.arange(len(problem.names)) < len(problem.fixed.names), 1, 0.3)

    given, sds = problem.fixed.likelihood, iter(point[problem.variance_parameters])
    rows, design = given.rows, []
    pieces = [(k, np.eye(3)[:, rows.groupings[0].codes]) for k in rows.groupings[0].predictor]
    for k, columns in [*pieces, *((own.predictor, own.columns) for own in rows.smooths)]:
        design.append(next(sds) * np.eye(len(rows.slices))[k, :, None] * columns[:, None])
    design, eta = np.concatenate(design), rows.predictors(point)

    def fall(u):
        values, slopes = given.at_predictors(eta + np.tensordot(u, design, 1))
        return u @ u / 2 - values @ rows.weights, u - np.tensordot(
            design, slopes * rows.per_row(rows.weights), 2
        )

    mode = optimize.minimize(fall, np.zeros(len(design)), jac=True, tol=1e-9).x
    precision = [(fall(mode + step)[1] - fall(mode - step)[1]) / 2e-4 for step in 1e-4 * np.eye(len(mode))]
    at = problem.likelihood.afresh(1).value_and_gradient
    assert at(point)[0] == pytest.approx(
        given.constant - fall(mode)[0] - np.linalg.slogdet(precision)[1] / 2, abs=1e-5
    )
    differences = [(at(point + step)[0] - at(point - step)[0]) / 2e-4 for step in 1e-4 * np.eye(len(point))]
    np.testing.assert_allclose(at(point)[1], differences, atol=2e-4)


@pytest.mark.filterwarnings("ignore::zibayes.ConvergenceWarning")
@over(FAMILIES)
def test_a_smooth_of_a_line_gives_about_that_line(case):
    data = case.data.query("g < 50")
    line, fit = case.model(data).map().predict(), case.model(data, "s(x, k=5)").map()
    assert (np.abs(fit.predict().estimate - line.estimate) < line.upper - line.lower).to_numpy().mean() > 0.95
    assert (fit.smooths().edf < 3.5).all()


def test_the_curve_within_clusters_follows_the_coefficients_as_its_mode_does():
    case = BY_NAME["clustered"]
    problem = case.model(case.data.query("g < 16"), "s(x, k=5)")._specification.problem
    likelihood, point = problem.likelihood.afresh(1), problem.first_guess()
    near, moved = likelihood.mode(point), point + 1e-4
    guess = likelihood.finder.extrapolate(near, *likelihood.split(likelihood.rows.predictors(moved)))
    np.testing.assert_allclose(guess - near.u, likelihood.mode(moved).u - near.u, rtol=5e-3)
