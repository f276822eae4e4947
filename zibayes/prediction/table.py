"""Values for each row, such as a quantity with its pointwise interval, as a table on the data's index."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from zibayes.design.sample import Sample
from zibayes.display.statistic import with_statistic
from zibayes.estimation.result import Result
from zibayes.estimation.sampler.posterior import Posterior
from zibayes.formulas.columns import Frame
from zibayes.inference.default import evaluations
from zibayes.inference.intervals import summarise_draws
from zibayes.numerics.chunks import chunks
from zibayes.numerics.rows import Array
from zibayes.numerics.threads import one_blas_thread
from zibayes.prediction.groups import View
from zibayes.prediction.quantities import distinct_rows, takes_every_part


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


def _interval(view: View, level: float) -> list[Array]:
    """Return the estimate, the limits, and which estimates are medians.

    A new group gets its expected value, and the limits for one such group.
    """
    rows, uncertainty = view.pointwise()
    estimate, _, lower, upper, is_median = uncertainty.interval(view.function(rows), level, se=False)
    if view.has_new_groups:
        curve = view.expected.function(view.expected.rows[0])(view.expected.plug_ins)
        if isinstance(view.result, Posterior):
            (estimate, *_), is_median = summarise_draws(curve, level)
        else:
            estimate = curve.natural()[0]
    return [estimate, lower, upper, is_median]


@one_blas_thread()
def prediction_table(
    result: Result, newdata: Frame | None, quantity: str, level: float, groups: str, method: str | None
) -> pd.DataFrame:
    """Return the estimate and its limits, on the data's index."""
    specification, vectors = result.specification, evaluations(result, method)
    family, is_own = specification.family, groups == "own"
    trials, categories = family.base.uses_trials(quantity), family.base.categories(quantity)
    sample = specification.rows_of(newdata, trials, quantity=quantity, levels=is_own)
    averages = groups == "average" or View(result, groups, [sample.rows]).has_new_groups
    if averages and takes_every_part(specification, quantity):
        sample = specification.rows_of(newdata, trials, levels=is_own)
    distinct, labels = distinct_rows(sample.rows if is_own else sample.rows.in_one_group(), trials)
    columns, width = ["estimate", "lower", "upper", "statistic"], len(categories or [0])
    found = np.empty((len(columns), len(distinct), width))
    bases = sum(len(smooth.columns) for smooth in distinct.smooths)
    for some in chunks(len(distinct), (vectors + 2 * bases) * max(width, len(family.predictor_parts) // 2)):
        found[:, some] = _interval(View(result, groups, [distinct.take(some)], quantity, method), level)
    values = found.swapaxes(0, 1)[labels]
    return with_statistic(row_table(sample, values, columns, categories, [None, "category"]))
