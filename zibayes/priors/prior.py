"""One prior, as a user states it."""

import difflib
import inspect
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Never, NoReturn

import numpy as np
import pytensor.tensor as pt

from zibayes import _compat
from zibayes.exceptions import ZibayesError, first_few
from zibayes.numerics.kernels.prior_density import LAPLACE
from zibayes.numerics.special.ops import Tensor


@dataclass(frozen=True, init=False)
class Prior:
    """A prior for coefficients, on their link scale.

    Parameters
    ----------
    name : str
        A PyMC distribution on the whole real line, such as ``"Normal"``, ``"StudentT"`` or ``"Laplace"``.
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

    def __init__(self, name: str, *unnamed: Never, per_sd: bool = False, **parameters: float) -> None:
        if unnamed:
            _refuse_unnamed(name, unnamed, parameters)
        if not isinstance(per_sd, bool):
            raise ZibayesError(f"per_sd must be True or False; got {per_sd!r}.")
        for key, value in parameters.items():
            if not isinstance(value, Real) or not math.isfinite(value):
                raise ZibayesError(f"The prior's parameter {key} must be one finite number; got {value!r}.")
        object.__setattr__(self, "name", name)
        object.__setattr__(self, "per_sd", per_sd)
        object.__setattr__(self, "_parameters", tuple((k, float(v)) for k, v in parameters.items()))
        object.__setattr__(self, "_sorted", tuple(sorted(self._parameters)))
        is_known = (
            compiled_form(self) or (name, parameters) == ("Flat", {}) or isinstance(self, CovarianceDefault)
        )
        if not is_known:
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


class CovarianceDefault(Prior):
    """The default prior of a covariance parameter, which is none of PyMC's distributions.

    "LogHalfT" is the log of a standard half-t variable, and "SymmetricBeta" is a beta variable stretched to (-1, 1).
    """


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


def distribution(prior: Prior, shape: int | None = None) -> Tensor:
    """Return the prior as an unnamed PyMC variable."""
    return getattr(_compat.load("pymc"), prior.name).dist(**prior.parameters, shape=shape)


def log_density(prior: Prior, values: Tensor) -> Tensor:
    """Return the normalised log density of all the values (last axis) that have one prior."""
    pm, given = _compat.load("pymc"), {key: np.float64(value) for key, value in prior.parameters.items()}
    if isinstance(prior, MultivariateT):
        # PyMC's MvStudentT would solve a triangular system at every step, for a scale matrix that is diagonal.
        power, spread = (given["nu"] + prior.size) / 2, given["nu"] * given["sigma"] ** 2
        constant = math.lgamma(power) - math.lgamma(given["nu"] / 2) - prior.size / 2 * np.log(np.pi * spread)
        return constant - power * pt.log1p(((values - given["mu"]) ** 2).sum(axis=-1) / spread)
    if prior.name == "LogHalfT":
        each = values + pm.logp(pm.HalfStudentT.dist(**given), pt.exp(values))
    elif prior.name == "SymmetricBeta":
        each = pm.logp(pm.Beta.dist(given["shape"], given["shape"]), (1 + values) / 2) - np.log(2)
    else:
        each = pm.logp(distribution(prior), values)
    return each.sum(axis=-1)


def _parameter_names(name: str) -> list[str]:
    """Return the parameters of a continuous PyMC distribution, in PyMC's order."""
    pm = _compat.load("pymc")
    known = [name for name in pm.distributions.continuous.__all__ if hasattr(pm, name)]
    if name not in known:
        nearest = difflib.get_close_matches(str(name).title(), known) or ["Normal", "StudentT", "Laplace"]
        raise ZibayesError(f"{name!r} is not a continuous PyMC distribution. Try {first_few(nearest)}.")
    return [p for p in inspect.signature(getattr(pm, name).dist).parameters if "args" not in p]


def _refuse_unnamed(name: str, unnamed: Sequence[object], named: Mapping[str, float]) -> NoReturn:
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
            f"The prior {prior} does not cover the whole real line. Every coefficient is on its link scale "
            "(sigma and precision as logs), so use a distribution such as Normal, StudentT or Laplace."
        )
