"""What `groups=` means: whose random effects a prediction takes.

Each choice gives a family, rows, and a distribution of the coefficients that those rows take. For a model without
random terms these are the fit's own. The effects of smooths are taken whatever the choice.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from zibayes.context import quietly
from zibayes.design.columns import plain_column
from zibayes.design.sample import Sample
from zibayes.estimation.gaussian import Gaussian
from zibayes.estimation.mixed.conditional import ConditionalEffects
from zibayes.estimation.mixed.local_effects import jointly, row_by_row
from zibayes.estimation.result import Result
from zibayes.estimation.sampler.chains import Chains
from zibayes.estimation.sampler.posterior import Posterior
from zibayes.exceptions import ZibayesError
from zibayes.families.averaged import AnyFamily, AveragedFamily
from zibayes.inference.default import Uncertainty, quadratic_of, uncertainty_of, wald_of
from zibayes.inference.draws import Draws
from zibayes.inference.functions import Function
from zibayes.inference.group_effects import conditional_at
from zibayes.inference.likelihood import Profile
from zibayes.inference.smooths import curve_limits
from zibayes.inference.wald import Wald
from zibayes.numerics.mixed.covariances import Covariances
from zibayes.numerics.rows import Array, Rows
from zibayes.prediction.effect_draws import (
    conditional_of,
    fitted_effects,
    levels_in,
    taking_levels,
    with_effects,
)
from zibayes.specification.mixed_problem import MixedProblem
from zibayes.specification.specification import Specification

GROUPS = ("own", "average", "typical")


def takes_every_part(specification: Specification, quantity: str) -> bool:
    """Return whether the average of a quantity over groups needs more parts than its value in one group."""
    problem = specification.problem
    return (
        isinstance(problem, MixedProblem)
        and bool(problem.random.factors)
        and AveragedFamily(specification.family, problem.random.of_groups.loadings).weights_groups(quantity)
    )


def encode_settings(
    specification: Specification,
    frame: pd.DataFrame,
    quantity: str,
    groups: str,
    trials: bool,
    levels: bool = False,
) -> Sample:
    """Encode the points of a band or an effect, in every part that their quantity needs, and mark any in empty cells."""
    every_part = groups != "typical" and takes_every_part(specification, quantity)
    return specification.rows_of(
        frame, trials, quantity=None if every_part else quantity, levels=levels, keep_empty_cells=True
    )


def in_shared_groups(
    specification: Specification, sides: Sequence[Rows], frames: Sequence[pd.DataFrame]
) -> list[Rows]:
    """Number the groups of several sets of rows together, so that a new group is the same one in all of them.

    A grouping column that the `frames` lack counts as one value that was not fitted.
    """
    frame = pd.concat(frames, ignore_index=True)
    table = {name: plain_column(frame, name) for name in specification.design.group_columns if name in frame}
    factors, ends = specification.design.random.factors, np.cumsum(list(map(len, frames)))[:-1]
    codes = [np.split(factor.encode_given(table, len(frame)), ends) for factor in factors]
    return [
        replace(
            rows,
            groupings=tuple(
                replace(grouping, codes=its[k]) for grouping, its in zip(rows.groupings, codes, strict=True)
            ),
        )
        for k, rows in enumerate(sides)
    ]


def _only(rows: Rows, kept: list[Array]) -> Rows:
    """Return the rows, with each factor's effects switched off outside the rows that are `kept` for it."""
    groupings = (
        replace(grouping, codes=grouping.codes * its, columns=grouping.columns * its)
        for grouping, its in zip(rows.groupings, kept, strict=True)
    )
    return replace(rows, groupings=tuple(groupings))


@dataclass(frozen=True, eq=False)
class View:
    """Sets of rows under one choice of `groups`.

    Under "own", a new group's effects are a draw, which gives the interval for that one group. Its expected value
    comes from the view `expected`, which averages over them.
    """

    result: Result
    groups: str
    given: Sequence[Rows]
    quantity: str | None = None  # the only one that is wanted, if that is known
    method: str | None = None  # of the limits
    averages_new_groups: bool = False

    @cached_property
    def _problem(self) -> MixedProblem | None:
        """The result's problem, if it has random terms or smooths."""
        problem = self.result.specification.problem
        return problem if isinstance(problem, MixedProblem) else None

    def _is_new(self, rows: Rows) -> list[Array]:
        """Return, for each factor, which rows are in a group that was not fitted."""
        pairs = zip(rows.groupings, self.result.specification.design.random.factors, strict=True)
        return [(grouping.codes >= len(factor)) | (self.groups == "average") for grouping, factor in pairs]

    @cached_property
    def has_new_groups(self) -> bool:
        """Whether, under "own", some row takes the effects of a group that was not fitted."""
        return self.groups == "own" and any(
            grouping.columns[:, new].any()
            for rows in self.given
            for grouping, new in zip(rows.groupings, self._is_new(rows), strict=True)
        )

    @cached_property
    def expected(self) -> "View":
        """The same rows, averaged over the effects of their new groups, given those of their fitted ones."""
        return replace(self, averages_new_groups=True)

    @property
    def takes_groups(self) -> bool:
        return bool(self.given[0].groupings) and self.groups == "own"

    @property
    def _averaged(self) -> Covariances | None:
        """Of the effects that are averaged over."""
        averages = self.groups == "average" or (self.averages_new_groups and self.has_new_groups)
        return (
            self._problem.random.of_groups if self._problem and self.given[0].groupings and averages else None
        )

    @cached_property
    def _takes_smooths(self) -> bool:
        """A quantity that no smooth moves gets its limits as the coefficients do, so that the two agree."""
        parts = self.result.specification.family.predictor_parts
        behind = parts if self.quantity is None else self.family.parts_behind(self.quantity)
        return any(parts[smooth.predictor] in behind for smooth in self.given[0].smooths)

    @property
    def takes_effects(self) -> bool:
        return self.takes_groups or self._takes_smooths

    @cached_property
    def levels(self) -> list[Array]:
        """For each random term, the levels whose effects stand among the coefficients."""
        levels = levels_in(self.given, self.takes_groups)
        if self.averages_new_groups:
            for f, factor in enumerate(self.result.specification.design.random.factors):
                levels[f] = levels[f][levels[f] < len(factor)]
        return levels

    @property
    def family(self) -> AnyFamily:
        family = self.result.specification.family
        return AveragedFamily(family, self._averaged.loadings) if self._averaged else family

    def _prepared(self, rows: Rows) -> Rows:
        """Return rows with loadings for the effects that are averaged over, and with places for those that they take."""
        if self._averaged or self.averages_new_groups:
            new = self._is_new(rows)
            fitted = _only(rows, [~is_new for is_new in new]).groupings
            rows = self._averaged.with_loadings(_only(rows, new)) if self._averaged else rows
            rows = replace(rows, groupings=fitted)
        rows = rows if self.takes_effects else replace(rows, smooths=())
        return taking_levels(rows, self.levels, len(self.result.specification.problem.names))

    @cached_property
    def rows(self) -> list[Rows]:
        return list(map(self._prepared, self.given))

    def _new_group_df(self) -> Array:
        """Return the degrees of freedom of the SDs of each row's new groups, for the first set of rows; inf if it has none."""
        pairs = zip(self._is_new(self.given[0]), self.result.specification.design.random.factors, strict=True)
        each = [np.where(new, max(len(factor) - 2, 1), np.inf) for new, factor in pairs]
        return np.min(each, axis=0)[:, None]

    def _extended(self, wald: Wald, extend: Callable[[ConditionalEffects, Gaussian], Gaussian]) -> Wald:
        """Extend a distribution of the coefficients by the random effects that the rows take."""
        if self.takes_groups and isinstance(wald, Profile) and wald.exact:
            raise ZibayesError(
                'method="profile" takes no groups="own": a group\'s effect is a random variable, not a parameter of the '
                'likelihood. Use the default method, groups="average" or "typical", or sample().'
            )
        fitted = gaussian = extend(conditional_of(self.result), wald.reported)
        if self.method == "wald":
            return wald.extended(fitted, fitted)
        further_df = self._new_group_df() if self.has_new_groups and not self.averages_new_groups else np.inf
        with quietly():  # any warning about the effects has just been raised
            with_groups = extend if self.takes_groups else None
            if self._takes_smooths and (
                found := curve_limits(self.result, wald, fitted, with_groups, further_df)
            ):
                return found
            if wald.fitted is not None:
                gaussian = extend(conditional_at(self.result, wald.gaussian), wald.gaussian)
        return wald.extended(gaussian, fitted, further_df)

    def wald(self, coefficients: Wald) -> Wald:
        """Return the normal approximation of the coefficients and of the effects that the rows take."""
        if not self.takes_effects:
            return coefficients
        return self._extended(coefficients, partial(jointly, levels=self.levels))

    def draws(self, chains: Chains, seed: int = 0) -> Array:
        """Return draws of the coefficients and of the effects that the rows take, from some chains of a posterior."""
        points = np.concatenate(chains.draws)
        if self._problem is None or not self.takes_effects:
            return points
        return with_effects(
            self._problem,
            points,
            chains.all_effects,
            self.levels,
            np.random.default_rng(seed).standard_normal,
        )

    @cached_property
    def uncertainty(self) -> Uncertainty:
        if not self.takes_effects:
            return uncertainty_of(self.result, self.method)
        if isinstance(self.result, Posterior):
            return Draws(self.draws(self.result.chains))
        return self.wald((quadratic_of if self.takes_groups else wald_of)(self.result, self.method))

    def pointwise(self) -> tuple[Rows, Uncertainty]:
        """Return the first set of rows, and a distribution that need only be right for each row taken alone."""
        if not self.takes_groups or isinstance(self.result, Posterior):
            return self.rows[0], self.uncertainty
        taking: list[Rows] = []

        def extend(effects: ConditionalEffects, coefficients: Gaussian) -> Gaussian:
            gaussian, rows = row_by_row(effects, coefficients, self.given[0])
            taking.append(rows)
            return gaussian

        wald = self._extended(quadratic_of(self.result, self.method), extend)
        return taking[0], wald

    @cached_property
    def plug_ins(self) -> Array:
        """What the rows take at the estimate, or at each draw of a posterior. Any new group's effects are 0."""
        points = self.result.plug_ins
        if self._problem is None or not self.takes_effects:
            return points
        effects = fitted_effects(self.result, self.levels)
        return with_effects(self._problem, points, effects, self.levels, np.zeros)

    def estimate(self, function: Function) -> tuple[Array, Array | float]:
        """Return the estimate of a function of what the rows take, and where it is a median."""
        if isinstance(self.result, Posterior):
            estimate, *_, is_median = Draws(self.plug_ins).interval(function, 0.95)
            return estimate, is_median
        return function(self.plug_ins).natural()[0], 0.0


def for_distribution(result: Result, groups: str, rows: Rows) -> tuple[AnyFamily, Rows, Draws]:
    """Return a family, rows and coefficients whose average distribution is each row's. New groups are averaged over."""
    view = View(result, groups, [rows]).expected
    return view.family, view.rows[0], Draws(view.plug_ins)
