"""The result of `mle()` and `map()` for a model with random effects."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Literal, NoReturn

import numpy as np

from zibayes.design.groups import GroupingFactor
from zibayes.estimation.gaussian import Gaussian
from zibayes.estimation.identification import check_identified
from zibayes.estimation.mixed.basis_size import basis_warnings
from zibayes.estimation.mixed.conditional import ConditionalEffects
from zibayes.estimation.mixed.laplace_error import (
    breakdown_warnings,
    laplace_warnings,
    needs_quadrature,
    unclear_modes,
)
from zibayes.estimation.mixed.runaways import finite_first
from zibayes.estimation.mixed.search import find_leads, from_leads
from zibayes.estimation.mixed.smooths import gain_given_curves
from zibayes.estimation.optimiser.estimate import Estimate, NoEstimateError, concluded, weighed_against_data
from zibayes.estimation.optimiser.maximum import Maximum
from zibayes.estimation.optimiser.refit import Refitter
from zibayes.estimation.result import Refit, Resampler, Result
from zibayes.exceptions import (
    BoundaryWarning,
    ZibayesError,
    ZibayesWarning,
    plural,
    raise_warnings,
)
from zibayes.numerics.mixed.gauss_hermite import NODES
from zibayes.numerics.mixed.marginal import LAPLACE
from zibayes.numerics.rows import Array
from zibayes.numerics.threads import one_blas_thread
from zibayes.specification.mixed_problem import MixedProblem
from zibayes.specification.specification import Specification

_AT_ZERO = 1e-3  # in SEs
_ROUNDING = 1e-6
_FEWEST_GROUPS = 5  # to resample


def mixed_problem(
    specification: Specification, nodes: int = LAPLACE, start: Array | None = None
) -> MixedProblem:
    """A specification's problem, with a likelihood of its own."""
    problem = specification.problem
    assert isinstance(problem, MixedProblem)
    return problem.with_likelihood(problem.likelihood.afresh(nodes, start))


def _refit(problem: MixedProblem, refitter: Refitter, weights: Array) -> Refit | None:
    if (refit := refitter(weights)) is None:
        return None
    point, own = refit.point.copy(), problem.variance_parameters
    point[own] *= problem.random.covariances.signs(point[own]) * (np.abs(point[own]) > _ROUNDING)
    return replace(refit, point=point)


@dataclass(frozen=True, eq=False)
class MixedMaximum(Maximum):
    """Its coefficients are the fixed effects, and then the covariance parameters."""

    nodes: int  # of quadrature, along each axis; 1 for Laplace's method
    modes: Array  # of the standard normal effects, or where to start the search for them

    @property
    def problem(self) -> MixedProblem:
        return mixed_problem(self.specification, self.nodes, self.modes)

    @property
    def by_quadrature(self) -> list[GroupingFactor]:
        """The grouping factors that quadrature integrated out. Laplace's method took any others, and the smooths."""
        problem = self.problem
        return (
            list(problem.random.factors[: problem.likelihood.quadrature_factors])
            if self.nodes != LAPLACE
            else []
        )

    @property
    def integration(self) -> str:
        """The name of the integral, to follow "integrated out by"."""
        widths, names = self.problem.random.covariances.widths, [factor.name for factor in self.by_quadrature]
        if not names:
            return "Laplace's method"
        method = f"adaptive quadrature ({' x '.join([str(self.nodes)] * sum(widths[: len(names)]))} nodes)"
        if len(widths) == 1:
            return method
        # The second factor's rule is exact only if the first is nested in it. Otherwise it corrects Laplace's value.
        if len(widths) == len(names) and self.problem.random.are_nested:
            return f"nested {method}"
        return f"{method} over {' and '.join(names)}, combined with Laplace's method"

    @cached_property
    def conditional(self) -> ConditionalEffects:
        """The effects, given the data."""
        return ConditionalEffects.at(self.problem, self.internal.point)

    @cached_property
    def smooth_degrees(self) -> Array:
        """The edf of each smooth, beyond its straight line."""
        return self.conditional.smooth_degrees(self.internal) if self.problem.random.smooths else np.empty(0)

    @property
    def aic_df(self) -> float:
        return self.df + float(self.smooth_degrees.sum())

    @property
    def aic(self) -> float:
        """Given the smooths' curves. With them integrated out, any fixed spline would seem better than a smooth."""
        gain = (
            gain_given_curves(self.problem.likelihood, self.conditional.mode)
            if len(self.smooth_degrees)
            else 0.0
        )
        return -2 * (self.loglik + gain) + 2 * self.aic_df

    def resampler(self) -> Resampler:
        problem = self.problem
        if problem.random.factors and len(problem.likelihood.frequencies) < _FEWEST_GROUPS:
            cause = "too few" if problem.random.are_nested else "crossed, so none is independent of the rest"
            raise ZibayesError(f"The bootstrap resamples whole groups, and these are {cause}. Use sample().")
        refitter = Refitter(problem, problem.objective(self.method == "map"), self.internal)
        return Resampler(problem.likelihood.frequencies, partial(_refit, problem, refitter))


def mixed_maximum(result: Result) -> MixedMaximum:
    """Return the maximum that holds a result's random effects and smooths. The model must have some."""
    maximum = result.point_estimate().maximum
    assert isinstance(maximum, MixedMaximum)
    return maximum


def _on_the_boundary(
    problem: MixedProblem, gaussian: Gaussian, has_prior: bool
) -> tuple[Gaussian, list[ZibayesWarning]]:
    """The estimate with a positive diagonal, and with what is 0 within rounding set to 0."""
    random, own = problem.random, problem.variance_parameters
    covariances, signs = random.covariances, np.ones(len(gaussian.point))
    signs[own] = covariances.signs(gaussian.point[own])
    gaussian = gaussian.mapped(np.diag(signs))
    ses = np.linalg.norm(gaussian.axes * gaussian.sds, axis=1)[own]
    at_zero = (np.abs(gaussian.point[own]) < _AT_ZERO * np.minimum(ses, 1.0)) & (
        random.priors.is_flat | (not has_prior)
    )
    blocks, messages = covariances.entries[0], []
    for b in np.unique(blocks[at_zero & covariances.on_diagonal]).tolist():
        members = own.start + np.flatnonzero(blocks == b)
        gaussian.point[members[at_zero[blocks == b]]] = 0.0
        is_sd = covariances.on_diagonal[blocks == b]
        if b >= len(random.of_groups.blocks):  # a smooth that is a straight line, as its edf shows
            continue
        if not gaussian.point[members].any():
            messages.append(
                f"[{problem.listed(members[is_sd])}] is estimated as 0: the groups differ by no more than chance"
            )
        elif not (values := random.components(gaussian.point[own])[blocks == b])[is_sd].all():
            messages.append(f"[{problem.listed(members[is_sd & (values == 0)])}] is estimated as 0")
        elif is_sd.sum() == 2:
            value = values[~is_sd][0]
            messages.append(
                f"[{problem.listed(members[~is_sd])}] is estimated as {value:+.0f}: one effect decides the other"
            )
        else:
            messages.append(
                f"[{problem.listed(members[~is_sd])}] make one effect a combination of the others"
            )
    if not messages:
        return gaussian, []
    advice = (
        "The fit stands. The fixed effects' SEs take that value as known. See the limits in "
        "variance_components(); map() and sample() keep off the boundary."
    )
    return gaussian, [
        BoundaryWarning(f"The random effects are on the boundary. {'; '.join(messages)}. {advice}")
    ]


def _refuse_quadrature(problem: MixedProblem) -> NoReturn:
    random = problem.random
    if not random.factors:
        cause = "this model has only smooths"
    elif not problem.likelihood.given.row_kernel:
        cause = "this model's random terms lie beside its clusters"
    else:
        width = random.covariances.widths[0]
        cause = f"{random.factors[0].name!r} has {plural(width, 'effect')}"
        cause += f" in {len(problem.rows):,} rows, too many to hold at every node" * (width in NODES)
    raise ZibayesError(
        f"Quadrature needs independent rows, and at most {max(NODES)} effects in the grouping factor with most levels, "
        f'but {cause}. Use integration="laplace", or sample().'
    )


def _estimate(problem: MixedProblem, with_prior: bool, integration: str) -> tuple[MixedProblem, Estimate]:
    """The problem as it was integrated, and its best maximum."""
    likelihood, conflicts = problem.likelihood, list[ZibayesWarning]()
    if integration == "quadrature" and not likelihood.node_counts:
        _refuse_quadrature(problem)
    leads, passed_over = finite_first(problem, find_leads(problem, problem.objective(with_prior)), with_prior)
    quadrature = integration == "quadrature" or (
        integration == "auto"
        and bool(likelihood.node_counts)
        and (likelihood.has_cheap_quadrature or needs_quadrature(problem, leads))
    )
    problem, optima = from_leads(problem, with_prior, quadrature, leads)
    objective = problem.objective(with_prior)
    if not optima:
        raise NoEstimateError(
            f"No maximum was found. Laplace's approximation breaks down where {unclear_modes(problem)}. "
            "Use sample(), which needs no approximation, or fewer random terms."
        )
    if objective.prior is not None:
        optima, conflicts = weighed_against_data(problem, objective, optima, leads=[])
    found = concluded(problem, objective, optima, [*passed_over, *conflicts])
    gaussian, on_boundary = _on_the_boundary(problem, found.gaussian, objective.prior is not None)
    if broken := breakdown_warnings(problem, optima[0].point, optima[0].value):
        # Whatever else could be said of it would mislead.
        return problem, replace(found, gaussian=gaussian, converged=False, warnings=tuple(broken))
    poor = laplace_warnings(problem, found.gaussian, asked_for=integration == "laplace")
    return problem, replace(found, gaussian=gaussian, warnings=(*on_boundary, *found.warnings, *poor))


@one_blas_thread()
def find_mixed_maximum(
    specification: Specification, method: Literal["mle", "map"], integration: str
) -> MixedMaximum:
    """Fit, and raise the warnings about the fit."""
    problem = mixed_problem(specification)
    if not problem.likelihood.moves_whole_units:
        raise ZibayesError(
            "mle() and map() need random terms that are the same throughout each cluster, and these vary "
            "within clusters. Use sample()."
        )
    unidentified = check_identified(
        specification, has_prior=method == "map" and problem.priors.log_density is not None
    )
    problem, found = _estimate(problem, method == "map", integration)
    point, likelihood = found.gaussian.point, problem.likelihood
    modes, on_data_scale = (
        likelihood.start_at(point),
        found.gaussian.mapped(problem.coordinates.data_from_internal),
    )
    coarse = (
        basis_warnings(specification, on_data_scale.point, problem.effects(point, modes))
        if found.converged
        else []
    )
    warnings = raise_warnings([*unidentified, *found.warnings, *coarse])
    return MixedMaximum(
        specification,
        method,
        found.converged,
        warnings,
        found.gaussian,
        on_data_scale,
        found.loglik,
        likelihood.nodes,
        modes,
    )
