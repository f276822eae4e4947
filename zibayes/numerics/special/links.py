"""Link functions, for PyTensor graphs and for arrays."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from zibayes.numerics.rows import Array
from zibayes.numerics.special import elementwise, ops
from zibayes.numerics.special.elementary import LARGEST_EXPONENT
from zibayes.numerics.special.ops import Tensor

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
    # Compiled, for many draws: p, 1 - p and -log(1 - p).
    chance: Callable[[Array], Array] = field(compare=False, repr=False)
    complement: Callable[[Array], Array] = field(compare=False, repr=False)
    hazard: Callable[[Array], Array] = field(compare=False, repr=False)


def capped_exp(x: ArrayLike) -> Array:
    """Return exp of an array, held below overflow."""
    return np.exp(np.minimum(x, LARGEST_EXPONENT))


def _logit_logs(eta: Array) -> LogPair:
    """Return log p and log(1 - p) under the logit link."""
    shared = elementwise.softplus(-np.abs(eta))
    return np.minimum(eta, 0.0) - shared, -np.maximum(eta, 0.0) - shared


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
    complement=elementwise.sigmoid_complement,
    hazard=elementwise.softplus,
)
PROBIT = ProbabilityLink(
    "probit",
    forward=special.ndtri,
    inverse=special.ndtr,
    graph_logs=lambda eta: (ops.log_ndtr(eta), ops.log_ndtr(-eta)),
    logs=lambda eta: (elementwise.log_ndtr(eta), elementwise.log_ndtr(-eta)),
    from_logs=_probit_from_logs,
    log_density=lambda eta: -0.5 * (eta**2 + np.log(2 * np.pi)),
    chance=elementwise.ndtr,
    complement=elementwise.ndtr_complement,
    hazard=lambda eta: -elementwise.log_ndtr(-eta),
)
CLOGLOG = ProbabilityLink(
    "cloglog",
    forward=lambda p: np.log(-np.log1p(np.negative(p))),
    inverse=lambda eta: -np.expm1(-capped_exp(eta)),
    graph_logs=lambda eta: (ops.log_gompertz(eta), -ops.capped_exp(eta)),
    logs=lambda eta: (elementwise.log_gompertz(eta), -elementwise.capped_exp(eta)),
    from_logs=_cloglog_from_logs,
    log_density=lambda eta: eta - capped_exp(eta),
    chance=elementwise.gompertz,
    complement=lambda eta: elementwise.exp(-elementwise.exp(eta)),
    hazard=elementwise.capped_exp,
)
LOG = Link("log", np.log, np.errstate(over="ignore")(lambda eta: np.exp(eta)))
ONE_TO_TWO = Link(
    "logit(p - 1)", lambda p: special.logit(np.subtract(p, 1)), lambda eta: 1 + special.expit(eta)
)
IDENTITY = Link("identity", np.asarray, np.asarray)

PROBABILITY_LINKS = {link.name: link for link in (LOGIT, PROBIT, CLOGLOG)}


def _find_link(name: str) -> Link:
    """Return the link of this name, for unpickling."""
    return {link.name: link for link in (*PROBABILITY_LINKS.values(), LOG, ONE_TO_TWO, IDENTITY)}[name]
