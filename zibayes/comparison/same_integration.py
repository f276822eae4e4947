"""Log-likelihoods by quadrature and by Laplace's method differ by the error of the second, not only by the models."""

from collections.abc import Mapping, Sequence

from zibayes.context import quietly
from zibayes.estimation.fitting import maximum_of
from zibayes.estimation.mixed.maximum import MixedMaximum
from zibayes.estimation.optimiser.maximum import Maximum
from zibayes.exceptions import ConvergenceWarning, warn
from zibayes.numerics.mixed.marginal import LAPLACE

_MATTERS = 0.25  # in log-likelihood


def by_laplace(result: Maximum) -> bool:
    """Return whether a result has random effects that Laplace's method alone integrated out."""
    return isinstance(result, MixedMaximum) and result.nodes == LAPLACE


def _refits(results: Sequence[Maximum]) -> list[tuple[int, MixedMaximum, str]]:
    """Return the place of each fit that needs the other integral to be like the rest, the fit, and that integral.

    If any fit is by quadrature, all take it that can. The exception is a fit whose first factor another fit must
    leave to Laplace's method.
    """
    mixed = {i: result for i, result in enumerate(results) if isinstance(result, MixedMaximum)}
    if all(map(by_laplace, mixed.values())):
        return []
    problems = [result.problem for result in mixed.values()]
    left_to_laplace = {
        frozenset(factor.columns)
        for problem in problems
        for factor in problem.random.factors[problem.likelihood.quadrature_factors :]
    }
    refits = []
    for (i, result), problem in zip(mixed.items(), problems, strict=True):
        laplace = (
            not problem.likelihood.node_counts
            or frozenset(problem.random.factors[0].columns) in left_to_laplace
        )
        if laplace != by_laplace(result):
            refits.append((i, result, "laplace" if laplace else "quadrature"))
    return refits


def integrated_alike(*results: Maximum) -> tuple[list[Maximum], str]:
    """Return the fits, refitted where their integrals differ, and a clause that says how if any was."""
    alike, refits = list(results), _refits(results)
    with quietly():
        for i, result, integration in refits:
            alike[i] = maximum_of(
                result.specification, "map" if result.method == "map" else "mle", integration
            )
    if not all(alike[i].converged for i, _, _ in refits):
        warn(
            ConvergenceWarning(
                "These fits had to be repeated with the same integral, which failed for one, so do not rely on "
                "their comparison."
            )
        )
    if not refits:
        return alike, ""
    if all(map(by_laplace, alike)):
        return alike, "; both by Laplace's method"
    return alike, "; the shared effects by Laplace's method" if any(
        map(by_laplace, alike)
    ) else "; both by quadrature"


def _change(result: MixedMaximum, integration: str) -> float:
    """Return how much another integral changes the log-likelihood at the estimate."""
    likelihood, point = result.problem.likelihood, result.internal.point
    nodes = LAPLACE if integration == "laplace" else likelihood.enough_nodes(point)
    return abs(likelihood.with_nodes(nodes).value_and_gradient(point)[0] - result.loglik)


def comparable(results: Mapping[str, Maximum]) -> Mapping[str, Maximum]:
    """Return the fits, integrated alike if that changes some log-likelihood by enough to matter."""
    fits = list(results.values())
    if all(_change(result, integration) < _MATTERS for _, result, integration in _refits(fits)):
        return results
    return dict(zip(results, integrated_alike(*fits)[0], strict=True))
