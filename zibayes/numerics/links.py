"""Link functions, for PyTensor graphs and for arrays."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from zibayes.numerics import ops
from zibayes.numerics.elementary import LARGEST_EXPONENT
from zibayes.numerics.ops import Tensor

LogPair = tuple[Any, Any]


@dataclass(frozen=True)
class Link:
    """A map between a natural scale and the real line."""

    name: str
    forward: Callable[[Any], Any] = field(compare=False, repr=False)
    inverse: Callable[[Any], Any] = field(compare=False, repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return _find_link, (self.name,)


@dataclass(frozen=True)
class ProbabilityLink(Link):
    """A link for a probability p, which is carried as the pair log(p), log(1 - p)."""

    graph_logs: Callable[[Tensor], LogPair] = field(compare=False, repr=False)
    logs: Callable[[Any], LogPair] = field(compare=False, repr=False)
    from_logs: Callable[[Any, Any], Any] = field(compare=False, repr=False)
    log_density: Callable[[Any], Any] = field(compare=False, repr=False)  # the log of the inverse's slope


def capped_exp(x: Any) -> Any:
    """exp of an array, held below overflow."""
    return np.exp(np.minimum(x, LARGEST_EXPONENT))


def log_add(a: Any, b: Any) -> Any:
    """np.logaddexp for finite arrays, several times faster."""
    return np.maximum(a, b) + np.log1p(np.exp(-np.abs(a - b)))


def _logit_logs(eta: Any) -> LogPair:
    shared = np.log1p(np.exp(-np.abs(eta)))
    return np.minimum(eta, 0.0) - shared, -np.maximum(eta, 0.0) - shared


def _cloglog_logs(eta: Any) -> LogPair:
    rate = capped_exp(eta)
    return np.where(eta < -40.0, eta, np.log(-np.expm1(-np.maximum(rate, 1e-300)))), -rate


def _probit_from_logs(log_p: Any, log_q: Any) -> Any:
    return np.where(log_p < log_q, 1.0, -1.0) * special.ndtri_exp(np.minimum(log_p, log_q))


def _cloglog_from_logs(log_p: Any, log_q: Any) -> Any:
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
)
PROBIT = ProbabilityLink(
    "probit",
    forward=special.ndtri,
    inverse=special.ndtr,
    graph_logs=lambda eta: (ops.log_ndtr(eta), ops.log_ndtr(-eta)),
    logs=lambda eta: (special.log_ndtr(eta), special.log_ndtr(-eta)),
    from_logs=_probit_from_logs,
    log_density=lambda eta: -0.5 * (eta**2 + np.log(2 * np.pi)),
)
CLOGLOG = ProbabilityLink(
    "cloglog",
    forward=lambda p: np.log(-np.log1p(-p)),
    inverse=lambda eta: -np.expm1(-capped_exp(eta)),
    graph_logs=lambda eta: (ops.log_gompertz(eta), -ops.capped_exp(eta)),
    logs=_cloglog_logs,
    from_logs=_cloglog_from_logs,
    log_density=lambda eta: eta - capped_exp(eta),
)
LOG = Link("log", np.log, np.errstate(over="ignore")(lambda eta: np.exp(eta)))
IDENTITY = Link("identity", np.asarray, np.asarray)

PROBABILITY_LINKS = {link.name: link for link in (LOGIT, PROBIT, CLOGLOG)}


def _find_link(name: str) -> Link:
    return {**PROBABILITY_LINKS, LOG.name: LOG, IDENTITY.name: IDENTITY}[name]
