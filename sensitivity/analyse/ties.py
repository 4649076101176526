"""Find the constraints that are tight only because of how a tie between solutions was broken."""

import numpy as np

from sensitivity.qp import QP
from sensitivity.solve.solvers import highs
from sensitivity.solve.solvers.method import NoAnswer
from sensitivity.sparse import Mask, Sides, Triplets, blocks, diagonal

MAX_MOVE = 1e4
"""Along a longer move of x, the solver's tolerance could pass for slack."""


def slack_at_another_solution(qp: QP, is_strong: Mask, weak: Sides) -> Mask:
    """Mark those of the `weak` constraints that have slack at some other solution.

    A move u keeps x optimal if Pu = 0, if the strongly active constraints stay tight, and if it
    violates none of the weak ones. One LP looks for a move that gives slack s ≤ 1 to as many of
    the latter as it can.
    """
    is_slack = np.zeros(len(weak), dtype=bool)
    loosened = np.flatnonzero(weak)
    count = len(loosened)
    if not count:
        return is_slack
    everything = np.arange(qp.n)
    ones = np.ones(qp.n)
    C = blocks([[qp.A], [diagonal(ones)]])
    outward = C.select(loosened, everything).scaled(weak[loosened].astype(float), ones)
    held = qp.A.select(np.flatnonzero(is_strong[: qp.m]), everything)
    curvature = qp.P.diagonal()
    curved = np.flatnonzero(curvature)
    flat = qp.P.select(curved, everything).scaled(1 / curvature[curved], ones)
    # Rows: Cu + s ≤ 0 on the weak constraints, Au = 0 on the strong ones, and Pu = 0.
    matrix = blocks([[outward, diagonal(np.ones(count))], [held, None], [flat, None]])
    row_lower = np.zeros(matrix.shape[0])
    row_lower[:count] = -np.inf
    longest = np.where(is_strong[qp.m :], 0, MAX_MOVE)
    problem = QP(
        diagonal(np.zeros(qp.n + count)).without_zeros(),
        np.concatenate([np.zeros(qp.n), -np.ones(count)]),
        Triplets.of(matrix.tocsc().tocsr()),
        np.concatenate([row_lower, -longest, np.zeros(count)]),
        np.concatenate([np.zeros(len(row_lower)), longest, np.ones(count)]),
    )
    try:
        solution = highs.quick_method(problem, {}, highs.Basis()).run(problem)[0]
    except NoAnswer:
        return is_slack
    is_slack[loosened] = solution[qp.n :] > 0.5
    return is_slack
