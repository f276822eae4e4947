"""A family's quantities, such as its mean, as deterministic variables of a PyMC model."""

from collections.abc import Callable, Sequence

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import grad_undefined
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from zibayes._compat import WithGradient, register_numba
from zibayes.estimation.pymc.names import Variables
from zibayes.families.family import Family
from zibayes.numerics.rows import Array
from zibayes.numerics.special.ops import Tensor

_STEP = 1e-5  # central differences are then good to about 1e-10


class _Quantity(WithGradient, Op):
    """Gives a quantity (row, category) from linear predictors (predictor, row) and trials, as `predict` does."""

    __props__ = ("family", "quantity")

    def __init__(self, family: Family, quantity: str) -> None:
        self.family, self.quantity = family, quantity

    def make_node(self, eta: Tensor, trials: Tensor) -> Apply:
        return Apply(self, [eta, trials], [pt.dmatrix()])

    def __str__(self) -> str:
        return self.quantity

    def values(self, eta: Array, trials: Array) -> Array:
        """Compute the quantity in NumPy."""
        with np.errstate(all="ignore"):
            return np.array(
                self.family.curve(self.quantity, np.array(eta), np.array(trials)).natural(), order="C"
            )

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: Sequence[list[Array]]) -> None:
        outputs[0][0] = self.values(*inputs)

    def input_gradients(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], weights: Sequence[Tensor]
    ) -> list[Tensor]:
        (eta, trials), steps = inputs, _STEP * np.eye(len(self.family.predictor_parts))[:, :, None]
        slopes = [(self(eta + step, trials) - self(eta - step, trials)) / (2 * _STEP) for step in steps]
        return [
            pt.stack([(slope * weights[0]).sum(axis=1) for slope in slopes]),
            grad_undefined(self, 1, trials),
        ]


def _from_numba(op: _Quantity) -> Callable[[Array, Array], Array]:
    """Call back into Python as PyTensor would by itself, but without its warning for each quantity."""
    compute = op.values

    @numba.njit
    def quantity(eta: Array, trials: Array) -> Array:
        with numba.objmode(values="float64[:, ::1]"):
            values = compute(eta, trials)
        return values

    return quantity


register_numba(_Quantity, _from_numba)


def add_quantities(family: Family, variables: Variables, eta: Sequence[Tensor], trials: Tensor) -> None:
    """Add each quantity of each row to the model at hand, under the name that `predict` takes."""
    for quantity in family.base.quantities:
        values, dims = _Quantity(family, quantity)(pt.stack(eta), trials), ["row"]
        if (labels := family.base.categories(quantity)) is None:
            values = values[:, 0]
        else:
            dims.append("category" if "category" in family.unit_dims else variables.unused("category"))
            pm.modelcontext(None).add_coord(dims[-1], list(labels))
        pm.Deterministic(variables.unused(quantity), values, dims=dims)
