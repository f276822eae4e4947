"""Link functions, for PyTensor graphs and for arrays."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from zibayes.numerics import elementwise, ops
from zibayes.numerics.elementary import LARGEST_EXPONENT
from zibayes.numerics.ops import Tensor
from zibayes.numerics.rows import Array

LogPair = tuple[Array, Array]
LOG_ZERO = -1e300  # the log of a probability of 0, as a number that stays finite in arithmetic


@dataclass(frozen=True)
class Link:
    """A map between a natural scale and the real line."""

    name: str
    forward: Callable[[ArrayLike], Array] = field(compare=False, repr=False)
    inverse: Callable[[ArrayLike], Array] = field(compare=False, repr=False)

    def __reduce__(self) -> tuple[object, ...]:
        return _find_link, (self.name,)


@dataclass(frozen=True)
class ProbabilityLink(Link):
    """A link for a probability p, which is carried as the pair log(p), log(1 - p)."""

    graph_logs: Callable[[Tensor], tuple[Tensor, Tensor]] = field(compare=False, repr=False)
    logs: Callable[[Array], LogPair] = field(compare=False, repr=False)
    from_logs: Callable[[Array, Array], Array] = field(compare=False, repr=False)
    log_density: Callable[[Array], Array] = field(compare=False, repr=False)  # the log of the inverse's slope
    # Compiled, for many draws: p or, given True, 1 - p; and -log(1 - p).
    chance: Callable[[Array, bool], Array] = field(compare=False, repr=False)
    hazard: Callable[[Array], Array] = field(compare=False, repr=False)


@dataclass(frozen=True)
class Chance:
    """The probability of an event, given on a link's scale. Each form of it is worked out when asked for."""

    link: ProbabilityLink
    eta: Array

    def logs(self) -> LogPair:
        return self.link.logs(self.eta)

    def event(self) -> Array:
        return self.link.chance(self.eta, False)

    def complement(self) -> Array:
        return self.link.chance(self.eta, True)


def capped_exp(x: ArrayLike) -> Array:
    """Return exp of an array, held below overflow."""
    return np.exp(np.minimum(x, LARGEST_EXPONENT))


def log_mixture(zero_logs: LogPair, structural: Array, susceptible: Array) -> Array:
    """Return the log probability (..., row, column) of an event, from whether a structural zero has it and from its log probability otherwise."""
    log_zero, log_susceptible = (logs[..., None] for logs in zero_logs)
    return elementwise.logaddexp(log_susceptible + susceptible, np.where(structural, log_zero, LOG_ZERO))


def _logit_logs(eta: Array) -> LogPair:
    """Return log p and log(1 - p) under the logit link."""
    shared = elementwise.softplus(-np.abs(eta))
    return np.minimum(eta, 0.0) - shared, -np.maximum(eta, 0.0) - shared


def _cloglog_logs(eta: Array) -> LogPair:
    """Return log p and log(1 - p) under the complementary log-log link."""
    rate = capped_exp(eta)
    return np.where(eta < -40.0, eta, np.log(-np.expm1(-np.maximum(rate, 1e-300)))), -rate


def _probit_from_logs(log_p: Array, log_q: Array) -> Array:
    """Return the probit of p, from whichever of log p and log(1 - p) is more accurate."""
    return np.where(log_p < log_q, 1.0, -1.0) * special.ndtri_exp(np.minimum(log_p, log_q))


def _cloglog_from_logs(log_p: Array, log_q: Array) -> Array:
    """Return the complementary log-log of p, from whichever of log p and log(1 - p) is more accurate."""
    minus_log_q = np.where(log_p < log_q, -np.log1p(-np.exp(np.minimum(log_p, -0.5))), -log_q)
    return np.where(log_p < -40.0, log_p, np.log(np.maximum(minus_log_q, 1e-300)))


LOGIT = ProbabilityLink(
    "logit",
    forward=special.logit,
    inverse=special.expit,
    graph_logs=lambda eta: (-ops.softplus(-eta), -ops.softplus(eta)),
    logs=_logit_logs,
    from_logs=np.subtract,
    log_density=lambda eta: np.add(*_logit_logs(eta)),
    chance=elementwise.sigmoid,
    hazard=elementwise.softplus,
)
PROBIT = ProbabilityLink(
    "probit",
    forward=special.ndtri,
    inverse=special.ndtr,
    graph_logs=lambda eta: (ops.log_ndtr(eta), ops.log_ndtr(-eta)),
    logs=lambda eta: (special.log_ndtr(eta), special.log_ndtr(-eta)),
    from_logs=_probit_from_logs,
    log_density=lambda eta: -0.5 * (eta**2 + np.log(2 * np.pi)),
    chance=elementwise.ndtr,
    hazard=lambda eta: -elementwise.log_ndtr(-eta),
)
CLOGLOG = ProbabilityLink(
    "cloglog",
    forward=lambda p: np.log(-np.log1p(np.negative(p))),
    inverse=lambda eta: -np.expm1(-capped_exp(eta)),
    graph_logs=lambda eta: (ops.log_gompertz(eta), -ops.capped_exp(eta)),
    logs=_cloglog_logs,
    from_logs=_cloglog_from_logs,
    log_density=lambda eta: eta - capped_exp(eta),
    chance=elementwise.gompertz,
    hazard=lambda eta: elementwise.exp(np.minimum(eta, LARGEST_EXPONENT)),
)
LOG = Link("log", np.log, np.errstate(over="ignore")(lambda eta: np.exp(eta)))
IDENTITY = Link("identity", np.asarray, np.asarray)

PROBABILITY_LINKS = {link.name: link for link in (LOGIT, PROBIT, CLOGLOG)}


def _find_link(name: str) -> Link:
    """Return the link of this name, for unpickling."""
    return {**PROBABILITY_LINKS, LOG.name: LOG, IDENTITY.name: IDENTITY}[name]
