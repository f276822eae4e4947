"""Whether the priors are at odds with the data.

The measure is the log-likelihood that the posterior mode gives up against the MLE. Priors that are right give
some up too, the more the weaker the data: twice that loss is then a sum of chi-square(1) variables, each
weighted by the priors' share of the information along one axis.
"""

import numpy as np
from scipy import special

from zibayes.exceptions import PriorWarning, ZibayesWarning
from zibayes.inference.coordinates import listed_terms
from zibayes.inference.log_prior import location_information
from zibayes.inference.problem import Problem
from zibayes.numerics.rows import Array

_FALSE_ALARMS = 0.01
_HARMLESS_LOSS = 1.92  # below this, every estimate stays inside the likelihood's own 95% interval
_MOST_NAMED = 6


def _usual_loss(shares: Array) -> float:
    """A loss that right priors seldom exceed, by Satterthwaite's approximation."""
    total, squares = shares.sum(), max(shares @ shares, 1e-300)
    return float(
        squares / max(total, 1e-300) * special.chdtri(max(total**2 / squares, 1.0), _FALSE_ALARMS) / 2
    )


def conflict_doubts(problem: Problem, mode: Array, best_loglik: float) -> list[ZibayesWarning]:
    """A warning if the mode loses enough log-likelihood to matter, and more than right priors would."""
    loglik, slope = problem.likelihood.value_and_gradient(mode)
    loss, priors = best_loglik - loglik, problem.priors
    if not loss > _HARMLESS_LOSS:
        return []
    curvatures, axes = np.linalg.eigh(-problem.likelihood.hessian(mode))
    root = priors.from_internal * np.sqrt(list(map(location_information, priors.distributions)))[:, None]
    covariance = np.linalg.inv((axes * np.maximum(curvatures, 1e-9)) @ axes.T + root.T @ root)
    shares = root @ covariance @ root.T
    if loss <= _usual_loss(np.linalg.eigvalsh(shares)):
        return []

    # How far each coefficient would move without its own prior, in its SDs then, squared.
    pulls = np.linalg.solve(priors.from_internal.T, slope)
    variances = ((priors.from_internal @ covariance) * priors.from_internal).sum(axis=1)
    moves = pulls**2 * variances / np.maximum(1 - np.diag(shares), 1e-12) * root.any(axis=1)
    blamed = np.argsort(-moves)[: (moves >= moves.max() / 4).sum()]
    terms = listed_terms(problem.names, blamed[:_MOST_NAMED])
    part, term = problem.names[blamed[0]]
    chosen = "Check the units of your priors, or leave them at the heavy-tailed defaults"
    wider = f"Widen them, as in priors={ {part: {term: 'flat'}}!r}"
    message = (
        f"The priors are at odds with the data in [{terms}{', ...' * (len(blamed) > _MOST_NAMED)}]: they cost "
        f"{loss:.1f} in log-likelihood, more than priors that were right would. Compare with mle(), and see "
        f"fit.sensitivity(). {wider if priors.choices[blamed[0]] == problem.default_prior(blamed[0]) else chosen}."
    )
    return [PriorWarning(message)]
