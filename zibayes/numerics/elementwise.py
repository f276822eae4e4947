"""The functions of `elementary.py` over whole arrays, several times faster than NumPy's and SciPy's.

Each takes numbers or arrays of any shape and layout, and returns new ones.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from zibayes.numerics import elementary
from zibayes.numerics.cache import cached_njit
from zibayes.numerics.rows import Array

_loop = cached_njit(nogil=True, error_model="numpy", fastmath={"contract"})


def _apply(loop: Callable[..., None], *arguments: ArrayLike, constants: tuple[float, ...] = ()) -> Array:
    """Run a loop over flat arrays, in the order in which the first full argument lies in memory."""
    shape = np.broadcast(*arguments).shape
    arrays = [np.asarray(argument, dtype=float) for argument in arguments]
    out = next((np.empty_like(array) for array in arrays if array.shape == shape), None)
    out = np.empty(shape) if out is None else out

    def flat(argument: Array) -> Array:
        # numba would compile the loop again for an array that is read-only.
        if (
            argument.shape != shape
            or argument.squeeze().strides != out.squeeze().strides
            or not argument.flags.writeable
        ):
            argument, source = np.empty_like(out), argument
            argument[...] = source
        return argument.ravel("K")

    loop(*map(flat, arrays), *constants, out.ravel("K"))
    return out[()]


@_loop
def _exp(x: Array, out: Array) -> None:
    """Write exp(x) to `out`."""
    for i in range(len(out)):
        out[i] = elementary.exp(x[i])


@_loop
def _logaddexp(a: Array, b: Array, out: Array) -> None:
    """Write log(exp(a) + exp(b)) to `out`."""
    for i in range(len(out)):
        out[i] = elementary.logaddexp(a[i], b[i])


@_loop
def _softplus(x: Array, out: Array) -> None:
    """Write log(1 + exp(x)) to `out`."""
    for i in range(len(out)):
        out[i] = elementary.softplus(x[i])


@_loop
def _sigmoid(x: Array, sign: float, out: Array) -> None:
    """Write the logistic function of `sign` times x to `out`."""
    for i in range(len(out)):
        out[i] = elementary.sigmoid(sign * x[i])


@_loop
def _ndtr(x: Array, sign: float, out: Array) -> None:
    """Write the standard normal distribution function of `sign` times x to `out`."""
    for i in range(len(out)):
        out[i] = elementary.ndtr(sign * x[i])


@_loop
def _log_ndtr(x: Array, out: Array) -> None:
    """Write the log of the standard normal distribution function to `out`."""
    for i in range(len(out)):
        out[i] = elementary.log_ndtr(x[i])


@_loop
def _gompertz(x: Array, sign: float, out: Array) -> None:
    """Write 1 - exp(-exp(x)) to `out`, or its complement if `sign` is negative."""
    for i in range(len(out)):
        out[i] = elementary.capped_exp(x[i])
    if sign > 0.0:
        for i in range(len(out)):
            rate = out[i]
            out[i] = elementary.select(
                rate < 0.7, rate * elementary.mean_decay(rate), 1.0 - elementary.exp(-rate)
            )
    else:
        for i in range(len(out)):
            out[i] = elementary.exp(-out[i])


def exp(x: ArrayLike) -> Array:
    """Return e to the power x. It overflows to infinity without a warning."""
    return _apply(_exp, x)


def logaddexp(a: ArrayLike, b: ArrayLike) -> Array:
    """Return log(exp(a) + exp(b))."""
    return _apply(_logaddexp, a, b)


def softplus(x: ArrayLike) -> Array:
    """Return log(1 + exp(x))."""
    return _apply(_softplus, x)


def sigmoid(x: ArrayLike, complement: bool = False) -> Array:
    """Return the logistic function, or 1 less it."""
    return _apply(_sigmoid, x, constants=(-1.0 if complement else 1.0,))


def ndtr(x: ArrayLike, complement: bool = False) -> Array:
    """Return the standard normal distribution function, or 1 less it."""
    return _apply(_ndtr, x, constants=(-1.0 if complement else 1.0,))


def log_ndtr(x: ArrayLike) -> Array:
    """Return the log of the standard normal distribution function."""
    return _apply(_log_ndtr, x)


def gompertz(x: ArrayLike, complement: bool = False) -> Array:
    """Return 1 - exp(-exp(x)), or its complement."""
    return _apply(_gompertz, x, constants=(-1.0 if complement else 1.0,))
