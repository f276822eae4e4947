"""A family laid over a design, with priors: all that estimation needs to know of a model."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Any, Self

import numpy as np
import pandas as pd

from zibayes import limits
from zibayes.arguments import check_choice
from zibayes.design.caps import are_known_only_if_reached
from zibayes.design.design import Design
from zibayes.design.newdata import encode
from zibayes.design.sample import Sample
from zibayes.exceptions import ZibayesError, plural
from zibayes.families.family import Family
from zibayes.formulas.columns import Frame, as_frame
from zibayes.numerics.coordinates import Name
from zibayes.numerics.rows import Array, Rows
from zibayes.priors.assignment import Choice, Target, assign_priors
from zibayes.priors.defaults import ResolvedPriors
from zibayes.priors.prior import Prior, is_bounded
from zibayes.specification.mixed_problem import MixedProblem
from zibayes.specification.problem import Problem
from zibayes.specification.random_effects import RandomEffects, prior_targets
from zibayes.terms.kind import Block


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
    priors: Any = None  # `Priors`; or `ResolvedPriors`, of which this keeps the stated ones
    problem: Problem = field(init=False)
    random: RandomEffects | None = field(init=False)
    stated_priors: list[Choice | None] = field(init=False)  # of each coefficient; None is the default

    def __post_init__(self) -> None:
        saved = self.priors if isinstance(self.priors, ResolvedPriors) else None
        priors = saved.stated if saved else self.priors
        rows, terms = self.sample.rows, self.design.placed_terms(self.blocks)
        targets = prior_targets(terms)
        choices = assign_priors(priors, self._coefficients, targets)
        stated = choices[: len(self.names)]
        of_random = dict(zip(targets, choices[len(stated) :], strict=True))
        random = RandomEffects.of(self.family, rows, terms, of_random) if terms else None
        if saved and random:
            as_saved = replace(random.priors, sigmas=saved.sd_scales, units=saved.sd_units)
            random = replace(random, priors=as_saved)
        matrices = self.design.matrices
        scale_of = {k: matrices[it.formula].balanced_scale for k, it in enumerate(self.blocks) if it.formula}
        problem = Problem(self.family, rows, self.names, scale_of, saved or stated)
        if not saved:
            self._refuse_shrunk_baseline(problem)
        if any(
            isinstance(it, Prior) and (is_bounded(it) or it.name in ("LKJ", "Horseshoe")) for it in stated
        ):
            _ = problem.priors  # resolve them now, to refuse at once any that suits no parameter
        problem = MixedProblem(problem, random) if random else problem
        vars(self).update(priors=priors, stated_priors=stated, random=random, problem=problem)

    def _refuse_shrunk_baseline(self, problem: Problem) -> None:
        """Refuse a horseshoe on a term that stands in for its part's intercept, as g does in `0 + g + x`."""
        by_term: dict[tuple[str, str], list[int]] = {}
        for j in np.flatnonzero(problem.shrunk).tolist():
            part = problem.parts[j]
            if part.intercept_in is None and (part.name, "Intercept") not in self.names:
                by_term.setdefault((part.name, self.term_of[j]), []).append(j)
        for (name, term), members in by_term.items():
            if np.allclose(problem.distinct.columns[members].sum(axis=0), 1):
                raise ZibayesError(
                    f"In part {name!r}, {term!r} takes the place of the intercept. A horseshoe would shrink that "
                    "baseline to 0, and the other slopes would make up for it. Leave '0 +' and '- 1' out of the "
                    f"formula, or give {term!r} a prior of its own."
                )

    @property
    def resolved_priors(self) -> ResolvedPriors:
        """The argument `priors` that gives the same model of other data these very priors, whatever those data's scales."""
        of_sds = (
            (self.random.priors.sigmas, self.random.priors.units)
            if self.random
            else (np.empty(0), np.empty(0))
        )
        fixed = self.problem.priors
        return ResolvedPriors(self.priors, fixed.in_coordinates, of_sds[0], of_sds[1], fixed.choices)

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
    def _coefficients(self) -> list[Target]:
        """List each coefficient's part, name and term. In a part without a formula, the name serves as the term."""
        found = []
        for part in self.family.parts:
            if part.formula is None:
                found += [Target(part.name, name, name) for name in part.constants]
            else:
                matrix = self.design.matrices[part.formula]
                pairs = zip(matrix.names, matrix.term_of, strict=True)
                columns = [Target(part.name, name, term, name != "Intercept") for name, term in pairs]
                found += columns[1:] if part.intercept_in else columns
        return found

    @cached_property
    def names(self) -> list[Name]:
        """Each coefficient's part and name."""
        return [(part, name) for part, name, *_ in self._coefficients]

    @property
    def term_of(self) -> list[str]:
        """The label of each coefficient's term."""
        return [target.wider_name for target in self._coefficients]

    def columns_of(self, chosen: Array) -> set[str]:
        """Return the data's columns in the terms of the coefficients that a mask has `chosen`."""
        formulas, found = {part.name: part.formula for part in self.family.parts}, set[str]()
        for target in compress(self._coefficients, chosen):
            if formula := formulas[target.part]:
                variables = self.design.matrices[formula].terms.factors_of.get(target.wider_name, ())
                found.update(*(variable.columns for variable in variables))
        return found

    @cached_property
    def index(self) -> pd.MultiIndex:
        """The (part, term) index of the coefficients."""
        return ordered_index(self.names, ["part", "term"])

    @cached_property
    def untested(self) -> Array:
        """For each coefficient, whether 0 is no null for it, so that it gets no p-value."""
        problem, found = self.problem, np.zeros(len(self.names), dtype=bool)
        for part, members in zip(self.family.predictor_parts, self.sample.rows.slices, strict=True):
            if not part.has_null:
                is_intercept = problem.coordinates.is_intercept[members]
                if not is_intercept.any():  # only then need an MLE pay for finding the implied intercepts
                    is_intercept = problem.residual_scale.is_intercept[members]
                found[members] = part.untested(is_intercept)
        return found

    # ---- Rows

    @cached_property
    def blocks(self) -> list[Block]:
        """Where each linear predictor gets its columns."""
        parts = self.family.predictor_parts
        return [Block(part.name, part.formula, part.intercept_in is not None) for part in parts]

    @cached_property
    def sample(self) -> Sample:
        """The rows that the model is fitted to."""
        return self._within_limits(self.design.sample(self.blocks))

    @property
    def rows_with_effects(self) -> Rows:
        """The same rows, for coefficients on the data's scale that end with any random effects."""
        return self.problem.with_effects(self.sample.rows)

    def _within_limits(self, sample: Sample) -> Sample:
        """Return the sample, or refuse it if its rows have more or fewer trials than the family allows."""
        base, trials = self.family.base, sample.rows.trials
        what = f"trials in a row of a {base.name} model"
        limits.check_limit(trials.max(initial=0), base.most_trials, what, "Use another model.")
        if (untried := trials < base.support.lowest).any():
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

    def has_unknown_caps(self, rows: Rows | None = None) -> bool:
        """Return whether only the censored ones of some rows, by default the fitted, have a cap."""
        rows = self.sample.rows if rows is None else rows
        return self.family.is_capped and are_known_only_if_reached(
            rows.trials, rows.response[0], rows.row_weights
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


@dataclass(frozen=True, eq=False)
class Call:
    """A call of a public constructor, and the specification that it gave."""

    model: str  # the class's name
    arguments: Mapping[str, object]  # all but the data
    specification: Specification
