"""PIQP, a proximal interior-point solver."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from sensitivity.errors import SolverUnavailableError
from sensitivity.qp import QP
from sensitivity.solve.solvers.method import Method, NoAnswer, Options
from sensitivity.sparse import Array


def methods(qp: QP, options: Options, time_limit: float) -> Iterator[Method]:
    """PIQP has no clock; its iteration limit bounds the work."""
    yield Method("piqp", partial(_run, options))


def _run(options: Options, qp: QP) -> tuple[Array, Array]:
    import piqp

    solver = piqp.SparseSolver()
    for name, value in {"max_iter": 150, **options}.items():
        try:
            setattr(solver.settings, name, value)
        except (AttributeError, TypeError):
            message = f"PIQP does not accept the option {name}={value!r}."
            raise SolverUnavailableError(message) from None
    m, columns = qp.m, np.arange(qp.n)
    lower, upper = qp.lower[:m], qp.upper[:m]
    equal = (lower == upper).nonzero()[0]
    unequal = ((lower != upper) & (np.isfinite(lower) | np.isfinite(upper))).nonzero()[0]
    solver.setup(
        qp.P.tocsc(), qp.q,
        qp.A.select(equal, columns).tocsc(), upper[equal],
        qp.A.select(unequal, columns).tocsc(), lower[unequal], upper[unequal],
        qp.lower[m:], qp.upper[m:],
    )  # fmt: skip
    status = solver.solve()
    if status not in (piqp.PIQP_SOLVED, piqp.PIQP_MAX_ITER_REACHED):
        raise NoAnswer(status.name)
    result, y = solver.result, np.zeros(m + qp.n)
    y[equal], y[unequal], y[m:] = result.y, result.z_u - result.z_l, result.z_bu - result.z_bl
    return np.array(result.x), y
