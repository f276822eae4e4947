"""Search a marginal likelihood roughly by Laplace's method, then refine its maxima, by quadrature where that is needed."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NoReturn, cast

import numpy as np

from zibayes.estimation.gaussian import Gaussian
from zibayes.estimation.optimiser import laplace_error
from zibayes.estimation.optimiser.boundary import if_diverging, with_exact_zeros, without_runaways
from zibayes.estimation.optimiser.multistart import (
    SAMPLE_ROWS,
    NoEstimateError,
    Search,
    distinct_optima,
    faint_ridge,
)
from zibayes.estimation.optimiser.newton import Optimum, maximise
from zibayes.exceptions import ZibayesError, ZibayesWarning, plural
from zibayes.numerics.integration.gauss_hermite import NODES
from zibayes.numerics.integration.marginal import MarginalLikelihood
from zibayes.numerics.kernels.likelihood import Likelihood
from zibayes.numerics.rows import Array
from zibayes.specification.mixed_problem import MixedProblem
from zibayes.specification.objective import Objective

_FACTORS = (
    (1.0, 1.0),
    (2.0, -1.0),
    (0.5, 4.0),
)  # successive starts multiply the first guess of each SD and shape by these
_MOST_FLAT_MODES = 30  # in one run, and three more for each coefficient
_LARGE_SD = 2.0  # on the internal scale
_LOG_RARE = np.log(1e-4)
_HOPELESS_GAP = 5.0  # in log-likelihood; a rough maximum so far under the best cannot overtake it


def _refuse_quadrature(problem: MixedProblem) -> NoReturn:
    """Raise an error that says why quadrature cannot integrate this model."""
    random = problem.random
    if not random.factors:
        cause = "this model has only smooths"
    elif random.covariances.shapes:
        name = random.factors[random.covariances.shapes[0][1].factor].name
        raise ZibayesError(
            f"Beside {name}, quadrature takes random terms in at most {max(NODES)} linear predictors, and only such as are "
            'constant within any clusters of zero_by=. Use integration="laplace", or sample().'
        )
    elif problem.family.is_clustered and random.covariances.widths[0] in NODES:
        raise ZibayesError(
            "Where whole clusters are zeros, quadrature takes the factors within the clusters of zero_by=, or a lone "
            'factor whose groups hold whole clusters. This model has neither. Use integration="laplace", or sample().'
        )
    else:
        width = random.covariances.widths[0]
        cause = f"{random.factors[0].name!r} has {plural(width, 'effect')}"
        cause += f" in {len(problem.rows):,} rows, too many to hold at every node" * (width in NODES)
    raise ZibayesError(
        f"Quadrature takes at most {max(NODES)} effects in the grouping factor with most levels, "
        f'but {cause}. Use integration="laplace", or sample().'
    )


def _start_from_sample(problem: MixedProblem, point: Array) -> Array:
    """Turn the estimate from a subsample of the rows into a starting point for all of them, with no SD near 0."""
    start, smooths = problem.off_the_boundary(point), problem.smooth_parameters
    # A sample can miss a wiggle that all rows show, and a search from a straight line would miss it too.
    start[smooths] = np.where(start != point, problem.first_guess(), start)[smooths]
    return start


def _is_on_a_boundary(problem: MixedProblem, point: Array) -> bool:
    """Return whether an SD is near 0, or no cluster is a structural zero. The gradient vanishes at both."""
    if not np.array_equal(problem.off_the_boundary(point), point):
        return True
    family, rows = problem.family, problem.fixed.likelihood.rows
    return family.is_clustered and family.zero_logs(rows.predictors(point))[0].max() < _LOG_RARE


@dataclass(eq=False)
class MarginalSearch(Search):
    """Its runs are expensive, so they are few and rough. Refining gives its problem and objective the chosen integral."""

    problem: MixedProblem
    integration: str = "auto"
    highest_runaway: float = -np.inf  # the value at which a run of expectation propagation was given up

    most_runs = 6
    rough = True
    same_value = 0.01
    finite_distance = 6.0
    largest_sample = 1 / 3

    @property
    def _likelihood(self) -> MarginalLikelihood:
        """Return the objective's likelihood, typed as a marginal likelihood."""
        return cast(MarginalLikelihood, self.objective.likelihood)

    def _fewest_runs(self, found: list[Optimum]) -> int:
        named = zip(self.problem.names, self.problem.parts, strict=True)
        others = [name for name, part in named if part.formula not in ("main", None)]
        base, rows = self.problem.family.base, self.problem.fixed.distinct
        if others not in ([], [("precision", "Intercept")]) and base.starts_for(rows) > 1:
            return base.starts
        # With only a mean and a constant precision, or where the family knows so, the likelihood given the effects has
        # one maximum. A lone SD of groups can still have one at 0, which hides another.
        if len(self.problem.random.names) == 1 and self.problem.random.factors and found:
            return 1 + _is_on_a_boundary(self.problem, found[0].point)
        return 1 if len(self._likelihood.rows) > SAMPLE_ROWS / 2 else 2

    def starts(self) -> Iterator[Array]:
        """Yield the fit without the random terms and then the usual starts, each with a guess at the SDs."""
        fixed, sds = self.problem.fixed, self.problem.first_guess()[self.problem.variance_parameters]
        fit = maximise(Objective(self._likelihood.given, faint_ridge(fixed)), fixed.first_guess(), rough=True)
        for start, factors in zip(itertools.chain([fit.point], super().starts()), itertools.cycle(_FACTORS)):
            yield np.append(start, sds * np.take(factors, 1 * self.problem.random.covariances.is_shape))

    def _is_sound(self, optimum: Optimum) -> bool:
        return super()._is_sound(optimum) and not laplace_error.is_overstated(self._likelihood, optimum.point)

    def _climb(
        self,
        objective: Objective,
        start: Array,
        found: list[Optimum],
        guess: Array | None,
        rough: bool = False,
    ) -> Optimum | None:
        """Maximise from a start. Return None if expectation propagation keeps failing, as it does at a huge SD."""
        has_failed = objective.likelihood.watch_for_failure()
        optimum = maximise(objective, start, found, guess, rough, stop=has_failed)
        if not has_failed():
            return optimum
        self.highest_runaway = max(self.highest_runaway, optimum.value)
        return None

    def _run(self, start: Array, found: list[Optimum]) -> Optimum | None:
        """Maximise roughly from one start. Return None if the run ends where Laplace's method fails."""
        fresh = self._likelihood.afresh(self._likelihood.nodes)
        if fresh.integrator.propagates:
            return self._climb(Objective(fresh, self.objective.prior), start, found, None, rough=True)

        def is_degenerate() -> bool:
            """Return whether the run stays where a mode of the effects vanishes. It would go on long, to no maximum."""
            return fresh.flat_modes > _MOST_FLAT_MODES + 3 * len(start)

        optimum = maximise(
            Objective(fresh, self.objective.prior), start, found, rough=True, stop=is_degenerate
        )
        if is_degenerate():
            self._likelihood.give_up(optimum.value)
            return None
        if not self._is_sound(optimum):
            return None
        if all(optimum.value >= other.value for other in found):
            self._likelihood.learn_from(fresh)
        return optimum

    def _on_sample(self, sample: Likelihood, thorough: bool) -> list[Optimum]:
        """Return a subsample's maxima as starts for all the data, and record if an abandoned run was above the best."""
        leads = super()._on_sample(sample, thorough)
        if leads and cast(MarginalLikelihood, sample).highest_given_up > leads[0].value:
            self._likelihood.give_up(np.inf)
        return [replace(lead, point=_start_from_sample(self.problem, lead.point)) for lead in leads]

    def _integrate_by(self, likelihood: MarginalLikelihood) -> None:
        """Switch this search's problem and objective to `likelihood`, which has another rule of integration."""
        self.problem = self.problem.with_likelihood(likelihood)
        self.objective = Objective(likelihood, self.objective.prior)

    @property
    def _default_nodes(self) -> int:
        """Return the number of quadrature nodes to use before there is an estimate at which to choose it."""
        return self._likelihood.node_counts[:4][-1]

    def _polished(self, leads: list[Optimum]) -> list[Optimum]:
        """Run to full precision from each rough maximum that could still be the best, and return the distinct results."""
        found: list[Optimum] = []
        for lead in leads:
            if lead.value > leads[0].value - _HOPELESS_GAP:
                found.extend(filter(None, [self._climb(self.objective, lead.point, found, lead.information)]))
        return distinct_optima(list(filter(self._is_sound, found)))

    def _by_quadrature(self, leads: list[Optimum]) -> list[Optimum]:
        """Refine the rough maxima `leads` and return them, adding quadrature nodes until the best is accurate."""
        nodes = self._likelihood.enough_nodes(leads[0].point) if leads else self._default_nodes
        while True:
            self._integrate_by(likelihood := self._likelihood.with_nodes(nodes))
            leads = self._polished(leads)
            if not any(lead.converged for lead in leads):
                leads = distinct_optima([*leads, *self._polished(self.on_all_rows(thorough=False))])
            if not leads:
                return leads
            if likelihood.numerical_error(leads[0].point) <= likelihood.tolerance:
                nodes = likelihood.nodes_for_derivatives(leads[0].point, leads[0].information)
            else:
                nodes = likelihood.enough_nodes(leads[0].point, nodes)
            if nodes == likelihood.nodes:
                return leads

    def _retried_from_large_sds(self, optima: list[Optimum]) -> list[Optimum]:
        """Start again from large SDs, where Laplace's method can hide a higher maximum than one on a boundary."""
        other, start = replace(self), self.problem.first_guess()
        start[self.problem.variance_parameters] = _LARGE_SD * self.problem.random.covariances.on_diagonal
        other._integrate_by(self._likelihood.afresh(self._default_nodes))
        lead = self._climb(other.objective, other.objective.inside(start), optima, None, rough=True)
        if not lead or not lead.value > optima[0].value + other._likelihood.tolerance:
            return optima
        if not (higher := other._by_quadrature([lead])) or higher[0].value < optima[0].value:
            return optima
        self._integrate_by(other._likelihood)
        lower = [old for old in optima if old.value < higher[0].value - self.same_value]
        return distinct_optima([*higher, *lower])

    def _takes_quadrature(self, leads: list[Optimum]) -> bool:
        """Return whether to refine by quadrature. Under "auto", that is done if it is cheap or if it matters."""
        if self.integration == "laplace" or not self._likelihood.node_counts:
            return False
        is_wanted = self.integration == "quadrature" or self._likelihood.has_cheap_quadrature
        return is_wanted or laplace_error.needs_quadrature(self.problem, leads)

    def refined(self, leads: list[Optimum]) -> list[Optimum]:
        if not self._takes_quadrature(leads):
            return self._polished(leads)
        optima = self._by_quadrature(leads)
        may_hide = self.problem.family.zeros.is_latent or self._likelihood.structure.fields
        if optima and may_hide and _is_on_a_boundary(self.problem, optima[0].point):
            return self._retried_from_large_sds(optima)
        return optima

    def best_optima(self) -> tuple[list[Optimum], list[ZibayesWarning]]:
        if self.integration == "quadrature" and not self._likelihood.node_counts:
            _refuse_quadrature(self.problem)
        leads, warnings = without_runaways(self.problem, self.objective.prior, self.leads())
        has_prior = self.objective.prior is not None
        if not (optima := self.refined(leads)):
            cause = laplace_error.why_no_maximum(self.problem, has_prior)
            raise NoEstimateError(f"No maximum was found. {cause}")
        if warnings and if_diverging(self.problem, self.objective.prior, optima[0]):
            return optima, []  # the maximum was finite only under Laplace's approximation
        return optima, warnings or laplace_error.runaway_warnings(
            self.problem, self.highest_runaway - optima[0].value, has_prior
        )

    def with_integral_checked(
        self, best: Optimum, gaussian: Gaussian, warnings: list[ZibayesWarning]
    ) -> tuple[Gaussian, bool, list[ZibayesWarning]]:
        """Add the warnings about singular covariances, and about the error of Laplace's approximation."""
        rounded, singular = with_exact_zeros(self.problem, gaussian, self.objective.prior is not None)
        if broken := laplace_error.breakdown_warnings(self.problem, best):
            return rounded, False, broken  # any other warning about such a fit would mislead
        poor = laplace_error.laplace_warnings(self.problem, gaussian, self.integration == "laplace")
        return rounded, best.converged, [*singular, *warnings, *poor]
