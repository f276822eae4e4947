"""Quadrature where a large SD and many zeros leave the groups' effects far from normal."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import zibayes as zb

GROUPS = 50


def simulated(family, sd, zeros, seed):
    rng = np.random.default_rng([seed, sd, round(100 * zeros)])
    g, x = np.arange(10 * GROUPS) % GROUPS, rng.normal(size=10 * GROUPS)
    eta = 0.5 + 0.5 * x + sd * rng.normal(size=GROUPS)[g]
    y = rng.binomial(10, special.expit(eta)) if family == "zib" else rng.poisson(np.exp(eta))
    return pd.DataFrame({"y": y * (rng.random(len(g)) > zeros), "x": x, "g": g})


def loglik(family, data, point):
    """By the trapezoid rule, on a fixed grid of the effects."""
    intercept, slope, zero, sd = point
    u, step = np.linspace(-7, 7, 701, retstep=True)
    y, eta = data["y"].to_numpy()[:, None], intercept + slope * data["x"].to_numpy()[:, None] + sd * u
    if family == "zib":
        base = np.log(special.comb(10, y)) + y * eta + 10 * special.log_expit(-eta)
    else:
        base = y * eta - np.exp(eta) - special.gammaln(y + 1)
    rows = np.logaddexp(np.where(y == 0, zero, -np.inf), base) + special.log_expit(-zero)
    by_group = rows.reshape(-1, GROUPS, len(u)).sum(axis=0) + stats.norm.logpdf(u) + np.log(step)
    return special.logsumexp(by_group, axis=1).sum()


@pytest.mark.parametrize(
    ("family", "sd", "zeros", "seed"),
    [
        ("zib", 2, 0.9, 2),  # a coarser rule's Hessian had a negative curvature
        ("zib", 8, 0.8, 2),  # a rule's error had maxima of its own
        ("zib", 3, 0.8, 1),  # an SE was 13% out, with no warning
        ("zip", 2, 0.9, 4),
    ],
)
def test_the_maximum_and_its_standard_errors_are_those_of_a_dense_grid(family, sd, zeros, seed):
    data = simulated(family, sd, zeros, seed)
    formula = "y ~ x + (1 | g)"
    model = zb.ZIB(formula, data, trials=10) if family == "zib" else zb.ZIP(formula, data)
    fit, mode = model.mle(), model.map()
    assert (fit.converged, fit.warnings, mode.converged, mode.warnings) == (True, (), True, ())
    assert np.isfinite(mode.summary()["se"]).all()

    point, steps = np.append(fit.coef, fit.variance_components()["estimate"]), 1e-4 * np.eye(4)
    here = loglik(family, data, point)
    ahead = np.array([loglik(family, data, point + step) for step in steps])
    both = np.array([[loglik(family, data, point + a + b) for a in steps] for b in steps])
    covariance = np.linalg.inv((ahead + ahead[:, None] - both - here) / 1e-8)
    gradient = (4 * ahead - np.diag(both) - 3 * here) / 2e-4
    assert fit.loglik == pytest.approx(here, abs=1e-3)
    assert gradient @ covariance @ gradient < 1e-5
    np.testing.assert_allclose(fit.summary()["se"], np.sqrt(np.diag(covariance))[:3], rtol=0.005)


def test_a_large_sd_is_not_mistaken_for_overdispersion():
    """Laplace's approximation finds only a maximum with no SD, at -208.30."""
    data, rng = simulated("zip", 3, 0.9, 0), np.random.default_rng(0)
    data["y"] = rng.poisson(data["y"] * rng.gamma(2, 0.5, len(data)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", zb.MultipleOptimaWarning)
        fit = zb.ZINB("y ~ x + (1 | g)", data).mle()
    assert fit.loglik == pytest.approx(-203.096, abs=2e-3)
