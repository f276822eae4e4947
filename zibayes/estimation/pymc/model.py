"""A specification as an ordinary PyMC model."""

from collections.abc import Iterable, Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.util import treelist

from zibayes.estimation.pymc.coefficients import coefficient_variables
from zibayes.estimation.pymc.effects import add_effects
from zibayes.estimation.pymc.inputs import CLUSTER_ROWS, Inputs
from zibayes.estimation.pymc.names import Variables
from zibayes.estimation.pymc.quantities import add_quantities
from zibayes.estimation.pymc.variable import CAPS_ARE_UNKNOWN, FamilyVariable
from zibayes.formulas.columns import Frame
from zibayes.numerics.special.ops import Tensor
from zibayes.specification.mixed_problem import MixedProblem
from zibayes.specification.specification import Specification


class _ObservedVariables(treelist):
    """PyMC 5.28's sample_posterior_predictive adds the response to the model's own list again, with `+=`.

    The likelihood would count twice from then on. Here `+=` gives a new list.
    """

    def __iadd__(self, more: Iterable[Tensor]) -> list[Tensor]:
        return list(dict.fromkeys([*self, *more]))


def _linear_predictors(
    specification: Specification, variables: Variables, data: Mapping[str, Tensor]
) -> list[Tensor]:
    """Add the parameters to the model at hand, and return each linear predictor of the rows."""
    made = coefficient_variables(specification.problem.without_effects, variables)
    of_part, eta = dict(zip(variables.parts, made, strict=True)), []
    zeros = pt.zeros((pm.modelcontext(None).dim_lengths["row"],))
    predictors = [(part, k) for part in specification.family.parts for k in range(len(part.constants))]
    for part, k in predictors:
        if (name := variables.of_part(part.name)) not in of_part:  # cutpoints stand for its only coefficient
            fixed = zeros
        else:
            fixed = (
                pt.dot(data[f"{name}_design"], of_part[name]) if part.formula else zeros + of_part[name][k]
            )
        eta.append(fixed + data[f"{name}_offset"] if f"{name}_offset" in data else fixed)
    for names in variables.blocks:
        assert isinstance(specification.problem, MixedProblem)
        add_effects(specification.problem, names, data, eta)
    return eta


def build_model(
    specification: Specification, newdata: Frame | None = None, deterministics: bool = False
) -> pm.Model:
    """Build a model with one variable for each part, on the data's scale, and with the observed response."""
    family, inputs = specification.family, Inputs.of(specification, newdata)
    variables = inputs.variables
    with pm.Model(coords=variables.coords) as model:
        model.observed_RVs = _ObservedVariables(parent=model.observed_RVs.parent)
        data = {
            name: pm.Data(variables.unused(name), values, dims=inputs.dims[name] or None)
            for name, values in inputs.values.items()
        }
        eta, trials = _linear_predictors(specification, variables, data), data["trials"]
        if deterministics:
            # A short cluster is padded with rows of no trials, so adding them up undoes the layout by cluster.
            of_rows = (
                pt.zeros_like(eta[0])[data[CLUSTER_ROWS[2]]].inc(trials) if family.is_clustered else trials
            )
            add_quantities(family, variables, eta, of_rows)
        if family.is_clustered:
            eta = [
                x[data[CLUSTER_ROWS[1 + is_vector]]]
                for x, is_vector in zip(eta, family.vector_inputs, strict=False)
            ]
        FamilyVariable(
            variables.response,
            family,
            eta,
            trials,
            weight=pt.switch(data["has_likelihood"], data["weights"], np.nan),
            valid=pt.switch(data["has_unknown_caps"], CAPS_ARE_UNKNOWN, 1) if family.is_capped else 1,
            observed=data[f"{variables.response}_data"],
            dims=variables.dims[variables.response],
        )
    return model
