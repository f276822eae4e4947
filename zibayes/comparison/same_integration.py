"""Log-likelihoods by quadrature and by Laplace's method differ by the error of the second, not only by the models."""

from collections.abc import Mapping

from zibayes.context import quietly
from zibayes.estimation.mixed.maximum import MixedMaximum, find_mixed_maximum
from zibayes.estimation.optimiser.maximum import Maximum
from zibayes.exceptions import ApproximationWarning, ConvergenceWarning, first_few, warn
from zibayes.numerics.mixed.marginal import LAPLACE

_MATTERS = 0.25  # in log-likelihood


def by_laplace(result: Maximum) -> bool:
    """Whether it has random effects that Laplace's method integrated out."""
    return isinstance(result, MixedMaximum) and result.nodes == LAPLACE


def _by_quadrature(result: Maximum) -> bool:
    return isinstance(result, MixedMaximum) and result.nodes != LAPLACE


def integrated_alike(*results: Maximum) -> tuple[list[Maximum], bool]:
    """The MLEs, all by Laplace's method if any is; and whether that took a refit."""
    if not (any(map(by_laplace, results)) and any(map(_by_quadrature, results))):
        return list(results), False
    with quietly():
        alike = [
            find_mixed_maximum(own.specification, "mle", "laplace") if _by_quadrature(own) else own
            for own in results
        ]
    if not all(own.converged for own in alike):
        warn(
            ConvergenceWarning(
                "This test needs both fits by Laplace's method, which failed for one, so do not rely on it."
            )
        )
    return alike, True


def warn_if_integrated_unlike(results: Mapping[str, Maximum]) -> None:
    """Where Laplace's method would change the log-likelihood of a fit by quadrature, and others are by it."""
    if not any(map(by_laplace, results.values())):
        return
    gaps = {
        label: abs(
            own.problem.likelihood.with_nodes(LAPLACE).value_and_gradient(own.internal.point)[0] - own.loglik
        )
        for label, own in results.items()
        if isinstance(own, MixedMaximum) and _by_quadrature(own)
    }
    if unlike := [label for label, gap in gaps.items() if gap > _MATTERS]:
        warn(
            ApproximationWarning(
                f"Some of these fits are by Laplace's method, which would change the AIC of {first_few(unlike)} by up to "
                f'{2 * max(gaps.values()):.1f}. Fit them all with integration="laplace" to compare like with like.'
            )
        )
