"""Small convex QPs in exact arithmetic, by Lemke's method. It shares no code with the toolkit."""

from fractions import Fraction
from math import lcm

import numpy as np


def solve_exactly(P, q, G, h):
    """(x, value) of  min ½xᵀPx + qᵀx  with Gx ≤ h and x ≥ 0;  None if there is no solution.

    The arrays hold whole numbers or Fractions.
    """
    matrix = np.block([[P, G.T], [-G, np.zeros((len(h), len(h)), dtype=object)]])
    z = _solve_complementarity(matrix, np.concatenate([q, h]))
    if z is None:
        return None
    x = z[: len(q)]
    return x, x @ (P @ x / Fraction(2) + q)


def _solve_complementarity(M, r):
    """z ≥ 0 with w = Mz + r ≥ 0 and z · w = 0; None if there is none.

    The tableau's columns are r, w, z and an artificial variable. It holds whole numbers, which are
    its true entries times `divisor`.
    """
    size = len(r)
    z = np.zeros(size, dtype=object)
    if min(r) >= 0:
        return z
    common = lcm(*(v.denominator for v in M.flat)) * lcm(*(v.denominator for v in r))
    whole = np.vectorize(lambda v: int(v * common), otypes=[object])
    identity = np.eye(size, dtype=int).astype(object)
    minus_ones = np.full((size, 1), -1, dtype=object)
    tableau = np.hstack([whole(r)[:, None], identity, -whole(M), minus_ones])
    divisor = 1
    basis = list(range(1, size + 1))
    artificial = 2 * size + 1
    entering = artificial
    rows = range(size)
    while True:
        row = _leaving_row(tableau, rows, entering)
        tableau, divisor = _pivot(tableau, divisor, row, entering)
        leaving = basis[row]
        basis[row] = entering
        if leaving == artificial:
            break
        entering = leaving + size if leaving <= size else leaving - size  # Its complement.
        rows = [i for i in range(size) if tableau[i, entering] > 0]
        if not rows:
            return None
    for row, column in enumerate(basis):
        if column > size:
            z[column - size - 1] = Fraction(tableau[row, 0], divisor)
    return z


def _pivot(tableau, divisor, row, column):
    """The next tableau and its positive divisor. The division leaves no remainder."""
    pivot = tableau[row, column]
    result = (tableau * pivot - np.outer(tableau[:, column], tableau[row])) // divisor
    result[row] = tableau[row]
    return (result, pivot) if pivot > 0 else (-result, -pivot)


def _leaving_row(tableau, rows, entering):
    """The lexicographic ratio test, which cannot cycle."""
    column = 0
    while len(rows) > 1:
        ratios = {i: Fraction(tableau[i, column], abs(tableau[i, entering])) for i in rows}
        minimum = min(ratios.values())
        rows = [i for i in rows if ratios[i] == minimum]
        column += 1
    return rows[0]
