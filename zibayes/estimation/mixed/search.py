"""Search for the maxima of a marginal likelihood: by Laplace's method from several starts, then by quadrature."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from zibayes.estimation.optimiser.newton import Optimum, maximise
from zibayes.estimation.optimiser.search import distinct_optima, faint_ridge, scattered_starts
from zibayes.numerics.mixed.marginal import MarginalLikelihood
from zibayes.numerics.rows import Array
from zibayes.specification.mixed_problem import MixedProblem
from zibayes.specification.objective import Objective

_MOST_STARTS = 6
_ROUGHLY_THE_SAME = 0.01
_FAR_OUT = 6.0  # on the internal scale
_SEARCH_ROWS, _SEARCH_SETS = 4_000, 40
_SD_FACTORS = (1.0, 2.0, 0.5)  # of the first guess, start by start
_LARGE_SD = 2.0
_MOST_FLAT_MODES = 30  # evaluations in a run, and three more for each coefficient
_RIVAL = 5.0  # a lead so far under the best cannot win


class _ChasingAFold(Exception):
    """A run keeps to where a mode of the effects vanishes, and Laplace's approximation jumps."""


@dataclass(frozen=True, eq=False)
class _Wary(Objective):
    """Ends such a run, which would be long and would find no maximum."""

    values: list[float] = field(default_factory=list)

    def value_and_gradient(self, point: Array) -> tuple[float, Array]:
        assert isinstance(self.likelihood, MarginalLikelihood)
        if self.likelihood.flat_modes > _MOST_FLAT_MODES + 3 * len(point):
            raise _ChasingAFold
        value, gradient = super().value_and_gradient(point)
        self.values.append(value)
        return value, gradient


def _starts(problem: MixedProblem, likelihood: MarginalLikelihood) -> Iterator[Array]:
    """The fit without random effects, and then the starts that such a fit has."""
    fixed, sds = problem.fixed, problem.first_guess()[problem.variance_parameters]
    plain = maximise(Objective(likelihood.given, faint_ridge(fixed)), fixed.first_guess(), rough=True).point
    for start, factor in zip(itertools.chain([plain], scattered_starts(fixed)), itertools.cycle(_SD_FACTORS)):
        yield np.append(start, factor * sds)


def _is_plain(problem: MixedProblem) -> bool:
    """With only the mean and a constant precision to model, the likelihood given the effects has one maximum."""
    names = [
        name
        for name, part in zip(problem.names, problem.parts, strict=True)
        if part.formula not in ("main", None)
    ]
    return names in ([], [("precision", "Intercept")])


def _search(problem: MixedProblem, objective: Objective, thorough: bool) -> list[Optimum]:
    likelihood, family = objective.likelihood, problem.family
    assert isinstance(likelihood, MarginalLikelihood)
    least = (
        family.base.starts if not _is_plain(problem) else 1 if len(likelihood.rows) > _SEARCH_ROWS / 2 else 2
    )
    found: list[Optimum] = []
    for count, start in enumerate(_starts(problem, likelihood), 1):
        own = likelihood.afresh(likelihood.nodes)
        wary = _Wary(own, objective.prior)
        try:
            optimum = maximise(wary, start, found, rough=True)
        except _ChasingAFold:
            likelihood.give_up(max(wary.values))
        else:
            found += [optimum] if np.isfinite(optimum.value) else []
            if found and optimum.value >= max(other.value for other in found):
                likelihood.learn_from(own)
        distinct = distinct_optima(found, _ROUGHLY_THE_SAME)
        # Runs that head for infinity are no sign of further finite maxima.
        finite = [own for own in distinct if np.abs(own.point - problem.first_guess()).max() < _FAR_OUT]
        agreed = len(finite or distinct) == 1 and found[0].converged
        if count >= (least if agreed or (found and not thorough) else _MOST_STARTS):
            break
    return distinct


def find_leads(problem: MixedProblem, objective: Objective, thorough: bool = True) -> list[Optimum]:
    """Roughly, the distinct maxima, best first; there may be none. Large data are searched on a sample of groups."""
    likelihood = problem.likelihood
    sets = len(likelihood.frequencies)
    count = max(sets * _SEARCH_ROWS // len(likelihood.rows), _SEARCH_SETS)
    if count > sets / 3:
        return _search(problem, objective, thorough)
    chosen = np.sort(np.random.default_rng(0).choice(sets, count, replace=False))
    found: list[Optimum] = []
    sample = likelihood.take(chosen)
    leads = _search(problem, Objective(sample, faint_ridge(problem)), thorough)
    if leads and sample.highest_given_up > leads[0].value:
        likelihood.give_up(np.inf)
    for lead in leads[:3]:
        start, bends = problem.off_the_boundary(lead.point), problem.smooth_parameters
        # A sample can miss a wiggle that all rows show, and a search from a straight line would too.
        start[bends] = np.where(start[bends] == lead.point[bends], start[bends], problem.first_guess()[bends])
        optimum = maximise(objective, start, found, lead.information * sets / count, rough=True)
        found += [optimum] if np.isfinite(optimum.value) else []
    return distinct_optima(found, _ROUGHLY_THE_SAME) or _search(problem, objective, thorough)


def _polished(objective: Objective, leads: list[Optimum]) -> list[Optimum]:
    """The distinct maxima near the leads that could still win, best first."""
    found: list[Optimum] = []
    for lead in (own for own in leads if own.value > leads[0].value - _RIVAL):
        found.append(maximise(objective, lead.point, found, lead.information))
    return distinct_optima([own for own in found if np.isfinite(own.value)])


def _first_nodes(problem: MixedProblem) -> int:
    """Return the nodes for a search that has no lead at which to choose them."""
    return problem.likelihood.node_counts[:4][-1]


def _by_quadrature(
    problem: MixedProblem, with_prior: bool, leads: list[Optimum]
) -> tuple[MixedProblem, list[Optimum]]:
    """The problem with enough nodes, and its maxima near those of Laplace's approximation."""
    likelihood, nodes = problem.likelihood, _first_nodes(problem)
    if leads:
        nodes = likelihood.enough_nodes(leads[0].point)
    while True:
        problem = problem.with_likelihood(likelihood := likelihood.with_nodes(nodes))
        objective = problem.objective(with_prior)
        leads = _polished(objective, leads)
        if not any(own.converged for own in leads):
            leads = distinct_optima(
                [*leads, *_polished(objective, _search(problem, objective, thorough=False))]
            )
        if not leads:
            return problem, leads
        best = leads[0]
        if likelihood.numerical_error(best.point) <= likelihood.tolerance:
            nodes = likelihood.nodes_for_derivatives(best.point, best.information)
        else:
            nodes = likelihood.enough_nodes(best.point, nodes)
        if nodes == likelihood.nodes:
            return problem, leads


def _with_a_large_sd(
    problem: MixedProblem, with_prior: bool, optima: list[Optimum]
) -> tuple[MixedProblem, list[Optimum]]:
    """Where the best maximum has an SD near 0, look for a higher one, which Laplace's approximation can hide."""
    if (
        not optima
        or not problem.family.zeros.is_latent
        or np.array_equal(problem.off_the_boundary(optima[0].point), optima[0].point)
    ):
        return problem, optima
    start = problem.first_guess()
    start[problem.variance_parameters] = _LARGE_SD * problem.random.covariances.on_diagonal
    other = problem.with_likelihood(problem.likelihood.afresh(_first_nodes(problem)))
    lead = maximise(other.objective(with_prior), start, optima, rough=True)
    if not lead.value > optima[0].value + _ROUGHLY_THE_SAME:
        return problem, optima
    other, higher = _by_quadrature(other, with_prior, [lead])
    if not higher or higher[0].value < optima[0].value:
        return problem, optima
    return other, distinct_optima([*higher, *optima], _ROUGHLY_THE_SAME)


def from_leads(
    problem: MixedProblem, with_prior: bool, quadrature: bool, leads: list[Optimum]
) -> tuple[MixedProblem, list[Optimum]]:
    """The problem as it was integrated, and its distinct maxima, best first."""
    if not (quadrature and problem.likelihood.node_counts):
        return problem, _polished(problem.objective(with_prior), leads)
    problem, optima = _by_quadrature(problem, with_prior, leads)
    return _with_a_large_sd(problem, with_prior, optima)


def quick_optima(problem: MixedProblem, with_prior: bool, quadrature: bool) -> list[Optimum]:
    """Those of a short search."""
    return from_leads(
        problem, with_prior, quadrature, find_leads(problem, problem.objective(with_prior), thorough=False)
    )[1]
