"""The levels of an ordinal response."""

import numpy as np
import pandas as pd
import pytest

import zibayes as zb
from cases import BY_NAME
from zibayes.families.base_distributions.ordinal import Ordinal
from zibayes.families.family import Family
from zibayes.families.zero_mechanisms.inflation import Inflation


def test_ordinal_levels_keep_their_names():
    case, names = BY_NAME["ordinal"], ["none", "mild", "bad", "awful"]
    text = np.array(names)[case.data.y]
    fit = case.model(case.data.assign(y=pd.Categorical(text, names, ordered=True))).mle()
    assert list(fit.coef["cutpoints"].index) == ["none|mild", "mild|bad", "bad|awful"]
    np.testing.assert_allclose(fit.coef, case.mle.coef)
    np.testing.assert_allclose(
        fit.predict(quantity="probability")["estimate"][names], fit.pmf()[names], atol=1e-12
    )
    assert set(fit.simulate(seed=1)[0]) == set(names)
    shares = case.model(terms="1", zero=None).mle().pmf().iloc[0]
    np.testing.assert_allclose(shares, np.bincount(case.data.y) / 600, atol=1e-7)
    with pytest.raises(zb.ZibayesError, match="order of the levels"):
        case.model(case.data.assign(y=text))


@pytest.mark.parametrize("levels", [[5, 4, 2, 1], [2, 9, 0, 4], [-2, -1, 1, 2]])
def test_ordinal_means_are_of_the_levels_values(levels):
    case = BY_NAME["ordinal"]
    y = np.array(levels)[case.data.y]
    fit = case.model(
        case.data.assign(y=y if levels == sorted(levels) else pd.Categorical(y, levels, True))
    ).mle()
    np.testing.assert_allclose(fit.coef, case.mle.coef)
    mean = fit.predict()
    np.testing.assert_allclose(mean.estimate, case.mle.pmf() @ levels, atol=1e-9)
    assert ((mean.lower < mean.estimate) & (mean.estimate < mean.upper)).all() and set(
        fit.simulate(seed=1)[0]
    ) == set(levels)


def test_levels_from_pd_cut_need_no_warning():
    case = BY_NAME["ordinal"]
    fit = case.model(case.data.assign(y=pd.cut(case.data.y, [-1, 0, 1, 2, 3]))).mle()
    np.testing.assert_allclose(fit.coef, case.mle.coef)


def test_the_check_names_slopes_that_are_not_parallel():
    rng, g = np.random.default_rng(1), np.arange(4000) % 2
    y = np.digitize(2 * g + rng.logistic(size=4000) * np.where(g, 0.3, 1), [-1, 1, 2.2])
    findings = zb.ZIOrdinal("y ~ g", {"y": y, "g": g}, zero=None).mle().check(seed=1).findings
    assert any("parallel slopes" in own for own in findings)


def test_a_rare_middle_level_keeps_its_digits_beside_structural_zeros():
    family, eta = Family(Ordinal(size=3), Inflation()), np.array([[50.0], [-1.0], [1.0], [0.0]])
    found = family.curve("probability", eta, np.ones(1)).natural()[0, 1]
    np.testing.assert_allclose(found, (np.exp(-49) - np.exp(-51)) / 2, rtol=1e-12)
