"""Find the same rows, and the same units, in two models."""

import numpy as np

from zibayes.exceptions import ZibayesError
from zibayes.numerics.rows import Array
from zibayes.specification.specification import Specification


def _refuse_unlike_likelihoods(first: Specification, second: Specification, match: Array, pair: str) -> None:
    """Refuse two models of the same rows if they censor different ones, or only one gives some row a density."""
    rows, other = first.sample.rows, second.sample.rows
    if (first.family.is_censored(rows) != second.family.is_censored(other)[match]).any():
        raise ZibayesError(
            f"{pair} cannot be compared: only one reads some responses as 'that or more'. Give both the same "
            "censor_at=. Whether the data have a cap shows in check() of the fit without one."
        )
    response, a, b = rows.response[0], first.family.has_density(rows), second.family.has_density(other)[match]
    if (a != b).any():
        raise ZibayesError(
            f"{pair} cannot be compared: one gives a response of {response[a != b][0]:g} a probability, and the other "
            "gives it a density, which changes with the response's units. Compare models of one kind, or look at "
            "each one's check()."
        )


def matching_rows(first: Specification, second: Specification, pair: str) -> Array:
    """Find each row of the first model among those of the second. Refuse different rows or responses."""
    a, b = first.sample, second.sample
    if len(a.rows) != len(b.rows):
        raise ZibayesError(
            f"{pair} use different rows: {len(a.rows):,} and {len(b.rows):,}. Their likelihoods cannot be "
            "compared. Drop the incomplete rows from the data first, and fit both again."
        )
    labels = a.index[a.positions], b.index[b.positions]
    by_label = [labels[1].get_indexer(labels[0])] if labels[1].is_unique and labels[0].is_unique else []
    by_position = np.argsort(b.positions)[np.argsort(np.argsort(a.positions))]
    with_trials = first.family.base.uses_trials("mean") and second.family.base.uses_trials("mean")
    data, other = (
        np.vstack([rows.row_weights, rows.data if with_trials else rows.response])
        for rows in (a.rows, b.rows)
    )
    for match in (*by_label, by_position):
        if (match >= 0).all() and np.array_equal(data, other[:, match]):
            _refuse_unlike_likelihoods(first, second, match, pair)
            return match
    if (caps := [each.design.inputs.censor_at for each in (first, second)])[0] != caps[1]:
        raise ZibayesError(
            f"{pair} cannot be compared: with censor_at={caps[0]!r} and censor_at={caps[1]!r}, their likelihoods are "
            "of different responses. Give both the same censor_at=."
        )
    raise ZibayesError(
        f"{pair} have different responses, trials, weights or rows, so they cannot be compared."
    )


def matching_units(first: Specification, second: Specification, pair: str) -> Array:
    """Find each unit of the first model among those of the second. Refuse different units."""
    a, b = first.sample.rows, second.sample.rows
    unit_in_second = b.unit_of_row[matching_rows(first, second, pair)]
    match = unit_in_second[a.bounds[:-1]]
    if len(a.weights) != len(b.weights) or (a.per_row(match) != unit_in_second).any():
        raise ZibayesError(
            f"{pair} have different independent units (rows or clusters). Compare their mle() by AIC."
        )
    return match
