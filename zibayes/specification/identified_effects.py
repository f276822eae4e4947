"""Random terms that no data of this shape could identify, or that are too large."""

from itertools import combinations

import numpy as np

from zibayes import limits
from zibayes.design.groups import GroupingFactor
from zibayes.design.random_design import Effect
from zibayes.exceptions import DataWarning, ZibayesError, first_few, refuse_unless_saved, warn
from zibayes.families.clustered import InterceptFamily
from zibayes.families.family import Family
from zibayes.families.parts import Part
from zibayes.numerics.mixed.structure import is_nested, sparse_factors
from zibayes.numerics.rows import Array, Grouping, Rows
from zibayes.specification.standardise import COLLINEAR, triangular_factor


def _check_size(rows: Rows, factors: list[GroupingFactor]) -> None:
    """Refuse random terms that pass a limit on the effects in a row, on crossed effects, or on memory."""
    widths = [len(grouping.columns) for grouping in rows.groupings]
    limits.check_limit(
        sum(widths), limits.EFFECTS_A_ROW, "random effects in each row", "Use fewer random slopes."
    )
    clusters = None if rows.starts is None else rows.unit_of_row
    crossed = slice(sparse := sparse_factors([grouping.codes for grouping in rows.groupings], clusters), None)
    others = repr(factors[0].name) if sparse else "the clusters"
    limits.check_limit(
        sum(len(factor) * width for factor, width in zip(factors[crossed], widths[crossed], strict=True)),
        limits.CROSSED_EFFECTS,
        f"effects of {first_few(factor.name for factor in factors[crossed])}, which are crossed with {others}",
        "If the groups are nested, say so, as in (1 | a/b); or else merge or sample levels.",
    )
    cells = len(rows) * sum(widths) * (sum(widths) + 1)
    limits.check_limit(
        cells, limits.DESIGN_CELLS, "rows times pairs of random effects", "Use fewer random slopes."
    )


def _check_collinear(columns: Array, names: list[str], where: str) -> None:
    """Refuse a factor's effects in one part if their columns are linearly dependent."""
    lengths = np.linalg.norm(columns, axis=1)
    factor = triangular_factor(columns / np.maximum(lengths, 1e-300)[:, None], np.ones(columns.shape[1]))
    for j in np.flatnonzero(np.diag(factor) < COLLINEAR)[:1].tolist():
        if not lengths[j]:
            raise ZibayesError(f"The random effect {names[j]!r} {where} has a column that is 0 in every row.")
        if names[j] in names[:j]:
            raise ZibayesError(
                f"The random effect {names[j]!r} {where} stands twice. A term such as (x | g) has an intercept of "
                "its own; for the slope alone write (0 + x | g)."
            )
        raise ZibayesError(
            f"The random effect {names[j]!r} {where} is constant, or a linear combination of {first_few(names[:j])}, "
            "so its SD cannot be estimated. Remove it."
        )


def _check_slopes(
    grouping: Grouping, factor: GroupingFactor, runs: list[list[Effect]], k: int, where: str
) -> None:
    """Refuse a random slope whose covariate is constant within each group."""
    example = np.empty(len(factor), dtype=np.int64)
    example[grouping.codes] = np.arange(len(grouping.codes))
    effects = [(effect, sum(other.predictor == k for other in run)) for run in runs for effect in run]
    columns = grouping.columns[grouping.predictor == k]
    # Uncorrelated indicators, as in (0 + sex || g), give each kind of group an SD of its own.
    by_kind = np.isin(columns[:, example], (0, 1)).all() and (columns[:, example].sum(axis=0) <= 1).all()
    for (effect, run_size), column in zip(
        (effect for effect in effects if effect[0].predictor == k), columns, strict=True
    ):
        constant = (column == column[example][grouping.codes]).all()
        if constant and effect.name != "Intercept" and not (by_kind and run_size == 1):
            raise ZibayesError(
                f"The random slope {effect.name!r} {where} cannot be estimated: that covariate is constant within "
                f"each level of {factor.name!r}. Keep it among the fixed effects, and take it out of the random term."
            )


def _check_not_fixed(
    rows: Rows, codes: Array, column: Array, k: int, with_constant: bool, effect: str
) -> None:
    """Refuse a random effect if the fixed effects already give each of its levels a coefficient."""
    fixed = np.vstack([rows.columns[rows.slices[k]], np.ones((int(with_constant), len(rows)))])
    if codes.max() >= len(fixed):
        return
    # Almost surely, one mixture of the levels lies among the fixed columns only if each level does.
    mixture = column * np.random.default_rng(0).standard_normal(codes.max() + 1)[codes]
    columns = np.vstack([fixed, mixture])
    factor = triangular_factor(
        columns / np.maximum(np.linalg.norm(columns, axis=1, keepdims=True), 1e-300), np.ones(len(rows))
    )
    if factor[-1, -1] < COLLINEAR <= np.diag(factor)[:-1].min():
        raise ZibayesError(
            f"The random effect {effect} is not identified: the fixed effects already give each of its levels a "
            "coefficient. Keep that factor either as a fixed or as a random term."
        )


def _obstacle_to_intercepts(family: Family, part: Part, rows: Rows, codes: Array, effects: int) -> str | None:
    """Say why these groups cannot show a random intercept among so many `effects` in a part, if they cannot."""
    if family.is_clustered and part.inflation:
        is_alone = np.bincount(codes[rows.bounds[:-1]], rows.weights).max() <= 1
        return (
            "each level has one cluster, which is a structural zero or is not. Remove the term."
            if is_alone
            else None
        )
    if (
        isinstance(family, InterceptFamily)
        and codes.max() + 1 == len(rows.weights)
        and is_nested(rows.unit_of_row, codes)
    ):
        return (
            "its levels are the clusters, which have a random intercept already. Remove the term, or write a slope "
            "alone, as in (0 + x | g). For a slope that is correlated with the intercept, use zb.ZIB with zero_by=."
        )
    if np.bincount(codes, rows.per_row(rows.weights)).max() > effects:
        return None
    cause = "each level has one row" if effects == 1 else f"no level has more rows than its {effects} effects"
    if part.formula != "main" or part.intercept_in is not None or family.has_single_trials(rows.ungrouped()):
        return f"{cause}, and one outcome cannot show how much the rows differ in it. Simplify the term, or check the grouping column."
    if extra := family.without_random_intercept().base.dispersion_parts:
        return f"{cause}, and {extra[-1].name!r} already says how much rows differ. Remove the term, or check the grouping column."
    return None


def _check_weights(family: Family, rows: Rows, codes: Array, name: str) -> None:
    """Warn or refuse where a weight would make copies share an effect that is probably meant for each copy."""
    if rows.weights.max() <= 1:
        return
    if family.is_clustered and not isinstance(family, InterceptFamily) and is_nested(codes, rows.unit_of_row):
        refuse_unless_saved(
            f"A weight makes independent copies of a cluster, but each level of {name!r} lies within one cluster and has "
            "only one effect, which the copies would share. Write each copy out with an id of its own, or use zb.ClusteredZIB."
        )
    elif codes.max() + 1 == len(rows):
        warn(
            DataWarning(
                f"Each level of {name!r} has one row, and a weight repeats a row within its group, so all its "
                "copies share one effect. If they are separate units, write each out as a row with an id of its own."
            )
        )


def check_effects(
    family: Family, rows: Rows, factors: list[GroupingFactor], runs: list[list[list[Effect]]]
) -> None:
    """Refuse random terms that these rows cannot identify, with the cause."""
    if factors:
        _check_size(rows, factors)
    for grouping, factor, its_runs in zip(rows.groupings, factors, runs, strict=True):
        _check_weights(family, rows, grouping.codes, factor.name)
        names = np.array([effect.name for run in its_runs for effect in run])
        for k in np.unique(grouping.predictor).tolist():
            part, in_part = family.predictor_parts[k], grouping.predictor == k
            where = f"of {factor.name!r} in part {part.name!r}"
            _check_collinear(grouping.columns[in_part], names[in_part].tolist(), where)
            if "Intercept" in names[in_part] and (
                cause := _obstacle_to_intercepts(family, part, rows, grouping.codes, int(in_part.sum()))
            ):
                raise ZibayesError(f"The random intercept {where} is not identified: {cause}")
            _check_slopes(grouping, factor, its_runs, k, where)
            for name, column in zip(names[in_part].tolist(), grouping.columns[in_part], strict=True):
                _check_not_fixed(
                    rows, grouping.codes, column, k, part.intercept_in is not None, f"{name!r} {where}"
                )
    for (a, first, in_first), (b, second, in_second) in combinations(
        zip(rows.groupings, factors, runs, strict=True), 2
    ):
        effects = [
            {(effect.predictor, effect.name) for run in its for effect in run}
            for its in (in_first, in_second)
        ]
        if effects[0] & effects[1] and len(first) == len(second) and is_nested(a.codes, b.codes):
            raise ZibayesError(
                f"{first.name!r} and {second.name!r} divide the rows into the same groups, so their effects cannot "
                "be told apart. Keep one of them."
            )
