"""The functions of `elementary.py` over whole arrays, several times faster than NumPy's and SciPy's.

Each takes numbers or arrays of any shape and layout, and returns new ones.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from zibayes.numerics.kernels.cache import cached_njit
from zibayes.numerics.rows import Array
from zibayes.numerics.special import elementary

_loop = cached_njit(nogil=True, error_model="numpy", fastmath={"contract"})


def _apply(loop: Callable[..., None], *arguments: ArrayLike) -> Array:
    """Broadcast the arguments, run a compiled elementwise loop over them in memory order, and return the result."""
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

    loop(*map(flat, arrays), out.ravel("K"))
    return out[()]


def _vectorised(function: Callable[[float], float], sign: float = 1.0) -> Callable[[ArrayLike], Array]:
    """Turn a compiled function of one number into a function of arrays, which it applies to `sign` times each."""

    def loop(x: Array, out: Array) -> None:
        for i in range(len(out)):
            out[i] = function(sign * x[i])

    loop.__qualname__ = f"{function.__name__}({sign})"  # the cache tells functions apart by their names
    return partial(_apply, _loop(loop))


@_loop
def _logaddexp(a: Array, b: Array, out: Array) -> None:
    """Write log(exp(a) + exp(b)) to `out`."""
    for i in range(len(out)):
        out[i] = elementary.logaddexp(a[i], b[i])


logaddexp = partial(_apply, _logaddexp)
exp = _vectorised(elementary.exp)  # it overflows to infinity without a warning
capped_exp = _vectorised(elementary.capped_exp)
softplus = _vectorised(elementary.softplus)
sigmoid = _vectorised(elementary.sigmoid)
sigmoid_complement = _vectorised(elementary.sigmoid, sign=-1.0)
ndtr = _vectorised(elementary.ndtr)
ndtr_complement = _vectorised(elementary.ndtr, sign=-1.0)
log_ndtr = _vectorised(elementary.log_ndtr)
gompertz = _vectorised(elementary.gompertz)
log_gompertz = _vectorised(elementary.log_gompertz)
