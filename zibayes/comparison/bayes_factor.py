"""The Bayes factor of one model against another."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from zibayes.comparison.matching import matching_rows
from zibayes.display.overview import Overview, Printable
from zibayes.estimation.marginal_likelihood import log_marginal_likelihood
from zibayes.estimation.sampler.posterior import Posterior
from zibayes.exceptions import ApproximationWarning, ConvergenceWarning, ZibayesError, raise_warnings
from zibayes.priors.prior import is_flat

_LARGEST_ERROR = 0.3
_ORDINALS = ("first", "second")
_MOST_NAMED = 5


@dataclass(frozen=True, eq=False, repr=False)
class BayesFactor(Printable):
    """How many times as probable the data are under one model and its priors as under another.

    Attributes
    ----------
    log_factor : float
        The natural log of the Bayes factor. A positive one favours the first model.
    error : float
        Its Monte Carlo standard error. It does not include any doubt about the priors.
    log_marginal_likelihoods : tuple of float
        Of the first model and of the second.
    """

    log_factor: float
    error: float
    log_marginal_likelihoods: tuple[float, float]
    _notes: Sequence[str]

    @property
    def factor(self) -> float:
        """The Bayes factor itself."""
        with np.errstate(over="ignore"):
            return float(np.exp(self.log_factor))

    def _overview(self) -> Overview:
        """Return the text that it prints."""
        power, favoured = abs(self.log_factor) / math.log(10), _ORDINALS[self.log_factor < 0]
        times = f"10^{power:,.1f}" if power >= 6 else f"{float(f'{10**power:.3g}'):,g}"
        facts = [
            f"log factor {self.log_factor:.2f} (Monte Carlo error {self.error:.2g})",
            f"the data are {times} times as probable under the {favoured} model",
            "log marginal likelihoods {:.2f} and {:.2f}".format(*self.log_marginal_likelihoods),
        ]
        return Overview("Bayes factor of the first model against the second", facts, (), self._notes)


def _refuse_flat_priors(posterior: Posterior, ordinal: str) -> None:
    """Refuse a fit with any improper prior."""
    problem = posterior.specification.problem
    if flat := [j for j, prior in enumerate(problem.priors.distributions) if is_flat(prior)]:
        raise ZibayesError(
            f"A Bayes factor needs proper priors, and the {ordinal} fit has flat ones for [{problem.listed(flat)}]. "
            "A flat prior's height is arbitrary, and the factor would be too. State priors, or use zb.compare."
        )


def _refuse_horseshoe(posterior: Posterior, ordinal: str) -> None:
    """Refuse a fit with a horseshoe."""
    if posterior.specification.problem.priors.horseshoes:
        raise ZibayesError(
            f"The {ordinal} fit has a horseshoe prior. Its posterior has a spike at 0 in every slope, which no proposal "
            "matches, so its marginal likelihood cannot be estimated reliably from draws. Use zb.compare."
        )


def _prior_note(a: Posterior, b: Posterior) -> str:
    """Say how far the factor depends on the priors, and name the unshared parameters that have default ones."""
    note = (
        "A Bayes factor depends on the priors however many rows there are. Doubling the scale of the prior of a "
        "parameter that only one model has can halve the odds of that model."
    )
    defaults = []
    for one, other in ((a, b), (b, a)):
        problem, shared = one.specification.problem, set(other.specification.problem.names)
        extra = (j for j, name in enumerate(problem.names) if name not in shared)
        defaults += [problem.listed([j]) for j in extra if problem.has_default_prior(j)]
    if not defaults:
        return note
    named = ", ".join(defaults[:_MOST_NAMED]) + ", ..." * (len(defaults) > _MOST_NAMED)
    return (
        f"{note} Here [{named}] took default priors, which are wide and so favour the model without them. State "
        "priors for the sizes that you expect, and report the factor under several."
    )


def bayes_factor_of(a: Posterior, b: Posterior) -> BayesFactor:
    """Return the Bayes factor of `a` against `b`. Warn if it cannot be trusted."""
    matching_rows(a.specification, b.specification, "The two fits")
    fits = dict(zip(_ORDINALS, (a, b), strict=True))
    for ordinal, fit in fits.items():
        _refuse_flat_priors(fit, ordinal)
        _refuse_horseshoe(fit, ordinal)
    found = (fit.remember("marginal likelihood", partial(log_marginal_likelihood, fit)) for fit in (a, b))
    values, errors = zip(*found, strict=True)
    warnings: list[ApproximationWarning | ConvergenceWarning] = [
        ConvergenceWarning(
            f"The {ordinal} fit did not converge, so the Bayes factor may be off by more than its error."
        )
        for ordinal, fit in fits.items()
        if not fit.converged
    ]
    if (error := math.hypot(*errors)) > _LARGEST_ERROR:
        fact = f"The log Bayes factor has a Monte Carlo error of {error:.2f}"
        warnings.append(
            ApproximationWarning(
                f"{fact}, and above {_LARGEST_ERROR} that is itself too low. Take more draws."
            )
        )
    return BayesFactor(values[0] - values[1], error, values, [_prior_note(a, b), *raise_warnings(warnings)])
