"""Read files that store each column's type: Parquet, Stata, SPSS and SAS."""

import codecs
import io
from collections.abc import Mapping

import pandas as pd
import pyarrow.parquet

from zibayes.exceptions import ZibayesError, first_few, warn_of_data
from zibayes.files import refusing_damaged
from zibayes.tables import time_formats
from zibayes.tables.arrow import shortest_decimals, to_frame
from zibayes.tables.cells import tidy
from zibayes.tables.missing import as_texts, without_codes
from zibayes.tables.options import Options

# By kind of file: its name, pyreadstat's function, and its formats of time.
PROGRAMS = {
    "stata": ("Stata", "read_dta", time_formats.STATA),
    "spss": ("SPSS", "read_sav", time_formats.SPSS),
    "sas7bdat": ("SAS", "read_sas7bdat", time_formats.SAS),
    "xport": ("SAS transport", "read_xport", time_formats.SAS),
}

Labels = Mapping[float | str, str]


def _with_labels(column: pd.Series, labels: Labels) -> pd.Series:
    """Return a column as a factor in the order of its codes if every code has a label, and else unchanged."""
    present = column.dropna().drop_duplicates().sort_values().to_list()
    named = {code: tidy(labels[code]) for code in present if code in labels}
    if named and len(named) == len(present):
        levels = list(dict.fromkeys(named.values()))
        return column.map(named).astype(pd.CategoricalDtype(levels, ordered=True))
    if named:
        meanings = first_few(map(" = ".join, zip(as_texts(list(named)), named.values(), strict=True)))
        warn_of_data(
            f"Column {column.name!r} has labels for only some of its values ({meanings}), so it keeps its codes. "
            "If any of those means missing, pass it in missing=."
        )
    return column


def _in_standard_type(column: pd.Series, storage: str) -> pd.Series:
    """Return a column as text, 64-bit integers or 64-bit floats, given the type that the file stores it in."""
    if storage == "string":  # these programs write missing text as an empty string, and pad the rest
        return column.map(tidy, na_action="ignore").replace("", None)
    if storage == "float":  # Stata's usual type, whose 5.1 would otherwise become 5.0999999
        return pd.Series(shortest_decimals(column.to_numpy("float32")), name=column.name)
    return column.astype(float) if column.dtype == object else column  # integers with gaps come as objects


def read_statistical(content: bytes, options: Options, kind: str) -> pd.DataFrame:
    """Read a Stata, SPSS or SAS file. What it declares as missing is missing."""
    import pyreadstat  # slow to import

    program, function, formats = PROGRAMS[kind]
    read = getattr(pyreadstat, function)
    # ReadStat takes iconv's names of encodings, which are closest to Python's canonical ones.
    encoding = options.encoding and codecs.lookup(options.encoding).name.replace("_", "-")
    with refusing_damaged(f"{program} file"):
        try:
            table, about = read(io.BytesIO(content), encoding=encoding, disable_datetime_conversion=True)
        except (UnicodeDecodeError, pyreadstat.ReadstatError) as error:
            if not any(word in str(error) for word in ("decode", "encoding", "character set")):
                raise
            raise ZibayesError(
                f'Its text cannot be decoded ({error}). Name its encoding, as in encoding="cp1252".'
            ) from None
    for name, column in table.items():
        storage, display = about.readstat_variable_types[name], about.original_variable_types[name]
        if storage != "string" and (times := time_formats.as_times(column, display, formats)) is not None:
            table[name] = times
            continue
        labels = about.variable_value_labels.get(name, {})
        codes = [*options.codes_for(name)]
        codes += [code for code, text in labels.items() if tidy(text) in codes]
        table[name] = _with_labels(without_codes(_in_standard_type(column, storage), codes), labels)
    return table


def read_parquet(content: bytes, options: Options) -> pd.DataFrame:
    """Read a Parquet file. A named index becomes a column."""
    with refusing_damaged("Parquet file"):
        table = to_frame(pyarrow.parquet.read_table(io.BytesIO(content)), index_as_columns=True)
    table = table.rename(columns=lambda name: str(name).strip())
    for k, name in enumerate(table.columns):
        table.isetitem(k, without_codes(table.iloc[:, k], options.codes_for(name)))
    return table
