"""The likelihoods that PyMC lacks, for models of your own.

Each is used like any PyMC distribution: ``FractionalBinomial("y", n, p, hurst, c, observed=y)`` in a model,
or ``FractionalBinomial.dist(n, p, hurst, c)`` outside one. ``zero`` is the probability of a structural zero,
the complement of PyMC's ``psi``. They run under PyTensor's numba and C backends, not under JAX. Those whose
value is one number have ``pm.logcdf`` and ``pm.logccdf``, which are accurate far into both tails, and so work in
``pm.Censored`` and ``pm.Truncated``. A probability of 0 or 1 is taken as 1e-300 away from
it, so what it rules out gets a log density near -700, and not minus infinity.
"""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable

from zibayes import _compat, limits
from zibayes.arguments import check_choice
from zibayes.exceptions import ZibayesError
from zibayes.families.base_distributions.beta_binomial import BetaBinomial
from zibayes.families.base_distributions.binomial import Binomial
from zibayes.families.base_distributions.cluster_binomial import ClusterBinomial
from zibayes.families.base_distributions.fractional import Fractional
from zibayes.families.base_distributions.multinomial import Multinomial
from zibayes.families.base_distributions.ordinal import Ordinal
from zibayes.families.clustered import InterceptFamily
from zibayes.families.family import Family
from zibayes.families.zero_mechanisms.inflation import Inflation
from zibayes.families.zero_mechanisms.marginal import MarginalInflation
from zibayes.numerics.fractional import largest_dependence
from zibayes.numerics.links import PROBABILITY_LINKS
from zibayes.numerics.ops import Tensor

__all__ = [
    "ClusteredZIB",
    "FractionalBinomial",
    "MarginalZIB",
    "ZeroInflatedBetaBinomial",
    "ZeroInflatedMultinomial",
    "ZeroInflatedOrdinal",
]

# A family, its predictors, the trials, whether the parameters are valid, and that rule in words.
_Specified = tuple[Family, list[Tensor], Tensor, Tensor, str]


def _log(x: Tensor) -> Tensor:
    """Return a log that stays finite at 0, so that the edges of a parameter's range are allowed."""
    return pt.log(pt.maximum(pt.as_tensor(x).astype("float64"), 1e-300))


def _logit(p: Tensor) -> Tensor:
    """Return a logit that stays finite at 0 and 1."""
    p = pt.as_tensor(p).astype("float64")
    return _log(p) - _log(1 - p)


def _are_probabilities(*values: Tensor) -> Tensor:
    """Return whether all the values lie from 0 to 1, as a graph."""
    valid = pt.as_tensor(np.array(True))
    for value in map(pt.as_tensor, values):
        valid = valid & (value >= 0) & (value <= 1)
    return valid


def _is_count(n: Tensor) -> Tensor:
    """Return whether n is a whole number of trials within the limit, as a graph."""
    return pt.ge(n, 0) & pt.le(n, limits.TRIALS) & pt.eq(n, pt.floor(n))


def _length(vector: Tensor, name: str) -> int:
    """Return the length of a parameter's last axis, which decides the shape of the graph."""
    if vector.ndim == 0:
        raise ZibayesError(f"{name} must have a last axis that runs over the categories.")
    return vector.type.shape[-1] or int(vector.shape[-1].eval(mode="FAST_COMPILE"))


class _Distribution:
    """Gives `_specify`'s parameters PyMC's two ways in."""

    def __new__(cls, name: str, *args: Tensor, **kwargs: object) -> Tensor:
        if not isinstance(name, str):
            raise ZibayesError(
                f"The first argument is the variable's name; outside a model use {cls.__name__}.dist."
            )
        return cls._build(name, args, kwargs)

    @classmethod
    def dist(cls, *args: Tensor, **kwargs: object) -> Tensor:
        """Return the distribution as an unnamed variable, for ``pm.logp`` and ``pm.draw``."""
        return cls._build(None, args, kwargs)

    @classmethod
    def _build(cls, name: str | None, args: tuple[Tensor, ...], kwargs: dict[str, Any]) -> Tensor:
        """Make the variable, with a name or without, from the distribution's arguments and PyMC's keywords."""
        parameters = {
            key: kwargs.pop(key) for key in inspect.signature(cls._specify).parameters if key in kwargs
        }
        if "psi" in kwargs:
            raise ZibayesError(
                f"{cls.__name__} has no psi. Where there are structural zeros, pass zero = 1 - psi."
            )
        family, eta, n, valid, rule = cls._specify(*args, **parameters)
        observed = kwargs.get("observed", ())
        if isinstance(observed, pt.TensorVariable):  # its log density checks any later or computed values
            observed = observed.get_value() if isinstance(observed, SharedVariable) else ()
        if (np.asarray(observed, dtype=float) % 1 > 0).any():
            # PyMC would round them down.
            raise ZibayesError(f"The observed values of {name!r} must be counts, not proportions.")
        _compat.load("pymc")
        from zibayes.estimation.pymc.variable import FamilyVariable  # PyMC is slow to import

        build = FamilyVariable.dist if name is None else partial(FamilyVariable, name)
        return build(family, eta, n, valid=valid, rule=rule, **kwargs)

    _specify: Callable[..., _Specified]


class MarginalZIB(_Distribution):
    """The marginal zero-inflated binomial, with mean ``n * p``.

    Parameters
    ----------
    n : tensor_like of int
        Trials.
    p : tensor_like
        The success probability of the whole population.
    susceptibility : tensor_like
        Any real s; a structural zero has probability 1 / (1 + p / (1 - p) + exp(s)).
    """

    @staticmethod
    def _specify(n: Tensor, p: Tensor, susceptibility: Tensor) -> _Specified:
        """Return the family, its linear predictors, the trials, whether the parameters are valid, and that rule in words."""
        valid = _are_probabilities(p) & _is_count(n)
        return (
            Family(Binomial(), MarginalInflation()),
            [_logit(p), susceptibility],
            n,
            valid,
            "whole 0 <= n <= 1e9, 0 <= p <= 1",
        )


class ZeroInflatedMultinomial(_Distribution):
    """A multinomial whose whole total falls, with probability ``zero``, in one category.

    Parameters
    ----------
    n : tensor_like of int
        The total.
    p : tensor_like
        The categories' probabilities in a susceptible unit, along the last axis.
    zero : tensor_like
        The probability of a structural zero.
    reference : int
        The position of the category that takes a structural zero's total; by default the last.
    """

    @staticmethod
    def _specify(n: Tensor, p: Tensor, zero: Tensor, reference: int = -1) -> _Specified:
        """Return the family, its linear predictors, the trials, whether the parameters are valid, and that rule in words."""
        p = pt.as_tensor(p)
        size = _length(p, "p")
        if size < 2 or not -size <= reference < size:
            raise ZibayesError(
                f"p needs two or more categories, and reference must be one of them; got {size} and {reference}."
            )
        base = Multinomial(size=size, reference=reference % size)
        eta = [*(_log(p[..., k]) - _log(p[..., reference]) for k in base.others), _logit(zero)]
        valid = (
            _are_probabilities(p).all(axis=-1) & (abs(p.sum(axis=-1) - 1) < 1e-6) & _are_probabilities(zero)
        )
        return (
            Family(base, Inflation()),
            eta,
            n,
            valid & _is_count(n),
            "whole 0 <= n <= 1e9, p >= 0, sum(p) = 1, 0 <= zero <= 1",
        )


class ClusteredZIB(_Distribution):
    """A cluster of binomial rows that are all structural zeros, or else share a random intercept.

    The random intercept is integrated out, and ``logp`` has one term for each cluster. The last axis of the
    value runs over a cluster's rows; pad short clusters with ``n = 0`` and a value of 0.

    Parameters
    ----------
    n : tensor_like of int
        Each row's trials.
    eta : tensor_like
        Each row's linear predictor, on the scale of `link`, without the random intercept.
    sigma : tensor_like
        The SD of the random intercept, for each cluster.
    zero : tensor_like
        The probability that a cluster is a structural zero.
    link : {"probit", "logit", "cloglog"}
    """

    @staticmethod
    def _specify(n: Tensor, eta: Tensor, sigma: Tensor, zero: Tensor, link: str = "probit") -> _Specified:
        """Return the family, its linear predictors, the trials, whether the parameters are valid, and that rule in words."""
        check_choice("link", link, PROBABILITY_LINKS)
        n, eta = pt.atleast_1d(pt.as_tensor(n)), pt.atleast_1d(pt.as_tensor(eta))
        valid = _is_count(n).all(axis=-1) & pt.ge(sigma, 0) & _are_probabilities(zero)
        rule = "whole 0 <= n <= 1e9, sigma >= 0, 0 <= zero <= 1"
        return (
            InterceptFamily(ClusterBinomial(PROBABILITY_LINKS[link]), Inflation()),
            [eta, _logit(zero), _log(sigma)],
            n,
            valid,
            rule,
        )


class FractionalBinomial(_Distribution):
    """Successes in n trials with mean p and covariance ``p c |i - j|^(2 hurst - 2)``.

    Parameters
    ----------
    n : tensor_like of int
        Trials, at most 500.
    p : tensor_like
        The success probability.
    hurst : tensor_like
        H, between 0 and 1.
    c : tensor_like
        The dependence, from 0 (the binomial) up to ``FractionalBinomial.c_max(p, hurst)``.
    """

    @staticmethod
    def c_max(p: Tensor, hurst: Tensor) -> Tensor:
        """Return the largest `c` that `p` and `hurst` allow, for numbers, arrays or tensors."""
        return largest_dependence(*(np.asarray(x) if isinstance(x, list | tuple) else x for x in (p, hurst)))

    @staticmethod
    def _specify(n: Tensor, p: Tensor, hurst: Tensor, c: Tensor) -> _Specified:
        """Return the family, its linear predictors, the trials, whether the parameters are valid, and that rule in words."""
        family = Family(Fractional())
        p, hurst, c = (pt.as_tensor(x).astype("float64") for x in (p, hurst, c))
        share = c / pt.maximum(largest_dependence(p, hurst), 1e-300)
        valid = (
            _are_probabilities(p, hurst, share * (1 - 1e-12))
            & _is_count(n)
            & pt.le(n, family.base.most_trials)
        )
        rule = f"whole 0 <= n <= {family.base.most_trials}, 0 <= p <= 1, 0 <= hurst <= 1, 0 <= c <= c_max(p, hurst)"
        return family, [_logit(p), _logit(hurst), _logit(share)], n, valid, rule


class ZeroInflatedBetaBinomial(_Distribution):
    """A beta-binomial with shapes ``p * precision`` and ``(1 - p) * precision``, and structural zeros.

    Parameters
    ----------
    n : tensor_like of int
        Trials.
    p : tensor_like
        The mean success probability of a susceptible unit.
    precision : tensor_like
        Positive; the binomial is its limit at infinity.
    zero : tensor_like
        The probability of a structural zero.
    """

    @staticmethod
    def _specify(n: Tensor, p: Tensor, precision: Tensor, zero: Tensor) -> _Specified:
        """Return the family, its linear predictors, the trials, whether the parameters are valid, and that rule in words."""
        valid = _are_probabilities(p, zero) & pt.gt(precision, 0) & _is_count(n)
        rule = "whole 0 <= n <= 1e9, 0 <= p <= 1, precision > 0, 0 <= zero <= 1"
        return Family(BetaBinomial(), Inflation()), [_logit(p), _logit(zero), _log(precision)], n, valid, rule


class ZeroInflatedOrdinal(_Distribution):
    """Levels 0, 1, ... with P(Y <= j) = F(cutpoints[j] - eta), and level 0 inflated.

    Parameters
    ----------
    eta : tensor_like
        The linear predictor.
    cutpoints : tensor_like
        Increasing along the last axis; one fewer than there are levels.
    zero : tensor_like
        The probability of being structurally at level 0.
    link : {"logit", "probit", "cloglog"}
    """

    @staticmethod
    def _specify(eta: Tensor, cutpoints: Tensor, zero: Tensor, link: str = "logit") -> _Specified:
        """Return the family, its linear predictors, the trials, whether the parameters are valid, and that rule in words."""
        check_choice("link", link, PROBABILITY_LINKS)
        cutpoints = pt.as_tensor(cutpoints)
        count = _length(cutpoints, "cutpoints")
        valid = (cutpoints[..., 1:] > cutpoints[..., :-1]).all(axis=-1) & _are_probabilities(zero)
        predictors = [eta, *(cutpoints[..., j] for j in range(count)), _logit(zero)]
        family = Family(Ordinal(PROBABILITY_LINKS[link], size=count + 1), Inflation())
        return family, predictors, 1, valid, "increasing cutpoints, 0 <= zero <= 1"
