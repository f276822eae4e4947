"""Every family's marginal likelihood, against integrals that owe nothing to zibayes."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

from cases import BY_NAME, CONTINUOUS, FAMILIES, over

ROW_WISE = [case for case in FAMILIES if not case.cluster]

three_sites = pytest.mark.filterwarnings(
    "ignore::zibayes.PriorWarning", "ignore:The search for the profile limits"
)


@cache
def small(name):
    case = BY_NAME[name]
    if case.cluster:
        data = case.data.query("g < 12").assign(site=lambda d: d.g % 3)
    else:
        data = case.data.head(case.rows_to_integrate).assign(site=lambda d: d.index % 3)
    second = case.second
    more = {second: case.keywords.get(second, "~ 1") + " + (1 |p| site)"} if second else {}
    return data, case.model(data, "x + (1 |p| site)", **more)


def integrands(case, data, fit):
    """For each site, its log-likelihood as a function of two standard normal effects."""
    table = fit.variance_components(method="wald").estimate.xs("site", level="group")
    sds, (cor,) = (
        table[table.index.get_level_values("parameter").str.startswith(own)] for own in ("sd", "cor")
    )
    root = sds.to_numpy()[:, None] * np.linalg.cholesky([[1, cor], [cor, 1]])
    coefficients = {part: own.to_numpy() for part, own in fit.coef.groupby("part")}

    def of(rows):
        def log_likelihood(u):
            shifted = {part: own.copy() for part, own in coefficients.items()}
            for part, effect in zip(sds.index.get_level_values("part"), root @ u, strict=True):
                if part == "main" and "Intercept" not in fit.coef["main"]:
                    shifted["cutpoints"] -= effect
                else:
                    shifted[part][0] += effect
            with np.errstate(divide="ignore"):
                return np.log(np.asarray(case.likelihood(rows, shifted), dtype=float)).sum()

        return log_likelihood

    return [of(rows) for _, rows in data.groupby("site")]


def mode_and_precision(log_likelihood):
    def fall(u):
        return u @ u / 2 - log_likelihood(u)

    mode, steps = optimize.minimize(fall, np.zeros(2), tol=1e-7).x, 1e-3 * np.eye(2)
    signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    precision = [
        [sum(s * t * fall(mode + s * a + t * b) for s, t in signs) / 4e-6 for a in steps] for b in steps
    ]
    return mode, fall(mode), np.array(precision)


@three_sites
@over(ROW_WISE)
@pytest.mark.slow
def test_quadrature_gives_the_integral(case):
    data, model = small(case.name)
    fit, total = model.map(), 0.0
    grid = np.arange(-6, 6.1, 1.0)
    for log_likelihood in integrands(case, data, fit):
        mode, _, precision = mode_and_precision(log_likelihood)
        spread = np.linalg.cholesky(np.linalg.inv(precision))
        nodes = [mode + spread @ (a, b) for a in grid for b in grid if a * a + b * b < 37]
        total += special.logsumexp([log_likelihood(u) - u @ u / 2 for u in nodes])
        total += np.log(np.linalg.det(spread) / (2 * np.pi))
    assert "adaptive quadrature" in repr(fit)
    assert fit.loglik == pytest.approx(total, abs=1e-3)


@three_sites
@over([*ROW_WISE, BY_NAME["clustered"], BY_NAME["occupancy"]])
@pytest.mark.slow
def test_laplace_is_laplace_and_has_its_exact_gradient(case):
    data, model = small(case.name)
    fit = model.map("laplace")
    found = [mode_and_precision(own) for own in integrands(case, data, fit)]
    assert fit.converged and "Laplace's method" in repr(fit)
    assert fit.loglik == pytest.approx(
        -sum(fall + np.linalg.slogdet(h)[1] / 2 for _, fall, h in found), abs=1e-4
    )

    likelihood, point = fit._result.problem.likelihood, fit._result.internal.point
    for nodes in (1, *likelihood.node_counts[:1]):
        at = likelihood.afresh(nodes).value_and_gradient
        differences = [
            (at(point + step)[0] - at(point - step)[0]) / 2e-3 for step in 1e-3 * np.eye(len(point))
        ]
        np.testing.assert_allclose(at(point)[1], differences, atol=2e-4)


@three_sites
@over([case for case in ROW_WISE if case.top is None] + [BY_NAME["clustered"]])
def test_the_population_is_the_average_of_new_groups(case):
    data, model = small(case.name)
    fit, row = model.map(), data.head(1)
    pmf = fit.pmf(row, groups="average").to_numpy().reshape(len(case.response.split("+")), -1)
    mean, square = (pmf @ np.arange(pmf.shape[1]) ** power for power in (1, 2))
    np.testing.assert_allclose(pmf.sum(axis=1), 1, atol=1e-5)
    np.testing.assert_allclose(
        fit.predict(row, groups="average")["estimate"].to_numpy().ravel(), mean, rtol=1e-4
    )
    pd.testing.assert_frame_equal(fit.pmf(row.assign(site=99)), fit.pmf(row, groups="average"), atol=1e-6)
    drawn = fit.simulate(row, 20_000, seed=1, groups="average").to_numpy().reshape(20_000, -1)
    assert (np.abs(drawn.mean(axis=0) - mean) < 4 * np.sqrt((square - mean**2) / 20_000)).all()


@three_sites
@over(CONTINUOUS)
def test_the_population_s_distribution_function_is_that_of_new_groups(case):
    data, model = small(case.name)
    fit, row, values = model.map(), data.head(1), [0, 0.3, 0.9, 4]
    found = fit.cdf(values, row, groups="average")
    pd.testing.assert_frame_equal(fit.cdf(values, row.assign(site=99)), found, atol=1e-6)
    drawn = fit.simulate(row, 40_000, seed=1, groups="average").to_numpy().T
    np.testing.assert_allclose((drawn <= values).mean(axis=0), found.iloc[0], atol=0.0125)
    mean = fit.predict(row, groups="average", method="wald").estimate.item()
    assert abs(drawn.mean() - mean) < 4 * drawn.std() / 200
