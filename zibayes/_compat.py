"""All that differs between PyMC 5 (PyTensor 2, ArviZ 0) and PyMC 6 (PyTensor 3, ArviZ 1).

PyMC, nutpie and ArviZ take seconds to import, so they are loaded on first use.
"""

import importlib
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from types import ModuleType
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key


class WithGradient:
    """Lets an Op state its gradient once, as `input_gradients`."""

    def input_gradients(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], weights: Sequence[Variable]
    ) -> list[Variable]:
        raise NotImplementedError


def _gradient_hook(self: WithGradient, *variables: Sequence[Variable]) -> list[Variable]:
    return self.input_gradients(*variables)


setattr(WithGradient, "pullback" if hasattr(Op, "pullback") else "L_op", _gradient_hook)


def register_numba(op_type: type, build: Callable[[Op], object]) -> None:
    """Give an Op a native numba implementation."""

    @register_funcify_and_cache_key(op_type)
    def funcify(op: Op, node: object = None, **kwargs: object) -> tuple[object, None]:
        return build(op), None  # no key for the disk cache: the function holds this process's addresses


@cache
def load(name: str) -> ModuleType:
    """Import PyMC, nutpie or ArviZ without ArviZ 0's notice about its next version."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=r"\s*ArviZ is undergoing", category=FutureWarning)
        return importlib.import_module(name)


def _has_arviz_0() -> bool:
    return load("arviz").__version__.startswith("0.")


def inference_data(
    groups: dict[str, dict[str, np.ndarray]], coords: Mapping[str, object], dims: Mapping[str, list[str]]
) -> Any:
    """ArviZ's own container: an InferenceData in ArviZ 0, a DataTree in ArviZ 1."""
    arviz = load("arviz")
    if _has_arviz_0():
        return arviz.from_dict(**groups, coords=coords, dims=dims)
    return arviz.from_dict(groups, coords=coords, dims=dims)


def chain_diagnostics(draws: np.ndarray) -> tuple[float, float, float]:
    """Bulk ESS, tail ESS and R-hat of one coefficient's (chain, draw) array."""
    source = load("arviz") if _has_arviz_0() else load("arviz_stats.base").array_stats
    bulk, tail = source.ess(draws, method="bulk"), source.ess(draws, method="tail", prob=(0.05, 0.95))
    if len(draws) == 1:
        half = draws.shape[1] // 2
        draws = draws[0, : 2 * half].reshape(2, half)
    return float(bulk), float(tail), float(source.rhat(draws))


def smoothed_log_weights(log_likelihood: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pareto-smoothed leave-one-out log weights and Pareto k, from a (unit, draw) array."""
    if _has_arviz_0():
        return load("arviz").psislw(-log_likelihood, reff=1.0)
    return load("arviz_stats.base").array_stats.psislw(log_likelihood, r_eff=1.0)
