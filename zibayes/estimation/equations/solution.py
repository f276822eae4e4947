"""The result of `gee()`, `ipw()` and `robust()`."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Literal, Self, cast

import numpy as np

from zibayes.arguments import check_choice, check_flag
from zibayes.context import excusing
from zibayes.design.survey import read_survey, sampled_rows
from zibayes.estimation.equations.gee import GEE, set_up_gee
from zibayes.estimation.equations.ipw import Weighting
from zibayes.estimation.equations.leverages import Leverages, find_leverages
from zibayes.estimation.equations.sandwich import Sandwich
from zibayes.estimation.equations.selection import selection_design, weighting
from zibayes.estimation.equations.smooths import FixedSmoothness, SandwichEffects
from zibayes.estimation.equations.weighted import WeightedLikelihood, WeightedMaximum
from zibayes.estimation.gaussian import Gaussian
from zibayes.estimation.identification import check_identified
from zibayes.estimation.mixed.maximum import MixedMaximum
from zibayes.estimation.offsets import offset_warnings
from zibayes.estimation.result import PointEstimate, Resampler
from zibayes.exceptions import ApproximationWarning, ZibayesError, ZibayesWarning, raise_warnings
from zibayes.formulas.formula import ResolvedFormula
from zibayes.numerics.rows import Array
from zibayes.numerics.threads import one_blas_thread
from zibayes.specification.problem import Problem
from zibayes.specification.ridge_problem import Ridge
from zibayes.specification.specification import Specification

Options = Mapping[str, Any]  # the arguments of the method, which are texts, flags or None
Equations = GEE | Weighting | Sandwich


@dataclass(frozen=True, eq=False)
class Solution(PointEstimate):
    """The solution of estimating equations, with a sandwich covariance."""

    equations: Equations
    options: Options
    facts: tuple[str, ...]
    by_model: MixedMaximum | None = None  # with random terms: their integral, and the model's covariance

    def __post_init__(self) -> None:
        if self.by_model is not None:
            object.__setattr__(self, "equations", replace(self.equations, problem=self.by_model.problem))

    @property
    def problem(self) -> Problem:
        return self.equations.problem

    @property
    def row_weights(self) -> Array:
        rows = self.problem.rows
        return rows.per_row(rows.weights * self.equations.survey.sampling_weights)

    def changed(self, **changes: Any) -> Self:
        """Return a copy with another covariance or other warnings, which keeps what this solution has cached."""
        other = replace(self, **changes)
        other._memory.update(self._memory)
        return other

    def with_sandwich(self) -> tuple[Self, list[ZibayesWarning]]:
        """Replace the model's covariance by the method's, and return any warnings about that."""
        if smooths := self._fixed_smoothness:
            of_ridge, warnings = self._of_ridge
            gaussian = smooths.gaussian(of_ridge.internal)
        else:
            gaussian, warnings = self.equations.with_sandwich(self.internal)
            if self.method == "robust" and self.options["jackknife"] is None:
                gaussian = self.leverages.corrected(gaussian)
        on_data_scale = gaussian.to_data_scale(self.problem)
        return self.changed(internal=gaussian, on_data_scale=on_data_scale), warnings

    def penalised(
        self, problem: Problem, penalty: Ridge, fitted: Gaussian
    ) -> tuple[Self, list[ZibayesWarning]]:
        """Return the same kind of sandwich, with its warnings, for the maximum of the model's ridge problem."""
        assert isinstance(self.equations, WeightedLikelihood)
        equations = replace(self.equations, problem=problem, penalty=penalty)
        mapped = fitted.to_data_scale(problem)
        ridge = replace(self, internal=fitted, on_data_scale=mapped, equations=equations, by_model=None)
        return ridge.with_sandwich()

    @property
    def _weighted(self) -> WeightedMaximum:
        """Return the weighted maximum likelihood fit of a model with random terms, with model-based covariances."""
        assert self.by_model is not None and isinstance(self.equations, WeightedLikelihood)
        saved = {it.name: getattr(self.by_model, it.name) for it in fields(self.by_model) if it.init}
        return WeightedMaximum(**saved, weights=self.equations.unit_weights)

    @property
    def _fixed_smoothness(self) -> FixedSmoothness | None:
        """Return the model as a ridge regression with smooths' SDs held at their estimates, or None if no smooths."""
        if self.by_model is None or not self.problem.rows.smooths:
            return None
        return self.remember("smooths", lambda: FixedSmoothness(self._weighted))

    @property
    def _of_ridge(self) -> tuple[Self, list[ZibayesWarning]]:
        """Solve the equations as a ridge regression, with smooths' SDs fixed. Return the solution and warnings."""
        smooths = cast(FixedSmoothness, self._fixed_smoothness)
        return self.remember(
            "ridge", lambda: self.penalised(smooths.ridge.problem, smooths.penalty, smooths.fitted)
        )

    @cached_property
    def maximum(self) -> PointEstimate:
        if (smooths := self._fixed_smoothness) is None:
            return self if self.by_model is None else self._weighted
        given, sandwich = smooths.maximum.conditional, self._of_ridge[0].internal
        effects = SandwichEffects(given.problem, given.point, given.mode, given, smooths.ridge, sandwich)
        return replace(self._weighted, effects=effects)

    @property
    def leverages(self) -> Leverages:
        """How much each cluster, or each row, decides the estimate."""
        if smooths := self._fixed_smoothness:
            return smooths.leverages(self._of_ridge[0].leverages)
        terms_at = self.equations.cluster_terms
        return self.remember("leverages", lambda: find_leverages(self.problem, terms_at, self.on_data_scale))

    @cached_property
    def for_joint_tests(self) -> Gaussian:
        """The distribution on the internal scale for `robust()`'s tests of several coefficients. It can take refits."""
        if smooths := self._fixed_smoothness:
            return smooths.gaussian(self._of_ridge[0].for_joint_tests)
        return cast(Sandwich, self.equations).for_joint_tests(self.internal)

    @property
    def caveat(self) -> str | None:
        """The method has none if no clusters, strata or weights were named, since the model then describes the sample."""
        return super().caveat if self.named else self._caveat_of_caps

    @property
    def named(self) -> dict[str, str]:
        """The arguments that name a column, a formula or a working correlation."""
        texts = {key: value for key, value in self.options.items() if isinstance(value, str)}
        return {key: text for key, text in texts.items() if key != "lonely_psu"}

    def resampler(self) -> Resampler:
        if smooths := self._fixed_smoothness:
            return smooths.resampler(self._of_ridge[0].resampler())
        return self.equations.resampler(self.internal)

    @cached_property
    def selection(self) -> ResolvedFormula | None:
        """The formula of `ipw()`, with what it was read as."""
        if (text := self.named.get("selection")) is None:
            return None
        with excusing():  # it was accepted once, perhaps by an earlier release
            design = selection_design(self.specification.design, text)
            return ResolvedFormula.of(text, design.matrices["main"].terms)

    @property
    def further_columns(self) -> list[str]:
        """Columns that the method uses and the model does not."""
        if self.selection is not None:
            return self.selection.terms.columns
        return [name for key, name in self.named.items() if key != "correlation"]


def _set_up_robust(specification: Specification, options: Options) -> tuple[Specification, Sandwich]:
    """Return the specification without its rows of weight 0, and its sandwich."""
    cluster, strata, weights = options["cluster"], options["strata"], options["sampling_weights"]
    if (design := sampled_rows(specification.design, weights)) is not specification.design:
        specification = replace(specification, design=design, priors=None)
    problem, rows = specification.problem, specification.sample.rows
    keep_lonely = options.get("lonely_psu") == "adjust"  # fits saved by 0.2 lack the option
    groups = problem.independent_units if rows.groupings else None
    survey = read_survey(design, specification.sample, cluster, strata, weights, keep_lonely, groups)
    if rows.groupings and rows.smooths and np.ptp(survey.sampling_weights):
        raise ZibayesError(
            "A group's sampling weight multiplies the log of its own integral, and a smooth joins all groups in one "
            "integral. So with both, the weights must be equal. Use a fixed spline, such as bs(x, df=4)."
        )
    return specification, Sandwich(problem.afresh(), survey, options["jackknife"])


def set_up_equations(
    specification: Specification, method: str, options: Options
) -> tuple[Specification, Equations]:
    """Return the specification that a method estimates, and its equations."""
    if method == "gee":
        return set_up_gee(specification, options["correlation"], options["occasion"])
    if method == "robust":
        return _set_up_robust(specification, options)
    return specification, weighting(specification, options["selection"])


def _single_cluster_warnings(solution: Solution) -> list[ZibayesWarning]:
    """Return a warning that names the coefficients which a single cluster or row decides."""
    problem, alone = solution.problem, solution.leverages.rests_on_one
    by_cluster = bool(
        solution.named.get("cluster") or problem.rows.starts is not None or problem.rows.groupings
    )
    message = (
        f"[{problem.listed(alone)}] rest on a single {'cluster' if by_cluster else 'row'}, so the data cannot show how "
        "much they vary. Do not report their SEs, limits or p-values. Merge rare levels"
        + ", leave out a factor that names the clusters, or model those by a random term"
        * (by_cluster and not problem.rows.groupings)
    )
    return [ApproximationWarning(f"{message}.")] if alone.any() else []


def robust_options(
    cluster: str | None,
    strata: str | None,
    sampling_weights: str | None,
    jackknife: bool | None,
    lonely_psu: str,
) -> Options:
    """Check the arguments of `robust()`, and return them as a saved fit keeps them."""
    if jackknife is not None:
        check_flag("jackknife", jackknife)
        jackknife = bool(jackknife)
    check_choice("lonely_psu", lonely_psu, ("fail", "adjust"))
    named = {"cluster": cluster, "strata": strata, "sampling_weights": sampling_weights}
    return {**named, "jackknife": jackknife, "lonely_psu": lonely_psu}


@one_blas_thread()
def solve(
    specification: Specification, method: Literal["gee", "ipw", "robust"], options: Options
) -> Solution:
    """Solve a method's equations, and raise the warnings about the solution."""
    specification.problem.refuse_horseshoe(f"{method}()")
    estimated, equations = set_up_equations(specification, method, options)
    of_model = [*offset_warnings(estimated), *check_identified(estimated, has_prior=False)]
    found, facts = equations.estimate()
    by_model = MixedMaximum.of(estimated, "mle", found) if estimated.random else None
    if by_model:
        facts.insert(0, f"random terms integrated out by {by_model.integration}")
    scales = found.gaussian, found.gaussian.to_data_scale(estimated.problem)
    unadjusted = Solution(
        estimated, method, found.converged, (), *scales, equations, options, tuple(facts), by_model
    )
    solution, of_sandwich = unadjusted.with_sandwich()
    if by_model and not solution.named:  # the test of a smooth's knots needs independent, unweighted rows
        of_model += by_model.basis_warnings()
    warnings = raise_warnings([*of_model, *found.warnings, *of_sandwich, *_single_cluster_warnings(solution)])
    return solution.changed(warnings=warnings)
