"""Find which rows of a band's table lie on one line."""

from collections.abc import Sequence

import pandas as pd


def is_continuous(column: pd.Series) -> bool:
    """Say whether a column holds numbers or dates."""
    return column.dtype.kind in "iufM"


def fixed_along(x: str, table: pd.DataFrame, over: Sequence[str], by: Sequence[str]) -> list[str]:
    """Return the covariates that a line along `x` holds fixed; none if the points are a path and not a grid."""
    others = [name for name in over if name != x]
    return others if others and table.duplicated([*others, *by]).any() else []
