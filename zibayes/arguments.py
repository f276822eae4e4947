"""Checks of the arguments that many functions share."""

import difflib
import functools
import inspect
from collections.abc import Callable, Collection, Mapping
from numbers import Integral, Real
from typing import ClassVar, ParamSpec, TypeVar

import numpy as np
import pandas as pd

from zibayes.context import derived_seed
from zibayes.exceptions import ZibayesError, first_few

Between = Mapping[str, tuple[object, object]]
_Parameters = ParamSpec("_Parameters")
_Returned = TypeVar("_Returned")

# For each of our keywords, what PyMC, Bambi, ArviZ, statsmodels, scikit-learn and R's packages call it.
_OTHER_SPELLINGS = {
    "seed": "random_seed random_state rng",
    "draws": "iter iter_sampling ndraws nsim nsims n_samples num_samples samples size",
    "tune": "warmup iter_warmup num_warmup burnin burn",
    "chains": "n_chains nchains num_chains",
    "cores": "n_jobs parallel_chains ncpus",
    "n_jobs": "cores ncpus parallel",
    "target_accept": "adapt_delta control nuts target_accept_prob",
    "progressbar": "progress_bar refresh silent verbose disp",
    "replications": "R B nboot n_boot nsim n_resamples replicates",
    "zero": "ziformula zi hu zi_formula zero_formula exog_infl",
    "zero_link": "link_zi link_hu inflation",
    "precision": "dispformula shape phi",
    "priors": "prior",
    "offset": "exposure",
    "trials": "n size",
    "censor_at": "ceiling cens censored",
    "neighbours": "neighbors adjacency graph nb W data2",
    "family": "dist",
    "weights": "freq_weights",
    "integration": "nAGQ",
    "cluster": "id ids groups psu",
    "sampling_weights": "weights",
    "correlation": "corstr cov_struct",
    "newdata": "data new_data exog X",
    "quantity": "type kind which dpar",
    "groups": "re_form re_formula include_group_specific allow_new_levels sample_new_groups",
    "level": "alpha conf_level prob probs hdi_prob ci_prob",
    "exponentiate": "exp",
    "separator": "sep delimiter",
    "missing": "na_values na",
    "sheet": "sheet_name",
}
# Where the value must change too.
_VALUE_NOTES = {
    "iter": "which does not count the warm-up",
    "ceiling": "if the highest value stands for that or more; for a count out of a fixed total, use zb.ZIB",
    "alpha": "which for an interval is 1 - alpha",
    "exposure": 'as in offset="log(exposure)"',
    "control": "as in target_accept=0.95",
    "silent": "as in progressbar=False",
}


def _keyword_advice(keyword: str, known: Collection[str]) -> str:
    """Say which of the `known` keywords the user probably meant by an unknown one."""
    spellings = [name for name in known if keyword in _OTHER_SPELLINGS.get(name, "").split()]
    if spellings:
        note = _VALUE_NOTES.get(keyword)
        return f"Use {spellings[0]}={f', {note}' if note else ''}."
    listed = f"It takes {', '.join(known) or 'no arguments'}."
    nearest = difflib.get_close_matches(keyword, known, n=1, cutoff=0.7)
    return f"Did you mean {nearest[0]}=? {listed}" if nearest else listed


def checks_keywords(
    function: Callable[_Parameters, _Returned], refused: Mapping[str, str] | None = None
) -> Callable[_Parameters, _Returned]:
    """Make a public function refuse an unknown keyword with our spelling of it. Its signature stays as it is.

    `refused` gives the reason for each keyword that similar functions have and this one cannot.
    """
    parameters = inspect.signature(function).parameters
    if any(own.kind is own.VAR_KEYWORD for own in parameters.values()):
        return function
    known = [name for name in parameters if name != "self"]
    called = function.__qualname__.removesuffix(".__init__").rpartition(".")[2]

    @functools.wraps(function)
    def checked(*arguments: _Parameters.args, **keywords: _Parameters.kwargs) -> _Returned:
        for keyword in keywords:
            if keyword not in known:
                advice = (refused or {}).get(keyword) or _keyword_advice(keyword, known)
                raise ZibayesError(f"{called}() has no keyword {keyword!r}. {advice}")
        return function(*arguments, **keywords)

    return checked


class ChecksKeywords:
    """Applies `checks_keywords` to the constructor and the public methods of each of our subclasses."""

    _refused: ClassVar[Mapping[str, str]] = {}  # keywords that the constructor lacks for a reason

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if cls.__module__.startswith("zibayes."):
            for name, member in list(vars(cls).items()):
                if inspect.isfunction(member) and (name == "__init__" or not name.startswith("_")):
                    setattr(cls, name, checks_keywords(member, cls._refused if name == "__init__" else None))


def check_choice(name: str, value: object, allowed: Collection[object]) -> None:
    """Refuse a value that is not one of those allowed."""
    if not isinstance(value, str | None) or value not in allowed:
        raise ZibayesError(f"{name} must be one of {first_few(allowed, 30)}; got {value!r}.")


def check_count(name: str, value: object, least: int = 1) -> None:
    """Refuse anything but a whole number from `least` up."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ZibayesError(f"{name} must be a whole number, at least {least}; got {value!r}.")


def check_level(value: object, name: str = "level") -> None:
    """Refuse anything but a number strictly between 0 and 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ZibayesError(f"{name} must lie strictly between 0 and 1, such as 0.95; got {value!r}.")


def column_names(value: object, argument: str) -> tuple[str, ...]:
    """Return one column name, a list of them or None as a tuple of names."""
    if value is None or isinstance(value, str):
        return () if value is None else (value,)
    if not isinstance(value, list | tuple):
        raise ZibayesError(f"{argument} must be a column name or a list of them; got {type(value).__name__}.")
    return tuple(value)


def check_flag(name: str, value: object) -> None:
    """Refuse anything but True and False."""
    if not isinstance(value, bool | np.bool_):
        raise ZibayesError(f"{name} must be True or False; got {value!r}.")


def check_pairs(between: object) -> None:
    """Refuse anything but a dict from column to two values."""
    pairs = list(between.values()) if isinstance(between, Mapping) else []
    if not pairs or not all(
        isinstance(p, tuple | list)
        and len(p) == 2
        and all(map(pd.api.types.is_scalar, p))
        and pd.notna(list(p)).all()
        for p in pairs
    ):
        raise ZibayesError(
            f"between must map a column to two values, as in {{'sex': ('f', 'm')}}; got {between!r}."
        )


def random_stream(seed: int | None, purpose: str) -> np.random.Generator:
    """Return a separate generator for each purpose, so that residuals do not echo data simulated with the same seed."""
    return np.random.default_rng(
        np.random.SeedSequence(checked_seed(seed), spawn_key=tuple(purpose.encode()))
    )


def checked_seed(seed: int | None) -> int | None:
    """Check a seed and return it. For None, return the next seed of the replicate that is running, if one is."""
    if seed is None:
        return derived_seed()
    check_count("seed", seed, least=0)
    return int(seed)
