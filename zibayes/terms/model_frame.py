"""The rows for which terms give their columns."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal

import pandas as pd

from zibayes.formulas.columns import Table
from zibayes.numerics.rows import Array


@dataclass(frozen=True, eq=False)
class ModelFrame:
    """The fitted rows, those with other imputed values, a changed copy of some of them, or new rows. None has a missing covariate.

    Terms refuse new rows that have an unseen level or a value that is not finite. They do not check changed ones.
    """

    origin: Literal["fitted", "imputed", "changed", "new"]
    table: Table
    index: pd.Index
    weights: Array
    formulas: Collection[
        str
    ]  # the terms of any other formula give zeros, so the table may lack their columns
