"""The variables of each block of random effects, as the PyMC model and the ArviZ object both name them."""

import re
from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from zibayes.design.columns import label
from zibayes.numerics.mixed.covariances import Block
from zibayes.numerics.rows import Array
from zibayes.specification.random_effects import RandomEffects


@dataclass(frozen=True, eq=False)
class BlockNames:
    """`name` is the variable of the effects, such as `main_site`. The others add a suffix to it."""

    block: Block
    name: str
    level_dim: str
    coords: dict[str, Sequence[Hashable]]
    sds: Array  # the block's places among the covariance parameters
    correlations: Array

    @property
    def dims(self) -> dict[str, list[str]]:
        """By variable. The free ones are `_log_scale`, `_partial_cor` and `_z`."""
        term, pair = [f"{self.name}_term"], [f"{self.name}_pair"]
        by_suffix = {
            "": [self.level_dim, *term],
            "_z": [self.level_dim, *term],
            "_sd": term,
            "_log_scale": term,
        }
        by_suffix |= {"_cor": pair, "_partial_cor": pair} if len(self.correlations) else {}
        return {self.name + suffix: dims for suffix, dims in by_suffix.items()}


def _levels(random: RandomEffects, f: int) -> tuple[str, Sequence[Hashable]]:
    """Return a factor's name and levels. The smooth s(age) is s_age, and its levels number its basis columns."""
    if f < len(random.factors):
        return random.factors[f].name, random.factors[f].levels
    curve = random.smooths[f - len(random.factors)]
    return re.sub(r"\W+", "_", curve.name).strip("_"), list(range(len(curve)))


def name_blocks(
    random: RandomEffects, accepted: Callable[[str], str], taken: Collection[str]
) -> list[BlockNames]:
    """Name each block's variables, with names that PyMC has `accepted` and that are not `taken`."""
    found: list[BlockNames] = []
    blocks, _, columns, rows = random.covariances.entries
    for b, block in enumerate(random.covariances.blocks):
        effects, (group, levels) = random.in_block(block), _levels(random, block.factor)
        parts = list(dict.fromkeys(effect.part for effect in effects))
        name = accepted("_".join([*parts, group]))
        used = {*taken, *(variable for names in found for variable in (*names.dims, *names.coords))}
        name = f"{name}_on_{accepted(effects[0].term)}" if name in used else name
        while name in used:
            name += "_"
        level_dim = (
            f"{name}_basis"
            if effects[0].of_smooth
            else accepted(group) + "_level" * (accepted(group) in taken)
        )
        terms = [effect.term if len(parts) == 1 else f"{effect.part}: {effect.term}" for effect in effects]
        sds, pairs = (
            np.flatnonzero((blocks == b) & (random.covariances.on_diagonal == is_sd))
            for is_sd in (True, False)
        )
        pairs = pairs[np.lexsort((columns[pairs], rows[pairs]))]
        same_kind = len(set(map(type, levels))) == 1
        coords: dict[str, Sequence[Hashable]] = {
            level_dim: levels if same_kind else list(map(label, levels)),
            f"{name}_term": terms,
        }
        coords |= (
            {f"{name}_pair": [f"{terms[columns[j]]}, {terms[rows[j]]}" for j in pairs]} if len(pairs) else {}
        )
        found.append(BlockNames(block, name, level_dim, coords, sds, pairs))
    return found


def block_values(
    random: RandomEffects, names: BlockNames, parameters: Array, effects: Array
) -> dict[str, Array]:
    """Return each of a block's variables, from covariance parameters (..., parameter) and the factor's effects (..., level, effect)."""
    block, components, free = names.block, random.components(parameters), random.priors.free(parameters)
    of_block, root = (
        effects[..., block.members],
        random.covariances.roots(parameters)[block.factor][..., block.members, block.members],
    )
    values = {
        "": of_block,
        "_z": of_block @ np.linalg.inv(root).swapaxes(-1, -2),
        "_sd": components[..., names.sds],
        "_log_scale": free[..., names.sds],
        "_cor": components[..., names.correlations],
        "_partial_cor": np.tanh(free[..., names.correlations]),
    }
    return {
        names.name + suffix: found for suffix, found in values.items() if names.name + suffix in names.dims
    }
