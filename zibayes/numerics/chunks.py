"""Cut work into pieces whose arrays stay small."""

from collections.abc import Iterator

import numpy as np

from zibayes.numerics.rows import Array

_CELLS_AT_ONCE = 250_000


def chunks(length: int, cells_each: int) -> Iterator[Array]:
    """Divide 0..length into runs, so that an array with `cells_each` cells for each item of a run stays small."""
    step = max(_CELLS_AT_ONCE // max(cells_each, 1), 1)
    return (np.arange(start, min(start + step, length)) for start in range(0, length, step))
