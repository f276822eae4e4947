"""Values for each row on the data's index, such as a quantity with its pointwise interval, or its draws."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from zibayes import limits
from zibayes.arguments import check_choice
from zibayes.design.sample import Sample
from zibayes.display.statistic import with_statistic
from zibayes.estimation.result import Result
from zibayes.estimation.sampler.posterior import Posterior
from zibayes.exceptions import raise_warnings
from zibayes.formulas.columns import Frame
from zibayes.inference.default import evaluations
from zibayes.inference.intervals import summarise_draws
from zibayes.numerics.chunks import chunks
from zibayes.numerics.rows import Array
from zibayes.numerics.threads import one_blas_thread
from zibayes.prediction.extreme_groups import extreme_group_warnings
from zibayes.prediction.groups import GROUPS, View
from zibayes.prediction.quantities import distinct_rows, quantity_to_encode


def row_table(
    sample: Sample,
    values: Array,
    outer: Sequence[Hashable],
    inner: Sequence[Hashable] | None,
    names: list[str | None],
) -> pd.DataFrame:
    """Put values (row, outer, inner) on the data's index. The columns have two levels if `inner` is given."""
    columns = (
        pd.Index(outer, name=names[0])
        if inner is None
        else pd.MultiIndex.from_product([outer, inner], names=names)
    )
    return pd.DataFrame(sample.spread(values.reshape(len(values), len(columns))), sample.index, columns)


def response_table(
    sample: Sample,
    values: Array,
    categories: Sequence[Hashable] | None,
    labels: Sequence[Hashable],
    name: str,
) -> pd.DataFrame:
    """Put values (row, response column, label) on the data's index, under each category if the response has several."""
    if categories is None:
        return row_table(sample, values, labels, None, [name])
    return row_table(sample, values, categories, labels, ["category", name])


def _interval(view: View, level: float) -> list[Array]:
    """Return the estimate, the limits, and which estimates are medians.

    A group whose effects are averaged over gets its expected value, and the limits for one such group.
    """
    rows, uncertainty = view.pointwise()
    estimate, _, lower, upper, is_median = uncertainty.interval(view.function(rows), level, se=False)
    if view.needs_expected:
        curve = view.expected.function(view.expected.rows[0])(view.expected.plug_ins)
        if isinstance(view.result, Posterior):
            (estimate, *_), is_median = summarise_draws(curve, level)
        else:
            estimate = curve.natural()[0]
    return [estimate, lower, upper, is_median]


def _distinct_view(
    result: Result, newdata: Frame | None, quantity: str, groups: str, method: str | None = None
) -> tuple[Sample, View, Array]:
    """Encode the rows. Return them, a view of those that differ, and the place of each row among the latter."""
    check_choice("groups", groups, GROUPS)
    specification, is_own = result.specification, groups == "own"
    trials = specification.family.base.uses_trials(quantity)
    sample = specification.rows_of(newdata, trials, quantity=quantity, levels=is_own)
    averages = not is_own or View(result, groups, [sample.rows]).has_new_groups
    if averages and quantity_to_encode(specification, quantity, groups) is None:
        sample = specification.rows_of(newdata, trials, levels=is_own)
    distinct, labels = distinct_rows(sample.rows if is_own else sample.rows.in_one_group(), trials)
    view = View(result, groups, [distinct], quantity, method)
    view.check_size(len(distinct))
    raise_warnings(extreme_group_warnings(result, quantity, groups, [distinct]))
    return sample, view, labels


@one_blas_thread()
def prediction_table(
    result: Result, newdata: Frame | None, quantity: str, level: float, groups: str, method: str | None
) -> pd.DataFrame:
    """Return the estimate and its limits, on the data's index."""
    family, vectors = result.specification.family, evaluations(result, method)
    sample, view, labels = _distinct_view(result, newdata, quantity, groups, method)
    (distinct,), categories = view.given, family.base.categories(quantity)
    columns, width = ["estimate", "lower", "upper", "statistic"], len(categories or [0])
    found = np.empty((len(columns), len(distinct), width))
    effects = sum(len(smooth.columns) for smooth in distinct.smooths) + view.group_count - 1
    for some in chunks(len(distinct), (vectors + 2 * effects) * max(width, len(family.predictor_parts) // 2)):
        found[:, some] = _interval(replace(view, given=[distinct.take(some)]), level)
    values = found.swapaxes(0, 1)[labels]
    return with_statistic(row_table(sample, values, columns, categories, [None, "category"]))


@one_blas_thread()
def prediction_draws(
    posterior: Posterior, newdata: Frame | None, quantity: str, groups: str
) -> tuple[Array, pd.Index]:
    """Return a quantity as (draw, row, category), with NaN in the rows that were left out, and the data's index."""
    sample, view, labels = _distinct_view(posterior, newdata, quantity, groups)
    (distinct,), draws = view.given, len(posterior.plug_ins)
    width = len(posterior.specification.family.base.categories(quantity) or [0])
    effects = sum(
        len(levels) * len(term.columns) for levels, term in zip(view.levels, distinct.groupings, strict=False)
    )
    way_out = (
        "Pass fewer rows at a time; or, for their weighted average, use draws.means(newdata=, weights=)."
    )
    limits.check_limit(
        draws * max(len(sample.index) * width, effects), limits.TABLE_CELLS, "rows times draws", way_out
    )
    # All rows take the same coefficients, so that those of one new group share its effects.
    coefficients, found = view.draws(posterior.chains), np.full((draws, len(distinct) + 1, width), np.nan)
    for some in chunks(len(distinct), draws * width):
        found[:, some] = view.function(view.prepared(distinct.take(some)))(coefficients).natural()
    places = np.full(len(sample.index), len(distinct))
    places[sample.positions] = labels
    return found.take(places, axis=1), sample.index
