"""Split a formula into the components of a balanced design, which do not depend on how its factors are coded.

A component is the orthonormal contrasts of some factors, times one product of covariates. A column with two values
counts as a factor. `x * g`, `g + g:x` and `0 + g + g:x` all have the components 1, x, g and x:g.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import linalg

from zibayes import limits
from zibayes.numerics.rows import Array
from zibayes.priors.balanced_scale import Component, Kind
from zibayes.terms.fixed.variables import Factor, Variable


@dataclass(frozen=True)
class _Variable:
    """A factor, or one column of a covariate. Two factors that split the rows alike are equal."""

    key: bytes | tuple[str, int]
    values: Array = field(compare=False)  # for a factor, the codes of its levels
    columns: tuple[str, ...] = field(compare=False)
    degree: float = field(compare=False, default=1.0)
    levels: int = field(compare=False, default=0)


@dataclass(frozen=True)
class _Product:
    """One component: the contrasts of some factors, times the product of some covariates."""

    factors: frozenset[_Variable]
    covariates: frozenset[_Variable]


def _kind(product: _Product) -> Kind:
    """Classify a product of variables as an intercept, slope, contrast or interaction, to choose its default prior."""
    if product.factors:
        return "contrast" if len(product.factors) == 1 else "interaction"
    return "slope" if product.covariates else "intercept"


def _columns(variables: frozenset[_Variable]) -> frozenset[str]:
    """Return the names of the data's columns that some variables use."""
    return frozenset(name for variable in variables for name in variable.columns)


def _degree(variables: frozenset[_Variable]) -> float:
    """Return the polynomial degree of a product of variables."""
    return sum(variable.degree for variable in variables)


def _split(variable: Variable) -> list[_Variable]:
    """Return a variable as one factor if it is categorical or two-valued, or else as one covariate for each column."""
    expression = variable.expression
    if isinstance(variable, Factor):
        values = variable.fitted.values
    else:
        columns = variable.columns(variable.fitted, full=variable.spans_constant)
        if len(columns) > 1 or not np.isin(values := columns[0], [columns.min(), columns.max()]).all():
            is_poly = expression.code.startswith("poly(")
            return [
                _Variable(
                    (expression.code, k), column, expression.columns, expression.degree * (1 + k * is_poly)
                )
                for k, column in enumerate(columns)
            ]
    codes, levels = pd.factorize(values)
    return [_Variable(codes.tobytes(), codes, expression.columns, levels=len(levels))]


def _contrasts(factors: frozenset[_Variable], column: Array) -> Array:
    """Multiply a column by the factors' Helmert contrasts, ±1 for two levels, to give an array (contrast, row)."""
    found = column[None]
    for factor in sorted(factors, key=lambda factor: factor.values.tobytes()):
        coded = math.sqrt(2) * linalg.helmert(factor.levels)[:, factor.values]
        found = (found[:, None] * coded).reshape(-1, len(column))
    return found


def _lower_columns(product: _Product, earlier: Mapping[_Product, Array]) -> Iterator[Array]:
    """Yield the columns of lower order than a product, such as x and z for x:z, from the `earlier` residuals."""
    columns, degree = _columns(product.covariates), _degree(product.covariates)
    for other, residual in earlier.items():
        if other.factors >= product.factors:
            inside = other.factors - product.factors  # such as d, for I(x * d)
            used = _columns(inside | other.covariates)
            if used < columns or (used == columns and not inside and _degree(other.covariates) < degree):
                yield from _contrasts(inside, residual)


def _residual(product: _Product, earlier: Mapping[_Product, Array], root: Array) -> Array:
    """Make a product's covariates orthogonal to their lower-order terms, with a mean square of 1 under weights `root**2`."""
    column = np.ones(len(root))
    for covariate in sorted(product.covariates, key=lambda covariate: str(covariate.key)):
        column = column * covariate.values
    if lower := list(_lower_columns(product, earlier)):
        column = column - np.linalg.lstsq((np.array(lower) * root).T, column * root, rcond=None)[0] @ lower
    return column / (np.linalg.norm(column * root) or 1.0)


def components(
    terms: Mapping[str, Sequence[Variable]], share: Array, has_constant: bool
) -> tuple[list[Component], set[str]]:
    """Return the components of some terms and of their margins, lower orders first; and the terms that have factors.

    `share` is each row's share of the weights.
    """
    split = {variable: _split(variable) for variable in set().union(*terms.values())}
    written, margins, terms_with_levels = dict[_Product, None](), dict[_Product, None](), set()
    for term, variables in terms.items():
        for chosen in itertools.product(*(split[variable] for variable in variables)):
            factors = [variable for variable in dict.fromkeys(chosen) if variable.levels > 1]
            covariates = frozenset(variable for variable in chosen if not variable.levels)
            cells = math.prod(factor.levels for factor in factors) * len(share)
            limits.check_limit(
                cells, 2 * limits.DESIGN_CELLS, f"cells times rows in {term}", "Cross fewer factors."
            )
            if factors:
                terms_with_levels.add(term)
            written[_Product(frozenset(factors), covariates)] = None
            for size in range(len(factors) + 1):
                for some in map(frozenset, itertools.combinations(factors, size)):
                    margins |= dict.fromkeys([_Product(some, covariates), _Product(some, frozenset())])

    def order(product: _Product) -> tuple[float, ...]:
        """Sort lower-order components first. Of two that empty cells confound, the written or coarser is first."""
        every = product.factors | product.covariates
        cells = math.prod(factor.levels for factor in product.factors)
        return len(_columns(every)), _degree(every), product not in written, cells

    found, residuals = [], dict[_Product, Array]()
    for product in sorted(margins if has_constant or terms_with_levels else written, key=order):
        residuals[product] = _residual(product, residuals, np.sqrt(share))
        found.append((_contrasts(product.factors, residuals[product]), _kind(product)))
    return found, terms_with_levels
