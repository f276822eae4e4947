"""A model's random effects, those of smooths among them: what they are called, how they are correlated, and their priors."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Self

import numpy as np
from scipy import linalg

from zibayes.design.curves import SmoothCurve
from zibayes.design.groups import GroupingFactor
from zibayes.design.random_design import Effect
from zibayes.exceptions import ZibayesError, first_few
from zibayes.families.family import Family
from zibayes.numerics.coordinates import Name
from zibayes.numerics.mixed.covariances import Block, Covariances
from zibayes.numerics.mixed.structure import is_nested
from zibayes.numerics.rows import Array, Rows
from zibayes.priors.assignment import FLAT, NORMAL, Priors, as_choice, is_for_an_sd, names_part, widest_first
from zibayes.priors.covariance import CovariancePriors
from zibayes.priors.prior import Prior, is_flat
from zibayes.specification.identified_effects import check_effects
from zibayes.specification.standardise import triangular_factor


@dataclass(frozen=True)
class NamedEffect:
    """An effect as users know it."""

    part: str
    group: str  # or a smooth's curve
    term: str  # or the smooth, whatever its `by`
    of_smooth: bool = False

    @property
    def sd(self) -> str:
        """Its SD's name among the priors."""
        return f"sd({self.group})" if self.of_smooth else f"sd({self.term} | {self.group})"

    @property
    def sds(self) -> str:
        """The name of all SDs of its factor, or of its smooth."""
        return f"sd({self.term if self.of_smooth else self.group})"


def _stated_priors(priors: Priors, effects: list[NamedEffect]) -> dict[NamedEffect, Prior | None]:
    """Return the priors that were stated for log SDs. A narrower name wins over a wider one."""
    if not isinstance(priors, Mapping):
        return dict.fromkeys(effects, FLAT) if priors == "flat" else {}
    found: dict[NamedEffect, Prior | None] = {}
    for part in widest_first(priors):
        given = priors[part]
        members = [effect for effect in effects if names_part(part, effect.part)]
        stated = (
            {key: value for key, value in given.items() if is_for_an_sd(key)}
            if isinstance(given, Mapping)
            else {}
        )
        for key in sorted(stated, key=lambda key: key not in {member.sds for member in members}):
            chosen = [member for member in members if key in (member.sds, member.sd)]
            if not chosen:
                known = first_few(dict.fromkeys(member.sds for member in members), 20)
                has = f"its SDs are {known}" if members else "it has no random effects"
                raise ZibayesError(f"priors names {key!r} in {part!r}, but {has}.")
            choice = as_choice(stated[key], f"The prior for {key!r}")
            found |= dict.fromkeys(chosen, None if choice == NORMAL else choice)
    return found


def _scale(columns: Array, predictor: Array, root_shares: Array, orthogonal: bool) -> Array:
    """Return the matrix that gives each column a mean square of 1 and, if asked, makes it orthogonal to the earlier ones of its predictor."""
    pieces = [triangular_factor(columns[predictor == k], root_shares) for k in np.unique(predictor)]
    factor = linalg.block_diag(*pieces)
    return np.linalg.inv(factor) if orthogonal else np.diag(1 / np.linalg.norm(factor, axis=0))


def _units(
    covariances: Covariances, runs: list[list[Effect]], level_sds: Callable[[int], Mapping[int, float]]
) -> Array:
    """Return each standardised SD that counts as 1 per SD. That of a level's effect undoes the level's frequency."""
    units = np.ones(len(covariances))
    for j, (b, _, column, row) in enumerate(covariances.entries.T):
        is_slope = row == column and b < len(runs) and runs[b][row].name != "Intercept"
        if is_slope and (sd := level_sds(runs[b][row].term).get(runs[b][row].column)):
            units[j] = sd / covariances.blocks[b].scale[row, row]
    return units


@dataclass(frozen=True, eq=False)
class RandomEffects:
    """By grouping factor, in the order of `RandomDesign`; and then by smooth."""

    factors: list[GroupingFactor]
    smooths: list[SmoothCurve]
    effects: list[list[NamedEffect]]  # of a level of each factor, and the one of each smooth
    priors: CovariancePriors

    @classmethod
    def of(
        cls,
        family: Family,
        rows: Rows,
        factors: list[GroupingFactor],
        runs: list[list[list[Effect]]],
        smooths: list[SmoothCurve],
        priors: Priors,
        level_sds: Callable[[int], Mapping[int, float]],
    ) -> Self:
        """Build them from each factor's runs of correlated effects, and refuse those that the rows cannot identify.

        `level_sds` takes a random term, and gives the balanced scale of those of its columns that have a factor.
        """
        check_effects(family, rows, factors, runs)
        parts, shares = family.predictor_parts, rows.per_row(rows.weights)
        effects = [
            [
                NamedEffect(parts[effect.predictor].name, factor.name, effect.name)
                for run in its_runs
                for effect in run
            ]
            for factor, its_runs in zip(factors, runs, strict=True)
        ]
        for basis, curve in zip(rows.smooths, smooths, strict=True):
            effects.append(
                [NamedEffect(parts[basis.predictor].name, curve.name, curve.scope.term.label, True)]
            )
        stated, blocks = _stated_priors(priors, [effect for named in effects for effect in named]), []
        for f, grouping in enumerate(rows.groupings):
            ends = np.cumsum([0, *map(len, runs[f])]).tolist()
            for members in map(slice, ends, ends[1:]):
                # A prior in the data's units is for the SD of an effect as it stands.
                in_units = any(
                    (p := stated.get(effect)) and not p.per_sd and not is_flat(p)
                    for effect in effects[f][members]
                )
                predictor = grouping.predictor[members]
                scale = _scale(
                    grouping.columns[members], predictor, np.sqrt(shares / shares.sum()), not in_units
                )
                blocks.append(Block(f, members, predictor, scale))
        for f, basis in enumerate(rows.smooths, len(factors)):
            blocks.append(Block(f, slice(0, 1), np.array([basis.predictor]), np.eye(1)))
        covariances = Covariances(tuple(blocks))
        of_sds = [
            stated.get(effects[blocks[b].factor][blocks[b].members][row]) if row == column else None
            for b, _, column, row in covariances.entries.T
        ]
        sigmas = np.array([parts[k].slope_sd for k in covariances.entries[1]])
        units = _units(covariances, [run for its_runs in runs for run in its_runs], cache(level_sds))
        return cls(factors, smooths, effects, CovariancePriors(covariances, of_sds, sigmas, units))

    @property
    def size(self) -> int:
        """How many effects there are in all."""
        return int(np.dot([*map(len, self.factors), *map(len, self.smooths)], self.covariances.widths))

    @property
    def covariances(self) -> Covariances:
        return self.priors.covariances

    @cached_property
    def of_groups(self) -> Covariances:
        """The covariances but for the smooths', whose parameters are the last."""
        return Covariances(self.covariances.blocks[: len(self.covariances.blocks) - len(self.smooths)])

    def without_smooths(self) -> "RandomEffects":
        """Return the groups' effects alone."""
        kept, priors = slice(len(self.of_groups)), self.priors
        priors = CovariancePriors(
            self.of_groups, priors.stated[kept], priors.sigmas[kept], priors.units[kept]
        )
        return RandomEffects(self.factors, [], self.effects[: len(self.factors)], priors)

    @property
    def smallest(self) -> GroupingFactor:
        """The factor with fewest levels."""
        return min(reversed(self.factors), key=len)

    @property
    def are_nested(self) -> bool:
        """Whether every factor lies within the one that has fewest levels."""
        return all(is_nested(factor.codes, self.smallest.codes) for factor in self.factors)

    def in_block(self, block: Block) -> list[NamedEffect]:
        return self.effects[block.factor][block.members]

    @cached_property
    def pairs(self) -> list[tuple[NamedEffect, NamedEffect]]:
        """For each covariance parameter, the effects of its column and of its row."""
        named = [self.in_block(block) for block in self.covariances.blocks]
        return [(named[b][column], named[b][row]) for b, _, column, row in self.covariances.entries.T]

    @cached_property
    def labels(self) -> list[tuple[str, str, str]]:
        """The part, group and name of the SD or the correlation that stands for each parameter."""
        return [
            (
                ", ".join(dict.fromkeys([a.part, b.part])),
                a.group,
                f"sd({a.term})"
                if a == b
                else f"cor({a.term}, {b.term})"
                if a.part == b.part
                else f"cor({a.part}: {a.term}, {b.part}: {b.term})",
            )
            for a, b in self.pairs
        ]

    @cached_property
    def names(self) -> list[Name]:
        """The same, as a message or a prior names them."""
        each = zip(self.labels, self.pairs, strict=True)
        return [(part, a.sd if a == b else f"{name[:-1]} | {group})") for (part, group, name), (a, b) in each]

    @property
    def stated_priors(self) -> list[tuple[str, str, Prior]]:
        """By part and name."""
        return [(*name, prior) for name, prior in zip(self.names, self.priors.stated, strict=True) if prior]

    @property
    def effect_labels(self) -> list[tuple[str, str, Hashable, str]]:
        """The part, group, level and term of every effect of a group, in their order."""
        return [
            (effect.part, effect.group, level, effect.term)
            for factor, effects in zip(self.factors, self.effects, strict=False)
            for level in factor.levels
            for effect in effects
        ]

    def components(self, parameters: Array) -> Array:
        """Return the SDs and correlations in the data's units, (..., parameter).

        Beside an SD of 0 a correlation is NaN.
        """
        found = []
        for block, triangle in zip(
            self.covariances.blocks, self.covariances.triangles(parameters), strict=True
        ):
            root = block.scale @ triangle
            sds, axes = np.linalg.norm(root, axis=-1), np.arange(block.size)
            with np.errstate(invalid="ignore"):
                unit = root / sds[..., None]
            matrix = np.clip(unit @ unit.swapaxes(-1, -2), -1.0, 1.0)
            matrix[..., axes, axes] = sds
            found.append(matrix)
        return self.covariances.parameters(found)
