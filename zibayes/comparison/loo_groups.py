"""The log-likelihood of whole groups of rows, for leaving each out.

A group that is left out takes its own effects with it, so those are integrated over. The effects of factors that
cross the groups, and those of smooths, stay at their draws.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from zibayes import limits
from zibayes.estimation.sampler.posterior import Posterior
from zibayes.exceptions import ZibayesError
from zibayes.formulas.columns import plain_column, refuse_rows, require_column
from zibayes.numerics.chunks import chunks
from zibayes.numerics.integration.covariances import Covariances
from zibayes.numerics.integration.gauss_hermite import RuleErrors
from zibayes.numerics.integration.marginal import MarginalLikelihood
from zibayes.numerics.integration.structure import factors_within, is_nested
from zibayes.numerics.kernels.likelihood import Likelihood
from zibayes.numerics.rows import Array
from zibayes.specification.specification import Specification
from zibayes.terms.grouped.groups import GroupingFactor

_INTEGRATED_ROWS, _FEWEST_DRAWS = 20_000_000, 500  # rows times draws


def groups_of_rows(specification: Specification, by: str) -> tuple[Array, pd.Index]:
    """Return the group of each fitted row, and the groups' labels."""
    design, sample = specification.design, specification.sample
    known = {factor.name: factor.columns for factor in design.random.factors}
    columns = known.get(by, (by,))
    table, index = {}, sample.index[sample.positions]
    for name in columns:
        require_column(name, design.source.columns.to_list(), "by")
        column = table[name] = plain_column(design.source, name).iloc[sample.positions].reset_index(drop=True)
        rule = f"by={name!r} must be known"
        refuse_rows(column.isna().to_numpy(), index, column, rule, "Name another column.")
    if len(pd.DataFrame(table).drop_duplicates()) < 2:
        raise ZibayesError(f"by={by!r} has only one level, so nothing would be left to predict it from.")
    factor = GroupingFactor.of(table, columns)
    if not is_nested(sample.rows.unit_of_row, factor.codes):
        raise ZibayesError(f"by={by!r} varies within clusters, which can only be left out whole.")
    return factor.codes, pd.Index(factor.levels, name=by)


def _summed(likelihood: Likelihood, draws: Array, codes: Array) -> Array:
    """Return log-likelihoods (draw, group) as sums over each group's units, with nothing integrated out."""
    rows = likelihood.rows
    of_unit = codes[rows.bounds[:-1]]
    pieces = (likelihood.pointwise(draws[some]) * rows.weights for some in chunks(len(draws), len(rows)))
    return np.array([np.bincount(of_unit, values) for piece in pieces for values in piece])


def _integrated(
    given: Likelihood, covariances: Covariances, draws: Array, codes: Array, within: list[int]
) -> Array:
    """Return log-likelihoods (draw, group), with the effects of the factors `within` the groups integrated out."""
    order = given.rows.units_by_level(within[0])
    given, codes = given.take(order), codes[given.rows.members(order)]
    groupings, fixed = given.rows.groupings, len(given.rows.columns)
    inner, kept = covariances.of_factors(within)
    integrated = tuple(replace(groupings[f], first=None) for f in within)
    others = tuple(grouping for f, grouping in enumerate(groupings) if f not in within)
    of_groups = replace(given, rows=replace(given.rows, groupings=integrated, smooths=()))
    marginal = MarginalLikelihood.of(of_groups, inner)
    rows = replace(marginal.rows, groupings=others, smooths=given.rows.smooths)
    of_set = np.empty(marginal.structure.sets, dtype=np.int64)
    of_set[marginal.structure.set_of_row] = codes
    draws = draws[:: max(len(draws) // max(_INTEGRATED_ROWS // len(rows), _FEWEST_DRAWS), 1)].copy()
    draws[:, fixed : fixed + len(inner)] = draws[:, fixed : fixed + len(covariances)][:, kept]
    if marginal.has_cheap_quadrature:
        laplace, first = marginal, rows.predictors(draws[0])
        errors = RuleErrors(marginal.node_counts, lambda nodes: laplace.with_nodes(nodes).values_at(first))
        marginal = marginal.with_nodes(errors.fewest_within(marginal.tolerance / 2))
    constants = marginal.set_constants
    by_set = (marginal.values_at(rows.predictors(draw)) + constants for draw in draws)
    return np.array([np.bincount(of_set, values) for values in by_set])


def group_log_likelihoods(posterior: Posterior, codes: Array) -> Array:
    """Return log-likelihoods (draw, group). Where integrals make them expensive, only evenly spaced draws are used."""
    specification, draws = posterior.specification, posterior.with_effects()
    cells = len(draws) * (codes.max() + 1)
    limits.check_limit(cells, limits.TABLE_CELLS, "groups times draws", "Use loo(), or larger groups.")
    given = specification.family.likelihood(specification.rows_with_effects)
    if specification.random and (within := factors_within(given.rows, codes)):
        return _integrated(given, specification.random.covariances, draws, codes, within)
    return _summed(given, draws, codes)
