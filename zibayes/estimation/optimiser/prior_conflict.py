"""Detect priors that are at odds with the data.

Priors that are right pull the estimate too, the more the weaker the data. So each of the two signs of conflict
asks for a pull that both matters and is more than the priors' share of the information would explain.
"""

import numpy as np
from scipy import special

from zibayes.estimation.optimiser.newton import Optimum
from zibayes.exceptions import PriorWarning, ZibayesWarning
from zibayes.numerics.arrays import positive_part
from zibayes.numerics.rows import Array
from zibayes.specification.objective import Objective
from zibayes.specification.problem import Problem

FALSE_ALARMS = 0.01
_MOVE_THAT_MATTERS = 1.96  # in SEs: out of the interval that the coefficient would have without its prior
_LOSS_THAT_MATTERS = 4.0  # in log-likelihood
_MOST_NAMED = 6


def _loses_too_much(problem: Problem, loss: float, shares: Array, mle: Optimum) -> bool:
    """Return whether the priors together cost more log-likelihood than priors that are right would.

    Under those, twice the `loss` is a sum of chi-square(1) variables, weighted by the priors' `shares` of the information.
    """
    total, squares = max(shares.sum(), 1e-150), max(shares @ shares, 1e-300)
    usual = squares / total * special.chdtri(max(total**2 / squares, 1.0), FALSE_ALARMS) / 2  # Satterthwaite
    # An MLE overshoots, the more so with many coefficients, and so gains more than a normal approximation says.
    usual *= min(1 + len(shares) / 15, 2)
    # An MLE that runs off fits noise, by up to about 1 for each coefficient.
    runs_off = mle.normal(Objective(problem.likelihood)).flat.any()
    return bool(loss > max(usual, _LOSS_THAT_MATTERS) + runs_off * len(shares))


def conflict_warning(problem: Problem, cost: str, blame: Array, has_mle: bool) -> PriorWarning:
    """Return a warning that names the coefficients with the largest `blame`, and the `cost` in log-likelihood."""
    blamed = np.argsort(-blame)[: (blame >= blame.max() / 4).sum()]
    terms = problem.listed(blamed[:_MOST_NAMED]) + ", ..." * (len(blamed) > _MOST_NAMED)
    part, term = problem.names[blamed[0]]
    if problem.has_default_prior(blamed[0]):
        way_out = (
            f"If such large effects are plausible, lift the priors, as in priors={ {part: {term: 'flat'}}!r}."
        )
    else:
        way_out = "Check the units of your priors, or leave them at the heavy-tailed defaults."
    return PriorWarning(
        f"The priors are at odds with the data in [{terms}]: they cost {cost} in log-likelihood. "
        f"{'Compare with mle(), and see' if has_mle else 'See'} fit.sensitivity(). {way_out}"
    )


def _too_far(moves: Array, shares: Array, information: Array) -> Array:
    """Return which priors move their coefficients further than chance allows. `moves` are in SEs, squared."""
    usual = shares * special.chdtri(1, FALSE_ALARMS / max(int((information > 0).sum()), 1))
    return moves > np.maximum(usual, _MOVE_THAT_MATTERS**2)


def conflict_warnings(
    problem: Problem, mode: Array, mle: Optimum, has_mle: bool = True
) -> list[ZibayesWarning]:
    """Return a warning if one prior moves its coefficient too far, or all together cost too much log-likelihood."""
    loglik, slope = problem.likelihood.value_and_gradient(mode)
    loss = mle.value - loglik
    if not 2 * loss > _MOVE_THAT_MATTERS**2:
        return []
    of_data = positive_part(-problem.likelihood.hessian(mode), 1e-9)
    combinations, information = problem.prior_axes(mode)
    root = combinations * np.sqrt(information)[:, None]
    covariance = np.linalg.inv(of_data + root.T @ root)
    variances = ((combinations @ covariance) * combinations).sum(axis=1)
    shares = np.minimum(information * variances, 1 - 1e-12)

    # How far each coefficient would move without its prior, in its SEs then, squared. If the prior is
    # right, that is its share times a chi-square(1) variable.
    moves = np.linalg.solve(combinations.T, slope) ** 2 * variances / (1 - shares)
    moves = np.minimum(moves, 2 * loss) * (information > 0)
    if (too_far := _too_far(moves, shares, information)).any():
        return [conflict_warning(problem, f"{loss:.1f}", moves * too_far, has_mle)]
    if not _loses_too_much(problem, loss, np.linalg.eigvalsh(root @ covariance @ root.T), mle):
        return []
    # A prior can hold its coefficient where the likelihood is level, so that the data do not pull on it there.
    blame = moves if moves.max() > 1 else (root @ (mle.point - mode)) ** 2
    return [conflict_warning(problem, f"{loss:.1f}", blame, has_mle)]
