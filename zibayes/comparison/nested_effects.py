"""Whether one model's random effects and smooths are a special case of another's."""

import numpy as np

from zibayes.numerics.mixed.structure import is_nested
from zibayes.numerics.rows import Array
from zibayes.specification.specification import Specification

# A block of correlated effects: its groups, and its columns by their part.
_Block = tuple[Array, dict[str, Array]]


def lies_within(columns: Array, wider: Array) -> bool:
    """Return whether each of `columns` is a linear combination of `wider`; both are (column, row)."""
    basis = np.linalg.qr(wider.T)[0]
    residuals = columns - columns @ basis @ basis.T
    return bool((np.linalg.norm(residuals, axis=1) <= 1e-6 * np.linalg.norm(columns, axis=1)).all())


def _blocks(specification: Specification, rows: Array) -> list[_Block]:
    """Return each block of correlated effects on some rows, as its factor's codes and its columns by part."""
    found = []
    for block in specification.random.of_groups.blocks if specification.random else ():
        grouping, parts = (
            specification.sample.rows.groupings[block.factor].take(rows),
            specification.family.predictor_parts,
        )
        columns = grouping.columns[block.members]
        found.append(
            (
                grouping.codes,
                {parts[k].name: columns[block.predictor == k] for k in np.unique(block.predictor)},
            )
        )
    return found


def _holds(wide: _Block, narrow: _Block) -> bool:
    """Return whether one block of effects has the same groups as another, and spans its columns."""
    same_groups = is_nested(wide[0], narrow[0]) and is_nested(narrow[0], wide[0])
    return same_groups and all(
        part in wide[1] and lies_within(columns, wide[1][part]) for part, columns in narrow[1].items()
    )


def _has_smooths(small: Specification, large: Specification, match: Array) -> bool:
    """Return whether each smooth of the small model has the same basis and penalty in the large one."""

    def bases(specification: Specification, rows: Array | slice) -> list[tuple[str, Array]]:
        parts = specification.family.predictor_parts
        return [
            (parts[smooth.predictor].name, smooth.columns[:, rows])
            for smooth in specification.sample.rows.smooths
        ]

    wide = bases(large, match)
    return all(
        any(part == its and basis.shape == other.shape and np.allclose(basis, other) for its, other in wide)
        for part, basis in bases(small, slice(None))
    )


def added_effects(small: Specification, large: Specification, match: Array) -> int | None:
    """Count the further SDs that the large model has. Return None if its effects do not include the small one's.

    `match` has, for each row of the small model, the same row of the large one.
    """
    narrow, wide = _blocks(small, np.arange(len(match))), _blocks(large, match)
    if not all(any(_holds(other, block) for other in wide) for block in narrow) or not _has_smooths(
        small, large, match
    ):
        return None
    counts = [
        sum(len(columns) for _, by_part in blocks for columns in by_part.values())
        for blocks in (narrow, wide)
    ]
    return counts[1] - counts[0] + len(large.sample.rows.smooths) - len(small.sample.rows.smooths)
