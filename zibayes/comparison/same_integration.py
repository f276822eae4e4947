"""Refit models by the same integral, since the error of Laplace's method would pass for a difference between them."""

from collections.abc import Sequence

from zibayes.context import quietly
from zibayes.estimation.fitting import maximum_of
from zibayes.estimation.mixed.maximum import MixedMaximum
from zibayes.estimation.optimiser.maximum import Maximum
from zibayes.exceptions import ConvergenceWarning, warn
from zibayes.numerics.integration.marginal import LAPLACE


def by_laplace(result: Maximum) -> bool:
    """Return whether a result has random effects that Laplace's method alone integrated out."""
    return isinstance(result, MixedMaximum) and result.nodes == LAPLACE


def _refits(results: Sequence[Maximum]) -> list[tuple[int, MixedMaximum, str]]:
    """Return (index, fit, "laplace" or "quadrature") for each mixed fit to redo so that likelihoods are comparable.

    If any fit is by quadrature, all take it that can. The exception is a fit whose first factor another fit must
    leave to Laplace's method.
    """
    mixed = {i: result for i, result in enumerate(results) if isinstance(result, MixedMaximum)}
    if all(map(by_laplace, mixed.values())):
        return []
    left_to_laplace = {
        frozenset(factor.columns)
        for result in mixed.values()
        for factor in result.problem.random.factors[result.problem.likelihood.quadrature_factors :]
    }
    refits = []
    for i, result in mixed.items():
        likelihood, factors = result.problem.likelihood, result.problem.random.factors
        laplace = not likelihood.node_counts or frozenset(factors[0].columns) in left_to_laplace
        if laplace != by_laplace(result):
            refits.append((i, result, "laplace" if laplace else "quadrature"))
    return refits


def _change(result: MixedMaximum, integration: str) -> float:
    """Return the absolute change in log-likelihood at the estimate under another `integration` method."""
    likelihood, point = result.problem.likelihood, result.internal.point
    nodes = LAPLACE if integration == "laplace" else likelihood.enough_nodes(point)
    return abs(likelihood.with_nodes(nodes).value_and_gradient(point)[0] - result.loglik)


def integrated_alike(*results: Maximum, tolerance: float = 0.0) -> tuple[list[Maximum], str]:
    """Return the fits, refitted where their integrals differ, and a clause that says how if any was.

    None is refitted if that would change every log-likelihood by less than `tolerance`.
    """
    alike, refits = list(results), _refits(results)
    if all(tolerance and _change(result, integration) < tolerance for _, result, integration in refits):
        return alike, ""
    with quietly():
        for i, result, integration in refits:
            alike[i] = maximum_of(
                result.specification, "map" if result.method == "map" else "mle", integration
            )
    if not all(alike[i].converged for i, _, _ in refits):
        failure = "These fits had to be repeated with the same integral, which failed for one"
        warn(ConvergenceWarning(f"{failure}, so do not rely on their comparison."))
    if not any(laplace := list(map(by_laplace, alike))):
        return alike, "; both by quadrature"
    return alike, f"; {'both' if all(laplace) else 'the shared effects'} by Laplace's method"
