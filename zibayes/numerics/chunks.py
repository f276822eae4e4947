"""Cut work into pieces whose arrays stay small."""

from collections.abc import Iterator

import numpy as np

from zibayes.numerics.rows import Array

CELLS_AT_ONCE = 250_000


def _keep_freed_memory() -> None:
    """Let each piece reuse the pages of the one before: new ones can cost more than the work itself.

    glibc hands free memory back to the system once there is twice as much as the largest block freed so far.
    This block is never written to, so it takes up no memory itself.
    """
    np.empty(5 * CELLS_AT_ONCE)


def chunks(length: int, cells_each: int) -> Iterator[Array]:
    """Divide 0..length into runs, so that an array with `cells_each` cells for each item of a run stays small."""
    step = max(CELLS_AT_ONCE // max(cells_each, 1), 1)
    if length > step:
        _keep_freed_memory()
    return (np.arange(start, min(start + step, length)) for start in range(0, length, step))
