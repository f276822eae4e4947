"""A model's random effects, those of smooths among them: what they are called, how they are correlated, and their priors."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from zibayes.families.family import Family
from zibayes.numerics.coordinates import Name
from zibayes.numerics.integration.covariances import Block, Covariances
from zibayes.numerics.integration.structure import is_nested
from zibayes.numerics.rows import Array, Rows
from zibayes.priors.assignment import Choice
from zibayes.priors.covariance import CovariancePriors
from zibayes.priors.prior import Prior, is_flat
from zibayes.specification.identified_effects import check_effects
from zibayes.terms.grouped.design import PlacedFactor
from zibayes.terms.grouped.groups import GroupingFactor
from zibayes.terms.kind import Effect, PlacedTerm
from zibayes.terms.smooth.curves import SmoothCurve
from zibayes.terms.smooth.design import PlacedCurve


def _label(a: Effect, b: Effect) -> tuple[str, str, str]:
    """Return the part, group and name of an effect's SD, or of the correlation of two effects."""
    if a.part != b.part:
        return f"{a.part}, {b.part}", a.group, f"cor({a.part}: {a.term}, {b.part}: {b.term})"
    return a.part, a.group, f"sd({a.term})" if a == b else f"cor({a.term}, {b.term})"


@dataclass(frozen=True, eq=False)
class RandomEffects:
    """The terms that have random effects, with the grouping factors first and the smooths last."""

    terms: Sequence[PlacedTerm]
    priors: CovariancePriors

    @classmethod
    def of(
        cls, family: Family, rows: Rows, terms: Sequence[PlacedTerm], choices: Sequence[Choice | None]
    ) -> Self:
        """Refuse terms that the rows cannot identify, and resolve the priors. `choices` has one for each effect's SD."""
        check_effects(family, rows, [term for term in terms if isinstance(term, PlacedFactor)])
        effects = [effect for term in terms for effect in term.effects]
        stated = [choice if isinstance(choice, Prior) else None for choice in choices]
        each = zip(effects, stated, strict=True)
        in_data_units = {effect for effect, prior in each if prior and not (prior.per_sd or is_flat(prior))}
        blocks = [block for f, term in enumerate(terms) for block in term.covariance(f, rows, in_data_units)]
        covariances = Covariances(tuple(block for block, _ in blocks))
        # The diagonal parameters are in the order of the effects.
        priors, units = np.full(len(covariances), None), np.ones(len(covariances))
        priors[covariances.on_diagonal] = stated
        units[covariances.on_diagonal] = np.concatenate([of_block for _, of_block in blocks])
        sigmas = np.array([family.predictor_parts[k].slope_sd for k in covariances.entries[1]])
        return cls(terms, CovariancePriors(covariances, priors.tolist(), sigmas, units))

    @cached_property
    def factors(self) -> list[GroupingFactor]:
        return [term.factor for term in self.terms if isinstance(term, PlacedFactor)]

    @cached_property
    def smooths(self) -> list[SmoothCurve]:
        return [term.curve for term in self.terms if isinstance(term, PlacedCurve)]

    @property
    def size(self) -> int:
        """How many effects there are in all."""
        return sum(term.size * len(term.effects) for term in self.terms)

    @property
    def covariances(self) -> Covariances:
        return self.priors.covariances

    @cached_property
    def of_groups(self) -> Covariances:
        """The covariances of the grouping factors alone, whose parameters come before the smooths'."""
        return Covariances(self.covariances.blocks[: len(self.covariances.blocks) - len(self.smooths)])

    @cached_property
    def group_counts(self) -> Array:
        """For each parameter of the groups' covariances, how many groups its factor has."""
        blocks = self.of_groups.blocks
        return np.array([len(self.factors[blocks[b].factor]) for b in self.of_groups.entries[0]])

    def without_smooths(self) -> "RandomEffects":
        """Return the groups' effects alone."""
        kept, priors = slice(len(self.of_groups)), self.priors
        priors = CovariancePriors(
            self.of_groups, priors.stated[kept], priors.sigmas[kept], priors.units[kept]
        )
        return RandomEffects(self.terms[: len(self.factors)], priors)

    @property
    def smallest(self) -> GroupingFactor:
        """The factor with fewest levels."""
        return min(reversed(self.factors), key=len)

    @cached_property
    def are_nested(self) -> bool:
        """Whether every factor lies within the one that has fewest levels."""
        return all(is_nested(factor.codes, self.smallest.codes) for factor in self.factors)

    def in_block(self, block: Block) -> Sequence[Effect]:
        return self.terms[block.factor].effects[block.members]

    @cached_property
    def pairs(self) -> list[tuple[Effect, Effect]]:
        """For each covariance parameter, the effects of its column and of its row."""
        named = [self.in_block(block) for block in self.covariances.blocks]
        return [(named[b][column], named[b][row]) for b, _, column, row in self.covariances.entries.T]

    @cached_property
    def labels(self) -> list[tuple[str, str, str]]:
        """The part, group and name of the SD or the correlation that stands for each parameter."""
        return [_label(*pair) for pair in self.pairs]

    @cached_property
    def names(self) -> list[Name]:
        """Each parameter's part and name, as a message or a prior gives them."""
        each = zip(self.labels, self.pairs, strict=True)
        return [(part, a.sd if a == b else f"{name[:-1]} | {group})") for (part, group, name), (a, b) in each]

    @property
    def stated_priors(self) -> list[tuple[str, str, Prior]]:
        """The part, name and prior of each SD for which the user stated one."""
        return [(*name, prior) for name, prior in zip(self.names, self.priors.stated, strict=True) if prior]

    @property
    def effect_labels(self) -> list[tuple[str, str, Hashable, str]]:
        """The part, group, level and term of every effect of a group, in their order."""
        return [
            (effect.part, effect.group, level, effect.term)
            for term in self.terms
            for level in term.levels or ()
            for effect in term.effects
        ]

    def components(self, parameters: Array) -> Array:
        """Return the SDs and correlations in the data's units, (..., parameter).

        Beside an SD of 0 a correlation is NaN.
        """
        found, triangles = [], self.covariances.triangles(parameters)
        for block, triangle in zip(self.covariances.blocks, triangles, strict=True):
            root = block.scale @ triangle
            sds, axes = np.linalg.norm(root, axis=-1), np.arange(block.size)
            with np.errstate(invalid="ignore"):
                unit = root / sds[..., None]
            matrix = np.clip(unit @ unit.mT, -1.0, 1.0)
            matrix[..., axes, axes] = sds
            found.append(matrix)
        return self.covariances.parameters(found)
