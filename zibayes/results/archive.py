"""The file format of a saved fit: a zip file of one JSON document and plain NumPy arrays.

docs/files.md describes it. Any change that an older reader would misread needs a new FORMAT, and every
earlier one must still be read.
"""

import io
import json
import zipfile
import zlib
from typing import Any

import numpy as np
import pandas as pd

from zibayes._version import __version__
from zibayes.design.columns import is_factor, plain_column
from zibayes.exceptions import ZibayesError
from zibayes.inference.priors import Prior
from zibayes.numerics.rows import Rows

FORMAT = 2
_MANIFEST, _KIND = "fit.json", "zibayes fit"


def pack(record: dict[str, Any]) -> bytes:
    """A record as a file. Arrays anywhere in it become members of the zip file."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=3) as archive:

        def encode(value: Any) -> Any:
            if isinstance(value, np.ndarray):
                name = f"arrays/{len(archive.namelist())}.npy"
                with archive.open(name, "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, value, allow_pickle=False)
                return {"$array": name}
            if isinstance(value, Prior):
                return {"$prior": value.name, "parameters": value.parameters, "per_sd": value.per_sd}
            return value.item() if isinstance(value, np.number | np.bool_) else str(value)

        manifest = {"kind": _KIND, "format": FORMAT, "written_by": __version__} | record
        archive.writestr(_MANIFEST, json.dumps(manifest, default=encode, indent=1))
    return buffer.getvalue()


def unpack(content: bytes) -> dict[str, Any]:
    """The record in a file."""
    foreign = ZibayesError("It is not a fit saved by zibayes.")
    if not content.startswith(b"PK"):
        raise foreign if content else ZibayesError("It is empty.")
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            header = json.loads(archive.read(_MANIFEST)) if _MANIFEST in archive.namelist() else None
            if not isinstance(header, dict) or header.get("kind") != _KIND:
                raise foreign
            if header["format"] > FORMAT:
                raise ZibayesError(
                    f"It has format {header['format']}, from the newer zibayes {header.get('written_by')}; this is "
                    f"{__version__}, which reads formats up to {FORMAT}. Upgrade zibayes."
                )

            def decode(value: dict) -> Any:
                if "$array" in value:
                    return np.lib.format.read_array(
                        io.BytesIO(archive.read(value["$array"])), allow_pickle=False
                    )
                if "$prior" in value:
                    return Prior(value["$prior"], per_sd=value.get("per_sd", False), **value["parameters"])
                return value

            return json.loads(archive.read(_MANIFEST), object_hook=decode)
    except ZibayesError:
        raise
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        KeyError,
        TypeError,
        ValueError,
        RuntimeError,
        OSError,
    ) as error:
        raise ZibayesError(f"It is truncated or damaged ({error}).") from None


def _pack_values(values: pd.Series | pd.Index) -> dict[str, Any]:
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biufMm":
        return {"values": values.to_numpy()}
    if isinstance(values.dtype, pd.DatetimeTZDtype):
        return {"values": pd.DatetimeIndex(values).tz_convert(None).to_numpy(), "zone": str(values.dtype.tz)}
    if isinstance(values, pd.PeriodIndex):
        return {"values": values.to_timestamp().to_numpy(), "period": values.freqstr}
    if isinstance(values, pd.IntervalIndex):
        return {
            "left": _pack_values(values.left),
            "right": _pack_values(values.right),
            "closed": values.closed,
        }
    if pd.api.types.infer_dtype(values) == "date":
        return {"days": pd.to_datetime(values).to_numpy()}
    codes, labels = pd.factorize(values)
    return {"codes": codes, "labels": labels.to_list()}


def _unpack_values(packed: dict[str, Any]) -> Any:
    if "zone" in packed:
        return pd.DatetimeIndex(packed["values"], tz="UTC").tz_convert(packed["zone"])
    if "period" in packed:
        return pd.DatetimeIndex(packed["values"]).to_period(packed["period"])
    if "closed" in packed:
        return pd.IntervalIndex.from_arrays(
            _unpack_values(packed["left"]), _unpack_values(packed["right"]), packed["closed"]
        )
    if "days" in packed:
        return pd.DatetimeIndex(packed["days"]).date
    if "values" in packed:
        return packed["values"]
    if "ordered" in packed:
        return pd.Categorical.from_codes(packed["codes"], packed["labels"], packed["ordered"])
    return pd.api.extensions.take(pd.Series(packed["labels"]).to_numpy(), packed["codes"], allow_fill=True)


def pack_frame(frame: pd.DataFrame, names: list[str]) -> dict[str, Any]:
    """Some columns of a frame, in their plain kinds, with its index."""
    columns = []
    for name in names:
        column = frame[name] if frame[name].dtype == np.int64 else plain_column(frame, name)
        if is_factor(column):
            factor = column.array
            columns.append(
                {
                    "name": name,
                    "codes": factor.codes,
                    "labels": factor.categories.to_list(),
                    "ordered": factor.ordered,
                }
            )
        else:
            columns.append({"name": name} | _pack_values(column))
    index = [
        {"name": name} | _pack_values(frame.index.get_level_values(k))
        for k, name in enumerate(frame.index.names)
    ]
    return {"columns": columns, "index": index}


def unpack_frame(packed: dict[str, Any]) -> pd.DataFrame:
    """The frame that `pack_frame` was given."""
    levels = [pd.Index(_unpack_values(level), name=level["name"]) for level in packed["index"]]
    frame = pd.DataFrame({column["name"]: _unpack_values(column) for column in packed["columns"]})
    return frame.set_axis(levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels))


def fingerprint(rows: Rows) -> np.ndarray:
    """Two moments of each design column, which show whether levels and knots were rebuilt as they were."""
    return np.stack([np.abs(rows.columns).mean(axis=1), np.sqrt((rows.columns**2).mean(axis=1))])
