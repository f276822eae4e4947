"""The names, dims and coordinates that the PyMC model and the ArviZ object share."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from zibayes.design.sample import Sample
from zibayes.estimation.pymc.effect_names import BlockNames, name_blocks
from zibayes.numerics.rows import Array
from zibayes.specification.specification import Specification


def _accepted(name: str) -> str:
    """Return a name that PyMC and xarray both accept."""
    return name.replace("/", "_").replace("::", "_").strip(":") or "y"


@dataclass(frozen=True, eq=False)
class Variables:
    """One variable for each part, and one for the response."""

    parts: dict[str, list[int]]  # each one's coefficients
    response: str
    observed: Array
    coords: dict[str, Sequence[Hashable] | Array]
    dims: dict[str, list[str]]
    blocks: list[BlockNames]  # of random effects


def name_variables(specification: Specification, sample: Sample, units: pd.Index) -> Variables:
    """Return the variables of a model, on some rows whose units have these labels."""
    family, names = specification.family, specification.names
    parts: dict[str, list[int]] = {}
    for j, (part, _) in enumerate(names):
        parts.setdefault(_accepted(part), []).append(j)
    observed = family.observed(sample.rows, sample.rows.response.T)
    labels: dict[str, Callable[[], Sequence[Hashable] | Array]] = {
        "row": lambda: sample.positions,
        "category": lambda: list(specification.response_labels or ()),
        "cluster": lambda: units.to_list(),
        "member": lambda: np.arange(observed.shape[1]),
    }
    coords = {dim: labels[dim]() for dim in family.unit_dims}
    coords = {**{f"{part}_term": [names[j][1] for j in members] for part, members in parts.items()}, **coords}

    first, *others = specification.design.responses
    name = "counts" if others else _accepted(first.column or "y")
    response = f"{name}_observed" if name in {*parts, *coords, "chain", "draw"} else name
    dims = {part: [f"{part}_term"] for part in parts} | {response: list(family.unit_dims)}
    taken = {*dims, *coords, "chain", "draw"}
    blocks = [] if specification.random is None else name_blocks(specification.random, _accepted, taken)
    for block in blocks:
        coords, dims = coords | block.coords, dims | block.dims
    return Variables(parts, response, observed, coords, dims, blocks)
