"""The score tests of an ordinal model."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import zibayes as zb
from cases import BY_NAME
from zibayes.checks.p_values import ALARM


def levels(rows, shift, cutpoints=(-1, 0, 1), zeros=0.0, seed=1):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=rows), "f": rng.choice(list("abc"), rows)})
    latent = 0.5 * data.x + 0.4 * (data.f == "b") + rng.logistic(size=rows)
    y = (latent.to_numpy()[:, None] + shift(data) > np.array(cutpoints)).sum(axis=1)
    return data.assign(y=y * (rng.random(rows) >= zeros))


def score_statistic(data, fit):
    """Rao's statistic for a second slope of x, from the levels' probabilities and their exact information."""
    design = np.c_[data.x, data.f == "b", data.f == "c"]

    def probabilities(b):
        eta = b[3:5] - (design @ b[:3])[:, None] + np.outer(data.x, [0, b[5]])
        return np.diff(expit(eta), prepend=0, append=1)

    main = fit.coef["main"][["x", "f[T.b]", "f[T.c]"]]
    point = np.r_[main, fit.coef["cutpoints"], 0]
    p = probabilities(point)
    slopes = np.array(
        [(probabilities(point + h) - probabilities(point - h)) / 2e-6 for h in 1e-6 * np.eye(6)]
    )
    score = (slopes / p)[:, np.arange(len(data)), data.y].sum(axis=1)
    return score @ np.linalg.solve(np.einsum("aik,bik->ab", slopes, slopes / p), score)


def test_the_statistic_is_raos_and_near_rs_likelihood_ratio():
    data = levels(2000, lambda d: np.outer(d.x, [-0.1, 0.1]), (-0.7, 0.7))
    fit = zb.ZIOrdinal("y ~ x + f", data, zero=None).mle()
    table = fit.check(seed=1).parallel_slopes
    assert table.df.to_dict() == {"x": 1, "f": 2}
    assert table.statistic["x"] == pytest.approx(score_statistic(data, fit), rel=0.06)
    assert table.p_value["x"] == pytest.approx(2 * stats.chi2.sf(table.statistic["x"], 1))
    # From ordinal::nominal_test(clm(factor(y) ~ x + f)).
    assert table.statistic[["x", "f"]].tolist() == pytest.approx([20.446, 0.222], rel=0.1)


@pytest.mark.parametrize("method", ["mle", "sample"])
@pytest.mark.parametrize(
    ("name", "shift"),
    [("x", lambda d: np.outer(d.x, [-0.2, 0, 0.2])), ("f", lambda d: np.outer(d.f == "c", [0, 0, -0.8]))],
    ids=["number", "factor"],
)
def test_the_finding_names_the_covariate(method, name, shift):
    model = zb.ZIOrdinal("y ~ x + f", levels(1500, shift), zero=None)
    fit = model.mle() if method == "mle" else model.sample(500, seed=1, progressbar=False)
    checks = fit.check(100, seed=1)
    assert checks.parallel_slopes.query("p_value <= @ALARM").index.tolist() == [name]
    assert any(
        f"The effect of '{name}' differs" in own and "parallel slopes" in own for own in checks.findings
    )


def test_unequal_slopes_are_not_also_called_underdispersion():
    # Group c avoids the middle level.
    counts = [600, 300, 30, 450, 100, 450, 450, 500, 50]
    data = {"y": [0, 1, 2] * 3, "f": np.repeat(list("acb"), 3), "w": counts}
    checks = zb.ZIOrdinal("y ~ f", data, zero=None, weights="w").mle().check(seed=1)
    assert checks.table.p_value["dispersion"] <= ALARM and checks.table.observed["dispersion"] < 1
    assert "The effect of 'f' differs" in checks.findings[0]
    assert not any("underdispersed" in own for own in checks.findings)


def test_a_missing_curve_is_found_nearly_as_well_as_by_refitting():
    pairs = []
    for seed in range(8):
        data = levels(500, lambda d: 0.3 * d[["x"]].to_numpy() ** 2, zeros=0.2, seed=seed)
        small, large = (zb.ZIOrdinal(f"y ~ x{more}", data, zero=None).mle() for more in ("", " + I(x**2)"))
        checks = small.check(50, seed=1)
        pairs.append([checks.covariates.statistic["x"], 2 * (large.loglik - small.loglik)])
    score, ratio = np.sum(pairs, axis=0)
    assert score == pytest.approx(ratio, rel=0.15)


def test_a_missing_curve_does_not_pass_for_unequal_slopes():
    data = levels(2000, lambda d: 0.3 * d[["x"]].to_numpy() ** 2, zeros=0.3)
    checks = zb.ZIOrdinal("y ~ x + f", data).map().check(100, seed=1)
    assert checks.covariates.p_value["x"] < ALARM < checks.parallel_slopes.p_value.min()


def test_other_models_have_no_such_test():
    assert BY_NAME["zib"].mle.check(20, seed=1).parallel_slopes.empty
