"""The multinomial with the fewest categories, and with many."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import zibayes as zb
from cases import BY_NAME


def test_two_categories_are_the_binomial():
    zib = BY_NAME["zib"]
    two = zb.ZIM("y + failures ~ x", zib.data.assign(failures=zib.data.n - zib.data.y), zero="~ z").mle()
    assert two.loglik == pytest.approx(zib.mle.loglik)
    np.testing.assert_allclose(two.summary(), zib.mle.summary(), atol=1e-6)


@pytest.mark.outside
def test_twelve_categories(outside):
    spiders = pd.read_csv(outside / "hspider.csv")
    species = list(spiders.columns[7:])
    fit = zb.ZIM(f"{' + '.join(species)} ~ WaterCon", spiders, zero=None).mle()
    shares = fit.predict(quantity="probability")["estimate"]
    assert list(shares.columns) == species
    assert fit.loglik == pytest.approx(
        stats.multinomial.logpmf(
            spiders[species].values, spiders[species].values.sum(axis=1), shares.values
        ).sum()
    )
    np.testing.assert_allclose(fit.predict()["estimate"].sum(), spiders[species].sum(), rtol=1e-6)
