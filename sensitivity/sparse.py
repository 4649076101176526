"""Sparse matrices as plain triplets, each of which may stand for a batch of matrices.

A solve slices and multiplies dozens of small matrices. Building a scipy matrix costs more than any
of those operations, so matrices stay triplets until they are large or are factorised.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

Array = NDArray[np.float64]
Index = NDArray[np.intp]
Mask = NDArray[np.bool_]
Sides = NDArray[np.int8]
"""For each constraint: −1 at its lower bound, +1 at its upper bound, 0 inactive."""

_FEW_ENTRIES = 10_000
"""Up to this many entries, numpy is done before scipy has built its matrix."""


def total(index: Index, values: Array, size: int) -> Array:
    """Sum `values` into `size` bins. For a matrix of values, do so in each row."""
    if values.ndim == 1:
        sums: Any = np.bincount(index, values, size) if len(index) else np.zeros(size)
        return sums
    count = len(values)
    if count == 1:
        return total(index, values[0], size)[None]
    if values.size <= _FEW_ENTRIES:
        places = index + size * np.arange(count)[:, None]
        return total(places.ravel(), values.ravel(), size * count).reshape(count, size)
    starts = np.arange(len(index) + 1)
    bins = sp.csc_matrix((np.ones(len(index)), index, starts), shape=(size, len(index)))
    return (bins @ values.T).T


def largest(values: Array) -> float:
    """Return the infinity norm, which is 0 for an empty vector."""
    return float(np.abs(values).max(initial=0.0))


def row_maxima(values: Array) -> Array:
    """Return the infinity norm of each row, as a column."""
    return np.abs(values).max(axis=-1, initial=0, keepdims=True)


@dataclass(slots=True)
class Triplets:
    """A sparse matrix: `value[k]` stands at `(row[k], col[k])`, and repeated places add up.

    If the members of a batch have matrices of their own, `value` has a row for each member.
    """

    row: Index
    col: Index
    value: Array
    shape: tuple[int, int]
    _transposed: "Triplets | None" = field(default=None, init=False, repr=False)
    _operator: Any = field(default=None, init=False, repr=False)

    @classmethod
    def of(cls, matrix: sp.csr_matrix) -> "Triplets":
        """Convert a scipy matrix. The entries are in row order, and none is 0."""
        entries = matrix.tocoo()
        row = entries.row.astype(np.intp)
        col = entries.col.astype(np.intp)
        return cls(row, col, entries.data, matrix.shape).without_zeros()

    @property
    def is_shared(self) -> bool:
        """Whether all members of a batch have this one matrix."""
        return self.value.ndim == 1

    def take(self, members: Index | Mask | int) -> "Triplets":
        """Return the matrices of some members of the batch."""
        if self.is_shared:
            return self
        return Triplets(self.row, self.col, self.value[members], self.shape)

    def without_zeros(self) -> "Triplets":
        return self.where(self.value != 0)

    def where(self, keep: Mask) -> "Triplets":
        """Return the matrix with only some of its entries."""
        kept = keep.nonzero()[0]
        return Triplets(self.row[kept], self.col[kept], self.value.take(kept, -1), self.shape)

    def __matmul__(self, x: Array) -> Array:
        """Multiply with a vector, or with the vector in each row of `x`."""
        rows, cols = self.shape
        if x.ndim == 1 or len(x) == 1:
            return total(self.row, self.value * x.take(self.col, -1), rows)
        if self.is_shared:
            if self._operator is None:
                self._operator = self.toarray() if rows * cols <= _FEW_ENTRIES else self._coo()
            return (self._operator @ x.T).T
        if self.value.size <= _FEW_ENTRIES:
            return total(self.row, self.value * x.take(self.col, -1), rows)
        if self._operator is None:
            self._operator = self.block_diagonal(len(x))._coo()
        return np.reshape(self._operator @ x.ravel(), (len(x), rows))

    @property
    def T(self) -> "Triplets":
        if self._transposed is None:
            self._transposed = Triplets(self.col, self.row, self.value, self.shape[::-1])
        return self._transposed

    def __abs__(self) -> "Triplets":
        return Triplets(self.row, self.col, np.abs(self.value), self.shape)

    def rows_entered_by(self, columns: Mask) -> Mask:
        """Mark the rows that have an entry in any of these columns, for each row of `columns`."""
        pattern = Triplets(self.row, self.col, np.ones(len(self.row)), self.shape)
        return pattern @ columns.astype(float) > 0

    def diagonal(self) -> Array:
        on_diagonal = self.where(self.row == self.col)
        return total(on_diagonal.row, on_diagonal.value, self.shape[0])

    def scaled(self, rows: Array, cols: Array) -> "Triplets":
        """Return diag(rows) · self · diag(cols)."""
        value = self.value * (rows[self.row] * cols[self.col])
        return Triplets(self.row, self.col, value, self.shape)

    def select(self, rows: Index, cols: Index) -> "Triplets":
        """Return the submatrix of the given rows and columns."""
        row = _positions(rows, self.shape[0])[self.row]
        col = _positions(cols, self.shape[1])[self.col]
        kept = ((row | col) >= 0).nonzero()[0]
        return Triplets(row[kept], col[kept], self.value.take(kept, -1), (len(rows), len(cols)))

    def block_diagonal(self, count: int) -> "Triplets":
        """Return one matrix with those of `count` members on its diagonal."""
        if count == 1:
            return Triplets(self.row, self.col, self.value.ravel(), self.shape)
        height, width = self.shape
        member = np.arange(count)[:, None]
        row = (self.row + height * member).ravel()
        col = (self.col + width * member).ravel()
        value = np.tile(self.value, count) if self.is_shared else self.value.ravel()
        return Triplets(row, col, value, (height * count, width * count))

    def in_row_order(self) -> "Triplets":
        order = self.row.argsort(kind="stable")
        return Triplets(self.row[order], self.col[order], self.value[order], self.shape)

    def tocsc(self) -> sp.csc_matrix:
        """Convert to scipy, several times faster than scipy does at the sizes that matter here."""
        place = self.col * self.shape[0] + self.row
        order = place.argsort(kind="stable")
        place = place[order]
        is_first = np.ones(len(place), dtype=bool)
        is_first[1:] = place[1:] != place[:-1]
        kept = order[is_first]
        starts = self.col[kept].searchsorted(np.arange(self.shape[1] + 1))
        matrix = copy.copy(_empty(self.shape))  # The constructor's checks cost more than the rest.
        matrix.data = total(is_first.cumsum() - 1, self.value[order], 0)
        matrix.indices = self.row[kept].astype(np.int32)
        matrix.indptr = starts.astype(np.int32)
        matrix.has_canonical_format = True
        return matrix

    def toarray(self) -> Array:
        rows, cols = self.shape
        return total(self.row * cols + self.col, self.value, rows * cols).reshape(rows, cols)

    def _coo(self) -> sp.coo_matrix:
        return sp.coo_matrix((self.value, (self.row, self.col)), shape=self.shape)


def diagonal(values: Array) -> Triplets:
    index = np.arange(len(values))
    return Triplets(index, index, values, (len(values), len(values)))


def blocks(grid: Sequence[Sequence[Triplets | None]]) -> Triplets:
    """Join a grid of blocks, where None is a zero block. The first row and column are full."""
    rows = []
    cols = []
    values = []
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
    """Return the place of each of `size` numbers among the `chosen`, or −1."""
    positions = np.full(size, -1)
    positions[chosen] = np.arange(len(chosen))
    return positions
