"""The tables of SDs and correlations, and of each level's effects."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from zibayes.estimation.bootstrap import Bootstrap
from zibayes.estimation.mixed.maximum import MixedMaximum
from zibayes.estimation.result import Result
from zibayes.estimation.sampler.posterior import Posterior
from zibayes.exceptions import ZibayesError
from zibayes.inference.components import component_limits
from zibayes.inference.default import uncertainty_of
from zibayes.inference.group_effects import effect_limits
from zibayes.inference.intervals import central_interval
from zibayes.numerics.chunks import chunks
from zibayes.specification.random_effects import RandomEffects


def _random_effects(result: Result) -> RandomEffects:
    if (random := result.specification.random) is None or not random.factors:
        of_clusters = " The SD of a ClusteredZIB's own intercept is the part 'sigma' of summary()." * bool(
            result.specification.design.cluster
        )
        raise ZibayesError(f"This model has no random term, such as (1 | site) in its formula.{of_clusters}")
    return random


def _in_order(
    values: np.ndarray,
    labels: Sequence[tuple[Hashable, ...]],
    names: list[str],
    columns: list[str],
    parts: list[str],
) -> pd.DataFrame:
    """A table by the parts' order, whose index is sorted in pandas' eyes, so that look-ups do not warn."""
    keys = [np.fromiter(own, dtype=object, count=len(labels)) for own in zip(*labels, strict=True)]
    codes, levels = map(list, zip(*map(pd.factorize, keys), strict=True))
    levels[0] = np.array(sorted(levels[0], key=[*parts, *levels[0]].index), dtype=object)
    codes[0] = pd.Index(levels[0]).get_indexer(keys[0])
    index = pd.MultiIndex([list(own) for own in levels], codes, names=names)
    return pd.DataFrame(values.T, index, columns).iloc[np.lexsort(codes[::-1])]


def component_table(result: Result, level: float, method: str | None = None) -> pd.DataFrame:
    """By part, group and parameter."""
    random, own = _random_effects(result), slice(len(result.specification.names), None)
    if method is not None:
        uncertainty_of(result, method)  # refuses a method that the result does not offer
    if isinstance(maximum := result.before_resampling if method else result, MixedMaximum):
        values = component_limits(maximum, level, method)
    else:
        pool = result.refits if isinstance(result, Bootstrap) else result.plug_ins
        draws, at_estimate = (
            random.components(pool[:, own]),
            result.point[own],
        )
        estimate = draws.mean(axis=0) if isinstance(result, Posterior) else random.components(at_estimate)
        values = np.vstack([estimate, np.nanquantile(draws, [0.5 - level / 2, 0.5 + level / 2], axis=0)])
    order = np.argsort(~random.of_groups.on_diagonal, kind="stable")
    labels, parts = (
        [random.labels[j] for j in order],
        [part.name for part in result.specification.family.parts],
    )
    return _in_order(
        values[:, order], labels, ["part", "group", "parameter"], ["estimate", "lower", "upper"], parts
    )


def effect_table(result: Result, level: float) -> pd.DataFrame:
    """By part, group, level and term."""
    random = _random_effects(result)
    if isinstance(result, Posterior):
        draws = result.chains.all_effects
        pieces = (draws[:, some] for some in chunks(draws.shape[1], len(draws)))
        values = np.hstack(
            [
                np.vstack([own.mean(axis=0), own.std(axis=0, ddof=1), central_interval(own, level)])
                for own in pieces
            ]
        )
    else:
        values = effect_limits(result, level)
    parts = [part.name for part in result.specification.family.parts]
    return _in_order(
        values[:, : random.size - sum(map(len, random.smooths))],
        random.effect_labels,
        ["part", "group", "level", "term"],
        ["estimate", "se", "lower", "upper"],
        parts,
    )
