"""The scale that priors per SD had in formats 2 to 4, which saved only the priors' names.

Each column, a dummy too, was replaced by its residual from the intercept and from the lower-order terms in the same
variables, and scaled to unit SD. Each level of `0 + g` had an intercept's prior.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from zibayes.formulas.expressions import Expression
from zibayes.numerics.coordinates import Name
from zibayes.numerics.rows import Array
from zibayes.priors.assignment import Choice
from zibayes.priors.defaults import CoefficientPriors
from zibayes.priors.residual_scale import Standardised
from zibayes.saving.archive import Record
from zibayes.saving.priors import pack_resolved
from zibayes.specification.specification import Specification
from zibayes.terms.fixed.matrix import Matrix

# The variables in a column, and its degree as a polynomial.
_Order = tuple[frozenset[str], float]


def _power(factor: Expression, column: str, columns: list[str]) -> int:
    """Return which power of a poly() factor a column holds, or 1 for any other factor."""
    match = factor.code.startswith("poly(") and re.search(rf"{re.escape(factor.text)}\[(\d+)\]", column)
    if not match:
        return 1
    # formulaic numbers raw powers from 0, and orthogonal ones from 1.
    return int(match[1]) + any(f"{factor.text}[0]" in name for name in columns)


def _orders(matrix: Matrix) -> list[_Order]:
    """Return, for each column of a design matrix, the data columns that it uses and its polynomial degree."""
    orders = []
    for column, term in zip(matrix.names, matrix.term_of, strict=True):
        factors = matrix.terms.factors_of[term]
        degree = sum(factor.degree * _power(factor, column, matrix.names) for factor in factors)
        orders.append((frozenset(name for factor in factors for name in factor.columns), degree))
    return orders


def _is_lower(order: _Order, other: _Order) -> bool:
    """Say whether a column has a subset of another's variables, or the same ones at a lower degree."""
    return order[0] < other[0] or (order[0] == other[0] and order[1] < other[1])


def _residual_columns(columns: Array, orders: Sequence[_Order], intercepts: Array) -> Array:
    """Make each of `columns` (axis, column) orthogonal to the lower-order ones, and scale it to length 1."""
    out, constant = columns.copy(), columns[:, intercepts].sum(axis=1, keepdims=True)
    for order in sorted(set(orders), key=lambda other: (len(other[0]), other[1])):
        members = np.array([other == order for other in orders]) & ~intercepts
        lower = np.array([_is_lower(other, order) for other in orders])
        # The lower columns are residuals already: they span the same space, and are far better conditioned.
        basis = np.hstack([out[:, lower], constant]) if (intercepts & ~lower).any() else out[:, lower]
        if basis.size:
            axes = np.linalg.qr(basis)[0]
            out[:, members] -= axes @ (axes.T @ out[:, members])
        out[:, members] /= np.linalg.norm(out[:, members], axis=0)
    return out


def _standardised(specification: Specification) -> Standardised:
    """Return the linear combination of coefficients that each per-SD prior applied to in file formats 1 to 4."""
    problem, design = specification.problem.without_effects, specification.design
    scales, residual = problem.coordinates, problem.residual_scale
    from_data = scales.standard_from_data.copy()
    for block, run in zip(specification.blocks, problem.rows.slices, strict=True):
        if len(slopes := np.flatnonzero(~scales.is_intercept[run])):
            orders = _orders(design.matrices[str(block.formula)])[design.kept_columns(block)]
            square = np.ix_(run.start + slopes, run.start + slopes)
            columns = scales.internal_from_data[square]
            residuals = _residual_columns(
                columns, [orders[j] for j in slopes], residual.is_intercept[run][slopes]
            )
            from_data[square] = np.linalg.solve(residuals, columns)
    return Standardised(
        from_data,
        residual.mean_offset,
        ["intercept" if flag else "slope" for flag in residual.is_intercept],
        np.arange(len(from_data)),
    )


def unbalanced_priors(specification: Specification, choices: Mapping[Name, Choice]) -> Record:
    """Resolve the priors of an earlier format as its release did."""
    problem, random = specification.problem.without_effects, specification.random
    stated = [choices.get(name) for name in specification.names]
    fixed = CoefficientPriors.resolve(
        stated, problem.parts, problem.coordinates, _standardised(specification)
    )
    return pack_resolved(fixed, replace(random.priors, units=np.ones(len(random.names))) if random else None)
