"""What a summary shows."""

import pytest

from cases import BY_NAME, CONTINUOUS, over


@pytest.mark.parametrize(
    ("name", "changes", "untested", "pointer"),
    [
        ("zib", {}, [], "z  p_value"),
        ("zib", {"zero": "~ 1"}, ["zero"], "zero_inflation_test"),
        ("zib", {"zero": "~ 0 + f"}, ["zero"] * 3, "zero_inflation_test"),
        ("marginal", {"susceptibility": "~ 1"}, ["susceptibility"], "zero_inflation_test"),
        ("clustered", {}, ["sigma"], "random_intercept=False"),
        ("fractional", {}, ["hurst", "dependence"], "zb.compare"),
        ("zinb", {}, ["precision"], "lr_test against the ZIP"),
        ("beta-binomial", {"precision": "~ 0 + f"}, ["precision"] * 3, "lr_test against the ZIB"),
    ],
    ids=[
        "slopes",
        "constant zero",
        "zero by level",
        "marginal",
        "clustered",
        "fractional",
        "zinb",
        "beta-binomial",
    ],
)
def test_no_p_value_where_zero_is_no_null(name, changes, untested, pointer):
    mle = BY_NAME[name].model(**changes).mle()
    summary = mle.summary()
    assert [part for part, _ in summary.index[summary.p_value.isna()]] == untested
    assert summary.z.isna().equals(summary.p_value.isna()) and summary.se.notna().all()
    assert pointer in repr(mle) and ("no p-value" in repr(mle)) == bool(untested)


@over(CONTINUOUS)
def test_amounts_and_proportions_are_not_described_as_trials(case):
    assert "trials" not in repr(case.mle) and "Judge it by its interval" in repr(case.mle)
    model = case.model()
    meanings = model.priors.meaning.xs("Intercept", level="term").str.split().str[0]
    names = {"main": "mean", "zero": "probability", "ceiling": "probability"}
    assert meanings.to_list() == [names.get(part, part) for part in meanings.index]
    assert ("centred by its mean" in repr(model.sample_prior(20, seed=1))) == (case.top != 1)
