"""The warning of overdispersion in a printed fit."""

import re

import numpy as np
import pandas as pd
import pytest

import zibayes as zb
from cases import BY_NAME, CASES, over


def tripled(rows=400, sd=0.0, factor=3):
    """Poisson and binomial counts with `factor` times their variance, in groups of five."""
    rng, g = np.random.default_rng(1), np.arange(rows) // 5
    alive, effects, extra = rng.random(rows) > 0.3, sd * rng.normal(size=rows)[g], max(factor - 1, 1e-6)
    mean, phi = 20 * np.exp(effects), 19 / extra - 1
    y, k = rng.poisson(extra * rng.gamma(mean / extra)), rng.binomial(20, rng.beta(phi / 2, phi / 2, rows))
    return pd.DataFrame(
        {"y": alive * y, "k": alive * k, "rest": 20 - alive * k, "g": g, "h": np.arange(rows)}
    )


def printed_ratio(fit):
    found = re.search(r"have\s+([\d.]+)\s+times", repr(fit))
    assert bool(found) == ("overdispersed" in fit._repr_html_())
    return found and float(found[1])


@pytest.mark.parametrize("method", ["mle", "map", "sample"])
def test_a_zip_prints_its_pearson_ratio(method):
    data = tripled()
    model, y = zb.ZIP("y ~ 1", data), data.y[data.y > 0]
    fit = model.sample(500, seed=1, progressbar=False) if method == "sample" else getattr(model, method)()
    assert printed_ratio(fit) == pytest.approx(y.var() / y.mean(), rel=0.02)
    assert "Try ZINB" in " ".join(repr(fit).split()) and not any(
        "overdispersed" in own for own in fit.warnings
    )


@pytest.mark.parametrize(
    "build",
    [
        lambda d: zb.ZIB("k ~ 1", d, trials=20),
        lambda d: zb.MarginalZIB("k ~ 1", d, trials=20),
        lambda d: zb.Hurdle("y ~ 1", d),
        lambda d: zb.ZIM("k + rest ~ 1", d, reference="rest"),
        lambda d: zb.ClusteredZIB("k ~ 1", d.query("k > 0"), cluster="g", trials=20, zero=None),
    ],
    ids=["zib", "marginal", "hurdle", "zim", "clustered"],
)
@pytest.mark.filterwarnings("ignore::zibayes.BoundaryWarning")
def test_every_family_without_a_dispersion_parameter_says_so(build):
    assert printed_ratio(build(tripled()).mle()) == pytest.approx(3, rel=0.25)


@over(CASES)
def test_a_fit_to_data_from_its_model_prints_no_warning(case):
    drawn = case.mle.simulate(seed=1).to_numpy().T
    data = case.data.assign(**dict(zip(case.response.split(" + "), drawn, strict=True)))
    assert printed_ratio(case.model(data).map()) is None


def test_groups_neither_hide_overdispersion_nor_fake_it():
    right, wrong = (zb.ZIP("y ~ 1 + (1 | g)", tripled(sd=0.7, factor=own)).mle() for own in (1, 3))
    assert printed_ratio(right) is None and 2 < printed_ratio(wrong) < 3.3
    assert repr(wrong) == repr(wrong)


def test_weights_count_as_copies():
    data = tripled()
    table = data.groupby("y").size().reset_index(name="w")
    assert printed_ratio(zb.ZIP("y ~ 1", table, weights="w").mle()) == printed_ratio(
        zb.ZIP("y ~ 1", data).mle()
    )


def test_intervals_that_allow_for_overdispersion_get_no_warning():
    data = BY_NAME["zinb"].data
    assert (
        printed_ratio(zb.ZIP("y ~ x", data).mle()) and printed_ratio(zb.ZIP("y ~ x", data).robust()) is None
    )
    assert printed_ratio(zb.ZINB("y ~ x", data).mle()) is None
