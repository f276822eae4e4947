"""The route from a result to a quantity at some rows, under one choice of `groups=`.

Each choice gives a family, rows, and a distribution of the coefficients that those rows take. For a model without
random terms these are the fit's own. The effects of smooths are taken whatever the choice.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import cast

import numpy as np
from scipy import special

from zibayes import limits
from zibayes.context import quietly
from zibayes.estimation.gaussian import Gaussian
from zibayes.estimation.mixed.conditional import ConditionalEffects
from zibayes.estimation.mixed.local_effects import NewPlaces, jointly, row_by_row
from zibayes.estimation.mixed.maximum import mixed_maximum
from zibayes.estimation.pooled import PooledEstimate
from zibayes.estimation.result import Result
from zibayes.estimation.sampler.chains import Chains
from zibayes.estimation.sampler.posterior import Posterior
from zibayes.exceptions import ZibayesError
from zibayes.families.averaged import AnyFamily, AveragedFamily, FittedGroups
from zibayes.families.quantities import Curve, curve_of_shares
from zibayes.inference.default import Uncertainty, quadratic_of, uncertainty_of, wald_of
from zibayes.inference.draws import Draws, evenly
from zibayes.inference.functions import Function, RowFunction
from zibayes.inference.group_effects import conditional_at
from zibayes.inference.likelihood import Profile
from zibayes.inference.rubin import pooled_limits
from zibayes.inference.smooths import curve_limits
from zibayes.inference.wald import Wald
from zibayes.numerics.chunks import chunks
from zibayes.numerics.integration.covariances import Covariances
from zibayes.numerics.rows import Array, Grouping, Rows
from zibayes.prediction.fitted_groups import fitted_groups, with_fitted_effects
from zibayes.prediction.given_effects import drawn_effects, factors_to_draw
from zibayes.prediction.places import Unfitted
from zibayes.prediction.quantities import quantity_function
from zibayes.specification.mixed_problem import MixedProblem

GROUPS = ("own", "average", "typical", "fitted")
_ALL = slice(None)
_OWN_DATA_SET = 30.0  # a log weight that leaves the others only for a subgroup with no row in this one
_DRAWS_OF_FITTED = 200  # of their effects; a mean over many groups needs few
_FITTED_EVALUATIONS = 10_000_000_000  # of the family, which take a few minutes


def _only_in(grouping: Grouping, kept: Array) -> Grouping:
    """Return the grouping with its random-effects design zeroed in the rows that are not `kept`."""
    return replace(grouping, codes=grouping.codes * kept, columns=grouping.columns * kept)


@dataclass(frozen=True, eq=False)
class View:
    """Sets of rows under one choice of `groups`. Its *coefficients* end with the effects that the rows take.

    Predictions, means, effects and bands all hand a `function` of some `rows` to an `uncertainty`, or to the draws.

    Under "own", a new group's effects are a draw, which gives the interval for that one group. Its expected value
    comes from the view `expected`, which averages over them. That also averages over the effects of any
    `factors_to_draw`, as "fitted" always does.

    A new place of a correlated factor keeps an effect in both views, since the fitted places tell of it. A point
    estimate averages over what they leave open, and a posterior draws that.

    For stacked rows, the very last coefficients are the log weights of the data sets. A data set's estimate or draw
    puts the weight on its own rows, so the limits of an average allow for what is unknown of the rows themselves.
    """

    result: Result
    groups: str
    given: Sequence[Rows]
    quantity: str | None = None  # None if the whole distribution is wanted
    method: str | None = None  # of the limits
    averaged: Collection[int] = ()  # the factors that are averaged over even under "own"
    averages_new_groups: bool = False
    is_stacked: bool = False  # whether the rows are a `Population` of several imputed data sets
    # The last `uncertainty`, under its `levels`. The copies that `replace` makes for other rows share it.
    _last: dict[tuple[bytes, ...], Uncertainty] = field(default_factory=dict)

    # ---- Whose effects the rows take

    @cached_property
    def _level_counts(self) -> list[int]:
        """The number of fitted levels of each grouping factor."""
        return list(map(len, self.result.specification.design.random.factors))

    def _is_new(self, rows: Rows) -> list[Array]:
        """Return for each grouping factor a mask of the rows in unfitted groups; with groups="average", all rows."""
        pairs = enumerate(zip(rows.groupings, self._level_counts, strict=True))
        return [
            (term.codes >= count) | (self.groups == "average" or f in self.averaged)
            for f, (term, count) in pairs
        ]

    @cached_property
    def _unfitted(self) -> dict[int, Unfitted]:
        """The new places of each correlated factor that has any."""
        return Unfitted.among(self.result, self.given, self.averaged) if self.groups == "own" else {}

    @property
    def _krigings(self) -> NewPlaces:
        return {f: places.kriging for f, places in self._unfitted.items()}

    def _recoded(self, rows: Rows) -> Rows:
        """Return any of the given rows, with each new place numbered alike in all of them."""
        terms = (
            self._unfitted[f].recoded(term) if f in self._unfitted else term
            for f, term in enumerate(rows.groupings)
        )
        return replace(rows, groupings=tuple(terms)) if self._unfitted else rows

    @cached_property
    def has_new_groups(self) -> bool:
        """Whether, under "own", some row takes the effects of a group that was not fitted. A posterior draws a new place's."""
        skipped = {*self.averaged, *(self._unfitted if isinstance(self.result, Posterior) else ())}
        return self.groups == "own" and any(
            grouping.columns[:, new].any()
            for rows in self.given
            for f, (grouping, new) in enumerate(zip(rows.groupings, self._is_new(rows), strict=True))
            if f not in skipped
        )

    @property
    def _has_switch(self) -> bool:
        """Whether a last coefficient switches on the averaging over what new places share with each other.

        An estimate is an expected value, so it has 1 there. Limits have 0, since they allow for that share as an error.
        """
        return self.averages_new_groups and bool(self._unfitted) and not isinstance(self.result, Posterior)

    @cached_property
    def _drawn_factors(self) -> list[int]:
        """The `factors_to_draw` of which some row takes a fitted level."""
        factors = factors_to_draw(self.result) if self.takes_groups else []
        return [f for f in factors if (self.levels[f] < self._level_counts[f]).any()]

    @property
    def needs_expected(self) -> bool:
        """Whether an estimate differs from the centre of its interval, and so must come from the view `expected`."""
        return self.has_new_groups or (self.groups == "own" and bool(self._drawn_factors))

    @cached_property
    def expected(self) -> "View":
        """The same rows, averaged over the effects of their new groups, given those of their fitted ones."""
        return replace(self, averages_new_groups=True)

    @property
    def takes_groups(self) -> bool:
        """Whether the effects of groups stand among the coefficients."""
        return bool(self._level_counts) and self.groups in ("own", "fitted")

    @cached_property
    def _takes_smooths(self) -> bool:
        """Whether the predicted quantity depends on a smooth term."""
        parts = self.result.specification.family.predictor_parts
        behind = parts if self.quantity is None else self.family.parts_behind(self.quantity)
        return any(parts[smooth.predictor] in behind for smooth in self.given[0].smooths)

    @property
    def takes_effects(self) -> bool:
        """Whether any random effects, of groups or of smooths, stand among the coefficients."""
        return self.takes_groups or self._takes_smooths

    @cached_property
    def levels(self) -> list[Array]:
        """For each random term, the levels whose effects stand among the coefficients."""
        levels = []
        for f, count in enumerate(self._level_counts):
            codes = np.concatenate([rows.groupings[f].codes for rows in self.given])
            codes = np.arange(count) if self.groups == "fitted" else codes
            if f in self._unfitted:
                codes = np.append(
                    codes[codes < count], count + np.arange(self._unfitted[f].kriging.new.shape[1])
                )
            is_taken = self.takes_groups & (
                (codes < count) | (not self.averages_new_groups) | (f in self._unfitted)
            )
            levels.append(np.unique(codes[is_taken & (f not in self.averaged)]))
        return levels + [np.arange(len(smooth.columns)) for smooth in self.given[0].smooths]

    @property
    def _averaged(self) -> Covariances | None:
        """The covariances of the effects that are averaged over, if any are."""
        random = self.result.specification.random
        averages = (
            self.groups == "average" or self.averaged or (self.averages_new_groups and self.has_new_groups)
        )
        return random.of_groups if random and random.factors and averages else None

    # ---- From the coefficients to the quantity

    @cached_property
    def family(self) -> AnyFamily:
        """The family of the uncensored outcome, or its mixture over the groups that are averaged over."""
        if self.takes_groups and self.groups == "fitted":
            return self.result.remember("fitted groups", lambda: fitted_groups(self.result))
        family = self.result.specification.family.uncensored
        return AveragedFamily(family, self._averaged.loadings) if self._averaged else family

    @property
    def group_count(self) -> int:
        """How many fitted groups each row is evaluated in."""
        return len(self.family.weights) if isinstance(self.family, FittedGroups) else 1

    def check_size(self, rows: int) -> None:
        """Refuse to average so many rows over the fitted groups, if that would take over a few minutes."""
        if isinstance(self.family, FittedGroups):
            vectors = (
                len(self.result.plug_ins)
                if isinstance(self.result, Posterior)
                else 2 * self.family.loadings.shape[1]
            )
            what, way_out = (
                "rows times fitted groups times draws or effects",
                'Use fewer rows, or groups="average".',
            )
            limits.check_limit(rows * self.group_count * vectors, _FITTED_EVALUATIONS, what, way_out)

    def _with_loadings(self, rows: Rows, covariances: Covariances) -> tuple[Rows, list[Grouping]]:
        """Return the rows with the loadings of the effects to be averaged over, and what the switch adds to those."""
        left, switched = [], []
        for f, (term, is_new) in enumerate(zip(rows.groupings, self._is_new(rows), strict=True)):
            if f in self._unfitted and self._has_switch:
                apart, rest = self._unfitted[f].split_sds(term, rows.row_shares)
                sds = len(rows.offset_of) + np.array(
                    [field.loading - 1 for field in self._unfitted[f].fields]
                )
                switched += [
                    Grouping(0 * term.codes, column[None], k[None])
                    for column, k in zip(term.columns * rest, sds, strict=True)
                ]
                term = replace(term, columns=term.columns * apart)
            elif self.groups == "own" and f not in self.averaged:
                is_new = is_new & (self.averages_new_groups and f not in self._unfitted)
            left.append(_only_in(term, is_new))
        return covariances.with_loadings(replace(rows, groupings=tuple(left))), switched

    def prepared(self, rows: Rows) -> Rows:
        """Return any of the given rows, set up to average over some effects and to read the rest from the coefficients."""
        rows, switched = self._recoded(rows), list[Grouping]()
        groupings, is_new, first = (
            rows.groupings,
            self._is_new(rows),
            len(self.result.specification.problem.names),
        )
        if isinstance(self.family, FittedGroups):
            self.check_size(len(rows))
            rows, groupings = with_fitted_effects(self.result, rows), ()
            first = len(rows.columns)
        if self._averaged:
            rows, switched = self._with_loadings(rows, self._averaged)
        if self.averages_new_groups:
            groupings = tuple(
                map(_only_in, groupings, (~new | (f in self._unfitted) for f, new in enumerate(is_new)))
            )
        taken, sizes = [], []
        for grouping, levels in zip(groupings, self.levels, strict=False):
            if len(levels):
                taken.append(replace(grouping, codes=np.searchsorted(levels, grouping.codes)))
                sizes.append(len(levels) * len(grouping.columns))
        sizes += [len(smooth.columns) for smooth in rows.smooths]
        rows = replace(rows, groupings=tuple(taken), smooths=rows.smooths if self.takes_effects else ())
        rows = rows.placed(firsts := np.cumsum([first, *sizes]).tolist())
        return replace(
            rows, groupings=(*rows.groupings, *(replace(term, first=firsts[-1]) for term in switched))
        )

    @cached_property
    def rows(self) -> list[Rows]:
        """The `given` rows, ready for the `family` and the coefficients."""
        return list(map(self.prepared, self.given))

    def function(self, rows: Rows) -> RowFunction:
        """Return the quantity at any of the `rows`, as a function of the coefficients."""
        assert self.quantity is not None
        whole = quantity_function(self.family, self.quantity, rows)

        def in_pieces(points: Array) -> Curve:
            """Take a few points at a time, since every fitted effect is a linear predictor."""
            curves = [whole(points[some]) for some in chunks(len(points), len(rows) * len(rows.slices) // 8)]
            shares, like = np.concatenate([curve.shares() for curve in curves]), curves[0]
            return curve_of_shares(shares, like.link, like.span, like.low)

        function = in_pieces if isinstance(self.family, FittedGroups) else whole.of_coefficients
        return replace(whole, of_coefficients=self.centred(function, len(rows)))

    def multiples(self, rows: Rows, coefficients: Array) -> Array:
        """Return what multiplies the weights of a `Population`'s rows under some coefficients, as (draw or 1, row)."""
        if not self.is_stacked:
            return np.ones((1, len(rows)))
        count = len(self.result.members)
        of_sets = count * special.softmax(coefficients[:, -count:], axis=1)
        return np.insert(of_sets, 0, 1.0, axis=1)[:, rows.response[0].astype(int)]

    @cached_property
    def _deviations(self) -> Array:
        """How far each data set's coefficients and effects lie from the pooled ones, as (data set, coefficient)."""
        with quietly():
            each = np.vstack(
                [replace(self, result=it, is_stacked=False, _last={}).plug_ins for it in self.result.members]
            )
        specification = self.result.specification
        each[:, len(specification.names) : len(specification.problem.names)] = 0.0
        return np.pad(each - each.mean(axis=0), [(0, 0), (0, len(each))])

    def pieces(self, rows: Rows, coefficients: Array, width: int) -> Iterator[tuple[Array, Array]]:
        """Divide a `Population`'s rows into chunks for so many values of each, and give the coefficients for each chunk.

        A group's effect makes up for what was imputed in it. So a data set's own rows take its own estimates.
        """
        if not (self.is_stacked and self.takes_groups and self.groups == "own") or isinstance(
            self.result, Posterior
        ):
            yield from ((some, coefficients) for some in chunks(len(rows), width))
            return
        count = len(self._deviations)
        within = coefficients - coefficients[:, -count:] @ self._deviations / count
        for k in np.unique(rows.response[0]).astype(int):
            own, shifted = (
                np.flatnonzero(rows.response[0] == k),
                within + self._deviations[k - 1] if k else coefficients,
            )
            yield from ((own[some], shifted) for some in chunks(len(own), width))

    def centred(self, function: Function, rows: int) -> Function:
        """Shift a function of so many rows, so that at the modes of any drawn effects it gives its mean over the draws."""
        if not (self._drawn_factors and (self.averages_new_groups or self.groups == "fitted")):
            return function
        draws, at_modes = self.outcome_points, function(self.plug_ins)
        total = sum(function(draws[some]).shares().sum(axis=0) for some in chunks(len(draws), rows))
        shift = at_modes.link.forward(total / len(draws)) - at_modes.values
        shift[~np.isfinite(shift)] = 0.0

        def shifted(points: Array) -> Curve:
            curve = function(points)
            return replace(curve, unbounded=curve.values + shift, direct=None)

        return shifted

    # ---- Values of the coefficients

    def with_effects(
        self,
        points: Array,
        effects: Array,
        noise: Callable[[tuple], Array] | None = None,
        chosen: Array | slice = _ALL,
    ) -> Array:
        """Extend the `chosen` points by the effects that the rows take.

        Those of fitted levels come from all `effects` (point, effect), and new ones from standard normal `noise`.
        Without any, a new group's are 0, and a new place has its mean or, in a posterior, a fixed draw.
        """
        problem, points = self.result.specification.problem, points[chosen]
        assert isinstance(problem, MixedProblem)
        structure, pieces = problem.likelihood.structure, [points]
        roots = problem.random.covariances.roots(points[:, problem.variance_parameters])
        for f, (wanted, root) in enumerate(zip(self.levels, roots, strict=True)):
            seen = wanted[wanted < structure.levels[f]]
            is_drawn = f in self._unfitted and isinstance(self.result, Posterior)
            source: Callable[[tuple], Array] = noise or (
                np.random.default_rng(f).standard_normal if is_drawn else np.zeros
            )
            new = source((len(points), len(wanted) - len(seen), structure.widths[f])) @ root.swapaxes(1, 2)
            if f in self._unfitted:
                fitted = structure.by_factor(effects)[f][chosen]
                new = self._unfitted[f].draw(points[:, problem.variance_parameters], fitted, new)
            pieces.append(effects.take(structure.effects_of(f, seen).ravel(), axis=1)[chosen])
            pieces.append(new.reshape(len(points), -1))
        return np.hstack([*pieces, np.ones((len(points), int(self._has_switch)))])

    def _with_data_sets(self, points: Array) -> Array:
        """Add any log weights of the data sets. A posterior's draws come from each in turn, in equal numbers."""
        if not self.is_stacked:
            return points
        count = len(self.result.members)
        own = np.eye(count)[np.arange(len(points)) * count // len(points)]
        return np.hstack([points, own * _OWN_DATA_SET * isinstance(self.result, Posterior)])

    def fitted_effects(self) -> Array:
        """Return all effects (point, effect) for each of the result's `plug_ins`. Warn of modes that would mislead."""
        if isinstance(self.result, Posterior):
            return self.result.chains.all_effects
        mixed_maximum(self.result).conditional.warn_if_unclear(self.levels)
        return np.mean([mixed_maximum(each).conditional.modes for each in self.result.members], axis=0)[None]

    @cached_property
    def plug_ins(self) -> Array:
        """The coefficients at the estimate, or at each draw of a posterior. Any new group's effects are 0."""
        points = self.result.plug_ins
        return self._with_data_sets(
            self.with_effects(points, self.fitted_effects()) if self.takes_effects else points
        )

    def outcome_effects(self) -> Array:
        """Return all effects (point, effect) that an outcome's distribution is averaged over."""
        if not self._drawn_factors:
            return self.fitted_effects()
        at_modes = [
            levels[:0] if f in self._drawn_factors else levels for f, levels in enumerate(self.levels)
        ]
        mixed_maximum(self.result).conditional.warn_if_unclear(at_modes)
        effects = drawn_effects(self.result)
        return effects[evenly(len(effects), _DRAWS_OF_FITTED)] if self.groups == "fitted" else effects

    @cached_property
    def outcome_points(self) -> Array:
        """The coefficients that an outcome's distribution is averaged over: the `plug_ins`, with any drawn effects."""
        if not self._drawn_factors:
            return self.plug_ins
        effects = self.outcome_effects()
        return self._with_data_sets(
            self.with_effects(self.result.plug_ins.repeat(len(effects), axis=0), effects)
        )

    def draws(self, chains: Chains, seed: int = 0) -> Array:
        """Return draws of the coefficients, from some chains of a posterior."""
        points, noise = np.concatenate(chains.draws), np.random.default_rng(seed).standard_normal
        return self._with_data_sets(
            self.with_effects(points, chains.all_effects, noise) if self.takes_effects else points
        )

    # ---- Their uncertainty

    def _new_group_df(self) -> Array | float:
        """Return each row's t degrees of freedom: fitted levels - 2 (at least 1) in a new group, else inf."""
        if self._has_switch:
            return min(max(self._level_counts[f] - 2, 1) for f in self._unfitted)
        if self.averages_new_groups or not self.has_new_groups:
            return np.inf
        pairs = zip(self._is_new(self.given[0]), self._level_counts, strict=True)
        each = [
            np.where(new & (f not in self.averaged), max(count - 2, 1), np.inf)
            for f, (new, count) in enumerate(pairs)
        ]
        return np.min(each, axis=0)[:, None]

    def _extended(self, wald: Wald, extend: Callable[[ConditionalEffects, Gaussian], Gaussian]) -> Wald:
        """Extend the coefficients' normal approximation to include the random effects and smooths that the rows use."""
        if self.takes_groups and isinstance(wald, Profile) and wald.exact:
            raise ZibayesError(
                f'method="profile" takes no groups="{self.groups}": a group\'s effect is a random variable, not a parameter of the '
                'likelihood. Use the default method, groups="average" or "typical", or sample().'
            )
        fitted = gaussian = extend(mixed_maximum(self.result).conditional, wald.reported)
        if self.method == "wald":
            return wald.extended(fitted, fitted)
        df, with_groups = self._new_group_df(), extend if self.takes_groups else None
        with quietly():  # any warning about the effects has just been raised
            if self._takes_smooths and (found := curve_limits(self.result, wald, fitted, with_groups, df)):
                return found
            if wald.fitted is not None:
                gaussian = extend(conditional_at(self.result, wald.gaussian), wald.gaussian)
        return wald.extended(gaussian, fitted, df)

    def _switched(self, wald: Wald) -> Wald:
        """Add any switch to the coefficients of some limits."""

        def with_value(gaussian: Gaussian, value: float) -> Gaussian:
            return replace(
                gaussian, point=np.append(gaussian.point, value), axes=np.pad(gaussian.axes, [(0, 1), (0, 0)])
            )

        if not self._has_switch:
            return wald
        return replace(wald, gaussian=with_value(wald.gaussian, 0.0), fitted=with_value(wald.reported, 1.0))

    def _pooled(self, of_view: Callable[["View"], Wald]) -> Wald:
        """Pool the coefficients together with the effects, which each imputed data set estimates anew."""
        first, *others = (
            replace(self, result=each, is_stacked=False, _last={}) for each in self.result.members
        )
        found = of_view(first)
        with quietly():  # they would repeat the first's warnings
            return pooled_limits([found, *map(of_view, others)], self.result.members, self.is_stacked)

    def wald(self, profiles: bool = True) -> Wald:
        """Return the normal approximation of the coefficients.

        If `profiles`, it hands over to the profile likelihood where it needs to; but never with the effects of groups.
        """
        if isinstance(self.result, PooledEstimate) and (self.takes_effects or self.is_stacked):
            wald_of(self.result, self.method)  # refuses a profile
            return self._pooled(lambda view: view.wald(profiles=False))
        wald = (wald_of if profiles and not self.takes_groups else quadratic_of)(self.result, self.method)
        return (
            self._switched(self._extended(wald, partial(jointly, levels=self.levels, places=self._krigings)))
            if self.takes_effects
            else wald
        )

    @cached_property
    def uncertainty(self) -> Uncertainty:
        """What gives the limits of any function of the coefficients."""
        if not (self.takes_effects or self.is_stacked):
            return uncertainty_of(self.result, self.method)
        if (
            key := tuple(it.tobytes() for it in (*self.levels, *(new.new for new in self._krigings.values())))
        ) not in self._last:
            self._last.clear()
            result = self.result
            self._last[key] = (
                Draws(self.draws(result.chains)) if isinstance(result, Posterior) else self.wald()
            )
        return self._last[key]

    def pointwise(self) -> tuple[Rows, Uncertainty]:
        """Return the first set of rows, and a distribution that need only be right for each row taken alone."""
        if not self.takes_groups or self.groups == "fitted" or isinstance(self.result, Posterior):
            return self.rows[0], self.uncertainty
        if isinstance(self.result, PooledEstimate):
            wald_of(self.result, self.method)  # refuses a profile
            with quietly():
                rows = replace(self, result=self.result.members[0], _last={}).pointwise()[0]
            return rows, self._pooled(lambda view: cast(Wald, view.pointwise()[1]))
        taking: list[Rows] = []

        def extend(effects: ConditionalEffects, coefficients: Gaussian) -> Gaussian:
            gaussian, rows = row_by_row(effects, coefficients, self._recoded(self.given[0]), self._krigings)
            taking.append(rows)
            return gaussian

        wald = self._extended(quadratic_of(self.result, self.method), extend)
        return taking[0], wald
