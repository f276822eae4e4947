"""Convert Arrow and polars tables to pandas frames without losing information."""

from collections.abc import Mapping
from typing import Protocol, runtime_checkable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from zibayes.tables.cells import Cells


def _floats_would_round(values: Cells) -> bool:
    """Say whether a column's gaps would make floats of integers that are too large for floats to tell apart."""
    if not pa.types.is_integer(values.type) or values.null_count in (0, len(values)):
        return False
    ends = pc.min_max(values).as_py()
    return max(ends["max"], -ends["min"]) > 2**53


def exact_series(values: Cells) -> pd.Series:
    """Convert a column to a NumPy type, or to a nullable pandas type if it has long integers with gaps."""
    if _floats_would_round(values):
        return values.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}.get)
    return values.to_pandas()


def shortest_decimals(values: np.ndarray) -> np.ndarray:
    """Convert float32 values to the shortest float64 decimals that they stand for: 0.1, not 0.10000000149011612.

    Whole numbers stay as they are, since they may be ids.
    """
    short = pa.array(values).cast("string").cast("float64").to_numpy()
    return np.where(values == np.rint(values), values, short)


@runtime_checkable
class Convertible(Protocol):
    """A table of polars, Arrow or the like."""

    def to_pandas(self) -> pd.DataFrame: ...


def _is_unordered(table: object, field: pa.Field) -> bool:
    """Say whether a column is a polars Categorical, whose levels follow the rows, unlike an Enum's."""
    if any(key.startswith(b"_PL_CATEGORICAL") for key in field.metadata or ()):
        return True
    schema = getattr(table, "schema", None)
    return isinstance(schema, Mapping) and type(schema[field.name]).__name__ == "Categorical"


def to_frame(table: Convertible, index_as_columns: bool = False) -> pd.DataFrame:
    """Convert a table to pandas, keeping long ids exact and sorting levels that have no stated order.

    Otherwise the order of the rows would choose the reference level.
    """
    frame = table.to_pandas()
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if index_as_columns and named:
        frame = frame.reset_index(named)
    arrow = table.to_arrow() if hasattr(table, "to_arrow") else table
    if not isinstance(arrow, pa.Table | pa.RecordBatch) or not frame.columns.is_unique:
        return frame
    for field, values in zip(arrow.schema, arrow.columns, strict=True):
        if field.name not in frame:
            continue
        if _floats_would_round(values):
            frame[field.name] = exact_series(values).array
        elif pa.types.is_dictionary(field.type) and _is_unordered(table, field):
            frame[field.name] = pd.Categorical(frame[field.name].astype(object))
    return frame
