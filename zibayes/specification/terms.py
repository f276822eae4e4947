"""A part is a list of terms, and a term is a run of coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from zibayes.design.components import Components
from zibayes.design.design import Design
from zibayes.design.matrix import Matrix
from zibayes.design.sample import Block
from zibayes.families.parts import Part
from zibayes.numerics.rows import Array
from zibayes.numerics.threads import one_blas_thread
from zibayes.priors.balanced_scale import BalancedScale


@dataclass(frozen=True)
class Term:
    """Coefficients that enter and leave a part together, such as the levels of a factor."""

    label: str
    names: tuple[str, ...]  # of its coefficients


def blocks_of(part: Part) -> list[Block]:
    """Say where each of a part's linear predictors gets its columns."""
    return [Block(part.formula, without_intercept=part.intercept_in is not None)] * len(part.constants)


@one_blas_thread()
def _balanced_scale(matrix: Matrix, weights: Array, has_constant: bool) -> BalancedScale:
    """Express a formula's coefficients in the components of a balanced design, under some row weights."""
    share = weights / weights.sum()
    components = Components(matrix, share, has_constant or "Intercept" in matrix.names)
    return BalancedScale.of(matrix.values, share, components, matrix.term_of, components.terms_with_levels)


class PredictorScales:
    """Computes each linear predictor's balanced scale on demand. Predictors with one formula share it."""

    def __init__(self, design: Design, blocks: Sequence[Block]) -> None:
        self._matrices, self._weights = design.matrices, design.row_weights()
        self._blocks, self._found = blocks, dict[str, BalancedScale]()

    def __call__(self, predictor: int, has_constant: bool) -> BalancedScale:
        if (key := str(self._blocks[predictor].formula)) not in self._found:
            self._found[key] = _balanced_scale(self._matrices[key], self._weights, has_constant)
        return self._found[key]


def level_effect_sds(matrix: Matrix, design: Design) -> dict[int, float]:
    """Return, for each factor column of a random term, the SD of its effect that is 1 on the priors' scale."""
    scale, found = _balanced_scale(matrix, design.row_weights(), False), dict[int, float]()
    for members in scale.factor_terms:
        are_intercepts = np.allclose(matrix.values[members].sum(axis=0), 1)  # as in (0 + f | g)
        sds = np.ones(len(members)) if are_intercepts else scale.separately(members)[1]
        found.update(zip(members.tolist(), sds.tolist(), strict=True))
    return found


def terms_of(part: Part, design: Design) -> tuple[Term, ...]:
    """Return the terms of a part's formula, or one term for each constant if it has no formula."""
    if part.formula is None:
        return tuple(Term(name, (name,)) for name in part.constants)
    matrix = design.matrices[part.formula]
    columns = range(len(matrix.names))[design.kept_columns(blocks_of(part)[0])]
    return tuple(
        Term(label, tuple(matrix.names[j] for j in run))
        for label, run in groupby(columns, matrix.term_of.__getitem__)
    )
