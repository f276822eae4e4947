"""Factorise a design's columns, and find those that depend on the others."""

import numpy as np

from zibayes.numerics.rows import Array

COLLINEAR = 1e-7
_CHUNK = 4096


def triangular_factor(columns: Array, root_weights: Array) -> Array:
    """Return R of the weighted columns' QR decomposition, built up in pieces that stay in cache."""
    factor = np.zeros((len(columns), len(columns)))
    for start in range(0, columns.shape[1], _CHUNK):
        piece = columns[:, start : start + _CHUNK] * root_weights[start : start + _CHUNK]
        factor = np.linalg.qr(np.hstack([factor.T, piece]).T, mode="r")
    return factor * np.where(np.diag(factor) < 0, -1.0, 1.0)[:, None]


def _unit_length(columns: Array) -> Array:
    """Scale each of an array's columns (column, row) to a length of 1, unless it is all 0."""
    lengths = np.linalg.norm(columns, axis=1, keepdims=True)
    return columns / np.where(lengths > 0, lengths, 1.0)


def rank(columns: Array) -> int:
    """Return the rank of an array (column, row), whatever the units of its columns."""
    return int(np.linalg.matrix_rank(_unit_length(columns)))


def first_dependent(columns: Array) -> int | None:
    """Return the first column of an array (column, row) that is a combination of the earlier ones, if any is."""
    factor = triangular_factor(_unit_length(columns), np.ones(columns.shape[1]))
    return next(iter(np.flatnonzero(np.diag(factor) < COLLINEAR).tolist()), None)
