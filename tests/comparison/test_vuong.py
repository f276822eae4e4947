"""Vuong's test, by rows and by groups."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import zibayes as zb
from cases import BY_NAME
from grouped import DATA, fitted, site_logliks
from helpers import refused

ZIB = BY_NAME["zib"]


def by_row(fit, data):
    return np.log(fit.pmf().to_numpy()[np.arange(len(data)), data.y])


def statistic(gaps, penalty=0.0):
    return (gaps.sum() - penalty) / (len(gaps) ** 0.5 * gaps.std(ddof=1))


def test_independent_rows():
    poisson = zb.ZIP("y ~ x", ZIB.data).mle()
    gaps = by_row(ZIB.mle, ZIB.data) - by_row(poisson, ZIB.data)
    for correction, penalty in {None: 0, "aic": 1, "bic": np.log(600) / 2}.items():
        found, expected = zb.vuong(ZIB.mle, poisson, correction), statistic(gaps, penalty)
        assert (found.statistic, found.p_value) == pytest.approx(
            (expected, stats.norm.sf(expected)), rel=1e-9, abs=0
        )
    with refused("same likelihood"):
        zb.vuong(ZIB.mle, ZIB.mle)


def test_rows_are_added_up_within_the_other_models_groups():
    mixed, shuffled = fitted("mle"), DATA.sample(frac=1, random_state=0)
    plain = zb.ZINB("y ~ x + wet", shuffled).mle()
    sites = site_logliks(DATA, [*mixed.coef, mixed.variance_components(method="wald").estimate.item()])
    gaps = sites - pd.Series(by_row(plain, shuffled)).groupby(shuffled.site.to_numpy()).sum()
    found, expected = zb.vuong(mixed, plain, "aic"), statistic(gaps, 4 - 5)
    assert (found.statistic, found.p_value) == pytest.approx((expected, stats.t.sf(expected, 15)), rel=1e-3)
    assert zb.vuong(plain, mixed, "aic").statistic == pytest.approx(-found.statistic)


def test_frequency_weights_are_copies_of_whole_clusters():
    case = BY_NAME["clustered"]
    data = case.data.assign(k=1 + case.data.g % 2)
    repeated = pd.concat([data, data[data.k == 2].assign(g=lambda d: d.g + 1000)], ignore_index=True)
    weighted, expected = (
        zb.vuong(case.model(rows, **keywords).mle(), ZIB.model(rows, **keywords).mle(), "bic")
        for rows, keywords in ((data, {"weights": "k"}), (repeated, {}))
    )
    assert (weighted.statistic, weighted.p_value) == pytest.approx(
        (expected.statistic, expected.p_value), rel=1e-4
    )


def test_a_smooth_counts_at_its_fitted_curve_as_in_the_aic():
    data = DATA.assign(y=np.rint(DATA.y * np.exp(np.sin(2 * DATA.x) / 2)).astype(int))
    smooth, cubic = (zb.ZIP(f"y ~ {terms}", data).mle() for terms in ("s(x)", "poly(x, 3)"))
    gaps = by_row(smooth, data) - by_row(cubic, data)
    expected = (cubic.aic - smooth.aic) / 2 / (len(gaps) ** 0.5 * gaps.std(ddof=1))
    assert zb.vuong(smooth, cubic, "aic").statistic == pytest.approx(expected, rel=1e-6)


@pytest.mark.filterwarnings("ignore::zibayes.BoundaryWarning")
def test_crossed_groups_leave_no_independent_units():
    with refused("crossed.*zb.compare"):
        zb.vuong(fitted("mle"), zb.ZIP("y ~ x + (1 | observer)", DATA).mle())
