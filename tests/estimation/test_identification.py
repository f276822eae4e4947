"""Data that cannot identify a model."""

import pytest

import zibayes as zb
from cases import BY_NAME, every_model
from helpers import refused

ZIB = BY_NAME["zib"]


@every_model
def test_too_little_data(case):
    for rows, message in [(0, "no rows"), (1, "only 1 row|two or more levels")]:
        with refused(message):
            case.model(case.data.head(rows))
    with refused("coefficients but only 4 rows"):
        case.model(case.data.iloc[4:8], terms="x + z + n + g + x:z")
    zeros = case.data.head(40).assign(y=0, a=0, b=5, c=0)
    with refused("Every response is zero|two or more levels"):
        case.model(zeros).mle()
    if case.name not in ("ordinal", "ordered-beta"):
        with pytest.warns(zb.IdentificationWarning, match="Every response is zero"):
            assert case.model(zeros).map().converged


@pytest.mark.parametrize("method", ["mle", "map", "sample"])
@pytest.mark.parametrize("cut", [0.5, 1])
def test_an_ordered_beta_needs_a_value_between_its_cutpoints(method, cut):
    case = BY_NAME["ordered-beta"]
    with refused("nothing lies between the cutpoints"):
        getattr(case.model(case.data.assign(y=case.data.y > cut)), method)()


def test_one_trial_needs_an_exclusive_continuous_covariate():
    data = ZIB.data.assign(y=ZIB.data.y > 0, few=ZIB.data.g % 6, row=ZIB.data.index)
    for model in (
        zb.ZIB("y ~ x + f + few", data, zero="~ x"),
        zb.ZIOrdinal("y ~ f", data),
        zb.ZIM("y + no ~ f", data.assign(no=~data.y)),
        zb.ClusteredZIB("y ~ f", data, cluster="row", random_intercept=False),
        zb.ClusteredZIB("y ~ x", data, cluster="row"),
        zb.MarginalZIB("y ~ x", data, trials=1),
        zb.ZIBetaBinomial("y ~ x", data, trials=1),
        zb.FractionalBinomial("y ~ x", data, trials=1),
    ):
        with refused("one trial.*identif"):
            model.mle()
        with pytest.warns(zb.IdentificationWarning, match="The prior decides"):
            model.map()
