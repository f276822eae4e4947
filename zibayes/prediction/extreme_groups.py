"""Find out whether groups more extreme than any in the data decide an average over the population of groups."""

from collections.abc import Sequence

import numpy as np

from zibayes.context import quietly
from zibayes.estimation.mixed.maximum import mixed_maximum
from zibayes.estimation.result import Result
from zibayes.estimation.sampler.posterior import Posterior
from zibayes.exceptions import ApproximationWarning
from zibayes.families.averaged import AveragedFamily
from zibayes.inference.draws import evenly
from zibayes.numerics.arrays import safe_divide
from zibayes.numerics.integration.normal_average import spread_normals
from zibayes.numerics.rows import Array, Rows
from zibayes.prediction.fitted_groups import fitted_groups
from zibayes.prediction.groups import View

_DECISIVE = 1.5  # under a log link, the groups beyond those seen then give over half of the average
_SETS, _ROWS, _DRAWS, _NEW_GROUPS = 3, 6, 15, 512  # the most that are tried


def _range_seen(result: Result, rows: Rows, draws: Array) -> Array:
    """Return the least and the most that a fitted group adds to each predictor, as (side, predictor, draw, row)."""
    effects = (
        result.chains.all_effects
        if isinstance(result, Posterior)
        else mixed_maximum(result).conditional.modes[None]
    )
    members, found = fitted_groups(result).members, np.empty((2, len(rows.slices), len(draws), len(rows)))
    columns = np.vstack([term.columns for term in rows.groupings])
    feeds = (
        np.concatenate([term.predictor for term in rows.groupings]) == np.arange(len(rows.slices))[:, None]
    )
    for k, draw in enumerate(draws):
        added = effects[draw, members] @ (feeds[..., None] * columns)
        found[:, :, k] = added.min(axis=1), added.max(axis=1)
    return found


def _excess(result: Result, quantity: str, rows: Rows) -> float:
    """Return an average over groups, as a multiple of what it is if no group lies beyond the fitted ones."""
    view = View(result, "average", [rows], quantity)
    family, draws = view.family, evenly(len(result.plug_ins), _DRAWS)
    assert isinstance(family, AveragedFamily)
    if family.weights_groups(quantity):
        quantity = quantity.removeprefix("conditional_")
    eta = view.rows[0].predictors(view.plug_ins[draws])
    centre, moved, root = family.normal_predictors(eta, family.parts_behind(quantity))
    if not len(moved):
        return 1.0
    added = np.einsum("kjdr,gj->kgdr", root, spread_normals(_NEW_GROUPS, len(moved)))
    capped = np.repeat(centre[:, None], _NEW_GROUPS, axis=1)
    capped[moved] += np.clip(added, *_range_seen(result, rows, draws)[:, moved, None])
    within = family.given.curve(quantity, capped, rows.trials).shares().mean(axis=0)
    whole = family.curve(quantity, eta, rows.trials).shares()
    return float(np.median(safe_divide(whole.sum(axis=1), within.sum(axis=1), 1.0), axis=0).max())


@np.errstate(all="ignore")
def extreme_group_warnings(
    result: Result, quantity: str, groups: str, given: Sequence[Rows]
) -> list[ApproximationWarning]:
    """Return a warning if, in a sample of the given rows, `groups="average"` rests on groups beyond those fitted."""
    if groups != "average" or not result.specification.design.random.factors:
        return []
    sets = [given[k].ungrouped() for k in evenly(len(given), _SETS) if len(given[k])]
    with quietly():  # the average itself raises any other doubt
        found = [_excess(result, quantity, rows.take(evenly(len(rows), _ROWS))) for rows in sets]
    if not (excess := max(found, default=1.0)) > _DECISIVE:
        return []
    message = (
        f"Groups more extreme than any in the data decide this average over groups: it is about {excess:.2g} times what "
        "it would be if none lay beyond the fitted ones. So it rests on the tail of the effects' normal distribution. "
        'For the mean over the groups in the data, use groups="fitted".'
    )
    return [ApproximationWarning(message)]
