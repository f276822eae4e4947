"""Set up the model of which rows are complete."""

from typing import Any

import numpy as np

from zibayes.context import quietly
from zibayes.design.columns import is_factor, plain_column, refuse_rows
from zibayes.design.design import Design
from zibayes.design.formula import parse_terms
from zibayes.design.response import successes
from zibayes.exceptions import ZibayesError
from zibayes.families.binomial import Binomial
from zibayes.inference.ipw import Weighting
from zibayes.results.structure import Structure

_COMPLETE = "row is complete"


def weighting(structure: Structure, selection: Any) -> Weighting:
    """The weighting of a model's complete rows, by a logistic regression on `selection`."""
    design = structure.design
    if structure.family.clustered:
        raise ZibayesError("ipw() weights independent rows, so it does not apply to a clustered model.")
    terms = parse_terms(selection, design.source.columns.to_list(), "The selection formula")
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
        refuse_rows(
            data[name].isna().to_numpy(),
            data.index,
            data[name],
            rule,
            "Use only columns that are never missing.",
        )
    with quietly():
        own = Design(f"`{_COMPLETE}` ~ {terms.text}", data, successes(None), {}, weights=design.weights)
    return Weighting(structure.problem, Structure(Binomial(zero_link=None), own, priors="flat").problem)
