"""Rows that are ready for a likelihood."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from zibayes.numerics.rows import Array, Rows


@dataclass(frozen=True)
class Sample:
    """Rows ready for a likelihood, and where each came from."""

    rows: Rows
    positions: Array  # in the frame that they were read from
    index: pd.Index  # of that whole frame
    in_empty_cell: Array = field(default_factory=lambda: np.empty(0, dtype=bool))  # by row, if such were kept

    def spread(self, values: Array) -> Array:
        """Put values (row, ...) in the frame's order, with NaN for the rows that were left out."""
        complete = len(self.positions) == len(self.index)
        shape = (len(self.index), *values.shape[1:])
        out = np.empty(shape, values.dtype) if complete else np.full(shape, np.nan)
        out[self.positions] = values
        return out
