"""A model's random effects, those of smooths among them: what they are called, how they are correlated, and their priors."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from zibayes.exceptions import ZibayesError
from zibayes.families.family import Family
from zibayes.numerics.coordinates import Name
from zibayes.numerics.integration.correlated.correlations import Correlation
from zibayes.numerics.integration.covariances import Block, Covariances
from zibayes.numerics.integration.structure import is_nested
from zibayes.numerics.rows import Array, Rows
from zibayes.numerics.special.links import LOG
from zibayes.priors.assignment import FLAT, Choice, Target
from zibayes.priors.covariance import CovariancePriors, shape_prior
from zibayes.priors.prior import Prior, is_flat
from zibayes.priors.support import on_link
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


def _shape_target(effect: Effect, correlation: Correlation) -> Target:
    """Return the name under which `priors` can address the correlation between the levels of an effect."""
    name = f"{correlation.parameter}({effect.group})"
    return Target(effect.part, name, name)


def _shape_targets(terms: Sequence[PlacedTerm]) -> dict[Effect, Target]:
    """Return the target of each effect whose levels are correlated."""
    correlated = ((term, term.factor.correlation) for term in terms if isinstance(term, PlacedFactor))
    return {effect: _shape_target(effect, it) for term, it in correlated if it for effect in term.effects}


def _sd_target(effect: Effect) -> Target:
    """Return the names under which `priors` can address an effect's SD."""
    return Target(effect.part, effect.sd, effect.all_sds)


def _correlation_targets(run: Sequence[Effect]) -> list[Target]:
    """Return the names under which `priors` can address the correlations of some effects, in each of their parts."""
    group, terms = run[0].group, ", ".join(effect.term for effect in run)
    parts = dict.fromkeys(effect.part for effect in run) if len(run) > 1 else {}
    return [Target(part, f"cor({terms} | {group})", f"cor({group})") for part in parts]


def _runs(terms: Sequence[PlacedTerm]) -> list[Sequence[Effect]]:
    """Return each set of correlated effects, in the order of their blocks."""
    return [
        run for term in terms for run in (term.runs if isinstance(term, PlacedFactor) else [term.effects])
    ]


def prior_targets(terms: Sequence[PlacedTerm]) -> list[Target]:
    """List the SDs and the sets of correlations that can be given a prior."""
    of_runs = [
        target for run in _runs(terms) for target in (*map(_sd_target, run), *_correlation_targets(run))
    ]
    return [*of_runs, *_shape_targets(terms).values()]


def _correlation_prior(run: Sequence[Effect], choices: Mapping[Target, Choice | None]) -> Prior | None:
    """Return the LKJ prior that was stated for the correlations of some effects, if any. Refuse another kind."""
    targets = _correlation_targets(run)
    stated = {
        prior for target in targets if isinstance(prior := choices[target], Prior) and not is_flat(prior)
    }
    if len(stated) > 1 or any(prior.name != "LKJ" for prior in stated):
        raise ZibayesError(
            f'The correlations {targets[0].wider_name!r} take one LKJ prior, such as zb.Prior("LKJ", eta=4), since '
            f"its support is the correlation matrices; got {' and '.join(sorted(map(repr, stated)))}."
        )
    is_uniform = any(choices[target] == FLAT for target in targets) and any(
        choices[_sd_target(it)] != FLAT for it in run
    )
    return stated.pop() if stated else Prior("LKJ", eta=1, per_sd=True) if is_uniform else None


@dataclass(frozen=True, eq=False)
class RandomEffects:
    """The terms that have random effects, with the grouping factors first and the smooths last."""

    terms: Sequence[PlacedTerm]
    priors: CovariancePriors

    @classmethod
    def of(
        cls, family: Family, rows: Rows, terms: Sequence[PlacedTerm], choices: Mapping[Target, Choice | None]
    ) -> Self:
        """Refuse terms that the rows cannot identify, and resolve the `choices` of priors for the `prior_targets`."""
        check_effects(family, rows, [term for term in terms if isinstance(term, PlacedFactor)])
        runs = _runs(terms)
        of_sds = {
            effect: on_link(choice, (effect.part, effect.sd), LOG)
            if isinstance(choice := choices[_sd_target(effect)], Prior)
            else None
            for run in runs
            for effect in run
        }
        of_runs = [_correlation_prior(run, choices) for run in runs]
        in_data_units = {
            effect
            for run, of_run in zip(runs, of_runs, strict=True)
            for effect in run
            if any(prior and not (prior.per_sd or is_flat(prior)) for prior in (of_sds[effect], of_run))
        }
        blocks = [block for f, term in enumerate(terms) for block in term.covariance(f, rows, in_data_units)]
        covariances = Covariances(tuple(block for block, _ in blocks))
        priors = [
            of_sds[runs[b][row]] if row == column else of_runs[b]
            for b, _, column, row in covariances.entries.T
        ]
        for j, block, correlation in covariances.shapes:
            target = _shape_target(terms[block.factor].effects[block.members.start], correlation)
            priors[j] = shape_prior(choices[target], (target.part, target.name), correlation)
        units = np.ones(len(covariances))
        units[covariances.on_diagonal] = np.concatenate([of_block for _, of_block in blocks])
        sigmas = np.array([family.predictor_parts[k].slope_sd for k in covariances.entries[1]])
        return cls(terms, CovariancePriors(covariances, priors, sigmas, units))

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
        return [
            (named[b][min(column, row)], named[b][row]) for b, _, column, row in self.covariances.entries.T
        ]

    @cached_property
    def labels(self) -> list[tuple[str, str, str]]:
        """The part, group and name of the SD or the correlation that stands for each parameter."""
        found = [_label(*pair) for pair in self.pairs]
        for j, _, correlation in self.covariances.shapes:
            found[j - 1 : j + 1] = [(*found[j][:2], name) for name in ("sd", correlation.parameter)]
        return found

    @cached_property
    def names(self) -> list[Name]:
        """Each parameter's part and name, as a message or a prior gives them."""
        each = zip(self.labels, self.pairs, strict=True)
        found = [
            (part, a.sd if a == b else f"{name[:-1]} | {group})") for (part, group, name), (a, b) in each
        ]
        for j, _, correlation in self.covariances.shapes:
            found[j] = _shape_target(self.pairs[j][0], correlation)[:2]
        return found

    @property
    def stated_priors(self) -> list[tuple[str, str, Prior]]:
        """The part, key and prior of each SD and each set of correlations for which the user stated one."""
        found, blocks = {}, self.covariances.blocks
        for name, (a, b), block, prior in zip(
            self.names, self.pairs, self.covariances.entries[0], self.priors.stated, strict=True
        ):
            if prior:
                found[name if a == b else _correlation_targets(self.in_block(blocks[block]))[0][:2]] = prior
        return [(*key, prior) for key, prior in found.items()]

    @property
    def effect_labels(self) -> list[tuple[str, str, Hashable, str]]:
        """The part, group, level and term of every effect of a group, in their order."""
        return [
            (effect.part, effect.group, level, effect.term)
            for term in self.terms
            for level in term.levels or ()
            for effect in term.effects
        ]

    @property
    def widest_limits(self) -> Array:
        """The least and the greatest value (side, parameter) that each of the `components` can have."""
        found = np.where(self.covariances.on_diagonal, [[0.0], [np.inf]], [[-1.0], [1.0]])
        for j, _, correlation in self.covariances.shapes:
            found[:, j] = correlation.reported(np.array([-np.inf, np.inf]))
        return found

    def components(self, parameters: Array) -> Array:
        """Return the SDs and correlations in the data's units, (..., parameter).

        Beside an SD of 0 a correlation is NaN, and so is a range.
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
        values = self.covariances.parameters(found)
        for j, _, correlation in self.covariances.shapes:
            values[..., j] = np.where(
                values[..., j - 1] == 0, np.nan, correlation.reported(parameters[..., j])
            )
        return values
