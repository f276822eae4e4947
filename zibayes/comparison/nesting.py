"""Decide whether one model is a special case of another, and what the larger one adds."""

import numpy as np
from scipy import linalg

from zibayes.comparison.matching import matching_rows, matching_units
from zibayes.exceptions import ZibayesError
from zibayes.numerics.integration.structure import is_nested
from zibayes.numerics.rows import Array
from zibayes.specification.specification import Specification

# A block of correlated effects: its groups, its columns by their part, and the name of any term that correlates its levels.
_Block = tuple[Array, dict[str, Array], str | None]


def _lies_within(columns: Array, wider: Array) -> bool:
    """Return whether each of `columns` is a linear combination of `wider`; both are (column, row)."""
    basis = np.linalg.qr(wider.T)[0]
    residuals = columns - columns @ basis @ basis.T
    return bool((np.linalg.norm(residuals, axis=1) <= 1e-6 * np.linalg.norm(columns, axis=1)).all())


def _constraints(small: Specification, large: Specification, match: Array) -> Array | None:
    """Return the contrasts (contrast, coefficient) that the small model fixes, in the parts that both models have.

    A last column holds their values, which are 0 unless the offsets differ. Returns None if one of its linear
    predictors is not a special case of the large model's.
    """
    a, b = small.sample.rows, large.sample.rows
    wide = {(part.name, part.link): k for k, part in enumerate(large.family.predictor_parts)}
    identity = np.eye(len(large.problem.names))
    found = [np.zeros((0, len(identity) + 1))]
    for k, part in enumerate(small.family.predictor_parts):
        if (other := wide.get((part.name, part.link))) is None:
            return None
        if part.formula is None:
            continue
        place, columns = b.slices[other], a.columns[a.slices[k]]
        wider = large.problem.rows.columns[place][:, match]
        spanning = np.vstack([wider, np.ones((int(part.intercept_in is not None), len(a)))])
        narrower = np.vstack([columns, a.offset(k) - b.offset(other)[match]])
        if not _lies_within(narrower, spanning):
            return None
        free = np.linalg.lstsq(spanning.T, narrower.T, rcond=None)[0][: len(wider)]
        fixed = linalg.qr(free[:, :-1])[0][:, len(columns) :].T
        found.append(np.column_stack([fixed @ identity[place], fixed @ free[:, -1]]))
    return np.vstack(found)


def _blocks(specification: Specification, rows: Array) -> list[_Block]:
    """Return each block of correlated random effects on `rows`, as its group codes and its design columns by part."""
    found, parts = [], specification.family.predictor_parts
    for block in specification.random.of_groups.blocks if specification.random else ():
        grouping = specification.sample.rows.groupings[block.factor].take(rows)
        by_part = {
            parts[k].name: grouping.columns[block.members][block.predictor == k] for k in block.predictor
        }
        name = specification.design.random.factors[block.factor].name if block.correlation else None
        found.append((grouping.codes, by_part, name))
    return found


def _holds(wide: _Block, narrow: _Block) -> bool:
    """Return whether the `wide` block of random effects has the same groups as the `narrow`, and spans its columns."""
    same_groups = is_nested(wide[0], narrow[0]) and is_nested(narrow[0], wide[0])
    return (
        same_groups
        and narrow[2] == wide[2]
        and all(
            part in wide[1] and _lies_within(columns, wide[1][part]) for part, columns in narrow[1].items()
        )
    )


def _has_random_terms(small: Specification, large: Specification, match: Array) -> bool:
    """Return whether the large model has each of the small one's blocks of effects, and each of its smooths."""
    parts, smooths = large.family.predictor_parts, large.sample.rows.smooths
    for smooth in small.sample.rows.smooths:
        name, basis = small.family.predictor_parts[smooth.predictor].name, smooth.columns
        others = [other.columns[:, match] for other in smooths if parts[other.predictor].name == name]
        if not any(other.shape == basis.shape and np.allclose(basis, other) for other in others):
            return False
    narrow, wide = _blocks(small, np.arange(len(match))), _blocks(large, match)
    return all(any(_holds(other, block) for other in wide) for block in narrow)


def nesting(small: Specification, large: Specification) -> tuple[Array, list[str], int]:
    """Return how the large model extends the small one, or refuse models that are not nested.

    That is the contrasts that it frees, the parts that it moves off a boundary (once for each parameter), and how many SDs it adds.
    """
    match = matching_rows(small, large, "The two fits")
    constraints = _constraints(small, large, match) if large.family.can_become(small.family) else None
    is_larger = len(large.problem.names) > len(small.problem.names)
    if constraints is None or not is_larger or not _has_random_terms(small, large, match):
        raise ZibayesError(
            "lr_test needs a smaller model, then a larger one of which it is a special case. For models that "
            "are not nested use zb.vuong or zb.compare."
        )
    if small.family.is_clustered:  # independent rows are a special case of any clusters
        matching_units(small, large, "The two fits")
    shared = {part.name for part in small.family.parts}
    added = [part.name for part in large.problem.parts if part.name not in shared and not part.has_null]
    before, after = (
        sum(len(grouping.columns) for grouping in rows.groupings) + len(rows.smooths)
        for rows in (small.sample.rows, large.sample.rows)
    )
    return constraints, added, after - before
