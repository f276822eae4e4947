"""Grouped terms that no data of this shape could identify, or that are too large."""

from itertools import combinations

import numpy as np

from zibayes import limits
from zibayes.exceptions import ZibayesError, first_few, refuse_unless_saved, warn_of_data
from zibayes.families.clustered import InterceptFamily
from zibayes.families.family import Family
from zibayes.families.parts import Part
from zibayes.numerics.integration.structure import is_nested
from zibayes.numerics.rows import Array, Rows
from zibayes.terms.collinearity import first_dependent
from zibayes.terms.grouped.design import PlacedFactor


def _check_size(rows: Rows, terms: list[PlacedFactor]) -> None:
    """Refuse random terms that pass a limit on the effects in a row, or on memory."""
    width, way_out = sum(len(term.effects) for term in terms), "Use fewer random slopes."
    limits.check_limit(width, limits.EFFECTS_A_ROW, "random effects in each row", way_out)
    cells = len(rows) * width * (width + 1)
    limits.check_limit(cells, limits.DESIGN_CELLS, "rows times pairs of random effects", way_out)


def _check_collinear(columns: Array, names: list[str], where: str) -> None:
    """Refuse a factor's effects in one part if their columns are linearly dependent."""
    if (j := first_dependent(columns)) is None:
        return
    if not columns[j].any():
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


def _check_slopes(term: PlacedFactor, codes: Array, columns: Array, k: int, where: str) -> None:
    """Refuse a random slope in predictor k whose covariate varies within no group, except as in (0 + sex || g)."""
    of_levels = np.empty((len(columns), term.size))
    of_levels[:, codes] = columns
    # Uncorrelated indicators, as in (0 + sex || g), give each kind of group an SD of its own.
    by_kind = np.isin(of_levels, (0, 1)).all() and (of_levels.sum(axis=0) <= 1).all()
    runs = [[effect.term for effect in run if effect.predictor == k] for run in term.runs]
    effects = [(name, by_kind and len(run) == 1) for run in runs for name in run]
    for (name, is_allowed), varies in zip(effects, (columns != of_levels[:, codes]).any(axis=1), strict=True):
        if not (varies or is_allowed or name == "Intercept"):
            raise ZibayesError(
                f"The random slope {name!r} {where} cannot be estimated: that covariate is constant within "
                f"each level of {term.factor.name!r}. Keep it among the fixed effects, and take it out of the random term."
            )


def _check_not_fixed(fixed: Array, codes: Array, column: Array, effect: str) -> None:
    """Refuse a random effect if the `fixed` columns already give each of its levels a coefficient."""
    if codes.max() >= len(fixed):
        return
    # Almost surely, one mixture of the levels lies among the fixed columns only if each level does.
    mixture = column * np.random.default_rng(0).standard_normal(codes.max() + 1)[codes]
    if first_dependent(np.vstack([fixed, mixture])) == len(fixed):
        raise ZibayesError(
            f"The random effect {effect} is not identified: the fixed effects already give each of its levels a "
            "coefficient. Keep that factor either as a fixed or as a random term."
        )


def _obstacle_to_intercepts(family: Family, part: Part, rows: Rows, codes: Array, effects: int) -> str | None:
    """Return why a random intercept is not identified in a part with this many `effects` per group, or else None."""
    if family.is_clustered and part.inflation:
        if np.bincount(codes[rows.bounds[:-1]], rows.weights).max() > 1:
            return None
        return "each level has one cluster, which is a structural zero or is not. Remove the term."
    has_one_a_unit = codes.max() + 1 == len(rows.weights)
    if isinstance(family, InterceptFamily) and has_one_a_unit and is_nested(rows.unit_of_row, codes):
        return (
            "its levels are the clusters, which have a random intercept already. Remove the term, or write a slope "
            "alone, as in (0 + x | g). For a slope that is correlated with the intercept, use zb.ZIB with zero_by=."
        )
    if np.bincount(codes, rows.row_weights).max() > effects:
        return None
    cause = "each level has one row" if effects == 1 else f"no level has more rows than its {effects} effects"
    if part.formula != "main" or part.intercept_in is not None or family.has_single_trials(rows.ungrouped()):
        return f"{cause}, and one outcome cannot show how much the rows differ in it. Simplify the term, or check the grouping column."
    if extra := family.without_random_intercept().base.dispersion_parts:
        return f"{cause}, and {extra[-1].name!r} already says how much rows differ. Remove the term, or check the grouping column."
    return None


def _check_weights(family: Family, rows: Rows, codes: Array, name: str) -> None:
    """Refuse frequency weights on clusters that contain whole groups, and warn of them if each group has one row."""
    if rows.weights.max() <= 1:
        return
    if family.is_clustered and not isinstance(family, InterceptFamily) and is_nested(codes, rows.unit_of_row):
        refuse_unless_saved(
            f"A weight makes independent copies of a cluster, but each level of {name!r} lies within one cluster and has "
            "only one effect, which the copies would share. Write each copy out with an id of its own, or use zb.ClusteredZIB."
        )
    elif codes.max() + 1 == len(rows):
        warn_of_data(
            f"Each level of {name!r} has one row, and a weight repeats a row within its group, so all its "
            "copies share one effect. If they are separate units, write each out as a row with an id of its own."
        )


def check_effects(family: Family, rows: Rows, terms: list[PlacedFactor]) -> None:
    """Refuse grouped terms that these rows cannot identify, with the cause."""
    if terms:
        _check_size(rows, terms)
    for grouping, term in zip(rows.groupings, terms, strict=True):
        _check_weights(family, rows, grouping.codes, term.factor.name)
        for k in np.unique(grouping.predictor).tolist():
            part, columns = family.predictor_parts[k], grouping.columns[grouping.predictor == k]
            names = [effect.term for effect in term.effects if effect.predictor == k]
            where = f"of {term.factor.name!r} in part {part.name!r}"
            if term.factor.correlation and len(names) > 1:
                raise ZibayesError(f"{term.factor.name} stands twice in part {part.name!r}. Keep one.")
            _check_collinear(columns, names, where)
            # A correlated effect shows in how alike its neighbours are, even with one row a level.
            is_asked = "Intercept" in names and not term.factor.correlation
            if is_asked and (
                cause := _obstacle_to_intercepts(family, part, rows, grouping.codes, len(names))
            ):
                raise ZibayesError(f"The random intercept {where} is not identified: {cause}")
            _check_slopes(term, grouping.codes, columns, k, where)
            fixed = rows.columns[rows.slices[k]]
            if part.intercept_in:
                fixed = np.vstack([fixed, np.ones(len(rows))])
            for name, column in zip(names, columns, strict=True):
                _check_not_fixed(fixed, grouping.codes, column, f"{name!r} {where}")
    for a, b in combinations(terms, 2):
        in_a, in_b = ({(effect.predictor, effect.term) for effect in term.effects} for term in (a, b))
        kinds = {it.parameter if (it := term.factor.correlation) else None for term in (a, b)}
        # car() has an independent share of its own. Beside ar1() or gp(), independent effects are a nugget.
        are_alike = kinds in ({None}, {None, "mixing"})
        if are_alike and in_a & in_b and a.size == b.size and is_nested(a.factor.codes, b.factor.codes):
            raise ZibayesError(
                f"{a.factor.name!r} and {b.factor.name!r} divide the rows into the same groups, so their effects cannot "
                "be told apart. Keep one of them."
            )
