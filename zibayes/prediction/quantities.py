"""A quantity as a function of the coefficients, and the rows that it needs."""

from dataclasses import replace

import numpy as np
import pandas as pd

from zibayes.design.sample import Sample
from zibayes.families.averaged import AnyFamily, AveragedFamily
from zibayes.inference.functions import RowFunction
from zibayes.numerics.rows import Array, Rows
from zibayes.specification.specification import Specification


def quantity_to_encode(specification: Specification, quantity: str, groups: str) -> str | None:
    """Return the quantity, or None for all parts if its average over groups needs more than its value in one group."""
    if groups == "typical" or not (random := specification.random) or not random.factors:
        return quantity
    # The effects of finitely many groups are never independent.
    loadings = random.of_groups.loadings * np.array([[1], [groups != "fitted"]])
    return None if AveragedFamily(specification.family, loadings).weights_groups(quantity) else quantity


def encode_settings(
    specification: Specification, quantity: str, groups: str, frame: pd.DataFrame, trials: bool, levels: bool
) -> Sample:
    """Encode the points of a band or an effect, in every part that their quantity needs, and mark any in empty cells.

    Their groups are read only if `levels`.
    """
    needed = quantity_to_encode(specification, quantity, groups)
    sample = specification.rows_of(frame, trials, quantity=needed, levels=levels, keep_empty_cells=True)
    return sample if levels else replace(sample, rows=sample.rows.in_one_group())


def distinct_rows(rows: Rows, trials: bool = True) -> tuple[Rows, Array]:
    """Return the rows that differ in their predictors or, if `trials`, their trials; and where each row is."""
    data = np.zeros_like(rows.data)
    data[-1] = rows.trials if trials else 1.0
    return rows.ungrouped().with_data(data).collapsed()


def _predictors(rows: Rows, coefficients: Array, needed: list[bool]) -> Array:
    """Return the linear predictors (predictor, draw, row), computing the fixed part only of those that are `needed`.

    A row's draws lie side by side, as their summary needs them.
    """
    eta = np.empty((len(needed), len(rows), len(coefficients)))
    for k, members in enumerate(rows.slices):
        if not needed[k]:
            eta[k] = 0.0
            continue
        # Unlike matmul, dot also has a fast way for a single coefficient.
        np.dot(rows.columns[members].T, coefficients[:, members].T, out=eta[k])
        if rows.offset_of[k] >= 0:
            eta[k] += rows.offset(k)[:, None]
    for term in rows.random_terms:
        term.add_to(eta.swapaxes(1, 2), coefficients)
    return eta.swapaxes(1, 2)


def quantity_function(family: AnyFamily, quantity: str, rows: Rows) -> RowFunction:
    """Return a quantity at given rows, as a function of the coefficients."""
    behind = family.parts_behind(quantity)
    needed = [part in behind for part in family.predictor_parts]
    return RowFunction(
        lambda coefficients: family.curve(quantity, _predictors(rows, coefficients, needed), rows.trials),
        [rows],
        lambda eta, some: family.curve(quantity, eta, rows.trials[some]),
    )
