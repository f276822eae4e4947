"""A model's data, to plain arrays and back."""

import re
from datetime import timedelta, timezone, tzinfo

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from zibayes.formulas.columns import is_factor, plain_column
from zibayes.saving.archive import Record


def _zone_text(zone: tzinfo) -> str:
    """Name a time zone. A fixed offset is written as one, since a name such as CEST or BRT is in no database."""
    offset = zone.utcoffset(None)
    return str(zone if offset is None or hasattr(zone, "key") else timezone(offset))


def _in_zone(times: pd.DatetimeIndex, text: str) -> pd.DatetimeIndex:
    """Convert times to the zone of this name. If it is unknown, the same instants stay in UTC."""
    if offset := re.fullmatch(r"tzoffset\(.*, (-?\d+)\)|pytz\.FixedOffset\((-?\d+)\)", text):
        return times.tz_convert(timezone(timedelta(seconds=int(offset[1] or 0), minutes=int(offset[2] or 0))))
    try:
        return times.tz_convert(re.sub(r"^tzfile\('(?:.*zoneinfo[^/]*/)?(.*)'\)$", r"\1", text))
    except (KeyError, ValueError, OSError):
        return times


def _hashable(label: object) -> object:
    """Turn the lists in a label back into the tuples that JSON could not hold."""
    return tuple(map(_hashable, label)) if isinstance(label, list) else label


def _pack_values(values: pd.Series | pd.Index) -> Record:
    """Convert the values of a column or an index to a record of plain arrays."""
    if isinstance(values, pd.Series) and is_factor(values):
        factor = values.array
        return {"codes": factor.codes, "labels": factor.categories.to_list(), "ordered": factor.ordered}
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biufMm":
        return {"values": values.to_numpy()}
    if isinstance(values.dtype, pd.DatetimeTZDtype):
        in_utc = pd.DatetimeIndex(values).tz_convert(None)
        return {"values": in_utc.to_numpy(), "zone": _zone_text(values.dtype.tz)}
    if isinstance(values, pd.PeriodIndex):
        return {"values": values.to_timestamp().to_numpy(), "period": values.freqstr}
    if isinstance(values, pd.IntervalIndex):
        left, right = _pack_values(values.left), _pack_values(values.right)
        return {"left": left, "right": right, "closed": values.closed}
    if pd.api.types.infer_dtype(values) == "date":
        return {"days": pd.to_datetime(values).to_numpy()}
    codes, labels = pd.factorize(values)
    return {"codes": codes, "labels": labels.to_list()}


def _unpack_values(packed: Record) -> ArrayLike:
    """Rebuild the values that `_pack_values` was given."""
    if "zone" in packed:
        return _in_zone(pd.DatetimeIndex(packed["values"], tz="UTC"), packed["zone"])
    if "period" in packed:
        return pd.DatetimeIndex(packed["values"]).to_period(packed["period"])
    if "closed" in packed:
        left, right = _unpack_values(packed["left"]), _unpack_values(packed["right"])
        return pd.IntervalIndex.from_arrays(left, right, packed["closed"])
    if "days" in packed:
        return pd.DatetimeIndex(packed["days"]).date
    if "values" in packed:
        return packed["values"]
    if "ordered" in packed:
        return pd.Categorical.from_codes(packed["codes"], packed["labels"], packed["ordered"])
    labels = pd.Series(list(map(_hashable, packed["labels"]))).to_numpy()
    return pd.api.extensions.take(labels, packed["codes"], allow_fill=True)


def pack_frame(frame: pd.DataFrame, names: list[str]) -> Record:
    """Convert some columns of a frame, in their plain kinds, and its index to a record."""
    columns = []
    for name in names:
        dtype = frame[name].dtype
        is_exact = isinstance(dtype, np.dtype) and (dtype == np.int64 or dtype.kind == "m")
        columns.append({"name": name} | _pack_values(frame[name] if is_exact else plain_column(frame, name)))
    levels = map(frame.index.get_level_values, range(frame.index.nlevels))
    return {"columns": columns, "index": [{"name": level.name} | _pack_values(level) for level in levels]}


def unpack_frame(packed: Record) -> pd.DataFrame:
    """Rebuild the frame that `pack_frame` was given."""
    levels = [pd.Index(_unpack_values(level), name=_hashable(level["name"])) for level in packed["index"]]
    frame = pd.DataFrame({column["name"]: _unpack_values(column) for column in packed["columns"]})
    return frame.set_axis(levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels))
