"""Which coefficients a design can give, whatever its units."""

import numpy as np
import pandas as pd
import pytest

import zibayes as zb
from cases import BY_NAME, every_model
from helpers import refused, same_fit

ZIB = BY_NAME["zib"]


@every_model
def test_collinear_constant_and_unused(case):
    data = case.data.assign(twice=2 * case.data.x + 1, one=0.1, label="same")
    for terms, message in [
        ("x + z + twice", "'twice' is a linear combination of 'x',"),
        ("x + one", "'one' is constant"),
        ("label", "'label' is constant"),
    ]:
        with refused(message):
            case.model(data, terms=terms)
    unused = data.assign(f=pd.Categorical(data.f, ["never", "u", "v", "w"]))
    same_fit(case.model(unused, terms="x + f").mle(), case.model(terms="x + f").mle())


@every_model
@pytest.mark.parametrize("change", [lambda v: v * 1e6, lambda v: v + 1e6], ids=["scaled", "shifted"])
def test_units_do_not_matter(case, change):
    model = case.model(case.data.assign(x=change(case.data.x), z=change(case.data.z)))
    assert model.mle().loglik == pytest.approx(case.mle.loglik, abs=1e-6)
    for fit, expected in [(model.mle(), case.mle), (model.map(), case.model().map())]:
        np.testing.assert_allclose(fit.predict(), expected.predict(), rtol=1e-4)


def test_units_do_not_change_the_posterior():
    moved = ZIB.model(ZIB.data.assign(x=ZIB.data.x * 1e6, z=ZIB.data.z + 1e6)).sample(
        seed=1, progressbar=False
    )
    np.testing.assert_allclose(moved.predict().estimate, ZIB.posterior.predict().estimate, rtol=0.02)


def test_one_row_can_give_one_coefficient():
    fit = zb.ZIB("y ~ 1", {"y": [6], "n": [9]}, trials="n", zero=None).mle()
    assert tuple(fit.summary().iloc[0, :2]) == pytest.approx((np.log(2), np.sqrt(1 / 6 + 1 / 3)))
    assert fit.check(seed=1).findings == () and fit.model.sample(seed=1, progressbar=False).converged
    with refused("this fit has only one"):
        fit.bootstrap(10)
