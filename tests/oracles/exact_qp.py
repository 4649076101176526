"""Small convex QPs in exact arithmetic, by Lemke's method. It shares no code with the toolkit."""

from fractions import Fraction
from math import lcm

import numpy as np


def solve_exactly(P, q, G, h):
    """(x, value) of  min ½xᵀPx + qᵀx  with Gx ≤ h and x ≥ 0;  None if there is no solution.

    The arrays hold whole numbers or Fractions.
    """
    matrix = np.block([[P, G.T], [-G, np.zeros((len(h), len(h)), dtype=object)]])
    z = _complementary(matrix, np.concatenate([q, h]))
    if z is None:
        return None
    x = z[: len(q)]
    return x, x @ (P @ x / Fraction(2) + q)


def _complementary(M, r):
    """z ≥ 0 with w = Mz + r ≥ 0 and z · w = 0. The table's columns are r, w, z and an extra one."""
    size = len(r)
    common = lcm(*(v.denominator for v in M.flat)) * lcm(*(v.denominator for v in r))
    whole = np.vectorize(lambda v: int(v * common), otypes=[object])
    extra = np.full((size, 1), -1, dtype=object)
    table = np.hstack([whole(r)[:, None], np.eye(size, dtype=int).astype(object), -whole(M), extra])
    basis, entering, divisor = list(range(1, size + 1)), 2 * size + 1, 1
    rows, z = range(size), np.zeros(size, dtype=object)
    if min(r) >= 0:
        return z
    while True:
        row = _leaving(table, rows, entering)
        pivot, line = table[row, entering], table[row].copy()
        table = (table * pivot - np.outer(table[:, entering], line)) // divisor
        table[row] = line
        table, divisor = (table, pivot) if pivot > 0 else (-table, -pivot)
        left, basis[row] = basis[row], entering
        if left == 2 * size + 1:
            break
        entering = left + size if left <= size else left - size
        rows = [i for i in range(size) if table[i, entering] > 0]
        if not rows:
            return None
    for row, column in enumerate(basis):
        if column > size:
            z[column - size - 1] = Fraction(table[row, 0], divisor)
    return z


def _leaving(table, rows, entering):
    """The lexicographic ratio test, which cannot cycle."""
    column = 0
    while len(rows) > 1:
        ratios = {i: Fraction(table[i, column], abs(table[i, entering])) for i in rows}
        least = min(ratios.values())
        rows, column = [i for i in rows if ratios[i] == least], column + 1
    return rows[0]
