"""The names, dims and coordinates that the PyMC model and the ArviZ object share."""

from typing import Any

import numpy as np

from zibayes.results.structure import Structure


def _accepted(name: str) -> str:
    """A name that PyMC and xarray both accept."""
    return name.replace("/", "_").replace("::", "_").strip(":") or "y"


class Variables:
    """One variable for each part, and one for the response."""

    def __init__(self, structure: Structure) -> None:
        self.parts: dict[str, list[int]] = {}
        for j, (part, _) in enumerate(structure.names):
            self.parts.setdefault(_accepted(part), []).append(j)
        self.coords: dict[str, Any] = {
            f"{p}_term": [structure.names[j][1] for j in js] for p, js in self.parts.items()
        }
        self.dims = {part: [f"{part}_term"] for part in self.parts}

        rows = structure.sample.rows
        response = rows.response.astype(np.int64)
        if structure.family.clustered:
            row, present = rows.padded()
            self.observed = response[0, row] * present
            own = {"cluster": structure.unit_labels().to_list(), "member": np.arange(row.shape[1])}
        elif structure.response_labels is not None:
            self.observed = response.T
            own = {"row": structure.sample.positions, "category": list(structure.response_labels)}
        else:
            self.observed, own = response[0], {"row": structure.sample.positions}
        self.coords |= own

        name = _accepted(structure.design.responses[0].column or "y") if len(response) == 1 else "counts"
        self.response = f"{name}_observed" if name in {*self.parts, *self.coords, "chain", "draw"} else name
        self.dims[self.response] = list(own)
