"""Priors as users state them."""

import difflib
import inspect
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Final, Literal

from zibayes import _compat
from zibayes.exceptions import ZibayesError, first_few
from zibayes.inference.coordinates import Name


@dataclass(frozen=True, init=False)
class Prior:
    """A prior for coefficients, on their link scale.

    Parameters
    ----------
    name : str
        A PyMC distribution on the whole real line, such as ``"Normal"``, ``"StudentT"`` or ``"Laplace"``.
    per_sd : bool
        By default the prior is in the data's own units. True puts it on the scale of the default priors: a
        slope's is for a change of one SD in its column, and an intercept's for the average linear predictor.
    **parameters : float
        Its parameters, under PyMC's names.

    Examples
    --------
    >>> Prior("Normal", mu=0, sigma=1)
    Normal(mu=0, sigma=1)
    """

    name: str
    per_sd: bool
    _parameters: tuple[tuple[str, float], ...]

    def __init__(self, name: str, *, per_sd: bool = False, **parameters: float) -> None:
        if not isinstance(per_sd, bool):
            raise ZibayesError(f"per_sd must be True or False; got {per_sd!r}.")
        for key, value in parameters.items():
            if not isinstance(value, Real) or not math.isfinite(value):
                raise ZibayesError(f"The prior's parameter {key} must be one finite number; got {value!r}.")
        object.__setattr__(self, "name", name)
        object.__setattr__(self, "per_sd", per_sd)
        object.__setattr__(self, "_parameters", tuple((k, float(v)) for k, v in parameters.items()))
        if student_form(self) is None and (name, parameters) != ("Flat", {}):
            _check_with_pymc(self)

    @property
    def parameters(self) -> dict[str, float]:
        """The parameters, by name."""
        return dict(self._parameters)

    def __repr__(self) -> str:
        arguments = [f"{key}={value:g}" for key, value in self._parameters] + ["per_sd=True"] * self.per_sd
        return f"{self.name}({', '.join(arguments)})"


def is_flat(prior: Prior) -> bool:
    """Whether it is no prior at all."""
    return prior.name == "Flat"


def student_form(prior: Prior) -> tuple[float, float, float] | None:
    """Location, scale and 1 / degrees of freedom of a valid normal, t or Cauchy prior, which needs no PyMC."""
    given = prior.parameters
    if prior.name == "Cauchy" and set(given) == {"alpha", "beta"}:
        given = {"nu": 1.0, "mu": given["alpha"], "sigma": given["beta"]}
    elif (prior.name, set(given) - {"mu", "sigma"}) not in (("Normal", set()), ("StudentT", {"nu"})):
        return None
    scale, nu = given.get("sigma", 1.0), given.get("nu", math.inf)
    return (given.get("mu", 0.0), scale, 1 / nu) if scale > 0 and nu > 0 else None


def distribution(prior: Prior, shape: int | None = None) -> Any:
    """The prior as an unnamed PyMC variable."""
    return getattr(_compat.load("pymc"), prior.name).dist(**prior.parameters, shape=shape)


def _check_with_pymc(prior: Prior) -> None:
    pm = _compat.load("pymc")
    known = [name for name in pm.distributions.continuous.__all__ if hasattr(pm, name)]
    if prior.name not in known:
        nearest = difflib.get_close_matches(str(prior.name).title(), known) or [
            "Normal",
            "StudentT",
            "Laplace",
        ]
        raise ZibayesError(f"{prior.name!r} is not a continuous PyMC distribution. Try {first_few(nearest)}.")
    accepted = [p for p in inspect.signature(getattr(pm, prior.name).dist).parameters if "args" not in p]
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


FLAT = Prior("Flat")
NORMAL: Final = "normal"  # normal priors at the defaults' locations and scales, on columns as they stand

Choice = Prior | Literal["normal"]
_BY_WORD: dict[str, Choice] = {"flat": FLAT, NORMAL: NORMAL}


def _as_choice(value: Any, where: str) -> Choice:
    if isinstance(value, str) and value in _BY_WORD:
        return _BY_WORD[value]
    if not isinstance(value, Prior):
        raise ZibayesError(f"{where} must be a zb.Prior(...), 'normal' or 'flat'; got {value!r}.")
    return value


def assign_priors(
    stated: Any, names: Sequence[Name], term_of: Sequence[str], aliases: Sequence[str]
) -> list[Choice | None]:
    """Each coefficient's prior, with None for the default. A narrower name wins over a wider one."""
    if not isinstance(stated, Mapping):
        if stated is not None and not (isinstance(stated, str) and stated in _BY_WORD):
            raise ZibayesError(
                f"priors must be None, 'normal', 'flat' or a dict by part, as in {{'main': ...}}; got {stated!r}."
            )
        return [None if stated is None else _BY_WORD[stated]] * len(names)
    assigned: list[Choice | None] = [None] * len(names)
    for part in sorted(stated, key=lambda key: "[" in str(key)):
        members = [j for j, (name, _) in enumerate(names) if part in (name, name.partition("[")[0])]
        if not members:
            parts = first_few(dict.fromkeys(name for name, _ in names), 20)
            raise ZibayesError(f"priors names the part {part!r}, but this model's parts are {parts}.")
        by_term = stated[part] if isinstance(stated[part], Mapping) else {None: stated[part]}
        for term in sorted(by_term, key=lambda key: key not in term_of):
            chosen = [j for j in members if term in (None, names[j][1], aliases[j], term_of[j])]
            if not chosen:
                terms = first_few(dict.fromkeys(names[j][1] for j in members), 20)
                raise ZibayesError(f"priors names the term {term!r} of {part!r}, but its terms are {terms}.")
            for j in chosen:
                assigned[j] = _as_choice(by_term[term], f"The prior for {part!r}")
    return assigned
