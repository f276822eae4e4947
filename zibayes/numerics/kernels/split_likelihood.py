"""A likelihood that is one term for whether a row is zero, and another for the rows that are not."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from zibayes.numerics.kernels.kernel import Kernel
from zibayes.numerics.kernels.likelihood import RowLikelihood
from zibayes.numerics.rows import Array, Rows


def _of_predictors(rows: Rows, kept: Array, kernel: Kernel) -> tuple[Array, RowLikelihood]:
    """Return the indices of the `kept` linear predictors' coefficients, and a likelihood of only those coefficients."""
    return np.flatnonzero(kept[rows.predictor]), RowLikelihood(
        rows.of_predictors(kept), np.zeros(len(rows)), kernel
    )


@dataclass(frozen=True, eq=False)
class SplitLikelihood(RowLikelihood):
    """The two terms share no coefficient, so the Hessian is two blocks, which cost far less than the whole."""

    zero: int  # the linear predictor of the first term
    of_zeros: Kernel  # binomial
    above_zero: Kernel

    @cached_property
    def _terms(self) -> list[tuple[Array, RowLikelihood]]:
        """Return (coefficient indices, likelihood) for a hurdle's two terms: zero or not, and the positive counts."""
        rows, is_first = self.rows, np.arange(len(self.rows.slices)) == self.zero
        is_zero = rows.response[0] == 0
        return [
            _of_predictors(rows.with_data(np.array([is_zero, np.ones(len(rows))])), is_first, self.of_zeros),
            _of_predictors(rows.take(np.flatnonzero(~is_zero)), ~is_first, self.above_zero),
        ]

    def hessian(self, coefficients: Array) -> Array:
        found = np.zeros((len(coefficients), len(coefficients)))
        for members, term in self._terms:
            found[members[:, None], members] = term.hessian(coefficients[members])
        return found
