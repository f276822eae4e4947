"""A family laid over a design, with priors: all that estimation needs to know of a model."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from zibayes import limits
from zibayes.arguments import check_choice
from zibayes.design.columns import Frame, as_frame
from zibayes.design.design import Design
from zibayes.design.newdata import encode
from zibayes.design.sample import Block, Sample
from zibayes.exceptions import ZibayesError, plural
from zibayes.families.family import Family
from zibayes.numerics.coordinates import Name
from zibayes.numerics.rows import Array
from zibayes.priors.assignment import Choice, Priors, assign_priors
from zibayes.priors.defaults import ResolvedPriors
from zibayes.specification.mixed_problem import MixedProblem
from zibayes.specification.problem import Problem
from zibayes.specification.random_effects import RandomEffects
from zibayes.specification.terms import (
    PredictorScales,
    Term,
    blocks_of,
    level_effect_sds,
    terms_of,
)


def ordered_index(keys: Sequence[tuple[Hashable, ...]], names: list[str]) -> pd.MultiIndex:
    """Return a MultiIndex with its levels in order of appearance, so that a look-up by the first does not warn."""
    columns = [np.array([key[k] for key in keys], dtype=object) for k in range(len(names))]
    codes, levels = zip(*map(pd.factorize, columns), strict=True)
    return pd.MultiIndex([list(level) for level in levels], codes, names=names, verify_integrity=False)


@dataclass(frozen=True, eq=False)
class Specification:
    """A model as a value. `dataclasses.replace` gives a changed copy, on the same rows."""

    family: Family
    design: Design
    priors: Priors = None  # a saved fit passes its `ResolvedPriors`, of which this keeps the stated ones
    problem: Problem = field(init=False)
    random: RandomEffects | None = field(init=False)

    def __post_init__(self) -> None:
        saved = self.priors if isinstance(self.priors, ResolvedPriors) else None
        object.__setattr__(self, "priors", saved.stated if saved else self.priors)
        rows, stated, random = self.sample.rows, self.stated_priors, self._random_effects()
        if saved and random:
            random = replace(
                random, priors=replace(random.priors, sigmas=saved.sd_scales, units=saved.sd_units)
            )
        problem = Problem(
            self.family, rows, self.names, PredictorScales(self.design, self.blocks), saved or stated
        )
        object.__setattr__(self, "random", random)
        object.__setattr__(self, "problem", problem if random is None else MixedProblem(problem, random))

    def _random_effects(self) -> RandomEffects | None:
        """Name and check the design's random terms and smooths, and give them priors. Return None if there are none."""
        if not self.sample.rows.random_terms:
            return None
        design, smooths = self.design.random, [curve for _, curve in self.design.smooths.placed(self.blocks)]
        return RandomEffects.of(
            self.family,
            self.sample.rows,
            design.factors,
            design.correlated(self.blocks),
            smooths,
            self.priors,
            lambda term: level_effect_sds(design.matrices[term], self.design),
        )

    def without_inflation(self) -> Self:
        """Return the same rows with no structural zeros, under the default priors."""
        family = self.family.without_inflation()
        design = self.design.for_formulas({part.formula for part in family.parts})
        return replace(self, family=family, design=design, priors=None)

    def without_random_intercept(self) -> Self:
        """Return the same rows with no random intercept, under the default priors."""
        return replace(self, family=self.family.without_random_intercept(), priors=None)

    # ---- Coefficients

    @cached_property
    def terms(self) -> dict[str, tuple[Term, ...]]:
        """The terms of each part."""
        return {part.name: terms_of(part, self.design) for part in self.family.parts}

    @cached_property
    def names(self) -> list[Name]:
        """Each coefficient's part and name."""
        return [(part, name) for part, terms in self.terms.items() for term in terms for name in term.names]

    @property
    def term_of(self) -> list[str]:
        """The label of each coefficient's term."""
        return [term.label for terms in self.terms.values() for term in terms for _ in term.names]

    @property
    def stated_priors(self) -> list[Choice | None]:
        """Each coefficient's prior as the user stated it, with None for the default."""
        parts = self.family.predictor_parts
        with_sds = {parts[k].name for term in self.sample.rows.random_terms for k in np.ravel(term.predictor)}
        return assign_priors(self.priors, self.names, self.term_of, with_sds)

    @cached_property
    def index(self) -> pd.MultiIndex:
        """The (part, term) index of the coefficients."""
        return ordered_index(self.names, ["part", "term"])

    @cached_property
    def untested(self) -> Array:
        """For each coefficient, whether 0 is no null for it, so that it gets no p-value."""
        problem, found = self.problem, np.zeros(len(self.names), dtype=bool)
        for part, members in zip(self.family.predictor_parts, self.sample.rows.slices, strict=True):
            if part.is_dispersion or (part.inflation and self.family.zeros.is_latent):
                # The residual scale knows of implied intercepts, but an MLE need not pay for it.
                scale = (
                    problem.coordinates
                    if problem.coordinates.is_intercept[members].any()
                    else problem.residual_scale
                )
                found[members] = part.untested(scale.is_intercept[members])
        return found

    # ---- Rows

    @cached_property
    def blocks(self) -> list[Block]:
        """Where each linear predictor gets its columns."""
        return [block for part in self.family.parts for block in blocks_of(part)]

    @cached_property
    def sample(self) -> Sample:
        """The rows that the model is fitted to."""
        return self._within_limits(self.design.sample(self.blocks))

    def _within_limits(self, sample: Sample) -> Sample:
        """Return the sample, or refuse it if its rows have more or fewer trials than the family allows."""
        what = f"trials in a row of a {self.family.base.name} model"
        limits.check_limit(
            sample.rows.trials.max(initial=0), self.family.base.most_trials, what, "Use another model."
        )
        if (untried := sample.rows.trials < self.family.base.support.lowest).any():
            raise ZibayesError(
                f"Each row needs a trial to be above zero in, and newdata has {plural(int(untried.sum()), 'row')} with none. Drop them."
            )
        return sample

    def rows_of(
        self,
        newdata: Frame | None,
        trials: bool,
        clusters: bool = False,
        quantity: str | None = None,
        levels: bool | None = False,
        keep_empty_cells: bool = False,
    ) -> Sample:
        """Return the fitted rows, or new ones. Given a `quantity`, those need only the covariates that it depends on.

        The groups of new rows are read only if `levels`; if that is None, only where they are given.
        """
        if newdata is None:
            return self.sample
        parts = self.family.parts if quantity is None else self.family.parts_behind(quantity)
        formulas = {part.formula for part in parts if part.formula}
        return self._within_limits(
            encode(self.design, newdata, self.blocks, formulas, trials, clusters, levels, keep_empty_cells)
        )

    @property
    def response_labels(self) -> Sequence[str] | None:
        """The response's columns, if there are several."""
        return self.design.response.labels if self.family.base.response_columns > 1 else None

    def unit_labels(self, sample: Sample | None = None, newdata: Frame | None = None) -> pd.Index:
        """Return each unit's label: its row's index, or its cluster. By default the units are the fitted ones."""
        sample = sample or self.sample
        first_rows = sample.positions[sample.rows.bounds[:-1]]
        if self.design.cluster is None:
            return sample.index[first_rows]
        frame = self.design.source if newdata is None else as_frame(newdata, "newdata")
        return pd.Index(frame[self.design.cluster].iloc[first_rows])

    def check_quantity(self, quantity: str | None) -> str:
        """Refuse a quantity that the family lacks. For None, return the probability, or else the mean."""
        if quantity is None:
            return "probability" if "probability" in self.family.base.quantities else "mean"
        check_choice("quantity", quantity, self.family.base.quantities)
        return quantity
