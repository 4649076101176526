"""Give a scaled QP to one method, and polish its answer."""

import numpy as np

from sensitivity.qp import QP, force_scale
from sensitivity.solve.polish import Polished, polish
from sensitivity.solve.solvers.duals import recover
from sensitivity.solve.solvers.method import Method, NoAnswer
from sensitivity.sparse import Array, largest


def attempt(method: Method, qp: QP) -> Polished:
    """Raises NoAnswer with the reason if the method gives nothing that passes the check."""
    point = polish(qp, *answer(method, qp))
    if point is None:
        raise NoAnswer("its answer fails the KKT check")
    return point


def answer(method: Method, qp: QP) -> tuple[Array, Array]:
    x, y = method.run(qp) if qp.n else (np.zeros(0), np.zeros(qp.m))
    if not (np.isfinite(x).all() and np.isfinite(y).all()):
        raise NoAnswer("its answer is not finite")
    if largest(y) > 1e4 * force_scale(qp, x):  # as on a feasible set with no interior
        y = recover(qp, x)
    return x, y
