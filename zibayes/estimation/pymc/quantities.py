"""A family's quantities, such as its mean, as deterministic variables of a PyMC model."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import grad_undefined
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from zibayes._compat import WithGradient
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

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: Sequence[list[Array]]) -> None:
        with np.errstate(all="ignore"):
            outputs[0][0] = np.array(
                self.family.curve(self.quantity, *map(np.array, inputs)).natural(), order="C"
            )

    def input_gradients(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], weights: Sequence[Tensor]
    ) -> list[Tensor]:
        (eta, trials), steps = inputs, _STEP * np.eye(len(self.family.predictor_parts))[:, :, None]
        slopes = [(self(eta + step, trials) - self(eta - step, trials)) / (2 * _STEP) for step in steps]
        return [
            pt.stack([(slope * weights[0]).sum(axis=1) for slope in slopes]),
            grad_undefined(self, 1, trials),
        ]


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
