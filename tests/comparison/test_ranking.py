"""Ranking models by information criteria and by LOO."""

import pandas as pd
import pytest

import zibayes as zb
from cases import BY_NAME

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


def test_high_pareto_k_warns_but_is_no_failure_to_converge():
    data = pd.DataFrame({"y": [1, 2, 1, 0, 2, 1, 3, 90]})
    fit = zb.ZIP("y ~ 1", data, zero=None).sample(seed=1, progressbar=False)
    with pytest.warns(zb.ApproximationWarning, match="Pareto k"):
        assert fit.loo().pareto_k.idxmax() == 7
    assert fit.converged
    with pytest.warns(zb.ApproximationWarning) as caught:
        zb.compare({"first": fit, "second": fit})
    assert [str(own.message).partition(": Pareto k")[0] for own in caught] == ["first", "second"]
