"""Set up the model of which rows are complete."""

import numpy as np

from zibayes.context import quietly
from zibayes.design.design import Design
from zibayes.design.inputs import Inputs
from zibayes.design.response import successes
from zibayes.estimation.equations.ipw import Weighting
from zibayes.exceptions import ZibayesError
from zibayes.families.base_distributions.binomial import Binomial
from zibayes.families.family import Family
from zibayes.formulas.columns import is_factor, plain_column, refuse_rows
from zibayes.formulas.expressions import column_expression
from zibayes.formulas.formula import ResolvedFormula, parse_terms
from zibayes.specification.specification import Specification

_COMPLETE = "row is complete"


def selection_design(design: Design, selection: str) -> Design:
    """Return the design of the regression of being complete on `selection`."""
    if design.cluster is not None:
        raise ZibayesError("ipw() weights independent rows, so it does not apply to a clustered model.")
    if design.random.factors:
        raise ZibayesError(
            "ipw() takes no random terms for groups: a row's weight inside its group's integral would bias the "
            "estimates. Use mle(), which is valid if being complete depends only on the covariates."
        )
    terms = parse_terms(selection, design.source.columns.to_list(), "The selection formula")
    if terms.random:
        raise ZibayesError("The selection formula takes no random terms. Write a grouping factor as C(g).")
    if terms.smooths:
        raise ZibayesError(
            "The selection formula takes no smooths. Write a fixed spline, such as bs(x, df=4)."
        )
    used = np.zeros(len(design.source), dtype=bool)
    used[design.positions] = True
    # Rows with no weight or no trials tell the model nothing, whether or not they are complete.
    counted = used | ~design.complete
    for names in (design.trial_columns, [design.weights] if design.weights else []):
        columns = [plain_column(design.source, name) for name in names]
        if columns and not any(map(is_factor, columns)):
            counted &= ~np.all([(column == 0).fillna(False).to_numpy(bool) for column in columns], axis=0)
    if used[counted].all():
        raise ZibayesError("No row has a missing value, so there is nothing to weight. Use mle().")
    data = design.source[counted].assign(**{_COMPLETE: used[counted]})
    for name in [*terms.columns, *([design.weights] if design.weights else [])]:
        rule = f"The selection model needs {name!r} to be seen in every row, so each must have a value"
        way_out = "Use only columns that are never missing."
        refuse_rows(data[name].isna().to_numpy(), data.index, data[name], rule, way_out)
    complete = column_expression(_COMPLETE, data.columns, "The response")
    formula = ResolvedFormula.of(f"`{_COMPLETE}` ~ {terms.text}", terms, [complete])
    with quietly():
        return Design(Inputs(formula, weights=design.weights), data, successes(None))


def weighting(specification: Specification, selection: str) -> Weighting:
    """Return the weighting of a model's complete rows, by a logistic regression on `selection`."""
    design = selection_design(specification.design, selection)
    of_selection = Specification(Family(Binomial()), design, priors="flat").problem
    return Weighting(specification.problem.afresh(), of_selection)
