"""GEE and inverse-probability weighting, against statsmodels and against their formulas."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.special import expit, ndtr

import zibayes as zb
from cases import BY_NAME, CASES, VARIANTS, over

CLUSTERED = BY_NAME["clustered"].data
BINARY = CLUSTERED.assign(y=(CLUSTERED.y > 0.4 * CLUSTERED.n).astype(int)).iloc[40:]
BINARY = BINARY.assign(visit=BINARY.groupby("g").cumcount())
CORRELATIONS = [
    "independence",
    "exchangeable",
    "unstructured",
    "conditional_independence",
    "conditional_exchangeable",
]


def clustered(data=BINARY, **keywords):
    return zb.ClusteredZIB("y ~ x", data, cluster="g", **keywords)


@pytest.mark.parametrize("correlation", CORRELATIONS)
@pytest.mark.parametrize("link", ["Probit", "Logit"])
def test_gee_without_inflation_is_that_of_statsmodels(correlation, link):
    structure = getattr(sm.cov_struct, correlation.removeprefix("conditional_").title())()
    family = sm.families.Binomial(getattr(sm.families.links, link)())
    theirs = sm.GEE(
        BINARY.y,
        sm.add_constant(BINARY.x),
        BINARY.g,
        time=BINARY.visit.to_numpy(),
        family=family,
        cov_struct=structure,
    )
    theirs = theirs.fit(ctol=1e-11, maxiter=300)
    ours = clustered(zero=None, link=link.lower()).gee(correlation).summary()
    np.testing.assert_allclose(ours.estimate, theirs.params, atol=2e-6)
    np.testing.assert_allclose(ours.se, theirs.bse, rtol=1e-5)


@pytest.mark.parametrize("correlation", ["conditional_independence", "conditional_exchangeable"])
def test_inflated_gee_solves_its_equations(correlation):
    fit = clustered(zero="~ z").gee(correlation)
    alpha = float(repr(fit).split("alpha = ")[1].split()[0]) if "exchangeable" in correlation else 0.0
    b, scores, bread = fit.coef.to_numpy(), [], 0
    for _, d in BINARY.groupby("g"):
        x, z = np.c_[np.ones(len(d)), d.x], np.array([1, d.z.iloc[0]])
        zero, p = expit(z @ b[2:]), ndtr(x @ b[:2])
        mean, sd = (1 - zero) * p, np.sqrt(p * (1 - p))
        v = zero * (1 - zero) * np.outer(p, p) + alpha * (1 - zero) * np.outer(sd, sd)
        np.fill_diagonal(v, mean * (1 - mean))
        slopes = np.c_[(1 - zero) * stats.norm.pdf(x @ b[:2])[:, None] * x, -zero * np.outer(mean, z)]
        scores.append(slopes.T @ np.linalg.solve(v, d.y - mean))
        bread = bread + slopes.T @ np.linalg.solve(v, slopes)
    influence = np.linalg.solve(bread, np.transpose(scores))
    np.testing.assert_allclose(influence.sum(axis=1), 0, atol=1e-4)
    np.testing.assert_allclose(fit.cov, influence @ influence.T, rtol=2e-3)
    assert fit.converged and (alpha > 0.05 or "independence" in correlation)


def test_gee_occasions_weights_and_bootstrap():
    fit = clustered(zero=None).gee("unstructured")
    shuffled = clustered(BINARY.sample(frac=1, random_state=1), zero=None).gee(
        "unstructured", occasion="visit"
    )
    pd.testing.assert_frame_equal(shuffled.summary(), fit.summary(), rtol=1e-6)
    doubled = clustered(BINARY.assign(w=2), weights="w").gee()
    pd.testing.assert_frame_equal(
        doubled.summary(),
        clustered(pd.concat([BINARY, BINARY.assign(g=-1 - BINARY.g)])).gee().summary(),
        rtol=1e-4,
    )
    fit = clustered(zero=None).gee("exchangeable")
    np.testing.assert_allclose(
        fit.bootstrap(150, seed=1, progressbar=False).summary().se, fit.summary().se, rtol=0.2
    )
    with pytest.warns(zb.ApproximationWarning, match="no joint distribution"):
        fit.simulate()


def test_gee_reports_its_troubles(monkeypatch):
    never_all_zero = BINARY[BINARY.groupby("g").y.transform("max") > 0]
    with pytest.warns(zb.BoundaryWarning, match="zero: Intercept"):
        assert clustered(never_all_zero).gee("conditional_independence").summary().se.isna().tolist() == [
            False,
            False,
            True,
        ]
    with pytest.raises(zb.ZibayesError, match="binary response"):
        BY_NAME["clustered"].model().gee()
    with pytest.raises(zb.ZibayesError, match="differ between the rows"):
        clustered().gee("unstructured", occasion="f")
    monkeypatch.setattr("zibayes.inference.gee._MOST_STEPS", 1)
    with pytest.warns(zb.ConvergenceWarning, match="No solution"):
        assert not clustered().gee().converged


def with_gaps(case, strength=0.25):
    outcome = case.data[case.response[0]]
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
