"""The names, dims and coordinates that the PyMC model and the ArviZ object share."""

import re
from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
import pandas as pd

from zibayes.design.sample import Sample
from zibayes.formulas.columns import label
from zibayes.numerics.integration.covariances import Block
from zibayes.numerics.rows import Array
from zibayes.specification.random_effects import RandomEffects
from zibayes.specification.specification import Specification


def _accepted(name: str) -> str:
    """Return a name that PyMC and xarray both accept."""
    return name.replace("/", "_").replace("::", "_").strip(":") or "y"


@dataclass(frozen=True, eq=False)
class BlockNames:
    """The variables of one block of correlated effects. `name` is that of the effects, such as `main_site`.

    The others add a suffix to it. The free ones are `_log_scale`, `_partial_cor`, `_shape` and `_z`.
    """

    block: Block
    name: str
    dims: dict[str, list[str]]  # by variable
    coords: dict[str, Sequence[Hashable]]
    sds: Array  # the block's places among the covariance parameters
    correlations: Array
    shapes: Array  # one, if its levels are correlated


def _name_block(
    random: RandomEffects, b: int, of_model: Collection[str], taken: Collection[str]
) -> BlockNames:
    """Return the PyMC names, dims and coordinates for block b of correlated random effects, avoiding `taken` names.

    Blocks may share a dim of levels, which is renamed if it clashes with a name in `of_model`.
    """
    covariances, block = random.covariances, random.covariances.blocks[b]
    effects, term = random.in_block(block), random.terms[block.factor]
    parts = list(dict.fromkeys(effect.part for effect in effects))
    group = (
        effects[0].group
        if term.levels and not block.correlation
        else re.sub(r"\W+", "_", effects[0].group).strip("_")
    )  # s_age
    if (name := _accepted("_".join([*parts, group]))) in taken:
        name += f"_on_{_accepted(effects[0].term)}"
    while name in taken:
        name += "_"
    level_dim = (
        _accepted(group) + "_level" * (_accepted(group) in of_model) if term.levels else f"{name}_basis"
    )
    levels = term.levels or list(range(term.size))
    if len(set(map(type, levels))) > 1:
        levels = list(map(label, levels))
    terms = [effect.term if len(parts) == 1 else f"{effect.part}: {effect.term}" for effect in effects]
    coords = {level_dim: levels, f"{name}_term": terms}
    dims = {name + suffix: [level_dim, f"{name}_term"] for suffix in ("", "_z")}
    dims |= {name + suffix: [f"{name}_term"] for suffix in ("_sd", "_log_scale")}
    blocks, _, columns, rows = covariances.entries
    sds, pairs, shapes = (
        np.flatnonzero((blocks == b) & kind) for kind in (columns == rows, columns < rows, columns > rows)
    )
    if block.correlation:
        dims |= {name + suffix: [f"{name}_term"] for suffix in ("_shape", f"_{block.correlation.parameter}")}
    if len(pairs := pairs[np.lexsort((columns[pairs], rows[pairs]))]):
        coords[f"{name}_pair"] = [f"{terms[columns[j]]}, {terms[rows[j]]}" for j in pairs]
        dims |= {name + suffix: [f"{name}_pair"] for suffix in ("_cor", "_partial_cor")}
    return BlockNames(block, name, dims, coords, sds, pairs, shapes)


def _name_horseshoe(
    specification: Specification, name: str, members: list[int]
) -> tuple[dict[str, list[str]], dict[str, list[str]]]:
    """Return the coordinates and the dims of the free variables behind a part that has a horseshoe."""
    shrunk, coords = specification.problem.without_effects.shrunk, dict[str, list[str]]()
    for j in members:
        dim = f"{name}_shrunk_term" if shrunk[j] else f"{name}_other_term"
        coords.setdefault(dim, []).append(specification.names[j][1])
    dims = {f"{name}_{suffix}": list[str]() for suffix in ("tau", "slab_variance")}
    dims |= {f"{name}_{suffix}": [f"{name}_shrunk_term"] for suffix in ("lambda", "z")}
    if f"{name}_other_term" in coords:
        dims[f"{name}_other"] = [f"{name}_other_term"]
    return coords, dims


@dataclass(frozen=True, eq=False)
class Variables:
    """One variable for each part, and one for the response."""

    parts: dict[str, list[int]]  # each one's coefficients
    response: str
    observed: Array
    coords: dict[str, Sequence[Hashable] | Array]
    dims: dict[str, list[str]]
    blocks: list[BlockNames]  # of random effects

    of_part = staticmethod(_accepted)

    def unused(self, name: str) -> str:
        """Return a name for a further variable, changed if the data's own names have taken it."""
        while name in self.dims or name in self.coords:
            name += "_"
        return name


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
    coords = {dim: labels[dim]() for dim in ("row", *family.unit_dims)}
    coords = {**{f"{part}_term": [names[j][1] for j in members] for part, members in parts.items()}, **coords}

    first, *others = specification.design.responses
    name = "counts" if others else _accepted(first.column or "y")
    response = f"{name}_observed" if name in {*parts, *coords, "chain", "draw"} else name
    dims = {part: [f"{part}_term"] for part in parts} | {response: list(family.unit_dims)}
    for part in dict.fromkeys(
        part for part, _ in compress(names, specification.problem.without_effects.shrunk)
    ):
        more_coords, more_dims = _name_horseshoe(specification, _accepted(part), parts[_accepted(part)])
        coords, dims = coords | more_coords, dims | more_dims
    of_model, blocks = {*dims, *coords, "chain", "draw"}, []
    if random := specification.random:
        for b in range(len(random.covariances.blocks)):
            blocks.append(block := _name_block(random, b, of_model, {*of_model, *dims, *coords}))
            coords, dims = coords | block.coords, dims | block.dims
    return Variables(parts, response, observed, coords, dims, blocks)
