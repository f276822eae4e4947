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
from functools import partial, reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable

from zibayes import _compat, limits
from zibayes.arguments import check_choice
from zibayes.exceptions import ZibayesError
from zibayes.families.base_distributions import ordered_beta, tweedie
from zibayes.families.base_distributions.beta import Beta
from zibayes.families.base_distributions.beta_binomial import BetaBinomial
from zibayes.families.base_distributions.binomial import Binomial
from zibayes.families.base_distributions.cluster_binomial import ClusterBinomial
from zibayes.families.base_distributions.com_poisson import COMPoisson
from zibayes.families.base_distributions.fractional import Fractional
from zibayes.families.base_distributions.multinomial import Multinomial
from zibayes.families.base_distributions.ordinal import Ordinal
from zibayes.families.clustered import InterceptFamily
from zibayes.families.family import Family
from zibayes.families.zero_mechanisms.ceiling import Ceiling
from zibayes.families.zero_mechanisms.hurdle import ZeroHurdle
from zibayes.families.zero_mechanisms.inflation import Inflation
from zibayes.families.zero_mechanisms.marginal import MarginalInflation
from zibayes.numerics.special.fractional import largest_dependence
from zibayes.numerics.special.links import PROBABILITY_LINKS
from zibayes.numerics.special.ops import Tensor

__all__ = [
    "ClusteredZIB",
    "FractionalBinomial",
    "MarginalZIB",
    "OrderedBeta",
    "Tweedie",
    "ZeroInflatedBetaBinomial",
    "ZeroInflatedCOMPoisson",
    "ZeroInflatedMultinomial",
    "ZeroInflatedOrdinal",
    "ZeroOneInflatedBeta",
]

_Rules = dict[str, Tensor]  # each rule for the parameters, in words, and whether it holds
_Specified = tuple[Family, list[Tensor], Tensor, _Rules]


def _log(x: Tensor) -> Tensor:
    """Return a graph of log x that stays finite at 0, so that the edges of a parameter's range are allowed."""
    return pt.log(pt.maximum(pt.as_tensor(x).astype("float64"), 1e-300))


def _logit(p: Tensor) -> Tensor:
    """Return a logit that stays finite at 0 and 1."""
    p = pt.as_tensor(p).astype("float64")
    return _log(p) - _log(1 - p)


def _is_probability(p: Tensor) -> Tensor:
    """Return whether p lies from 0 to 1, as a graph."""
    return pt.ge(p, 0) & pt.le(p, 1)


def _probabilities(**values: Tensor) -> _Rules:
    """Return a validity check for each named parameter, as {"0 <= name <= 1": graph of that condition}."""
    return {f"0 <= {name} <= 1": _is_probability(p) for name, p in values.items()}


def _trials_rule(n: Tensor, most: int = limits.TRIALS) -> _Rules:
    """Return the validity check that n is a whole number from 0 to `most`, as {description: graph of it}."""
    words = f"whole 0 <= n <= {most:g}".replace("e+0", "e")
    return {words: pt.ge(n, 0) & pt.le(n, most) & pt.eq(n, pt.floor(n))}


def _length(vector: Tensor, name: str) -> int:
    """Return the length of a parameter's last axis, which decides the shape of the graph."""
    if vector.ndim == 0:
        raise ZibayesError(f"{name} must have a last axis that runs over the categories.")
    return vector.type.shape[-1] or int(vector.shape[-1].eval(mode="FAST_COMPILE"))


class _Distribution:
    """Makes a named variable or, by `dist`, an unnamed one, from the parameters of `_specify`."""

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
        """Make the PyMC variable (unnamed if `name` is None), refusing `psi` and observed counts that are not whole."""
        parameters = {
            key: kwargs.pop(key) for key in inspect.signature(cls._specify).parameters if key in kwargs
        }
        if "psi" in kwargs:
            raise ZibayesError(
                f"{cls.__name__} has no psi. Where there are structural zeros, pass zero = 1 - psi."
            )
        family, eta, n, rules = cls._specify(*args, **parameters)
        observed = kwargs.get("observed", ())
        if isinstance(observed, pt.TensorVariable):  # its log density checks any later or computed values
            observed = observed.get_value() if isinstance(observed, SharedVariable) else ()
        if family.support.is_integer and (np.asarray(observed, dtype=float) % 1 > 0).any():
            # PyMC would round them down.
            raise ZibayesError(f"The observed values of {name!r} must be counts, not proportions.")
        _compat.load("pymc")
        from zibayes.estimation.pymc.variable import FamilyVariable  # PyMC is slow to import

        build = FamilyVariable.dist if name is None else partial(FamilyVariable, name)
        return build(family, eta, n, valid=reduce(pt.and_, rules.values()), rule=", ".join(rules), **kwargs)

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
        """Return the family, its linear predictors, the trials, and the parameters' validity checks by description."""
        rules = _trials_rule(n) | _probabilities(p=p)
        return Family(Binomial(), MarginalInflation()), [_logit(p), susceptibility], n, rules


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
        """Return the family, its linear predictors, the trials, and the parameters' validity checks by description."""
        p = pt.as_tensor(p)
        size = _length(p, "p")
        if size < 2 or not -size <= reference < size:
            raise ZibayesError(
                f"p needs two or more categories, and reference must be one of them; got {size} and {reference}."
            )
        base = Multinomial(size=size, reference=reference % size)
        eta = [*(_log(p[..., k]) - _log(p[..., reference]) for k in base.others), _logit(zero)]
        shares = {"p >= 0": _is_probability(p).all(axis=-1), "sum(p) = 1": abs(p.sum(axis=-1) - 1) < 1e-6}
        return Family(base, Inflation()), eta, n, _trials_rule(n) | shares | _probabilities(zero=zero)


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
        """Return the family, its linear predictors, the trials, and the parameters' validity checks by description."""
        check_choice("link", link, PROBABILITY_LINKS)
        n, eta = pt.atleast_1d(pt.as_tensor(n)), pt.atleast_1d(pt.as_tensor(eta))
        rules = {words: holds.all(axis=-1) for words, holds in _trials_rule(n).items()}
        rules |= {"sigma >= 0": pt.ge(sigma, 0)} | _probabilities(zero=zero)
        family = InterceptFamily(ClusterBinomial(PROBABILITY_LINKS[link]), Inflation())
        return family, [eta, _logit(zero), _log(sigma)], n, rules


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
        """Return the family, its linear predictors, the trials, and the parameters' validity checks by description."""
        p, hurst, c = (pt.as_tensor(x).astype("float64") for x in (p, hurst, c))
        share = c / pt.maximum(largest_dependence(p, hurst), 1e-300)
        rules = _trials_rule(n, Fractional.most_trials) | _probabilities(p=p, hurst=hurst)
        rules["0 <= c <= c_max(p, hurst)"] = _is_probability(share * (1 - 1e-12))
        return Family(Fractional()), [_logit(p), _logit(hurst), _logit(share)], n, rules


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
        """Return the family, its linear predictors, the trials, and the parameters' validity checks by description."""
        rules = _trials_rule(n) | _probabilities(p=p, zero=zero) | {"precision > 0": pt.gt(precision, 0)}
        return Family(BetaBinomial(), Inflation()), [_logit(p), _logit(zero), _log(precision)], n, rules


class ZeroInflatedCOMPoisson(_Distribution):
    """Structural zeros, and otherwise a Conway-Maxwell-Poisson with mean ``mu`` and a variance of about ``mu / nu``.

    Parameters
    ----------
    mu : tensor_like
        The mean of a susceptible unit. It is not brms's ``mu``, which is nearer the mode.
    nu : tensor_like
        Above 0 and at most 100; 1 gives the Poisson.
    zero : tensor_like
        The probability of a structural zero. By default there are none.
    """

    @staticmethod
    def _specify(mu: Tensor, nu: Tensor, zero: Tensor = 0.0) -> _Specified:
        """Return the family, its linear predictors, the trials, and the parameters' validity checks by description."""
        rules = _probabilities(zero=zero) | {
            "mu >= 0": pt.ge(mu, 0),
            "0 < nu <= 100": pt.gt(nu, 0) & pt.le(nu, 100),
        }
        return Family(COMPoisson(), Inflation()), [_log(mu), _logit(zero), _log(nu)], 1, rules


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
        """Return the family, its linear predictors, the trials, and the parameters' validity checks by description."""
        check_choice("link", link, PROBABILITY_LINKS)
        cutpoints = pt.as_tensor(cutpoints)
        count = _length(cutpoints, "cutpoints")
        rules = {"increasing cutpoints": (cutpoints[..., 1:] > cutpoints[..., :-1]).all(axis=-1)}
        predictors = [eta, *(cutpoints[..., j] for j in range(count)), _logit(zero)]
        family = Family(Ordinal(PROBABILITY_LINKS[link], size=count + 1), Inflation())
        return family, predictors, 1, rules | _probabilities(zero=zero)


class Tweedie(_Distribution):
    """Amounts from 0 up with variance ``phi * mu**p``: the sum of a Poisson number of gamma amounts.

    Parameters
    ----------
    mu : tensor_like
        The mean, zeros included.
    phi : tensor_like
        The dispersion; positive.
    p : tensor_like
        The power, between 1 and 2.
    """

    @staticmethod
    def _specify(mu: Tensor, phi: Tensor, p: Tensor) -> _Specified:
        """Return the family, its linear predictors, the trials, and the parameters' validity checks by description."""
        p = pt.as_tensor(p).astype("float64")
        rules = {"mu >= 0": pt.ge(mu, 0), "phi > 0": pt.gt(phi, 0), "1 < p < 2": (p > 1) & (p < 2)}
        return Family(tweedie.Tweedie()), [_log(mu), -_log(phi), _logit(p - 1)], 1, rules


class OrderedBeta(_Distribution):
    """Proportions with P(Y = 0) = F(cutpoints[0] - eta) and P(Y < 1) = F(cutpoints[1] - eta), for the logistic F.

    Between 0 and 1 they are a beta with mean F(eta).

    Parameters
    ----------
    eta : tensor_like
        The linear predictor.
    cutpoints : tensor_like
        Two increasing values, along the last axis.
    precision : tensor_like
        The sum of the beta's shapes; positive.
    """

    @staticmethod
    def _specify(eta: Tensor, cutpoints: Tensor, precision: Tensor) -> _Specified:
        """Return the family, its linear predictors, the trials, and the parameters' validity checks by description."""
        cutpoints = pt.as_tensor(cutpoints)
        if (count := _length(cutpoints, "cutpoints")) != 2:
            raise ZibayesError(f"An ordered beta has two cutpoints; got {count}.")
        low, high = cutpoints[..., 0], cutpoints[..., 1]
        rules = {"increasing cutpoints": high > low, "precision > 0": pt.gt(precision, 0)}
        return Family(ordered_beta.OrderedBeta()), [eta, low, high, _log(precision)], 1, rules


class ZeroOneInflatedBeta(_Distribution):
    """A beta with shapes ``mu * precision`` and ``(1 - mu) * precision``, and point masses at 0 and at 1.

    Parameters
    ----------
    mu : tensor_like
        The mean of the values between 0 and 1.
    precision : tensor_like
        Positive.
    zero : tensor_like
        The probability of a 0.
    ceiling : tensor_like
        The probability that a value above 0 is 1. By default there are no ones.
    """

    @staticmethod
    def _specify(mu: Tensor, precision: Tensor, zero: Tensor, ceiling: Tensor = 0.0) -> _Specified:
        """Return the family, its linear predictors, the trials, and the parameters' validity checks by description."""
        rules = _probabilities(mu=mu, zero=zero, ceiling=ceiling) | {"precision > 0": pt.gt(precision, 0)}
        predictors = [_logit(mu), _logit(zero), _logit(ceiling), _log(precision)]
        return Family(Ceiling(Beta()), ZeroHurdle()), predictors, 1, rules
