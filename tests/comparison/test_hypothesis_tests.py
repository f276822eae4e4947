"""The likelihood ratio test and the test for zero inflation."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

import zibayes as zb
from cases import BY_NAME, DISCRETE, HURDLES, VARIANTS, over

ZIB = BY_NAME["zib"]


def test_likelihood_ratio_test():
    large = ZIB.model(terms="x + f").mle()
    found = zb.lr_test(ZIB.mle, large)
    statistic = 2 * (large.loglik - ZIB.mle.loglik)
    assert (found.statistic, found.p_value) == pytest.approx((statistic, stats.chi2.sf(statistic, 2)))
    counts = BY_NAME["zinb"].data.head(60)
    found = zb.lr_test(zb.ZIP("y ~ x", counts).mle(), zb.ZINB("y ~ x", counts).mle())
    assert found.p_value == pytest.approx(stats.chi2.sf(found.statistic, 1) / 2)
    for small, big, message in [
        (large, ZIB.mle, "smaller model, then"),
        (ZIB.model(terms="z").mle(), large, "not nested"),
        (ZIB.model(link="probit").mle(), large, "not nested"),
        (ZIB.model(zero=None).mle(), ZIB.mle, "zero_inflation_test"),
        (ZIB.model().map(), large, "from mle"),
    ]:
        with pytest.raises(zb.ZibayesError, match=message):
            zb.lr_test(small, big)


def test_zeros_of_whole_clusters_are_tested_on_their_boundary():
    case = BY_NAME["zinb-by"]
    none, by_cluster = case.model(zero=None, zero_by=None).mle(), case.model(zero="~ 1").mle()
    found, expected = zb.lr_test(none, by_cluster), by_cluster.zero_inflation_test()
    assert found.statistic == pytest.approx(2 * (by_cluster.loglik - none.loglik))
    assert found.p_value == pytest.approx(expected.p_value, rel=1e-4, abs=0) and "mixture" in found.reference
    halves = case.data.assign(g=2 * case.data.g + (case.data.x > 0))
    with pytest.raises(zb.ZibayesError, match="different independent units"):
        zb.lr_test(by_cluster, case.model(halves).mle())


@over([case for case in DISCRETE if case.name not in (*VARIANTS, *HURDLES, "fractional")])
def test_inflation_is_found_where_it_is(case):
    constant = case.model(**{"zero" if "zero" in case.keywords else "susceptibility": "~ 1"}).mle()
    null = (
        case.model(zero=None)
        if "zero" in case.keywords
        else zb.ZIB("y ~ x", case.data, trials="n", zero=None)
    ).mle()
    found = constant.zero_inflation_test()
    assert found.statistic == pytest.approx(2 * (constant.loglik - null.loglik))
    assert found.p_value == pytest.approx(stats.chi2.sf(found.statistic, 1) / 2, rel=1e-9, abs=0)
    assert case.mle.zero_inflation_test(9, seed=1, progressbar=False).p_value == 0.1


def test_inflation_is_not_found_where_it_is_not():
    data = ZIB.data.assign(y=np.random.default_rng(1).binomial(ZIB.data.n, expit(0.7 * ZIB.data.x)))
    found = ZIB.model(data).map().zero_inflation_test(49, seed=1, progressbar=False)
    assert found.p_value > 0.05 and "49 data sets simulated" in repr(found)
    with pytest.raises(zb.ZibayesError, match="no structural zeros"):
        BY_NAME["fractional"].mle.zero_inflation_test()


@pytest.mark.filterwarnings("ignore::zibayes.DataWarning")
@pytest.mark.parametrize("name", ["zib", "marginal", "zinb", "clustered"])
def test_inflation_is_tested_on_the_fitted_rows(name):
    """Without inflation the model needs no z, so it could use rows that the inflated one cannot."""
    case = BY_NAME[name]
    gaps = case.data.assign(z=case.data.z.mask(case.data.g % 4 == 0))
    found, expected = (
        case.model(data).mle().zero_inflation_test(9, seed=1, progressbar=False)
        for data in (gaps, gaps.dropna())
    )
    assert (found.statistic, found.p_value) == pytest.approx((expected.statistic, expected.p_value))
