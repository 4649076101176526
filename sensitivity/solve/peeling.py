"""Find the part of a KKT matrix that needs no factorisation, only substitution.

A variable without curvature that is in just one active row, such as a slack, settles that row's
multiplier, and the row in turn settles the variable. Once both are gone, more pairs may appear.
"""

import numpy as np

from sensitivity.sparse import Index, Triplets

SMALLEST_PIVOT = 1e-4


def peeled(matrix: Triplets, variables: int) -> tuple[Index, Index]:
    """Such variables and their rows, as positions in a matrix that starts with its `variables`."""
    entries = matrix.without_zeros()
    kept = entries.row < variables
    own, other, size = entries.row[kept], entries.col[kept], np.abs(entries.value[kept])
    is_gone, found = np.zeros(matrix.shape[0], dtype=bool), []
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
