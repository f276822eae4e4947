"""Priors as users state them, and the one that each coefficient ends up with."""

import difflib
import inspect
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

from zibayes import _compat
from zibayes.exceptions import ZibayesError, first_few
from zibayes.inference.coordinates import Name


@dataclass(frozen=True, init=False)
class Prior:
    """A prior for coefficients, on their link scale and in the data's own units.

    Parameters
    ----------
    name : str
        A PyMC distribution on the whole real line, such as ``"Normal"``, ``"StudentT"`` or ``"Laplace"``.
    **parameters : float
        Its parameters, under PyMC's names.

    Examples
    --------
    >>> Prior("Normal", mu=0, sigma=1)
    Normal(mu=0, sigma=1)
    """

    name: str
    _parameters: tuple[tuple[str, float], ...]

    def __init__(self, name: str, **parameters: float) -> None:
        for key, value in parameters.items():
            if not isinstance(value, Real) or not math.isfinite(value):
                raise ZibayesError(f"The prior's parameter {key} must be one finite number; got {value!r}.")
        object.__setattr__(self, "name", name)
        object.__setattr__(self, "_parameters", tuple((k, float(v)) for k, v in parameters.items()))
        if normal_moments(self) is None and (name, parameters) != ("Flat", {}):
            _check_with_pymc(self)

    @property
    def parameters(self) -> dict[str, float]:
        """The parameters, by name."""
        return dict(self._parameters)

    def __repr__(self) -> str:
        return f"{self.name}({', '.join(f'{key}={value:g}' for key, value in self._parameters)})"


def normal_moments(prior: Prior) -> tuple[float, float] | None:
    """The mean and SD of a valid normal prior, which needs no PyMC; else None."""
    given = {"mu": 0.0, "sigma": 1.0} | prior.parameters
    return (
        (given["mu"], given["sigma"])
        if prior.name == "Normal" and len(given) == 2 and given["sigma"] > 0
        else None
    )


def distribution(prior: Prior) -> Any:
    """The prior as an unnamed PyMC variable."""
    return getattr(_compat.load("pymc"), prior.name).dist(**prior.parameters)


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


def _as_prior(value: Any, where: str) -> Prior:
    if isinstance(value, str) and value == "flat":
        return FLAT
    if not isinstance(value, Prior):
        raise ZibayesError(f"{where} must be a zb.Prior(...) or 'flat'; got {value!r}.")
    return value


def assign_priors(stated: Any, names: Sequence[Name], term_of: Sequence[str]) -> list[Prior | None]:
    """Each coefficient's prior, with None for the default. A narrower name wins over a wider one."""
    if not isinstance(stated, Mapping):
        if stated is not None and not (isinstance(stated, str) and stated == "flat"):
            raise ZibayesError(
                f"priors must be None, 'flat' or a dict by part, as in {{'main': ...}}; got {stated!r}."
            )
        return [None if stated is None else FLAT] * len(names)
    assigned: list[Prior | None] = [None] * len(names)
    for part in sorted(stated, key=lambda key: "[" in str(key)):
        members = [j for j, (name, _) in enumerate(names) if part in (name, name.partition("[")[0])]
        if not members:
            parts = first_few(dict.fromkeys(name for name, _ in names), 20)
            raise ZibayesError(f"priors names the part {part!r}, but this model's parts are {parts}.")
        by_term = stated[part] if isinstance(stated[part], Mapping) else {None: stated[part]}
        for term in sorted(by_term, key=lambda key: key not in term_of):
            chosen = [j for j in members if term in (None, names[j][1], term_of[j])]
            if not chosen:
                terms = first_few(dict.fromkeys(names[j][1] for j in members), 20)
                raise ZibayesError(f"priors names the term {term!r} of {part!r}, but its terms are {terms}.")
            for j in chosen:
                assigned[j] = _as_prior(by_term[term], f"The prior for {part!r}")
    return assigned
