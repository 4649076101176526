"""Sparse matrices as plain triplets.

A training step slices and multiplies dozens of small matrices. Building a scipy matrix costs
more than any of those operations, so matrices stay triplets until they are factorised.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

Array = NDArray[np.float64]
Index = NDArray[np.intp]
Mask = NDArray[np.bool_]
Sides = NDArray[np.int8]
"""For each constraint: −1 at its lower bound, +1 at its upper bound, 0 inactive."""

_DENSE_ENTRIES = 10_000


def total(index: Index, values: Array, size: int) -> Array:
    """Sum `values` into `size` bins; for a matrix of values, each row by itself."""
    if values.ndim == 2 and values.size <= _DENSE_ENTRIES:
        places = index + size * np.arange(len(values))[:, None]
        return total(places.ravel(), values.ravel(), size * len(values)).reshape(len(values), size)
    if values.ndim == 2:
        starts = np.arange(len(index) + 1)
        bins = sp.csc_matrix((np.ones(len(index)), index, starts), shape=(size, len(index)))
        return (bins @ values.T).T
    return np.bincount(index, values, size) if len(index) else np.zeros(size)  # type: ignore[return-value]


def largest(values: Array) -> float:
    """The infinity norm, 0 for an empty vector."""
    return float(np.abs(values).max(initial=0.0))


@dataclass(slots=True)
class Triplets:
    """A sparse matrix: `value[k]` stands at `(row[k], col[k])`, and repeated places add up."""

    row: Index
    col: Index
    value: Array
    shape: tuple[int, int]

    @classmethod
    def of(cls, matrix: sp.csr_matrix) -> "Triplets":
        """In row order, and without zeros."""
        entries = matrix.tocoo()
        row, col = entries.row.astype(np.intp), entries.col.astype(np.intp)
        return cls(row, col, entries.data, matrix.shape).without_zeros()

    def without_zeros(self) -> "Triplets":
        return self.where(self.value != 0)

    def where(self, keep: Mask) -> "Triplets":
        """With only some of the entries."""
        kept = keep.nonzero()[0]
        return Triplets(self.row[kept], self.col[kept], self.value[kept], self.shape)

    def __matmul__(self, x: Array) -> Array:
        """The product with a vector, or with each of a stack of vectors (one in each row).

        For a stack, `value` may have a row for each vector too.
        """
        if self.value.ndim == 2:
            return total(self.row, self.value * x[:, self.col], self.shape[0])
        if x.ndim == 1:
            return total(self.row, self.value * x[self.col], self.shape[0])
        if self.shape[0] * self.shape[1] <= _DENSE_ENTRIES:
            return x @ self.toarray().T
        return (self.tocsc() @ x.T).T

    @property
    def T(self) -> "Triplets":
        return Triplets(self.col, self.row, self.value, (self.shape[1], self.shape[0]))

    def __abs__(self) -> "Triplets":
        return Triplets(self.row, self.col, np.abs(self.value), self.shape)

    def diagonal(self) -> Array:
        on = self.row == self.col
        return total(self.row[on], self.value[on], self.shape[0])

    def scaled(self, rows: Array, cols: Array) -> "Triplets":
        """diag(rows) · self · diag(cols)."""
        value = self.value * rows[self.row] * cols[self.col]
        return Triplets(self.row, self.col, value, self.shape)

    def select(self, rows: Index, cols: Index) -> "Triplets":
        """The submatrix of the given rows and columns."""
        row = _positions(rows, self.shape[0])[self.row]
        col = _positions(cols, self.shape[1])[self.col]
        keep = ((row | col) >= 0).nonzero()[0]
        return Triplets(row[keep], col[keep], self.value[keep], (len(rows), len(cols)))

    def in_row_order(self) -> "Triplets":
        order = self.row.argsort(kind="stable")
        return Triplets(self.row[order], self.col[order], self.value[order], self.shape)

    def tocsc(self) -> sp.csc_matrix:
        """Several times faster than scipy's own conversion, at the sizes that matter here."""
        place = self.col * self.shape[0] + self.row
        order = place.argsort(kind="stable")
        place, first = place[order], np.ones(len(place), dtype=bool)
        first[1:] = place[1:] != place[:-1]
        values, kept = total(first.cumsum() - 1, self.value[order], 0), order[first]
        starts = self.col[kept].searchsorted(np.arange(self.shape[1] + 1))
        matrix = copy.copy(_empty(self.shape))  # The constructor's checks cost more than the rest.
        matrix.data = values
        matrix.indices, matrix.indptr = self.row[kept].astype(np.int32), starts.astype(np.int32)
        matrix.has_canonical_format = True
        return matrix

    def toarray(self) -> Array:
        rows, cols = self.shape
        return total(self.row * cols + self.col, self.value, rows * cols).reshape(rows, cols)


def diagonal(values: Array) -> Triplets:
    index = np.arange(len(values))
    return Triplets(index, index, values, (len(values), len(values)))


def blocks(grid: Sequence[Sequence[Triplets | None]]) -> Triplets:
    """Join a grid of blocks, where None is a zero block. The first row and column are full."""
    rows, cols, values = [], [], []
    top = left = 0
    for line in grid:
        left = 0
        for block, heading in zip(line, grid[0], strict=True):
            assert heading is not None
            if block is not None:
                rows.append(block.row + top)
                cols.append(block.col + left)
                values.append(block.value)
            left += heading.shape[1]
        assert line[0] is not None
        top += line[0].shape[0]
    return Triplets(np.concatenate(rows), np.concatenate(cols), np.concatenate(values), (top, left))


@lru_cache(1024)
def _empty(shape: tuple[int, int]) -> sp.csc_matrix:
    return sp.csc_matrix(shape)


def _positions(chosen: Index, size: int) -> Index:
    positions = np.full(size, -1)
    positions[chosen] = np.arange(len(chosen))
    return positions
