"""Fit a specification by `mle()` or `map()`, with or without random terms."""

from dataclasses import replace
from typing import Literal

from zibayes.estimation.identification import check_identified
from zibayes.estimation.mixed.maximum import MixedMaximum
from zibayes.estimation.optimiser.estimate import estimate
from zibayes.estimation.optimiser.maximum import Maximum
from zibayes.exceptions import raise_warnings
from zibayes.numerics.threads import one_blas_thread
from zibayes.specification.specification import Specification


@one_blas_thread()
def find_maximum(
    specification: Specification, method: Literal["mle", "map"], integration: str = "auto"
) -> Maximum:
    """Find the MLE or the MAP estimate, and raise the warnings about it."""
    problem = specification.problem.afresh()
    problem.refuse_horseshoe(f"{method}()")
    has_prior = method == "map" and problem.priors.log_density is not None
    warnings = check_identified(specification, has_prior)
    found = estimate(problem, problem.objective(with_prior=method == "map"), integration)
    maximum = (MixedMaximum if specification.random else Maximum).of(specification, method, found)
    return replace(maximum, warnings=raise_warnings([*warnings, *found.warnings, *maximum.basis_warnings()]))
