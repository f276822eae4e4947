"""The outcome's model within an imputation: its rows under any values of the covariates, and draws of its parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from zibayes.estimation.imputation.columns import Column
from zibayes.estimation.mixed.conditional import ConditionalEffects
from zibayes.estimation.optimiser.multistart import NoEstimateError
from zibayes.estimation.optimiser.newton import maximise
from zibayes.estimation.optimiser.search import search_for
from zibayes.numerics.rows import Array, Rows
from zibayes.specification.mixed_problem import MixedProblem
from zibayes.specification.specification import Specification
from zibayes.terms.model_frame import ModelFrame

_LEAST_CURVATURE = 0.04  # on the internal scale
_ABSURD_FALL = 10.0  # in log density, and two more for each parameter
_MOST_TRIES, _EFFECT_SWEEPS = 20, 4


@dataclass(frozen=True, eq=False)
class Outcome:
    """The model of a first filling of the data, whose knots, levels and priors serve for every other."""

    specification: Specification
    incomplete: Sequence[Column]

    @cached_property
    def _places(self) -> Array:
        """Where each of the likelihood's rows stands in the design's table."""
        return self.specification.design.positions.searchsorted(self.specification.sample.positions)

    def rows_with(self, like: Rows, members: Array, codes: Mapping[str, Array]) -> Rows:
        """Return the rows `like`, which are these `members` of the fitted ones, with such codes for their covariates."""
        design, places = self.specification.design, self._places[members]
        taken = {it.name: design.positions.searchsorted(it.donors)[codes[it.name]] for it in self.incomplete}
        table = {
            name: pd.Series(design.table[name].array.take(taken.get(name, places)), name=name, copy=False)
            for name in design.covariates
        }
        frame = ModelFrame(
            "changed", table, pd.RangeIndex(len(members)), np.ones(len(members)), design.matrices
        )
        new = design.rows(frame, self.specification.blocks, like.data)
        return like.unstacked(new.stacked)

    def first_mode(self) -> Array:
        """Return the posterior mode of the first filling, on the data's scale."""
        problem = self.specification.problem.afresh()
        leads = search_for(problem, problem.objective(with_prior=True), "laplace").leads(thorough=False)
        start = leads[0].point if leads else problem.first_guess()
        return problem.coordinates.data_from_internal @ start

    @np.errstate(all="ignore")
    def draw(self, codes: Mapping[str, Array], start: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return the posterior mode under each row's `codes`, and a draw about it that ends with any random effects."""
        rows = self.specification.sample.rows
        problem = self.specification.problem.with_rows(self.rows_with(rows, np.arange(len(rows)), codes))
        objective, scales = problem.objective(with_prior=True), problem.coordinates
        best = maximise(
            objective,
            objective.inside(problem.off_the_boundary(scales.internal_from_data @ start)),
            rough=True,
        )
        if not np.isfinite(best.value):
            raise NoEstimateError(
                "The model could not be fitted to a filling of the data, so nothing can be imputed. Try a simpler model."
            )
        curvatures, axes = np.linalg.eigh(best.information)
        root = axes / np.sqrt(np.maximum(np.abs(curvatures), _LEAST_CURVATURE))
        # The normal approximation knows of no bound, nor of a cliff in the likelihood.
        for _ in range(_MOST_TRIES):
            point = best.point + root @ rng.standard_normal(len(root))
            if best.value - objective.value_and_gradient(point)[0] < _ABSURD_FALL + 2 * len(root):
                break
        else:
            point = best.point
        drawn = scales.data_from_internal @ point
        if isinstance(problem, MixedProblem):
            drawn = np.append(drawn, ConditionalEffects.at(problem, point).draws(1, rng, _EFFECT_SWEEPS))
        return scales.data_from_internal @ (best.point * problem.positive_signs(best.point)), drawn
