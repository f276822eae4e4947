"""Checks of the arguments that many functions share."""

from collections.abc import Collection, Mapping
from numbers import Integral, Real

import numpy as np
import pandas as pd

from zibayes.context import derived_seed
from zibayes.exceptions import ZibayesError, first_few

Between = Mapping[str, tuple[object, object]]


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
    """From one name, several or none."""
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
    """Random numbers of a purpose's own, so that residuals do not echo data simulated with the same seed."""
    return np.random.default_rng(
        np.random.SeedSequence(checked_seed(seed), spawn_key=tuple(purpose.encode()))
    )


def checked_seed(seed: int | None) -> int | None:
    """A non-negative integer; or for None, the next seed of the replicate that is running, if one is."""
    if seed is None:
        return derived_seed()
    check_count("seed", seed, least=0)
    return int(seed)
