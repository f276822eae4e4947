"""The whitened log posterior, in the two forms that nutpie takes.

A Python callback serves any model. It costs about 15 microseconds a call and holds Python's lock, which is
more than a small row-wise likelihood takes; those are handed over as a C function instead.
"""

import dataclasses
from collections.abc import Callable
from functools import cache

import numba
import numpy as np
from numba import types
from numba.core.ccallback import CFunc
from numba.core.typing import Context as TypingContext
from numba.extending import intrinsic

from zibayes import _compat
from zibayes.numerics.cache import cached_cfunc
from zibayes.numerics.intrinsics import Intrinsic, Pointer
from zibayes.numerics.kernel import compiled, weighted_total
from zibayes.numerics.likelihood import RowLikelihood
from zibayes.numerics.rows import Array
from zibayes.numerics.small_matrices import affine, student_log_density
from zibayes.numerics.whitening import LogDensity, Whitening, stretch
from zibayes.specification.objective import Objective

_DOUBLES = types.CPointer(types.float64)
_NOT_FINITE = 3  # a positive status tells nutpie to count a divergence and go on


def _initial_point(size: int) -> Callable[[int], Array]:
    return lambda chain_seed: np.random.default_rng(chain_seed).uniform(-1, 1, size)


def python_model(log_density: LogDensity, whitening: Whitening) -> object:
    """A model that calls back into Python."""
    size, whitened = len(whitening.centre), whitening.pulled_back(log_density)
    return _compat.load("nutpie").compiled_pyfunc.from_pyfunc(
        size,
        make_logp_fn=lambda: whitened,
        make_expand_fn=lambda *_seeds: lambda z: {"z": z.copy()},
        expanded_dtypes=[np.dtype(float)],
        expanded_shapes=[(size,)],
        expanded_names=["z"],
        make_initial_point_fn=_initial_point(size),
    )


@intrinsic
def _pointer(_context: TypingContext, address: types.Type) -> Intrinsic:
    return types.voidptr(types.int64), lambda c, builder, _s, args: builder.inttoptr(
        args[0], c.get_value_type(types.voidptr)
    )


@compiled
def _floats(address: int, shape: int | tuple[int, int]) -> Array:
    return numba.carray(_pointer(address), shape, np.float64)


def _log_density(
    dimension: int, position: Pointer, gradient: Pointer, value: Pointer, user_data: Pointer
) -> int:
    """`user_data` points to the table that `native_model` makes."""
    table, size = numba.carray(user_data, 18, np.int64), np.int64(dimension)
    kernel, rows, predictors, data_columns, priors = table[0], table[1], table[2], table[3], table[4]
    u = affine(_floats(table[6], (size, size)), numba.carray(position, size), _floats(table[5], size))
    point, stretch_slopes, stretch_rates = stretch(u, _floats(table[17], (size, 2)))
    total, slope = weighted_total(
        kernel,
        point,
        _floats(table[8], (size, rows)),
        numba.carray(_pointer(table[9]), size, np.int64),
        _floats(table[10], rows),
        _floats(table[11], predictors),
        _floats(table[12], (data_columns, rows)),
        _floats(table[13], rows),
    )
    prior, prior_slope = student_log_density(
        _floats(table[14], (priors, size)), _floats(table[15], priors), _floats(table[16], priors), point
    )
    whitened = affine(
        _floats(table[7], (size, size)),
        (slope + prior_slope) * stretch_slopes + stretch_rates,
        np.zeros(size),
    )
    value[0] = total + prior + np.log(stretch_slopes).sum()
    for j in range(size):
        gradient[j] = whitened[j]
    return 0 if np.isfinite(value[0] + whitened.sum()) else _NOT_FINITE


def _keep_position(dimension: int, _size: int, position: Pointer, out: Pointer, _user_data: Pointer) -> int:
    for j in range(dimension):
        out[j] = position[j]
    return 0


@cache
def _c_functions() -> tuple[CFunc, CFunc]:
    density = types.int64(types.uint64, _DOUBLES, _DOUBLES, _DOUBLES, types.voidptr)
    expand = types.int64(types.uint64, types.uint64, _DOUBLES, _DOUBLES, types.voidptr)
    return cached_cfunc(density, _log_density), cached_cfunc(expand, _keep_position)


def runs_natively(objective: Objective) -> bool:
    """Whether `native_model` can take an objective."""
    return isinstance(objective.likelihood, RowLikelihood) and not (
        objective.prior and objective.prior.others
    )


def native_model(objective: Objective, whitening: Whitening) -> object:
    """A model that runs without Python. Its log density lacks the likelihood's constant."""
    assert isinstance(objective.likelihood, RowLikelihood)
    centre, root = whitening.centre, whitening.root
    size, rows, prior = len(centre), objective.likelihood.rows, objective.prior
    priors = (prior.loadings, prior.centres, prior.heaviness) if prior else (np.empty(0),) * 3
    design = (rows.columns, rows.predictor, rows.offset, rows.takes_offset, rows.data, rows.weights)
    arrays = [
        np.ascontiguousarray(x, np.int64 if x is rows.predictor else float)
        for x in (centre, root, root.T, *design, *priors, whitening.stretches)
    ]
    sizes = (len(rows), len(rows.takes_offset), len(rows.data), len(priors[1]))
    table = [objective.likelihood.kernel.slope_address, *sizes, *(array.ctypes.data for array in arrays)]
    density, expand = _c_functions()
    fields = {
        "compiled_logp_func": density,
        "compiled_expand_func": expand,
        "initial_point_func": _initial_point(size),
        "user_data": np.array(table, dtype=np.int64),
        "shared_data": dict(enumerate(arrays)),  # keeps alive what the table points to
        "shape_info": (["z"], [slice(0, size)], [(size,)]),
        "n_expanded": size,
        "_n_dim": size,
        "_shapes": {"z": (size,)},
        "_coords": {},
        "dims": {},
    }
    # nutpie's record of a compiled PyMC model is its only way in for a C function.
    record = _compat.load("nutpie").compile_pymc.CompiledPyMCModel
    return record(**{field.name: fields.get(field.name) for field in dataclasses.fields(record)})
