"""Describe what a call returns as JSON, and compare it with what a release returned."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Pinned:
    """A result, with the columns whose values must stay (None for all) and the absolute error allowed."""

    result: object
    columns: tuple[str, ...] | None = None
    within: float = 1e-7


def pin(result, *columns, within=1e-7):
    """Pin a result's shape and values. If columns are named, the values of the others may change."""
    return Pinned(result, columns or None, within)


def shape(table):
    """Pin a table's type, rows and columns, but none of its values."""
    return Pinned(table, ())


def pinned(answer):
    return answer if isinstance(answer, Pinned) else pin(answer)


def describe(result, columns=None):
    """Return a result as JSON values. Of a table's values, keep only those in `columns`."""
    if isinstance(result, pd.Series | pd.DataFrame):
        table = result.to_frame("values") if isinstance(result, pd.Series) else result
        by_label = {label(name): column for name, column in table.items()}
        kept = [name for name in by_label if columns is None or set(name.split(" / ")) & set(columns)]
        assert set(columns or ()) <= {part for name in kept for part in name.split(" / ")}
        return {
            "type": type(result).__name__,
            "index": list(table.index.names),
            "rows": [label(name) for name in table.index],
            "columns": list(by_label),
            "complete": [name for name, column in by_label.items() if column.notna().all()],
            "values": {name: describe(list(by_label[name])) for name in kept},
        }
    if isinstance(result, np.ndarray | np.generic):
        return describe(result.tolist())
    if isinstance(result, list | tuple):
        return [describe(item) for item in result]
    if pd.isna(result):
        return None
    if isinstance(result, Real) and not isinstance(result, int):
        return float(f"{result:.9g}")
    return result if isinstance(result, int) else str(result)


def label(name):
    return " / ".join(map(str, name)) if isinstance(name, tuple) else str(name)


def differences(released, now, within):
    """List the ways in which a described result departs from the released one."""
    if isinstance(released, dict) and isinstance(now, dict):
        return table_differences(released, now, within)
    if isinstance(released, list) and isinstance(now, list) and len(released) == len(now):
        return [found for pair in zip(released, now, strict=True) for found in differences(*pair, within)]
    if isinstance(released, float) and isinstance(now, Real):
        # Four digits are enough for an estimate, but a log-likelihood needs three decimals.
        same = now == released or abs(now - released) <= within + min(1e-4 * abs(released), 1e-3)
    else:
        same = released == now
    return [] if same else [f"{released!r} is now {now!r}"]


def table_differences(released, now, within):
    """A table may gain rows and columns. Those that it had must keep their order and their pinned values."""
    found = [
        f"its {key} {released[key]} is now {now[key]}"
        for key in ("type", "index")
        if released[key] != now[key]
    ]
    for axis in ("rows", "columns"):
        if [name for name in now[axis] if name in released[axis]] != released[axis]:
            found.append(f"its {axis} {released[axis]} are now {now[axis]}")
    if found:
        return found
    if now["rows"] == released["rows"]:  # A new row may have gaps where the old ones had none.
        found += [
            f"{name} has missing values" for name in released["complete"] if name not in now["complete"]
        ]
    for name, values in released["values"].items():
        kept = [
            value
            for row, value in zip(now["rows"], now["values"][name], strict=True)
            if row in released["rows"]
        ]
        found += [f"in {name}, {difference}" for difference in differences(values, kept, within)]
    return found
