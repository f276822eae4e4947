"""The probability of the data under a model and its priors, by a bridge from a posterior's draws to a mixture.

The integral is taken on the sampler's free scale, where an SD is a log and so has no sign. It needs only the draws.
"""

import math
from collections.abc import Callable

import numpy as np

from zibayes.estimation.bridge import bridge
from zibayes.estimation.mixed.maximum import mixed_problem
from zibayes.estimation.sampler.free_scale import FreeScale
from zibayes.estimation.sampler.metropolis.mixture import Mixture
from zibayes.estimation.sampler.posterior import Posterior
from zibayes.exceptions import ZibayesError
from zibayes.numerics.integration import cholesky
from zibayes.numerics.rows import Array
from zibayes.numerics.threads import one_blas_thread
from zibayes.specification.problem import Problem

_POINTS, _ROWS = (2_000, 10_000), 1e8  # the fewest and the most evaluations; and those times the rows
_PRIOR_DRAWS = 50_000
_STEPS = 10  # of Newton's method; an approximation away from the mode is less efficient, but still valid

# It takes coefficients (point, coefficient) on the internal scale and, if those are draws, their random effects.
LogLikelihood = Callable[[Array, Array | None], Array]


def _log_chance_of_order(problem: Problem, rng: np.random.Generator) -> tuple[float, float]:
    """Return the log of the chance that any cutpoints' priors put them in order, and its Monte Carlo error."""
    priors, ordered = problem.priors, problem.ordered
    if len({(priors.distributions[j], priors.shift[j]) for j in ordered.tolist()}) <= 1:
        return -math.lgamma(len(ordered) + 1), 0.0
    draws = priors.on_data_scale.draw(_PRIOR_DRAWS, rng, ordered[:0])
    if not (count := (np.diff(draws[:, ordered]) > 0).all(axis=1).sum()):
        raise ZibayesError(
            "The cutpoints' priors so seldom give increasing values that their constant cannot be found. Give them "
            "all one prior, or centres that increase."
        )
    return math.log(count / _PRIOR_DRAWS), math.sqrt(1 / count - 1 / _PRIOR_DRAWS)


def _with_sampled_effects(posterior: Posterior, typical: Array, rng: np.random.Generator) -> LogLikelihood:
    """Return the joint log density of the data and the effects, less that of the effects' normal approximation.

    A point of the mixture takes a draw from that approximation. So the bridge spans the effects too, and has none
    of the bias of Laplace's method.
    """
    problem, given = mixed_problem(posterior.specification), posterior.given_effects[0]
    likelihood, structure = problem.likelihood, problem.likelihood.structure
    finder, near = likelihood.finder, likelihood.mode(typical)

    def at(point: Array, effects: Array | None) -> float:
        # Each search starts from the same mode, so that the approximation depends on this point alone.
        eta, loadings = likelihood.split(likelihood.rows.predictors(point))
        mode = finder.find(eta, loadings, finder.extrapolate(near, eta, loadings), _STEPS)
        if effects is None:
            noise = rng.standard_normal(structure.size)
            cholesky.backward(structure.pattern, mode.factor, move := noise.copy())
            u = mode.u + move
            effects = problem.effects(point, u)
        else:
            roots = problem.random.covariances.roots(point[problem.variance_parameters])
            pairs = zip(roots, structure.by_factor(effects), strict=True)
            u = np.concatenate([np.linalg.solve(root, levels.T).T.ravel() for root, levels in pairs])
            noise = structure.pattern.as_sparse(mode.factor).T @ (u - mode.u)
        value = given.pointwise(np.append(point, effects)) @ given.rows.weights
        prior = finder.prior(loadings)
        value += (noise @ noise - (prior.whitened(u) ** 2).sum()) / 2 + np.sum(prior.log_roots)
        return value - np.log(mode.factor[structure.diagonal]).sum()

    return lambda points, effects: np.array(
        list(map(at, points, [None] * len(points) if effects is None else effects))
    )


def _log_likelihood(posterior: Posterior, typical: Array, rng: np.random.Generator) -> LogLikelihood:
    """Return the log-likelihood with all its constants. Quadrature integrates out a single factor's effects."""
    likelihood = posterior.specification.problem.likelihood
    if random := posterior.specification.random:
        marginal = mixed_problem(posterior.specification).likelihood
        if len(random.terms) > 1 or random.smooths or not marginal.has_cheap_quadrature:
            return _with_sampled_effects(posterior, typical, rng)
        likelihood = marginal.with_nodes(marginal.enough_nodes(typical))
    return lambda points, _: likelihood.batched()(points) + likelihood.constant


@one_blas_thread()
@np.errstate(all="ignore")
def log_marginal_likelihood(posterior: Posterior) -> tuple[float, float]:
    """Return the log marginal likelihood and its Monte Carlo error. No prior may be flat.

    The mixture is fitted to the first half of each chain, and the bridge takes the second. The seed follows from the draws.
    """
    posterior.refuse_if_extended("find its marginal likelihood")
    problem, chains = posterior.specification.problem, posterior.chains
    scale, rng = FreeScale.of(problem), np.random.default_rng(chains.seed)
    count = _POINTS[0] if problem.random else int(np.clip(_ROWS / problem.likelihood.cost, *_POINTS))
    places = np.arange(len(posterior.plug_ins)).reshape(chains.draws.shape[:2])
    first, second = np.array_split(places[:, :: max(places.size // count, 1)], 2, axis=1)
    draws = scale.free(posterior.internal_draws)
    typical = scale.internal(draws.mean(axis=0))[0]
    log_likelihood = _log_likelihood(posterior, typical, rng)

    def log_target(free: Array, effects: Array | None = None) -> Array:
        points, log_jacobians = scale.internal(free)
        log_priors = np.array([problem.normalised_log_prior(point) for point in points])
        values = log_likelihood(points, effects) + log_priors + log_jacobians
        return np.where(np.isfinite(values), values, -np.inf)

    (fitted, at_fitted), (held, at_held) = (
        (draws[half], log_target(draws[half], chains.all_effects[half]))
        for half in (first.ravel(), second.ravel())
    )
    covariance = np.atleast_2d(np.cov(fitted, rowvar=False))
    root = np.linalg.cholesky(covariance + 1e-6 * np.diag(np.diag(covariance)))
    mixture = Mixture.fit(fitted, np.ones(len(fitted)), at_fitted, root, rng)
    proposed = mixture.draw(count, rng)
    value, error = bridge(
        (at_held - mixture.log_density(held)).reshape(second.shape),
        (log_target(proposed) - mixture.log_density(proposed))[None],
    )
    in_order, order_error = _log_chance_of_order(problem, rng)
    return value - in_order, math.hypot(error, order_error)
