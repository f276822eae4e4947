"""The log gamma function of counts, from a table.

A likelihood's binomial coefficients and factorials are of data. PyTensor works them out once if those are constants,
but in `pm.Data` it does so at every step, and they then cost more than all the rest.
"""

import math
from collections.abc import Sequence

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from scipy import special

from zibayes._compat import WithGradient, register_numba
from zibayes.numerics.rows import Array
from zibayes.numerics.special.ops import Tensor

_TABLE = special.gammaln(np.arange(1024.0))


def _log_gamma(values: Array) -> Array:
    """Look up the small whole numbers in a vector, and compute the others."""
    found = np.empty(len(values))
    for j, x in enumerate(values):
        found[j] = _TABLE[int(x)] if 0 <= x < len(_TABLE) and x == int(x) else math.lgamma(x)
    return found


class _LogGamma(WithGradient, Op):
    """Gives `pt.gammaln` of a vector."""

    __props__ = ()

    def make_node(self, values: Tensor) -> Apply:
        return Apply(self, [values], [pt.dvector()])

    def infer_shape(self, *arguments: Sequence[tuple[Tensor, ...]]) -> Sequence[tuple[Tensor, ...]]:
        return arguments[-1]

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: Sequence[list[Array]]) -> None:
        (values,), places = inputs, np.clip(np.nan_to_num(inputs[0]), 0, len(_TABLE) - 1).astype(int)
        outputs[0][0] = _TABLE[places] if np.array_equal(places, values) else special.gammaln(values)

    def input_gradients(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], weights: Sequence[Tensor]
    ) -> list[Tensor]:
        return [weights[0] * pt.psi(inputs[0])]


register_numba(_LogGamma, lambda op: numba.njit(_log_gamma))


def with_tabled_gammas(density: Tensor, inputs: Sequence[Tensor]) -> Tensor:
    """Return the same graph, but with the table in place of each `pt.gammaln` between `inputs` and `density`."""
    calls = (it for it in ancestors([density], inputs) if it.owner and it.owner.op == pt.gammaln)
    tabled = {
        call: _LogGamma()(call.owner.inputs[0].ravel()).reshape(call.owner.inputs[0].shape, ndim=call.ndim)
        for call in calls
        if call not in inputs
    }
    return graph_replace(density, tabled)
