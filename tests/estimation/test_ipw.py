"""Inverse-probability weighting."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import expit

import zibayes as zb
from cases import BY_NAME, CASES, VARIANTS, over

CLUSTERED = BY_NAME["clustered"].data
BINARY = CLUSTERED.assign(y=(CLUSTERED.y > 0.4 * CLUSTERED.n).astype(int)).iloc[40:]
BINARY = BINARY.assign(visit=BINARY.groupby("g").cumcount())


def clustered(data=BINARY, **keywords):
    return zb.ClusteredZIB("y ~ x", data, cluster="g", **keywords)


def with_gaps(case, strength=0.25):
    outcome = case.data[case.response[0]] * (
        5 if case.top == 1 else 1
    )  # proportions, on the scale of the counts
    seen = np.random.default_rng(1).random(600) < expit(strength * np.minimum(outcome, 5) + 0.3 * case.data.z)
    with pytest.warns(zb.DataWarning):
        return case.model(case.data.assign(x=case.data.x.where(seen))), seen


def test_ipw_is_the_thesis_estimator():
    case = BY_NAME["zib"]
    model, seen = with_gaps(case)
    fit, d = model.ipw("~ y + z"), case.data
    s = sm.add_constant(d[["y", "z"]]).to_numpy()
    r = sm.Logit(seen, s).fit(disp=0).predict()

    def scores(b):
        sides = [
            np.log(case.likelihood(d, {"main": c[:2], "zero": c[2:]}))
            for step in 1e-4 * np.eye(4)
            for c in (b + step, b - step)
        ]
        return (np.array(sides[::2]) - np.array(sides[1::2])) / 2e-4 * seen.to_numpy()

    b = fit.coef.to_numpy()
    np.testing.assert_allclose((scores(b) / r).sum(axis=1), 0, atol=1e-4)
    a = np.array(
        [((scores(b + step) - scores(b - step)) / r).sum(axis=1) / 2e-4 for step in 1e-4 * np.eye(4)]
    )
    cross = (scores(b) * (1 - r) / r) @ s
    meat = (scores(b) / r**2) @ scores(b).T - cross @ np.linalg.solve((s.T * r * (1 - r)) @ s, cross.T)
    np.testing.assert_allclose(fit.cov, np.linalg.inv(a) @ meat @ np.linalg.inv(a), rtol=1e-3, atol=1e-7)
    np.testing.assert_allclose(
        fit.bootstrap(300, seed=1, progressbar=False).summary().se, fit.summary().se, rtol=0.15
    )
    with pytest.warns(zb.ApproximationWarning, match="without their weights"):
        fit.check(20)
    slope = fit.effects(between={"x": (1, 0)}).estimate.item()
    change = fit.predict(d.assign(x=1)).estimate - fit.predict(d.assign(x=0)).estimate
    assert slope == pytest.approx(np.average(change[seen], weights=1 / r[seen]))


@over([case for case in CASES if "cluster" not in case.keywords and case.name not in VARIANTS])
def test_ipw_undoes_the_bias_of_complete_rows(case):
    model, _ = with_gaps(case)
    weighted = model.ipw(f"~ minimum({case.response[0]}, 5) + z")
    errors = [
        ((fit.coef - case.mle.coef) / weighted.summary().se).abs().max() for fit in (weighted, model.mle())
    ]
    assert errors[0] < min(errors[1], 2.5)


def test_ipw_refusals_and_extreme_weights():
    case = BY_NAME["zib"]
    with pytest.raises(zb.ZibayesError, match="nothing to weight"):
        case.model().ipw("~ y")
    with pytest.raises(zb.ZibayesError, match="needs 'x' to be seen in every row"):
        with_gaps(case)[0].ipw("~ y + x")
    with pytest.raises(zb.ZibayesError, match="clustered"):
        clustered().ipw("~ y")
    with pytest.warns(zb.DataWarning):
        model = case.model(
            case.data.assign(x=case.data.x.where((case.data.f != "u") | (case.data.index % 40 == 0)))
        )
    with pytest.warns(zb.ApproximationWarning, match="weights are extreme"):
        model.ipw("~ f")


def test_ipw_names_a_level_with_one_complete_row():
    case = BY_NAME["zip"]
    rare = case.data.index.isin(case.data.index[(case.data.y > 0) & (case.data.index % 4 > 0)][:1])
    data = case.data.assign(x=case.data.x.where(case.data.index % 4 > 0), rare=rare)
    with pytest.warns(zb.DataWarning):
        model = case.model(data, "x + rare")
    with pytest.warns(zb.ApproximationWarning, match=r"\[main: rare\] rest on a single row"):
        model.ipw("~ y")
