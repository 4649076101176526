"""Patterns in a KKT matrix that make its factorisation cheaper. They change no result."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from sensitivity.sparse import Index, Mask, Triplets

SMALLEST_PIVOT = 1e-4
DENSE_ROW = 20
LARGEST_PART = 300


def border_last(matrix: Triplets) -> Index | None:
    """An order for a matrix of small blocks that only a border of dense rows joins, or else None.

    An OPF has a block for each generator, and its balance and flows are the border. Taking the
    shortest rows first then fills in little. SuperLU's own orders can fill in six times as much.
    """
    is_dense = is_border(matrix)
    if not 0 < is_dense.sum() <= LARGEST_PART:
        return None
    if matrix.shape[0] > 2 * LARGEST_PART:
        inner = matrix.where(~is_dense[matrix.row] & ~is_dense[matrix.col])
        block = connected_components(inner.tocsc().T, connection="strong")[1]
        if np.bincount(block).max() > LARGEST_PART:
            return None
    return _row_lengths(matrix).argsort(kind="stable")


def is_border(matrix: Triplets) -> Mask:
    return _row_lengths(matrix) > DENSE_ROW


def _row_lengths(matrix: Triplets) -> Index:
    return np.bincount(matrix.row, minlength=matrix.shape[0])


def peeled(matrix: Triplets, variables: int) -> tuple[Index, Index]:
    """The variables and rows that need only substitution. `matrix` starts with its `variables`.

    A variable without curvature that is in just one active row, such as a slack, settles that row's
    multiplier, and the row in turn settles the variable. Once both are gone, more pairs may appear.
    """
    entries = matrix.without_zeros()
    kept = entries.row < variables
    own = entries.row[kept]
    other = entries.col[kept]
    size = np.abs(entries.value[kept])
    is_gone = np.zeros(matrix.shape[0], dtype=bool)
    found = []
    while True:
        is_left = ~is_gone[own] & ~is_gone[other]
        is_alone = np.bincount(own[is_left], minlength=variables)[own] == 1
        pivots = np.flatnonzero(is_left & is_alone & (other >= variables) & (size > SMALLEST_PIVOT))
        pivots = pivots[np.unique(other[pivots], return_index=True)[1]]  # one for each row
        found.append(pivots)
        if not len(pivots):
            order = np.concatenate(found)
            return own[order], other[order]
        is_gone[own[pivots]] = is_gone[other[pivots]] = True
