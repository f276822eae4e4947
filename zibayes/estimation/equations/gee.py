"""Generalised estimating equations for binary rows in clusters, with the mean (1 - zero) * F(main)."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from zibayes import limits
from zibayes.arguments import check_choice
from zibayes.design.clusters import occasions
from zibayes.design.survey import Survey
from zibayes.estimation.equations.leverages import ClusterTerms
from zibayes.estimation.gaussian import Gaussian, laplace
from zibayes.estimation.optimiser.boundary import boundary_warnings
from zibayes.estimation.optimiser.estimate import Estimate, estimate
from zibayes.estimation.optimiser.refit import warm_start
from zibayes.estimation.result import Refit, Resampler
from zibayes.exceptions import ApproximationWarning, ConvergenceWarning, ZibayesError, ZibayesWarning
from zibayes.numerics.rows import Array, Rows
from zibayes.numerics.special.elementwise import logaddexp
from zibayes.numerics.special.links import ProbabilityLink
from zibayes.specification.problem import Problem
from zibayes.specification.specification import Specification

CORRELATIONS = (
    "independence",
    "exchangeable",
    "unstructured",
    "conditional_independence",
    "conditional_exchangeable",
)
_MOST_STEPS = 200


def _association_warnings(association: Array) -> list[ZibayesWarning]:
    """Return a warning if an unstructured working correlation is not positive definite."""
    message = (
        "The unstructured working correlation is not a correlation matrix, as when some occasions are in few "
        'clusters. The estimate is then less precise than it could be; use "exchangeable".'
    )
    is_indefinite = association.ndim and np.linalg.eigvalsh(association)[0] <= 0
    return [ApproximationWarning(message)] if is_indefinite else []


@dataclass(frozen=True, eq=False)
class _Standardised:
    """Each row's share of the equations, divided by its SD."""

    residuals: Array
    slopes: Array  # (coefficient, row)
    shared: Array  # the part of the SD that comes from whether the cluster is susceptible
    within: Array  # the rest; the squares of the two add up to 1


@dataclass(frozen=True, eq=False)
class GEE:
    """The equations of a problem without a random intercept. `occasions` numbers each row within its cluster."""

    problem: Problem
    correlation: str
    occasions: Array

    def __post_init__(self) -> None:
        cells = max((self.problem.rows.sizes**2).sum(), (self.occasions.max() + 1) ** 2)
        limits.check_limit(cells, limits.TABLE_CELLS, "pairs of rows within clusters", "Use mle() instead.")

    @cached_property
    def _rows(self) -> Rows:
        """The rows on the internal scale. They are not merged, since the order within a cluster can matter."""
        rows = self.problem.rows
        return replace(rows, columns=self.problem.coordinates.data_from_internal.T @ rows.columns)

    def _standardise(self, point: Array) -> _Standardised:
        """Return each row's Pearson residual, its mean's gradient over its SD, and its factors of the correlation."""
        rows, parts = self._rows, self.problem.family.parts
        link, *zero_links = (part.link for part in parts if isinstance(part.link, ProbabilityLink))
        eta = rows.predictors(point)
        log_p, log_q = link.logs(eta[0])
        log_zero, log_susceptible = self.problem.family.zero_logs(eta)
        log_mean, log_rest = log_susceptible + log_p, logaddexp(log_zero, log_susceptible + log_q)
        log_sd = np.maximum(0.5 * (log_mean + log_rest), -30.0)
        slopes = [np.exp(log_susceptible + link.log_density(eta[0]) - log_sd)]
        slopes += [-np.exp(log_p + zero_link.log_density(eta[1]) - log_sd) for zero_link in zero_links]
        return _Standardised(
            residuals=np.where(rows.response[0] > 0, np.exp(log_rest - log_sd), -np.exp(log_mean - log_sd)),
            slopes=rows.columns * np.array(slopes)[rows.predictor],
            shared=np.exp(0.5 * (log_zero + log_p - log_rest)),
            within=np.exp(0.5 * (log_q - log_rest)),
        )

    def _association(self, at: _Standardised, weights: Array) -> Array:
        """Return Liang and Zeger's moment estimate of the working correlation: one number, or for 'unstructured' a matrix."""
        rows, size = self._rows, len(at.slopes)
        if self.correlation == "unstructured":
            seen, values = np.zeros((2, len(weights), self.occasions.max() + 1))
            cluster = rows.per_row(np.arange(len(weights)))
            seen[cluster, self.occasions], values[cluster, self.occasions] = 1.0, at.residuals
            moments = (values.T * weights) @ values / np.maximum((seen.T * weights) @ seen - size, 1.0)
            return moments / np.sqrt(np.outer(np.diag(moments), np.diag(moments)))
        pairs = weights @ (rows.sizes * (rows.sizes - 1) / 2)
        if "exchangeable" not in self.correlation or pairs <= size:
            return np.zeros(())

        def over_pairs(values: Array) -> float:
            return weights @ (rows.per_unit(values) ** 2 - rows.per_unit(values**2)) / 2

        scale = weights @ rows.per_unit(at.residuals**2) / (weights @ rows.sizes - size)
        observed = over_pairs(at.residuals) / scale * pairs / (pairs - size)
        alpha = observed / pairs
        if self.correlation.startswith("conditional"):
            alpha = (observed - over_pairs(at.shared)) / over_pairs(at.within)
        return np.clip(alpha, -0.999 / (rows.sizes.max() - 1), 0.999)  # where the matrix is a correlation

    def _working(self, at: _Standardised, association: Array, members: Array) -> Array:
        """Return the working correlation matrices of equal-sized clusters, whose rows are `members` (cluster, row)."""
        size = members.shape[1]
        if self.correlation == "unstructured":
            return association[self.occasions[members][:, :, None], self.occasions[members][:, None, :]]
        if self.correlation.startswith("conditional"):
            shared, within = at.shared[members, None], at.within[members, None]
            matrices = shared * shared.mT + association * within * within.mT
        else:
            matrices = np.full((1, size, size), association)
        matrices[:, np.arange(size), np.arange(size)] = 1.0 + 1e-12
        return matrices

    @cached_property
    def survey(self) -> Survey:
        """How the clusters were sampled."""
        copies = self.problem.rows.weights
        return Survey.simple(copies, np.arange(len(copies)), np.ones(len(copies)))

    def cluster_terms(self, point: Array, weights: Array | None = None) -> ClusterTerms:
        """Return each cluster's D'V⁻¹(y - mu) and D'V⁻¹D. The clusters may have other `weights` than in the data."""
        rows, at = self._rows, self._standardise(point)
        weights = rows.weights if weights is None else weights
        association, solved = self._association(at, weights), np.empty(at.slopes.T.shape)
        for size in np.unique(rows.sizes):
            members = rows.bounds[:-1][rows.sizes == size, None] + np.arange(size)
            solved[members] = np.linalg.inv(self._working(at, association, members)) @ at.slopes.T[members]

        def information(move: Array) -> Array:
            return rows.per_unit(at.slopes * (solved @ move)).T

        scores, total = rows.per_unit(solved.T * at.residuals).T, at.slopes * rows.per_row(weights) @ solved
        return ClusterTerms(self.survey, scores, information, total, np.zeros_like(total))

    def _solve(self, start: Array, weights: Array) -> tuple[Gaussian, bool]:
        """Solve by damped Fisher scoring. Return the solution with the working model's covariance, and whether it converged."""
        point, damping, last_step, converged = start, 1.0, np.zeros(len(start)), False
        terms = self.cluster_terms(point, weights)
        for _ in range(_MOST_STEPS):
            (curvatures, axes), score = np.linalg.eigh(terms.total), weights @ terms.scores
            step = axes @ np.clip(
                score @ axes / np.maximum(np.abs(curvatures), 1e-13 * curvatures[-1]), -1, 1
            )
            if score @ step < 1e-11:
                converged = bool(curvatures[0] > -1e-6)
                break
            oscillates = step @ terms.total @ last_step < -0.5 * score @ step
            damping = damping / 2 if oscillates else min(damping * 1.2, 1.0)
            try:
                with np.errstate(all="ignore"):
                    ahead = self.cluster_terms(point + damping * step, weights)
            except np.linalg.LinAlgError:
                break
            if not np.isfinite(ahead.total).all():
                break
            point, terms, last_step = point + damping * step, ahead, step
        return laplace(self.problem.objective(with_prior=False), point, terms.total), converged

    def estimate(self) -> tuple[Estimate, list[str]]:
        """Return the solution with the working model's covariance, and facts about it."""
        start = estimate(self.problem, self.problem.objective(with_prior=True)).gaussian.point
        try:
            fitted, converged = self._solve(start, weights := self.problem.rows.weights)
        except np.linalg.LinAlgError:
            raise ZibayesError(
                "The working correlation is singular, as when two occasions have the same outcomes in the few "
                'clusters that have both. Use "exchangeable".'
            ) from None
        association = self._association(self._standardise(fitted.point), weights)
        warnings = boundary_warnings(self.problem, fitted)
        if converged:
            warnings += _association_warnings(association)
        else:
            advice = "Do not report this fit; try a conditional working correlation, or mle()."
            warnings.append(
                ConvergenceWarning(f"No solution of the estimating equations was found. {advice}")
            )
        alpha = f", alpha = {association:.4f}" if "exchangeable" in self.correlation else ""
        facts = [
            f"working correlation: {self.correlation}{alpha}",
            "population-averaged coefficients, sandwich SEs",
        ]
        return Estimate(self.problem, fitted, np.nan, converged, tuple(warnings)), facts

    def with_sandwich(self, fitted: Gaussian) -> tuple[Gaussian, list[ZibayesWarning]]:
        """Replace the working model's covariance by the plain sandwich, which raises no warnings."""
        scores = self.cluster_terms(fitted.point).scores
        return fitted.with_sandwich((scores.T * self.survey.copies) @ scores), []

    def _refit(self, start: Array, fitted: Gaussian, weights: Array) -> Refit | None:
        """Solve again under other weights. Return None if that fails, or diverges where the estimate did not."""
        try:
            gaussian, converged = self._solve(start, weights)
        except np.linalg.LinAlgError:
            return None
        return Refit(gaussian.point) if converged and gaussian.is_flat_only_where(fitted) else None

    def resampler(self, fitted: Gaussian) -> Resampler:
        """Return a resampler of whole clusters."""
        return Resampler(self.survey.copies, partial(self._refit, warm_start(self.problem, fitted), fitted))


def set_up_gee(
    specification: Specification, correlation: str, occasion: str | None
) -> tuple[Specification, GEE]:
    """Return the specification that a GEE estimates, which has no random intercept, and its equations."""
    check_choice("correlation", correlation, CORRELATIONS)
    if specification.random is not None:
        raise ZibayesError(
            "gee() takes no random terms or smooths: it has no likelihood from which to estimate their SDs. Use "
            "robust() or mle(), or for a curve a fixed spline, such as bs(x, df=4)."
        )
    marginal = specification.without_random_intercept()
    if marginal.sample.rows.trials.max() > 1:
        raise ZibayesError("gee() needs a binary response. Give each trial a row of its own, or use mle().")
    places = occasions(marginal.design.source, marginal.sample, occasion)
    return marginal, GEE(marginal.problem, correlation, places)
