"""Refine the rough maxima of a marginal likelihood, by quadrature with enough nodes where that is needed."""

from typing import NoReturn

import numpy as np

from zibayes.estimation.optimiser.laplace_error import needs_quadrature
from zibayes.estimation.optimiser.newton import Optimum, maximise
from zibayes.estimation.optimiser.search import ROUGHLY_SAME_VALUE, distinct_optima, search_all_rows
from zibayes.exceptions import ZibayesError, plural
from zibayes.numerics.mixed.gauss_hermite import NODES
from zibayes.numerics.rows import Array
from zibayes.specification.mixed_problem import MixedProblem
from zibayes.specification.objective import Objective, Penalty

_LARGE_SD = 2.0  # on the internal scale
_LOG_RARE = np.log(1e-4)
_HOPELESS_GAP = 5.0  # in log-likelihood; a rough maximum so far under the best cannot overtake it

# A problem with the number of nodes that was chosen, and its distinct maxima, best first.
Refined = tuple[MixedProblem, list[Optimum]]


def refuse_quadrature(problem: MixedProblem) -> NoReturn:
    """Raise an error that says why quadrature cannot integrate this model."""
    random = problem.random
    if not random.factors:
        cause = "this model has only smooths"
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


def _polished(objective: Objective, leads: list[Optimum]) -> list[Optimum]:
    """Run to full precision from each rough maximum that could still be the best, and return the distinct results."""
    found: list[Optimum] = []
    for lead in leads:
        if lead.value > leads[0].value - _HOPELESS_GAP:
            found.append(maximise(objective, lead.point, found, lead.information))
    return distinct_optima(found)


def _default_nodes(problem: MixedProblem) -> int:
    """Return the number of nodes for a search that has no estimate yet at which to choose it."""
    return problem.likelihood.node_counts[:4][-1]


def _by_quadrature(problem: MixedProblem, prior: Penalty | None, leads: list[Optimum]) -> Refined:
    """Maximise from the `leads`, and add nodes until the integral is accurate at the best maximum."""
    likelihood = problem.likelihood
    nodes = likelihood.enough_nodes(leads[0].point) if leads else _default_nodes(problem)
    while True:
        problem = problem.with_likelihood(likelihood := likelihood.with_nodes(nodes))
        objective = Objective(likelihood, prior)
        leads = _polished(objective, leads)
        if not any(lead.converged for lead in leads):
            fresh = search_all_rows(problem, objective, thorough=False)
            leads = distinct_optima([*leads, *_polished(objective, fresh)])
        if not leads:
            return problem, leads
        best = leads[0]
        if likelihood.numerical_error(best.point) <= likelihood.tolerance:
            nodes = likelihood.nodes_for_derivatives(best.point, best.information)
        else:
            nodes = likelihood.enough_nodes(best.point, nodes)
        if nodes == likelihood.nodes:
            return problem, leads


def _is_on_a_boundary(problem: MixedProblem, point: Array) -> bool:
    """Return whether an SD is near 0, or no cluster is a structural zero. The gradient vanishes at both."""
    if not np.array_equal(problem.off_the_boundary(point), point):
        return True
    family, rows = problem.family, problem.fixed.likelihood.rows
    return family.is_clustered and family.zero_logs(rows.predictors(point))[0].max() < _LOG_RARE


def _retried_from_large_sds(problem: MixedProblem, prior: Penalty | None, optima: list[Optimum]) -> Refined:
    """If the best maximum is on a boundary, start again from large SDs, where Laplace's method can hide a higher one."""
    if not optima or not problem.family.zeros.is_latent or not _is_on_a_boundary(problem, optima[0].point):
        return problem, optima
    start = problem.first_guess()
    start[problem.variance_parameters] = _LARGE_SD * problem.random.covariances.on_diagonal
    other = problem.with_likelihood(problem.likelihood.afresh(_default_nodes(problem)))
    lead = maximise(Objective(other.likelihood, prior), start, optima, rough=True)
    if not lead.value > optima[0].value + other.likelihood.tolerance:
        return problem, optima
    other, higher = _by_quadrature(other, prior, [lead])
    if not higher or higher[0].value < optima[0].value:
        return problem, optima
    return other, distinct_optima(
        [*higher, *(old for old in optima if old.value < higher[0].value - ROUGHLY_SAME_VALUE)]
    )


def refined_optima(
    problem: MixedProblem, prior: Penalty | None, leads: list[Optimum], integration: str
) -> Refined:
    """Finish the rough maxima of `find_optima`. Under "auto", use quadrature if it is cheap or if it matters."""
    likelihood = problem.likelihood
    if (
        integration == "laplace"
        or not likelihood.node_counts
        or not (
            integration == "quadrature" or likelihood.has_cheap_quadrature or needs_quadrature(problem, leads)
        )
    ):
        return problem, _polished(Objective(likelihood, prior), leads)
    problem, optima = _by_quadrature(problem, prior, leads)
    return _retried_from_large_sds(problem, prior, optima)
