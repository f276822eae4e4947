"""Arrow's and polars' tables as pandas frames, with nothing lost on the way."""

from collections.abc import Mapping
from typing import Protocol, runtime_checkable

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from zibayes.tables.cells import Cells


def has_long_integers(values: Cells) -> bool:
    """Whether it holds integers that floats cannot tell apart."""
    if not pa.types.is_integer(values.type) or values.null_count == len(values):
        return False
    ends = pc.min_max(values).as_py()
    return max(ends["max"], -ends["min"]) > 2**53


def exact_series(values: Cells) -> pd.Series:
    """A column in NumPy's types, but for long integers with gaps, which take pandas' nullable ones."""
    if values.null_count and has_long_integers(values):
        return values.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}.get)
    return values.to_pandas()


@runtime_checkable
class Convertible(Protocol):
    """A table of polars, Arrow or the like."""

    def to_pandas(self) -> pd.DataFrame: ...


def _is_unordered(table: object, field: pa.Field) -> bool:
    """Whether a column is a polars Categorical, whose levels come in the order of the rows. An Enum's do not."""
    if any(key.startswith(b"_PL_CATEGORICAL") for key in field.metadata or ()):
        return True
    schema = getattr(table, "schema", None)
    return isinstance(schema, Mapping) and type(schema[field.name]).__name__ == "Categorical"


def to_frame(table: Convertible, index_as_columns: bool = False) -> pd.DataFrame:
    """The table's own conversion, mended where that rounds ids or lets the order of rows choose a baseline."""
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
        if values.null_count and has_long_integers(values):
            frame[field.name] = exact_series(values).array
        elif pa.types.is_dictionary(field.type) and _is_unordered(table, field):
            frame[field.name] = pd.Categorical(frame[field.name].astype(object))
    return frame
