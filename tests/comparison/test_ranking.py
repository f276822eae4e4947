"""Ranking models by information criteria and by LOO."""

import numpy as np
import pandas as pd
import pytest

import zibayes as zb
from cases import BY_NAME
from zibayes.comparison.ranking import stacking_weights

ZIB = BY_NAME["zib"]


def test_compare_by_information_criteria_and_by_loo():
    plain = ZIB.model(zero=None)
    table = zb.compare({"plain": plain.mle(), "zib": ZIB.mle, "zip": zb.ZIP("y ~ x", ZIB.data).mle()})
    assert list(table.index) == ["zib", "zip", "plain"]
    assert table.loc["plain", "delta_bic"] == pytest.approx(plain.mle().bic - ZIB.mle.bic)
    shuffled = ZIB.model(ZIB.data.sample(frac=1, random_state=1), zero=None).sample(seed=1, progressbar=False)
    table = zb.compare({"plain": shuffled, "zib": ZIB.posterior})
    gaps = shuffled.loo().pointwise - ZIB.posterior.loo().pointwise
    assert list(table.index) == ["zib", "plain"]
    assert tuple(table.loc["plain", ["elpd_diff", "diff_se"]]) == pytest.approx(
        (gaps.sum(), gaps.std() * 600**0.5)
    )


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda d: ZIB.model(d.iloc[1:]).mle(), "different rows: 600 and 599"),
        (lambda d: ZIB.model(d.assign(y=d.y // 2)).mle(), "different responses"),
        (lambda d: ZIB.model(d.assign(n=d.n + 1)).mle(), "different responses, trials"),
        (lambda d: ZIB.model(trials=12).mle(), "different responses, trials"),
        (lambda d: ZIB.posterior, "all from mle"),
    ],
)
def test_compare_refuses_unlike_fits(other, message):
    with pytest.raises(zb.ZibayesError, match=message):
        zb.compare({"a": ZIB.mle, "b": other(ZIB.data)})


def test_akaike_weights():
    table = zb.compare({terms: ZIB.model(terms=terms).mle() for terms in ("x", "x + z", "x + f")})
    relative = np.exp(-table.delta_aic / 2)
    np.testing.assert_allclose(table.weight, relative / relative.sum())
    assert table.weight.min() > 0.01


def test_stacking_weights_are_those_of_loo():
    """R: i <- 1:40; loo::stacking_weights(cbind(sin(i), cos(i) - 0.1, sin(2 * i) - 0.2), optim_control = list(reltol = 1e-14))"""
    i = np.arange(1, 41)
    # The last model is worse than the first in every row, so it changes no weight.
    scores = np.column_stack([np.sin(i), np.cos(i) - 0.1, np.sin(2 * i) - 0.2, np.sin(i) - 1])
    np.testing.assert_allclose(
        stacking_weights(scores, np.ones(40)), [0.56844, 0.28542, 0.14614, 0], atol=1e-4
    )
    copies = 1 + i % 3
    written_out = stacking_weights(scores.repeat(copies, axis=0), np.ones(copies.sum()))
    np.testing.assert_allclose(stacking_weights(scores, copies), written_out, atol=1e-6)


def test_a_model_that_alone_explains_one_row_gets_that_rows_share():
    scores = np.tile([-1.0, -900.0], (1000, 1))
    scores[0] = -2000.0, -5.0
    np.testing.assert_allclose(stacking_weights(scores, np.ones(1000)), [0.999, 0.001], atol=1e-6)


def test_equal_posteriors_share_their_weight_and_their_loos_rank_as_they_do():
    table = zb.compare({"a": ZIB.posterior, "b": ZIB.posterior})
    assert table.weight.tolist() == pytest.approx([0.5, 0.5])
    pd.testing.assert_frame_equal(zb.compare({"a": ZIB.posterior.loo(), "b": ZIB.posterior.loo()}), table)
