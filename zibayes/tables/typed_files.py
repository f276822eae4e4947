"""Read files whose columns have types of their own: Parquet, Stata, SPSS and SAS."""

import tempfile
from collections.abc import Mapping
from pathlib import Path

import pandas as pd
import pyarrow.parquet

from zibayes.exceptions import DataWarning, first_few, warn
from zibayes.tables.arrow import to_frame
from zibayes.tables.cells import tidy
from zibayes.tables.engines import require, whole
from zibayes.tables.missing import without_codes
from zibayes.tables.options import Options
from zibayes.tables.source import Source

Labels = Mapping[float | str, str]


def _with_labels(column: pd.Series, labels: Labels) -> pd.Series:
    """A factor in the order of its codes, if each has a label; else the numbers."""
    present = column.dropna().drop_duplicates().sort_values().to_list()
    named = {code: tidy(labels[code]) for code in present if code in labels}
    if named and len(named) == len(present):
        levels = list(dict.fromkeys(named.values()))
        return column.map(named).astype(pd.CategoricalDtype(levels, ordered=True))
    if named:
        meanings = first_few(
            f"{code:g} = {text}" if isinstance(code, float) else f"{code} = {text}"
            for code, text in named.items()
        )
        warn(
            DataWarning(
                f"Column {column.name!r} has labels for only some of its values ({meanings}), so it keeps its codes. "
                "If any of those means missing, pass it in missing=."
            )
        )
    return column


def _finished(table: pd.DataFrame, options: Options, labels: Mapping[str, Labels]) -> pd.DataFrame:
    """These programs write missing text as an empty string, and pad the rest."""
    for name, column in table.items():
        if pd.api.types.infer_dtype(column) == "string":
            column = column.map(tidy, na_action="ignore").replace("", None)
        elif column.dtype.kind == "i":
            column = column.astype("int64")  # sums would overflow in Stata's bytes
        elif column.dtype == "float32":  # Stata's usual type, whose 5.1 would otherwise become 5.0999999
            column = pd.Series(
                pyarrow.array(column).cast("string").cast("float64").to_numpy(zero_copy_only=False),
                name=name,
                copy=True,
            )
        own = labels.get(name, {})
        codes = [*options.codes_for(name)]
        codes += [
            code for code, text in own.items() if tidy(text) in codes and isinstance(code, str | int | float)
        ]
        table[name] = _with_labels(without_codes(column, codes), own)
    return table


def read_stata(source: Source, options: Options) -> pd.DataFrame:
    """A .dta file."""
    with whole("Stata file"), source.open() as file, pd.read_stata(file, iterator=True) as reader:
        table, sets = reader.read(convert_categoricals=False), reader.value_labels()
        # pandas' own conversion refuses repeated labels, and makes a factor of an age with one labelled value.
        labels: dict[str, Labels] = {
            name: {int(code): text for code, text in sets.get(own, {}).items()}
            for name, own in zip(table.columns, reader._lbllist, strict=True)
        }
    return _finished(table, options, labels)


def _by_readstat(source: Source, options: Options, function: str, kind: str) -> pd.DataFrame:
    read = getattr(require("pyreadstat", f"{'an' if kind == 'SPSS' else 'a'} {kind} file"), function)
    with tempfile.TemporaryDirectory() as folder, whole(f"{kind} file"):
        if isinstance(path := source.content, bytes):
            (path := Path(folder) / "table").write_bytes(source.read())
        table, about = read(str(path), encoding=options.encoding, dates_as_pandas_datetime=True)
    return _finished(table, options, about.variable_value_labels)


def read_spss(source: Source, options: Options) -> pd.DataFrame:
    """A .sav or .zsav file. What it declares as missing is missing."""
    return _by_readstat(source, options, "read_sav", "SPSS")


def read_xport(source: Source, options: Options) -> pd.DataFrame:
    """A SAS .xpt file. pandas' own reader makes 5e-79 of a 0, and can lose the last rows."""
    return _by_readstat(source, options, "read_xport", "SAS transport")


def read_sas(source: Source, options: Options) -> pd.DataFrame:
    """A .sas7bdat file. Its value labels are in a catalogue, and are not read."""
    with whole("SAS file"), source.open() as file:
        table = pd.read_sas(file, format="sas7bdat", encoding=options.encoding or "infer")
    return _finished(table, options, {})


def read_parquet(source: Source, options: Options) -> pd.DataFrame:
    """A Parquet file. A named index becomes a column."""
    with whole("Parquet file"), source.open() as file:
        table = to_frame(pyarrow.parquet.read_table(file), index_as_columns=True)
    table = table.rename(columns=lambda name: str(name).strip())
    for k, name in enumerate(table.columns):
        table.isetitem(k, without_codes(table.iloc[:, k], options.codes_for(name)))
    return table
