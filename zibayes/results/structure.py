"""What a model hands to its fits: the family, the design and the labels that join them."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from zibayes import limits
from zibayes.arguments import check_choice
from zibayes.design.design import Block, Design, Sample
from zibayes.families.base import Family
from zibayes.inference.priors import assign_priors
from zibayes.inference.problem import Problem
from zibayes.numerics.rows import Array


class Structure:
    """A family laid over a design."""

    def __init__(self, family: Family, design: Design, priors: Any) -> None:
        self.family, self.design = family, design
        self.blocks: list[Block] = []
        self.names: list[tuple[str, str]] = []
        self.term_of: list[str] = []  # for each coefficient, its term of the formula
        self.aliases: list[str] = []
        for part in family.parts:
            if part.formula is None:
                self.blocks += [Block(None)] * len(part.constants)
                columns = terms = aliases = list(part.constants)
            else:
                self.blocks.append(Block(part.formula, without_intercept=part.intercept_in is not None))
                matrix, kept = design.matrices[part.formula], design.kept_columns(self.blocks[-1])
                columns, terms, aliases = matrix.names[kept], matrix.term_of[kept], matrix.aliases[kept]
            self.names += [(part.name, column) for column in columns]
            self.term_of += terms
            self.aliases += aliases
        self.sample = self._within_limits(design.sample(self.blocks))
        self.stated_priors = assign_priors(priors, self.names, self.term_of, self.aliases)
        orders = [
            order
            for block in self.blocks
            for order in (
                [(frozenset[str](), 0.0)]
                if block.formula is None
                else design.matrices[block.formula].orders[design.kept_columns(block)]
            )
        ]
        self.problem = Problem(family, self.sample.rows, self.names, orders, self.stated_priors)

    def _within_limits(self, sample: Sample) -> Sample:
        what = f"trials in a row of a {self.family.base_name} model"
        limits.check_limit(
            sample.rows.trials.max(initial=0), self.family.most_trials, what, "Use another model."
        )
        return sample

    @cached_property
    def index(self) -> pd.MultiIndex:
        """The (part, term) index of the coefficients."""
        # Levels in order of appearance keep the index sorted in pandas' eyes, so look-ups do not warn.
        codes, levels = zip(
            *(pd.factorize(np.array(level, dtype=object)) for level in zip(*self.names, strict=True)),
            strict=True,
        )
        return pd.MultiIndex(
            [list(level) for level in levels], codes, names=["part", "term"], verify_integrity=False
        )

    def rows_of(
        self, newdata: Any, trials: bool, clusters: bool = False, quantity: str | None = None
    ) -> Sample:
        """The fitted rows, or new ones. Given a `quantity`, those need only the covariates that it depends on."""
        if newdata is None:
            return self.sample
        parts = self.family.parts if quantity is None else self.family.parts_behind(quantity)
        formulas = {part.formula for part in parts if part.formula}
        return self._within_limits(self.design.encode(newdata, self.blocks, formulas, trials, clusters))

    @cached_property
    def untested(self) -> Array:
        """For each coefficient, whether 0 is no null for it, so that it gets no p-value."""
        problem, found = self.problem, np.zeros(len(self.names), dtype=bool)
        for part, own in zip(self.family.predictor_parts, self.sample.rows.slices, strict=True):
            if part.better_test:
                # The residual scale knows of implied intercepts, but an MLE need not pay for it.
                scale = (
                    problem.coordinates
                    if problem.coordinates.is_intercept[own].any()
                    else problem.residual_scale
                )
                found[own] = scale.is_intercept[own].all() if part.inflation else scale.is_intercept[own]
        return found

    def check_quantity(self, quantity: str | None) -> str:
        """A quantity that the family has; by default the probability, or else the mean."""
        if quantity is None:
            return "probability" if "probability" in self.family.quantities else "mean"
        check_choice("quantity", quantity, self.family.quantities)
        return quantity

    def quantity_label(self, quantity: str) -> str:
        """A quantity in words, for an axis."""
        family, response = self.family, " + ".join(r.text for r in self.design.responses)
        if family.categories(quantity) and family.response_columns > 1:
            response = "count"
        event = "each category" if family.categories(quantity) else family.event
        per_trial = " per trial" if self.sample.rows.trials.max() > 1 else ""
        words = {
            "mean": f"Expected {response}",
            "probability": f"Probability of {event}{per_trial}",
            "structural_zero": "Probability of a structural zero",
            "any_zero": f"Probability that {response} is {family.outcomes(1)[0]}",
        }[quantity.removeprefix("conditional_")]
        return words + (", if susceptible" if quantity.startswith("conditional_") and family.inflated else "")

    @property
    def response_labels(self) -> Sequence[str] | None:
        """The response's columns, if there are several."""
        return self.design.response.labels if self.family.response_columns > 1 else None

    def unit_labels(self) -> pd.Index:
        """What each unit is called: its row's index, or its cluster."""
        first_rows = self.sample.positions[self.sample.rows.bounds[:-1]]
        if self.design.cluster is None:
            return self.sample.index[first_rows]
        return pd.Index(self.design.source[self.design.cluster].iloc[first_rows])


def row_table(
    sample: Sample, values: Array, outer: Sequence, inner: Sequence | None, names: list
) -> pd.DataFrame:
    """Values (row, outer, inner) on the data's index. The columns have two levels if `inner` is given."""
    columns = (
        pd.Index(outer, name=names[0])
        if inner is None
        else pd.MultiIndex.from_product([outer, inner], names=names)
    )
    return pd.DataFrame(sample.spread(values.reshape(len(values), len(columns))), sample.index, columns)
