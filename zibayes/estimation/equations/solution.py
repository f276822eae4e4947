"""The result of `gee()`, `ipw()` and `robust()`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, cast

from zibayes.context import excusing
from zibayes.design.formula import ResolvedFormula
from zibayes.design.survey import read_survey, sampled_rows
from zibayes.estimation.equations.gee import GEE, set_up_gee
from zibayes.estimation.equations.ipw import Weighting
from zibayes.estimation.equations.leverages import Leverages, find_leverages
from zibayes.estimation.equations.sandwich import Sandwich
from zibayes.estimation.equations.selection import selection_design, weighting
from zibayes.estimation.gaussian import Gaussian
from zibayes.estimation.identification import check_identified
from zibayes.estimation.offsets import offset_warnings
from zibayes.estimation.result import PointEstimate, Resampler
from zibayes.exceptions import ApproximationWarning, ZibayesError, ZibayesWarning, raise_warnings
from zibayes.numerics.rows import Array
from zibayes.specification.problem import Problem
from zibayes.specification.specification import Specification

Options = Mapping[str, str | bool | None]  # the arguments of the method
Equations = GEE | Weighting | Sandwich


@dataclass(frozen=True, eq=False)
class Solution(PointEstimate):
    """The solution of estimating equations, with a sandwich covariance."""

    equations: Equations
    options: Options
    facts: tuple[str, ...]

    @property
    def row_weights(self) -> Array:
        return self.equations.row_weights

    @property
    def leverages(self) -> Leverages:
        """How much each cluster, or each row, decides the estimate."""
        return self.remember(
            "leverages",
            lambda: find_leverages(self.problem, self.equations.cluster_terms, self.on_data_scale),
        )

    @property
    def normal_for_joint_tests(self) -> Gaussian:
        """The distribution that tests of several coefficients use, on the data's scale."""
        if not isinstance(self.equations, Sandwich):
            return self.on_data_scale
        to_data = self.specification.problem.coordinates.data_from_internal
        return self.equations.for_joint_tests(self.internal).mapped(to_data)

    @property
    def caveat(self) -> str | None:
        """A sandwich by row leaves the model's own account of the data as it is."""
        return super().caveat if self.named else None

    @property
    def named(self) -> dict[str, str]:
        """The arguments that name a column, a formula or a working correlation."""
        return {key: own for key, own in self.options.items() if isinstance(own, str) and key != "lonely_psu"}

    def resampler(self) -> Resampler:
        return self.equations.resampler(self.internal)

    @cached_property
    def selection(self) -> ResolvedFormula | None:
        """The formula of `ipw()`, with what it was read as."""
        if (text := self.named.get("selection")) is None:
            return None
        with excusing():  # it was accepted once, perhaps by an earlier release
            return ResolvedFormula.of(
                text, selection_design(self.specification.design, text).matrices["main"].terms
            )

    @property
    def further_columns(self) -> list[str]:
        """Columns that the method uses and the model does not."""
        if self.selection is not None:
            return self.selection.terms.columns
        return [name for key, name in self.named.items() if key != "correlation"]


def set_up_equations(
    specification: Specification, method: str, options: Options
) -> tuple[Specification, Equations]:
    """A method's equations, and the specification that they estimate."""
    if specification.random is not None and method == "robust":
        raise ZibayesError(
            "robust() takes no random terms or smooths, which tie the rows' scores together. Name the groups in cluster= "
            "instead, and for a curve use a fixed spline, such as bs(x, df=4)."
        )
    if specification.random is not None:
        raise ZibayesError(
            f"{method}() takes no random terms or smooths, as its equations have no likelihood to integrate. Use mle() "
            "or sample(), or for a curve a fixed spline, such as bs(x, df=4)."
        )
    if method == "gee":
        return set_up_gee(
            specification, cast(str, options["correlation"]), cast(str | None, options["occasion"])
        )
    if method == "robust":
        cluster, strata, weights = (
            cast(str | None, options[key]) for key in ("cluster", "strata", "sampling_weights")
        )
        if (design := sampled_rows(specification.design, weights)) is not specification.design:
            specification = replace(specification, design=design, priors=None)
        keep_lonely = options.get("lonely_psu") == "adjust"  # fits saved by 0.2 lack the option
        survey = read_survey(design, specification.sample, cluster, strata, weights, keep_lonely)
        return specification, Sandwich(specification.problem, survey, cast(bool | None, options["jackknife"]))
    return specification, weighting(specification, cast(str, options["selection"]))


def _single_cluster_warnings(problem: Problem, leverages: Leverages, unit: str) -> list[ZibayesWarning]:
    message = (
        f"[{problem.listed(leverages.rests_on_one)}] rest on a single {unit}, so the data cannot show how much they "
        "vary. Do not report their SEs, limits or p-values. Merge rare levels"
        + ", leave out a factor that names the clusters, or model those by a random term"
        * (unit == "cluster")
    )
    return [ApproximationWarning(f"{message}.")] if leverages.rests_on_one.any() else []


def solve(
    specification: Specification, method: Literal["gee", "ipw", "robust"], options: Options
) -> Solution:
    """Solve, and raise the warnings about the solution."""
    estimated, equations = set_up_equations(specification, method, options)
    doubts = [*offset_warnings(estimated), *check_identified(estimated, has_prior=False)]
    found, facts = equations.estimate()
    problem, gaussian = estimated.problem, found.gaussian
    to_data = problem.coordinates.data_from_internal
    leverages = find_leverages(problem, equations.cluster_terms, gaussian.mapped(to_data))
    if method == "robust" and options["jackknife"] is None:
        gaussian = leverages.corrected(gaussian)
    unit = "cluster" if options.get("cluster") or estimated.design.cluster else "row"
    warnings = raise_warnings([*doubts, *found.warnings, *_single_cluster_warnings(problem, leverages, unit)])
    solution = Solution(
        estimated,
        method,
        found.converged,
        warnings,
        gaussian,
        gaussian.mapped(to_data),
        equations,
        options,
        tuple(facts),
    )
    solution.remember("leverages", lambda: leverages)
    return solution
