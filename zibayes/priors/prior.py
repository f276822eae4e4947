"""One prior, as a user states it."""

import difflib
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from numbers import Real
from typing import Never, NoReturn

import numpy as np
import pytensor.tensor as pt
from scipy import special

from zibayes import _compat
from zibayes.exceptions import ZibayesError, first_few
from zibayes.numerics.kernels.prior_density import LAPLACE
from zibayes.numerics.rows import Array
from zibayes.numerics.special.links import IDENTITY, LOG, Link
from zibayes.numerics.special.ops import Tensor
from zibayes.priors.bounded import LAWS, BoundedLaw, make_law

_AS_IF_OMITTED = {("Horseshoe", "expected", None)} | {
    ("TruncatedNormal", key, value)
    for key, end in (("lower", -math.inf), ("upper", math.inf))
    for value in (end, None)
}
_NOT_IN_PYMC = {"LKJ": ["eta"], "Horseshoe": ["expected"]}  # with their parameters

# As graphs: the inverse of each link, and the log of its slope.
_INVERSE_LINKS: dict[str, Callable[[Tensor], tuple[Tensor, Tensor]]] = {
    "identity": lambda x: (x, 0.0),
    "log": lambda x: (pt.exp(x), x),
    "logit": lambda x: (pt.sigmoid(x), -pt.softplus(x) - pt.softplus(-x)),
    "probit": lambda x: (pt.erfc(-x / np.sqrt(2)) / 2, -(x**2 + np.log(2 * np.pi)) / 2),
    "cloglog": lambda x: (-pt.expm1(-pt.exp(x)), x - pt.exp(x)),
}


@dataclass(frozen=True, init=False)
class Prior:
    """A prior for coefficients, for the SDs of random effects, or for their correlations.

    Parameters
    ----------
    name : str
        A PyMC distribution. One on the whole real line, such as ``"Normal"``, ``"StudentT"`` or ``"Laplace"``, is
        for the link scale. One with bounded support is for the parameter itself: an SD, a constant precision or
        probability, or a slope of known sign. Those are ``"HalfNormal"``, ``"HalfStudentT"``, ``"HalfCauchy"``,
        ``"Exponential"``, ``"Gamma"``, ``"InverseGamma"``, ``"LogNormal"``, ``"Beta"``, ``"TruncatedNormal"`` and
        ``"Uniform"``. ``"LKJ"``, with ``eta``, is for the correlations of a random term. ``"Horseshoe"``, under
        the key ``"slopes"``, is for many slopes of which few matter; ``expected`` says about how many. It is always
        per SD, and is for ``sample()``.
    per_sd : bool
        By default the prior is in the data's units. True puts it on the scale of the default priors: a
        slope's is for a change of one SD in its covariate, a factor's is for half the difference between two
        levels, and an intercept's is for the average linear predictor.
    **parameters : float
        Its parameters, under PyMC's names.

    Examples
    --------
    >>> Prior("Normal", mu=0, sigma=1)
    Normal(mu=0, sigma=1)
    """

    name: str
    per_sd: bool
    _parameters: tuple[tuple[str, float], ...] = field(compare=False)  # as they were written
    _sorted: tuple[tuple[str, float], ...]

    def __init__(self, name: str, *unnamed: Never, per_sd: bool = False, **parameters: float | None) -> None:
        if unnamed:
            _refuse_unnamed(name, unnamed, parameters)
        if not isinstance(per_sd, bool):
            raise ZibayesError(f"per_sd must be True or False; got {per_sd!r}.")
        given: dict[str, float] = {}
        for key, value in parameters.items():
            if isinstance(value, Real | None) and (name, key, value) in _AS_IF_OMITTED:
                continue
            if not isinstance(value, Real) or not math.isfinite(value):
                raise ZibayesError(f"The prior's parameter {key} must be one finite number; got {value!r}.")
            given[key] = float(value)
        object.__setattr__(self, "name", name)
        object.__setattr__(self, "per_sd", per_sd)
        object.__setattr__(self, "_parameters", tuple(given.items()))
        object.__setattr__(self, "_sorted", tuple(sorted(self._parameters)))
        if is_bounded(self):
            bounded_law(self)
        elif name == "LKJ":
            if set(given) != {"eta"} or given["eta"] <= 0:
                raise ZibayesError(f"The prior {self} is not valid: its one parameter is eta, above 0.")
        elif name == "Horseshoe":
            if not isinstance(self, Horseshoe) and (
                set(given) - {"expected"} or given.get("expected", 1) <= 0
            ):
                raise ZibayesError(
                    f"The prior {self} is not valid: its one parameter is expected, the number of slopes that "
                    "should matter, above 0 and under the number of slopes."
                )
        elif not (compiled_form(self) or (name, given) == ("Flat", {})):
            _check_with_pymc(self)

    @property
    def parameters(self) -> dict[str, float]:
        """The parameters, by name."""
        return dict(self._parameters)

    def __repr__(self) -> str:
        arguments = [f"{key}={value:g}" for key, value in self._parameters] + ["per_sd=True"] * self.per_sd
        return f"{self.name}({', '.join(arguments)})"


@dataclass(frozen=True, init=False, repr=False)
class MultivariateT(Prior):
    """One coordinate of a spherical t distribution, whose other coordinates have priors equal to this one."""

    group: int  # it tells apart two such distributions with the same parameters
    size: int

    def __init__(self, group: int, size: int, *, nu: float, mu: float, sigma: float) -> None:
        super().__init__("StudentT", per_sd=True, nu=nu, mu=mu, sigma=sigma)
        object.__setattr__(self, "group", group)
        object.__setattr__(self, "size", size)

    def __repr__(self) -> str:
        return f"Mv{super().__repr__()}"


@dataclass(frozen=True, init=False, repr=False)
class Linked(Prior):
    """The prior of `link(y)`, where y has a prior with bounded support."""

    link: Link

    def __init__(self, prior: Prior, link: Link) -> None:
        object.__setattr__(self, "link", link)
        super().__init__(prior.name, per_sd=prior.per_sd, **prior.parameters)

    def to_link(self, values: Array) -> Array:
        """Return values of y on the link scale. A vague prior gives some that have rounded to 0, 1 or infinity."""
        if self.link == IDENTITY:
            return values
        return self.link.forward(np.clip(values, 1e-100, 1e100 if self.link == LOG else 1 - 1e-16))


@dataclass(frozen=True, init=False, repr=False)
class Horseshoe(Prior):
    """One slope of a part's regularised horseshoe, with the scale of τ that suits the model."""

    part: str

    def __init__(self, part: str, *, expected: float, tau_scale: float) -> None:
        super().__init__("Horseshoe", per_sd=True, expected=expected, tau_scale=tau_scale)
        object.__setattr__(self, "part", part)


def is_horseshoe(choice: object) -> bool:
    """Say whether a stated or a resolved prior is a horseshoe."""
    return isinstance(choice, Prior) and choice.name == "Horseshoe"


def is_bounded(prior: Prior) -> bool:
    """Say whether a prior is one of those with bounded support."""
    return isinstance(prior.name, str) and prior.name in LAWS


@lru_cache(maxsize=128)
def bounded_law(prior: Prior) -> BoundedLaw:
    """Return the density and the quantiles of a prior with bounded support. Refuse parameters that are not valid."""
    try:
        return make_law(prior.name, prior.parameters)
    except ValueError as error:
        raise ZibayesError(f"The prior {prior} is not valid: {error}") from None


def spherical(prior: Prior, group: int, size: int) -> Prior:
    """Extend a t prior to `size` contrasts, so that no rotation of them changes it. A normal one needs no change.

    The degrees of freedom grow with the size. The density is then that of independent t variables which all stand
    at the contrasts' root mean square, so that many levels neither pull towards each other nor form a funnel.
    """
    location, scale, inverse_df = student_form(prior) or (0.0, 0.0, 0.0)
    if size == 1 or not inverse_df:
        return prior
    return MultivariateT(group, size, nu=size / inverse_df, mu=location, sigma=scale)


def multivariate_groups(priors: Sequence[Prior]) -> dict[MultivariateT, list[int]]:
    """Return the positions of each multivariate t distribution's coordinates."""
    found: dict[MultivariateT, list[int]] = {}
    for j, prior in enumerate(priors):
        if isinstance(prior, MultivariateT):
            found.setdefault(prior, []).append(j)
    return found


def is_flat(prior: Prior) -> bool:
    """Say whether a prior is the improper flat one."""
    return prior.name == "Flat"


def student_form(prior: Prior) -> tuple[float, float, float] | None:
    """Return the location, the scale and 1 / df of a valid normal, t or Cauchy prior, or None for any other."""
    given = prior.parameters
    if prior.name == "Cauchy" and set(given) == {"alpha", "beta"}:
        given = {"nu": 1.0, "mu": given["alpha"], "sigma": given["beta"]}
    elif (prior.name, set(given) - {"mu", "sigma"}) not in (("Normal", set()), ("StudentT", {"nu"})):
        return None
    scale, nu = given.get("sigma", 1.0), given.get("nu", math.inf)
    return (given.get("mu", 0.0), scale, 1 / nu) if scale > 0 and nu > 0 else None


def compiled_form(prior: Prior) -> tuple[float, float, float] | None:
    """Return the parameters of a prior for `prior_log_density`, or None if it must go through PyMC.

    They are those of `student_form`, with the marker `LAPLACE` in place of 1 / df for a Laplace prior.
    """
    given = prior.parameters
    if prior.name == "Laplace" and set(given) == {"mu", "b"} and given["b"] > 0:
        return given["mu"], given["b"], LAPLACE
    return student_form(prior)


def quantiles(prior: Prior, shares: Array) -> Array | None:
    """Return a prior's quantiles on the link scale, or None if only PyMC knows the distribution."""
    if isinstance(prior, Linked):
        return prior.to_link(bounded_law(prior).quantile(shares))
    if (form := compiled_form(prior)) is None:
        return None
    location, scale, inverse_df = form
    if inverse_df == LAPLACE:
        return location - scale * np.sign(shares - 0.5) * np.log1p(-np.abs(2 * shares - 1))
    return location + scale * (
        special.stdtrit(1 / inverse_df, shares) if inverse_df else special.ndtri(shares)
    )


def distribution(prior: Prior, shape: int | None = None) -> Tensor:
    """Return the prior as an unnamed PyMC variable. For a `Linked` prior it is the parameter itself."""
    given = {key: np.float64(value) for key, value in prior.parameters.items()}
    return getattr(_compat.load("pymc"), prior.name).dist(**given, shape=shape)


def log_density(prior: Prior, values: Tensor) -> Tensor:
    """Return the normalised log density of all the values (last axis) that have one prior."""
    pm, given = _compat.load("pymc"), {key: np.float64(value) for key, value in prior.parameters.items()}
    if isinstance(prior, MultivariateT):
        # PyMC's MvStudentT would solve a triangular system at every step, for a scale matrix that is diagonal.
        power, spread = (given["nu"] + prior.size) / 2, given["nu"] * given["sigma"] ** 2
        constant = math.lgamma(power) - math.lgamma(given["nu"] / 2) - prior.size / 2 * np.log(np.pi * spread)
        return constant - power * pt.log1p(((values - given["mu"]) ** 2).sum(axis=-1) / spread)
    natural, log_slope = _INVERSE_LINKS[prior.link.name if isinstance(prior, Linked) else "identity"](values)
    return (pm.logp(distribution(prior), natural) + log_slope).sum(axis=-1)


def _parameter_names(name: str) -> list[str]:
    """Return the parameters of a continuous PyMC distribution, in PyMC's order."""
    if isinstance(name, str) and name in _NOT_IN_PYMC:
        return _NOT_IN_PYMC[name]
    pm = _compat.load("pymc")
    known = [*_NOT_IN_PYMC, *(name for name in pm.distributions.continuous.__all__ if hasattr(pm, name))]
    if name not in known:
        nearest = [it for it in known if it.lower() == str(name).lower()] or difflib.get_close_matches(
            str(name).title(), known
        )
        nearest = nearest or ["Normal", "StudentT", "Laplace"]
        raise ZibayesError(f"{name!r} is not a continuous PyMC distribution. Try {first_few(nearest)}.")
    return [p for p in inspect.signature(getattr(pm, name).dist).parameters if "args" not in p]


def _refuse_unnamed(name: str, unnamed: Sequence[object], named: Mapping[str, object]) -> NoReturn:
    """Refuse parameters that were given by position, and show the same call with their names."""
    accepted = _parameter_names(name)
    given = dict(zip((key for key in accepted if key not in named), unnamed, strict=False)) | dict(named)
    call = ", ".join([f'"{name}"', *(f"{key}={value}" for key, value in given.items())])
    has = f"Its parameters are {first_few(accepted, 9)}." if accepted else "It has no parameters."
    raise ZibayesError(f"Give a prior's parameters by name, as in zb.Prior({call}). {has}")


def _check_with_pymc(prior: Prior) -> None:
    """Refuse a prior that PyMC rejects, or whose support is not the whole real line."""
    pm, accepted = _compat.load("pymc"), _parameter_names(prior.name)
    if not set(prior.parameters) <= set(accepted):  # PyMC would ignore the others
        raise ZibayesError(f"The prior {prior} is not valid: its parameters are {first_few(accepted, 9)}.")
    try:
        variable = distribution(prior)
        transform = pm.distributions.transforms._default_transform(variable.owner.op, variable)
        if transform is None:
            pm.logp(variable, 0.5).eval(mode="FAST_COMPILE")
    except (TypeError, ValueError, NotImplementedError) as error:
        raise ZibayesError(f"The prior {prior} is not valid: {str(error).splitlines()[0]}") from None
    if transform is not None:
        raise ZibayesError(
            f"The prior {prior} has bounded support. The priors of that kind are {first_few(LAWS, len(LAWS))}. Any "
            "other must cover the whole real line, and is for the link scale."
        )
