"""Estimates on the boundary, and rival maxima."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import expit

import zibayes as zb
from cases import CASES, VARIANTS, every_model, over

MODELS = [case for case in CASES if case.name not in VARIANTS]


@over([case for case in MODELS if case.has_structural_zeros and case.name != "ordinal"])
def test_no_excess_zeros(case):
    data = case.data.query("b < n" if case.name == "zim" else "y > 0")
    with pytest.warns(
        zb.BoundaryWarning,
        match=r"(zero|susceptibility): Intercept.*map\(\) or sample\(\).*(no excess zeros|no zeros, so use zero=None)",
    ):
        fit = case.model(data).mle()
    table = fit.summary(method="wald")
    assert table.drop(columns="estimate").xs("z", level="term").isna().all(axis=None)
    assert table.iloc[:2].notna().all(axis=None)
    assert np.isinf(fit.summary().xs("z", level="term")[["lower", "upper"]]).all(axis=None)
    assert fit.model.map().summary(method="wald").drop(columns=["z", "p_value"]).notna().all(axis=None)


@every_model
@pytest.mark.filterwarnings("ignore:Only rows above zero")
def test_a_level_with_only_zeros(case):
    data = case.data.assign(**{case.response[0]: case.data[case.response[0]].where(case.data.f != "w", 0)})
    with pytest.warns(zb.BoundaryWarning, match=r"f\[T.w\]"):
        table = (
            case.model(data.eval("b = n - a - c") if case.name == "zim" else data, terms="x + f")
            .mle()
            .summary()
        )
    assert table.index[table.se.isna()].get_level_values("term").tolist() == ["f[T.w]"]


def test_limits_of_precision_and_of_hurst():
    rng = np.random.default_rng(1)
    narrow = pd.DataFrame({"y": (rng.random(400) > 0.3) * (2 + rng.binomial(4, 0.5, 400))})
    for model, limit in [
        (zb.ZINB("y ~ 1", narrow), zb.ZIP("y ~ 1", narrow)),
        (zb.ZIBetaBinomial("y ~ 1", narrow, trials=8), zb.ZIB("y ~ 1", narrow, trials=8)),
    ]:
        with pytest.warns(zb.BoundaryWarning, match=r"\[precision: Intercept\]"):
            assert model.mle().loglik == pytest.approx(limit.mle().loglik, abs=1e-7)
    # At H = 1 the fractional binomial is the zero-inflated one.
    with pytest.warns(zb.BoundaryWarning, match=r"\[hurst: Intercept\]"):
        assert zb.FractionalBinomial("y ~ 1", narrow, trials=8).mle().loglik == pytest.approx(
            limit.mle().loglik, abs=1e-7
        )


def test_the_best_of_several_maxima_is_returned():
    # Rows with low x are all zeros, which either part can explain.
    x = np.linspace(-2, 2, 400)
    y = np.random.default_rng(1).random(400) < expit(3 * x + 3) * expit(2 - 2 * x)
    with pytest.warns(zb.MultipleOptimaWarning, match="different local maxima"):
        fit = zb.ZIB("y ~ x", {"y": y, "x": x, "u": x + 0.2 * np.cos(50 * x)}, zero="~ u").mle()
    assert fit.coef["main", "x"] * fit.coef["zero", "u"] > 0
    objective, rng = fit._specification.problem.objective(with_prior=False), np.random.default_rng(2)

    def loss(point):
        return tuple(-np.asarray(part) for part in objective.value_and_gradient(point))

    assert fit.loglik > max(-minimize(loss, 2 * rng.normal(size=4), jac=True).fun for _ in range(20)) - 1e-6
