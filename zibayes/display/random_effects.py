"""The tables of SDs and correlations, and of each level's effects.

The random intercept of a `ClusteredZIB` is listed in both, as the term (1 | cluster) would be.
"""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from zibayes.context import quietly
from zibayes.estimation.bootstrap import Bootstrap
from zibayes.estimation.pooled import PooledEstimate
from zibayes.estimation.result import PointEstimate, Result
from zibayes.estimation.sampler.posterior import Posterior
from zibayes.estimation.sampler.prior_draws import PriorDraws
from zibayes.exceptions import ZibayesError
from zibayes.families.clustered import InterceptFamily
from zibayes.inference.cluster_intercepts import intercept_limits
from zibayes.inference.components import component_limits
from zibayes.inference.default import uncertainty_of
from zibayes.inference.group_effects import effect_limits
from zibayes.inference.intervals import central_interval, normal_quantile
from zibayes.inference.rubin import pooled_interval
from zibayes.numerics.chunks import chunks
from zibayes.numerics.integration.correlated.correlations import Autoregressive
from zibayes.numerics.rows import Array
from zibayes.priors.prior import Linked, bounded_law
from zibayes.specification.random_effects import RandomEffects

# Values (column, line of the table), and the labels of each line.
_Lines = tuple[Array, Sequence[tuple[Hashable, ...]]]


def _table(result: Result, pieces: list[_Lines], names: list[str], columns: list[str]) -> pd.DataFrame:
    """Stack (values, labels) pieces into a data frame with a sorted MultiIndex. Raise an error if there are none."""
    if not pieces:
        raise ZibayesError("This model has no random term, such as (1 | site) in its formula.")
    values = np.hstack([values for values, _ in pieces])
    labels = [label for _, some in pieces for label in some]
    parts = [part.name for part in result.specification.family.parts]
    keys = [np.fromiter(key, dtype=object, count=len(labels)) for key in zip(*labels, strict=True)]
    codes, levels = map(list, zip(*map(pd.factorize, keys), strict=True))
    levels[0] = np.array(sorted(levels[0], key=[*parts, *levels[0]].index), dtype=object)
    codes[0] = pd.Index(levels[0]).get_indexer(keys[0])
    index = pd.MultiIndex([list(level) for level in levels], codes, names=names)
    return pd.DataFrame(values.T, index, columns).iloc[np.lexsort(codes[::-1])]


def _pooled(tables: Iterable[pd.DataFrame], level: float) -> pd.DataFrame:
    """Pool the same table of each imputed data set."""
    each = iter(tables)
    found = [next(each)]
    with quietly():  # they would repeat the first's warnings
        found += each
    pooled, limits = found[0].copy(), ["estimate", "lower", "upper"]
    values = np.array([table[limits].to_numpy().T for table in found])
    pooled[limits] = pooled_interval(values, normal_quantile(level)).T
    if "se" in pooled:
        between = (1 + 1 / len(found)) * values[:, 0].var(axis=0, ddof=1)
        pooled["se"] = np.sqrt(np.mean([table["se"] ** 2 for table in found], axis=0) + between)
    return pooled


def _components(result: Result, random: RandomEffects, level: float, method: str | None) -> _Lines:
    """Return the estimates and limits of the random terms' SDs, and then of their correlations."""
    parameters = slice(len(result.specification.names), None)
    if method is not None:
        uncertainty_of(result, method)  # refuses a method that the result does not offer
    if isinstance(fitted := result.before_resampling if method else result, PointEstimate):
        values = component_limits(fitted, level, method)
        for j, prior in enumerate(random.priors.stated[: values.shape[1]] if fitted.method == "map" else ()):
            if isinstance(prior, Linked) and not prior.per_sd:  # a normal approximation knows of no bound
                values[:, j] = np.clip(values[:, j], bounded_law(prior).lower, bounded_law(prior).upper)
    else:
        pool = result.refits if isinstance(result, Bootstrap) else result.plug_ins
        draws = random.components(pool[:, parameters])
        is_posterior = isinstance(result, Posterior)
        estimate = draws.mean(axis=0) if is_posterior else random.components(result.point[parameters])
        if is_posterior:  # a range has too long a tail to have a mean
            estimate = np.where(
                [name == "range" for *_, name in random.labels], np.median(draws, axis=0), estimate
            )
        values = np.vstack([estimate, np.nanquantile(draws, [0.5 - level / 2, 0.5 + level / 2], axis=0)])
    order = np.argsort(~random.of_groups.on_diagonal, kind="stable")
    return values[:, order], [random.labels[j] for j in order]


def _sigma(result: Result, level: float, method: str | None) -> _Lines:
    """Return the estimate and limits of the SD of a `ClusteredZIB`'s intercepts, from those of its log."""
    last, summary = len(result.specification.names) - 1, uncertainty_of(result, method).summary(level)
    lower, upper = np.exp([summary["lower"][last], summary["upper"][last]])
    values = np.array([np.exp(result.plug_ins[:, last]).mean(), lower, upper])
    return values[:, None], [("main", result.specification.design.cluster, "sd(Intercept)")]


def component_table(
    result: Result, level: float, method: str | None = None, with_sigma: bool = True
) -> pd.DataFrame:
    """List the SDs and correlations by part, group and parameter. Leave out `sigma` if it is shown as a part."""
    if isinstance(result, PooledEstimate):
        uncertainty_of(result, method)  # refuses a profile
        return _pooled((component_table(each, level, method, with_sigma) for each in result.members), level)
    random, pieces = result.specification.random, []
    if with_sigma and isinstance(result.specification.family, InterceptFamily):
        pieces.append(_sigma(result, level, method))
    if random and random.factors:
        pieces.append(_components(result, random, level, method))
    return _table(result, pieces, ["part", "group", "parameter"], ["estimate", "lower", "upper"])


def rho_note(result: Result) -> str:
    """Give each rho over the median gap between times, for a caption, unless that gap is the unit of time."""
    if (random := result.specification.random) is None:
        return ""
    parameters, note = np.median(result.plug_ins[:, len(result.specification.names) :], axis=0), ""
    for j, _, correlation in random.covariances.shapes:
        if isinstance(correlation, Autoregressive) and abs(correlation.step - 1) > 1e-6:
            rho, (part, term, _) = replace(correlation, step=1.0).reported(parameters[j]), random.labels[j]
            note += f".\nIn {part}, {term} has a correlation of {rho:.3f} over the median gap of {correlation.step:.6g}"
    return note


def _effects(result: Result, random: RandomEffects, level: float) -> _Lines:
    """Return the estimates, SEs and interval limits of the groups' random effects, and their labels."""
    labels = random.effect_labels  # the smooths' coefficients, which follow, are left out
    if not isinstance(result, Posterior):
        return effect_limits(result, level)[:, : len(labels)], labels
    draws, values = result.chains.all_effects[:, : len(labels)], np.empty((4, len(labels)))
    for some in chunks(len(labels), len(draws)):
        values[:2, some] = draws[:, some].mean(axis=0), draws[:, some].std(axis=0, ddof=1)
        values[2:, some] = central_interval(draws[:, some], level)
    return values, labels


def _prior_intercepts(result: PriorDraws, level: float, count: int) -> Array:
    """Return the mean, SD and limits of a `ClusteredZIB`'s intercepts under the priors, which all clusters share."""
    sigmas = np.exp(result.plug_ins[:, len(result.specification.names) - 1])
    draws = sigmas * np.random.default_rng(0).standard_normal(len(sigmas))
    return np.outer([draws.mean(), draws.std(ddof=1), *central_interval(draws, level)], np.ones(count))


def effect_table(result: Result, level: float) -> pd.DataFrame:
    """List the effects by part, group, level and term."""
    specification, pieces = result.specification, list[_Lines]()
    # A `ClusteredZIB`'s intercepts are not among the draws, and so rest on each data set's own rows.
    if len(result.members) > 1 and (
        isinstance(result, PooledEstimate) or isinstance(specification.family, InterceptFamily)
    ):
        return _pooled((effect_table(each, level) for each in result.members), level)
    if isinstance(specification.family, InterceptFamily):
        cluster = specification.design.cluster
        labels = [("main", cluster, name, "Intercept") for name in specification.unit_labels()]
        values = (
            _prior_intercepts(result, level, len(labels))
            if isinstance(result, PriorDraws)
            else intercept_limits(result, level)
        )
        pieces.append((values, labels))
    if specification.random and specification.random.factors:
        pieces.append(_effects(result, specification.random, level))
    return _table(result, pieces, ["part", "group", "level", "term"], ["estimate", "se", "lower", "upper"])
