"""All that differs between PyMC 5 (PyTensor 2, ArviZ 0) and PyMC 6 (PyTensor 3, ArviZ 1).

PyMC and ArviZ take seconds to import, so they are loaded on first use.
"""

import importlib
import math
import threading
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from types import ModuleType
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key

from zibayes._home import writable_cache

if TYPE_CHECKING:
    from arviz import InferenceData
    from xarray import Dataset, DataTree

Trace: TypeAlias = "InferenceData | DataTree"  # ArviZ's own container, in ArviZ 0 and in ArviZ 1

_IMPORTING = threading.RLock()  # two threads in catch_warnings would leave each other's filters behind


class WithGradient:
    """Lets an Op state its gradient once, as `input_gradients`."""

    def input_gradients(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], weights: Sequence[Variable]
    ) -> list[Variable]:
        raise NotImplementedError


# PyTensor 3 asks an Op for `pullback`, and PyTensor 2 for `L_op`.
_GRADIENT_METHOD = "pullback" if hasattr(Op, "pullback") else "L_op"
setattr(WithGradient, _GRADIENT_METHOD, lambda self, *variables: self.input_gradients(*variables))


def register_numba(op_type: type, build: Callable[[Op], object]) -> None:
    """Give an Op a native numba implementation."""

    @register_funcify_and_cache_key(op_type)
    def funcify(op: Op, node: object = None, **kwargs: object) -> tuple[object, None]:
        return build(op), None  # no key for the disk cache: the function holds this process's addresses


@cache
def load(name: str) -> ModuleType:
    """Import PyMC or ArviZ without ArviZ 0's notice about its next version."""
    with _IMPORTING, writable_cache(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=r"\s*ArviZ is undergoing", category=FutureWarning)
        return importlib.import_module(name)


def _has_arviz_0() -> bool:
    """Say whether the installed ArviZ is older than 1.0."""
    return load("arviz").__version__.startswith("0.")


def inference_data(
    groups: dict[str, dict[str, np.ndarray]],
    coords: Mapping[str, object],
    dims: Mapping[str, list[str]],
    log_prior: dict[str, np.ndarray],
) -> Trace:
    """Put each group's arrays into the installed ArviZ's container. Those of `log_prior` are only (chain, draw)."""
    arviz = load("arviz")
    if _has_arviz_0():
        trace = arviz.from_dict(**groups, coords=coords, dims=dims)
        trace.add_groups(log_prior=arviz.dict_to_dataset(log_prior))
    else:
        trace = arviz.from_dict(groups, coords=coords, dims=dims)
        trace["log_prior"] = arviz.dict_to_dataset(log_prior)
    return trace


def trace_groups(trace: object) -> dict[str, "Dataset"]:
    """Return the groups of an InferenceData or a DataTree by name, and none for any other object."""
    if isinstance(trace, load("xarray").DataTree):
        return {name: group.to_dataset() for name, group in trace.children.items()}
    return dict(trace.items()) if _has_arviz_0() and isinstance(trace, load("arviz").InferenceData) else {}


def _statistics() -> ModuleType:
    """Return the part of ArviZ whose `ess` and `rhat` take plain arrays."""
    return load("arviz") if _has_arviz_0() else load("arviz_stats.base").array_stats


def chain_diagnostics(draws: np.ndarray) -> tuple[float, float, float]:
    """Return the bulk ESS, tail ESS and R-hat of one coefficient's (chain, draw) array."""
    source = _statistics()
    bulk, tail = source.ess(draws, method="bulk"), source.ess(draws, method="tail", prob=(0.05, 0.95))
    if len(draws) == 1:
        half = draws.shape[1] // 2
        draws = draws[0, : 2 * half].reshape(2, half)
    return float(bulk), float(tail), float(source.rhat(draws))


def relative_efficiency(draws: np.ndarray) -> float:
    """Return the coefficients' mean effective sample size for a mean, as a share of the (chain, draw, coefficient) draws."""
    source = _statistics()
    sizes = [float(source.ess(own, method="mean")) for own in np.moveaxis(draws, -1, 0)]
    share = float(np.mean(sizes)) / draws[..., 0].size
    return share if share > 0 else 1.0  # it is NaN for a chain that never moved


def pareto_tail(draws: int, efficiency: float) -> tuple[int, bool]:
    """Return how many weights ArviZ smooths, and whether it counts those that are tied with the next one.

    LOO follows the installed ArviZ in both, so that the two give the same numbers.
    """
    length = min(draws / 5, 3 * (draws / efficiency) ** 0.5)
    return (math.ceil(length), False) if _has_arviz_0() else (math.floor(length), True)


def call_random(op: Op, *parameters: Variable, **options: object) -> Variable:
    """Draw from a RandomVariable. PyTensor 3 wants to be given a generator, and asked for the next one."""
    if not hasattr(pt.random, "shared_rng"):
        return op(*parameters, **options)
    if options.get("rng") is None:
        options["rng"] = pt.random.shared_rng(seed=None)
    return op(*parameters, **options | {"return_next_rng": True})[1]
