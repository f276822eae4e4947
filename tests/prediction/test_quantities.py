"""A posterior's predictions take a shorter way than bands do, and must arrive at the same place."""

import numpy as np
import pytest

from cases import BY_NAME, every_case
from zibayes.prediction.quantities import quantity_function


def check_both_ways(model, spread):
    family, rows = (
        model._specification.family,
        model._specification.sample.rows.ungrouped().take(np.arange(40)),
    )
    coefficients = spread * np.random.default_rng(1).normal(size=(30, len(rows.predictor)))
    for own in (k for k, part in enumerate(family.predictor_parts) if part.ordered):
        coefficients[:, rows.slices[own]] = own * spread
    for quantity in family.base.quantities:
        long_way = family.curve(quantity, rows.predictors(coefficients), rows.trials)
        np.testing.assert_allclose(
            quantity_function(family, quantity, rows)(coefficients).natural(),
            long_way.natural(long_way.values),
            rtol=1e-10,
            atol=1e-14,
            err_msg=quantity,
        )


@every_case
@pytest.mark.parametrize("spread", [0.5, 4.0])
def test_the_direct_way_agrees_with_the_unbounded_scale(case, spread):
    check_both_ways(case.model(), spread)


@pytest.mark.parametrize("name", ["zip", "ordinal", "zim"])
def test_without_structural_zeros(name):
    check_both_ways(BY_NAME[name].model(zero=None), 1.0)


def test_with_an_offset():
    check_both_ways(BY_NAME["zip"].model(offset="z"), 1.0)


def test_with_scores_in_any_order():
    case = BY_NAME["ordinal"]
    levels = case.data.y.astype("category").cat.rename_categories([3, 10, -1, 4]).cat.as_ordered()
    check_both_ways(case.model(case.data.assign(y=levels)), 1.0)
