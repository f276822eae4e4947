"""The mean over the groups in the data, and the warning about groups beyond them."""

import numpy as np
import pytest

import grouped
import zibayes as zb
from helpers import refused


@pytest.mark.parametrize(
    ("method", "terms"),
    [("mle", "(x | site)"), ("sample", "(1 | site)"), ("mle", "(1 | site) + (1 | observer)")],
)
@pytest.mark.filterwarnings("ignore::zibayes.BoundaryWarning")
def test_it_is_the_mean_of_the_groups_own_predictions(method, terms):
    fit = grouped.fitted(method, terms)
    design = fit._specification.design
    rows = design.source[design.group_columns].drop_duplicates().assign(x=0.7)
    expected = fit.means(newdata=rows, groups="own")[["estimate", "lower", "upper"]]
    assert expected.estimate.item() == pytest.approx(fit.predict(rows).estimate.mean())
    np.testing.assert_allclose(fit.predict({"x": [0.7]}, groups="fitted"), expected, rtol=1e-6)
    slopes = (fit.effects(newdata=rows, groups=groups) for groups in ("own", "fitted"))
    np.testing.assert_allclose(*slopes, rtol=1e-5)


def test_an_average_that_unseen_groups_decide_says_so():
    data = zb.datasets.load("salamanders")
    fit = zb.ZINB(
        "count ~ DOY + (1 | site)", data.assign(count=data["count"] * (data.mined == "no")), zero=None
    ).mle()
    calls = [fit.means, lambda **groups: fit.predict(data.head(), method="wald", **groups)]
    calls += [
        lambda **groups: fit.effects(method="wald", **groups),
        lambda **groups: fit.band("DOY", method="scheffe", **groups),
    ]
    for call in calls:
        with pytest.warns(
            zb.ApproximationWarning, match='more extreme than any in the data.*groups="fitted"'
        ):
            call(groups="average")
    seen = fit.model._specification.design.source["count"].mean()
    assert fit.means(groups="fitted").estimate.item() == pytest.approx(seen, rel=0.05)
    fit.means("any_zero")  # a probability of a half owes little to the tails, so this does not warn


def test_too_much_work_is_refused(monkeypatch):
    monkeypatch.setattr("zibayes.prediction.groups._FITTED_EVALUATIONS", 10_000)
    with refused('rows times fitted groups.*groups="average"'):
        grouped.fitted("mle").predict(groups="fitted")
