"""Label the lines of a table of means, effects or doses."""

from collections.abc import Hashable, Sequence

import pandas as pd

from zibayes.specification.specification import Specification, ordered_index


def category_keys(specification: Specification, quantity: str) -> list[tuple[Hashable, ...]]:
    """Return what a quantity's categories add to the label of a line: (category,) for each, or one empty tuple."""
    categories = specification.family.base.categories(quantity)
    return [(category,) for category in categories] if categories else [()]


def line_index(
    keys: Sequence[tuple[Hashable, ...]], first: list[str], columns: Sequence[str], last: list[str]
) -> pd.Index:
    """Return an index whose levels are named `first`, after the user's `columns`, and `last`; a plain one for one level.

    A column that has one of the other names gains an underscore.
    """
    names = [*first, *(name + "_" * (name in first + last) for name in columns), *last]
    return ordered_index(keys, names) if len(names) > 1 else pd.Index([key for (key,) in keys], name=names[0])
