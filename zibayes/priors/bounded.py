"""The distributions with bounded support that can be priors, under PyMC's names and parameters."""

import inspect
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from zibayes.numerics.rows import Array
from zibayes.numerics.special.bounded_density import Shape


class BoundedLaw(NamedTuple):
    """A distribution's log density, quantile function and support."""

    shape: Shape
    quantile: Callable[[Array], Array]
    lower: float = 0.0
    upper: float = math.inf


def _require_positive(**values: float) -> None:
    """Raise a ValueError that names the first value which is not above 0."""
    for name, value in values.items():
        if not value > 0:
            raise ValueError(f"{name} must be above 0; got {value:g}.")


def _require_ordered(lower: float, upper: float) -> None:
    """Raise a ValueError unless the bounds leave an interval that is not the whole line."""
    if not lower < upper:
        raise ValueError(f"lower must be under upper; got {lower:g} and {upper:g}.")
    if math.isinf(lower) and math.isinf(upper):
        raise ValueError('it needs lower or upper. For the whole line, use "Normal".')


def _truncated_normal(
    mu: float = 0.0, sigma: float = 1.0, lower: float = -math.inf, upper: float = math.inf
) -> BoundedLaw:
    from scipy.stats import truncnorm  # slow to import

    _require_ordered(lower, upper)
    ends = (lower - mu) / sigma, (upper - mu) / sigma
    nearest = float(np.clip(0.0, *ends))
    constant = truncnorm.logpdf(nearest, *ends) + nearest**2 / 2 - math.log(sigma)
    shape = Shape(constant, mu=mu, precision=sigma**-2)
    return BoundedLaw(shape, lambda p: truncnorm.ppf(p, *ends, mu, sigma), lower, upper)


def _half_t(nu: float, sigma: float = 1.0) -> BoundedLaw:
    constant = math.log(2 / sigma) - special.betaln(nu / 2, 0.5) - math.log(nu) / 2
    shape = Shape(constant, precision=sigma**-2, inverse_df=1 / nu)
    return BoundedLaw(shape, lambda p: sigma * special.stdtrit(nu, (1 + p) / 2))


def _gamma(alpha: float, beta: float) -> BoundedLaw:
    shape = Shape(alpha * math.log(beta) - math.lgamma(alpha), power=alpha - 1, rate=beta)
    return BoundedLaw(shape, lambda p: special.gammaincinv(alpha, p) / beta)


def _inverse_gamma(alpha: float, beta: float = 1.0) -> BoundedLaw:
    shape = Shape(alpha * math.log(beta) - math.lgamma(alpha), power=-alpha - 1, inverse_rate=beta)
    return BoundedLaw(shape, lambda p: beta / np.maximum(special.gammainccinv(alpha, p), 1e-200))


def _log_normal(mu: float = 0.0, sigma: float = 1.0) -> BoundedLaw:
    constant = -((mu / sigma) ** 2 + math.log(2 * math.pi * sigma**2)) / 2
    shape = Shape(constant, power=mu / sigma**2 - 1, square=-0.5 / sigma**2)
    return BoundedLaw(shape, lambda p: np.exp(mu + sigma * special.ndtri(p)))


def _beta(alpha: float, beta: float) -> BoundedLaw:
    if not min(alpha, beta) > 0:
        raise ValueError("mu must lie between 0 and 1, and sigma squared must be under mu * (1 - mu).")
    shape = Shape(-special.betaln(alpha, beta), power=alpha - 1, complement=beta - 1)
    return BoundedLaw(shape, lambda p: special.betaincinv(alpha, beta, p), 0.0, 1.0)


def _beta_of_mean(mu: float, nu: float) -> BoundedLaw:
    return _beta(mu * nu, (1 - mu) * nu)


def _uniform(lower: float = 0.0, upper: float = 1.0) -> BoundedLaw:
    _require_ordered(lower, upper)
    return BoundedLaw(Shape(-math.log(upper - lower)), lambda p: lower + (upper - lower) * p, lower, upper)


# Each distribution has a function for each set of parameters that it accepts.
LAWS: dict[str, tuple[Callable[..., BoundedLaw], ...]] = {
    "HalfNormal": (
        lambda sigma=1.0: _truncated_normal(0.0, sigma, 0.0),
        lambda tau: _truncated_normal(0.0, tau**-0.5, 0.0),
    ),
    "Exponential": (lambda lam: _gamma(1.0, lam), lambda scale: _gamma(1.0, 1 / scale)),
    "Gamma": (_gamma, lambda mu, sigma: _gamma((mu / sigma) ** 2, mu / sigma**2)),
    "Beta": (_beta, _beta_of_mean, lambda mu, sigma: _beta_of_mean(mu, mu * (1 - mu) / sigma**2 - 1)),
    "TruncatedNormal": (_truncated_normal,),
    "HalfStudentT": (_half_t,),
    "HalfCauchy": (lambda beta: _half_t(1.0, beta),),
    "InverseGamma": (_inverse_gamma,),
    "LogNormal": (_log_normal,),
    "Uniform": (_uniform,),
}


def make_law(name: str, parameters: Mapping[str, float]) -> BoundedLaw:
    """Build one of the `LAWS`. Raise a ValueError that gives the rule if its parameters are not valid."""
    signatures = [inspect.signature(make).parameters for make in LAWS[name]]
    for make, accepted in zip(LAWS[name], signatures, strict=True):
        needed = {key for key, parameter in accepted.items() if parameter.default is parameter.empty}
        if needed <= set(parameters) <= set(accepted):
            can_be_negative = {"lower", "upper"} | ({"mu"} if name.endswith("Normal") else set())
            _require_positive(**{k: v for k, v in parameters.items() if k not in can_be_negative})
            return make(**parameters)
    raise ValueError(f"its parameters are {', or '.join(' and '.join(keys) for keys in signatures)}.")
