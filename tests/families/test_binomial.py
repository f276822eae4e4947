"""The zero-inflated binomial against a GLM and its own formulas."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import zibayes as zb


@pytest.mark.parametrize("link", ["Logit", "Probit", "CLogLog"])
def test_without_inflation_it_is_a_glm(visitors, link):
    data = visitors.assign(exposure=1 + visitors.school / 10)
    fit = zb.ZIB(
        "nvisits ~ chronic + age",
        data,
        trials="office_visits",
        zero=None,
        link=link.lower(),
        offset="log(exposure)",
    ).mle()
    glm = sm.GLM(
        data[["nvisits", "visits"]].to_numpy(),
        sm.add_constant(data[["chronic", "age"]]),
        sm.families.Binomial(getattr(sm.families.links, link)()),
        offset=np.log(data.exposure),
    ).fit(method="newton", tol=1e-12)
    np.testing.assert_allclose(fit.coef, glm.params, atol=1e-7)
    np.testing.assert_allclose(fit.summary().se, glm.bse, rtol=1e-5)
    np.testing.assert_allclose(fit.summary().p_value, glm.pvalues, rtol=1e-3)
    assert (fit.loglik, fit.aic, fit.bic) == pytest.approx((glm.llf, glm.aic, glm.bic_llf))
    theirs = glm.get_prediction(glm.model.exog, offset=glm.model.offset).summary_frame()[
        ["mean", "mean_ci_lower", "mean_ci_upper"]
    ]
    np.testing.assert_allclose(fit.predict(quantity="probability"), theirs, rtol=1e-5)


def test_the_six_quantities():
    # These frequencies are exactly the pmf at n = 4, p = 1/2, zero = 1/2.
    data = pd.DataFrame({"y": range(5), "w": [17, 4, 6, 4, 1]})
    fit = zb.ZIB("y ~ 1", data, trials=4, weights="w").mle()
    expected = {
        "mean": 1,
        "conditional_mean": 2,
        "probability": 0.25,
        "conditional_probability": 0.5,
        "structural_zero": 0.5,
        "any_zero": 0.53125,
    }
    for quantity, value in expected.items():
        np.testing.assert_allclose(fit.predict(quantity=quantity).estimate, value, atol=1e-8)
    np.testing.assert_allclose(fit.structural_zero_probability(), [16 / 17, 0, 0, 0, 0], atol=1e-8)
    assert "zero   0.5000" in " ".join(repr(fit).split("natural scale")[1].splitlines())
