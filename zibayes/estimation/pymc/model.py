"""A specification as an ordinary PyMC model."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.util import treelist

from zibayes.design.newdata import new_response, new_weights
from zibayes.estimation.pymc.coefficients import coefficient_variables
from zibayes.estimation.pymc.effects import add_effects
from zibayes.estimation.pymc.names import name_variables
from zibayes.estimation.pymc.variable import FamilyVariable
from zibayes.exceptions import ZibayesError
from zibayes.formulas.columns import Frame
from zibayes.numerics.rows import Array
from zibayes.numerics.special.ops import Tensor
from zibayes.specification.specification import Specification


class _ObservedVariables(treelist):
    """PyMC 5.28's sample_posterior_predictive adds the response to the model's own list again, with `+=`.

    The likelihood would count twice from then on. Here `+=` gives a new list.
    """

    def __iadd__(self, more: Iterable[Tensor]) -> list[Tensor]:
        return list(dict.fromkeys([*self, *more]))


def build_model(specification: Specification, newdata: Frame | None = None) -> pm.Model:
    """Build a model with one variable for each part, on the data's scale, and with the observed response."""
    family = specification.family
    sample = specification.rows_of(newdata, trials=True, clusters=True, levels=None)
    weights = sample.rows.weights if newdata is None else new_weights(specification.design, newdata, sample)
    weight: Array | float = weights if (weights != 1).any() else 1.0
    if newdata is not None:
        if not len(sample.rows):
            raise ZibayesError("newdata has no row with a value in every column that the model needs.")
        response = new_response(specification.design, newdata, sample)
        if response is None:  # PyMC predicts only what is observed, and nobody may take these for data
            response, weight = family.base.structural_response(sample.rows.trials), np.nan
        sample = replace(sample, rows=sample.rows.with_response(response))
    rows = sample.rows
    variables = name_variables(specification, sample, specification.unit_labels(sample, newdata))
    with pm.Model(coords=variables.coords) as model:
        model.observed_RVs = _ObservedVariables(parent=model.observed_RVs.parent)
        coefficients = coefficient_variables(specification.problem.without_effects, variables)
        eta = [pt.dot(coefficients[columns], rows.columns[columns]) for columns in rows.slices]
        eta = [x + rows.offset(k) if rows.offset(k).any() else x for k, x in enumerate(eta)]
        for names in variables.blocks:
            assert specification.random is not None
            add_effects(specification.random, names, rows.random_terms[names.block.factor], eta)
        FamilyVariable(
            variables.response,
            family,
            *family.by_unit(rows, eta),
            weight=weight,
            observed=variables.observed,
            dims=variables.dims[variables.response],
        )
    return model
