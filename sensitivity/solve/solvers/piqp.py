"""PIQP, a proximal interior-point solver."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from sensitivity.clock import seconds_left
from sensitivity.errors import SolverUnavailableError
from sensitivity.qp import QP
from sensitivity.solve.solvers.method import Method, NoAnswer, Options
from sensitivity.sparse import Array

SETTINGS = {
    "max_iter": 150,
    "preconditioner_scale_cost": True,
    "eps_abs": 1e-10,
    "eps_rel": 1e-12,
    "eps_duality_gap_abs": 1e-11,
    "eps_duality_gap_rel": 1e-13,
}
"""Tighter than PIQP's own: an iteration or two more mostly leaves the polish nothing to correct."""

QUICK = {"preconditioner_iter": 0, "tau": 0.999}
"""No scaling of its own, and longer steps. That saves a fifth on a problem with known sizes."""

QUICK_IF_LARGE = QUICK | {
    "eps_duality_gap_abs": 1e-13,
    "eps_duality_gap_rel": 1e-18,
    "max_iter": 70,
}
"""Here a step of the polish costs as much as ten iterations."""


def quick_method(qp: QP, options: Options) -> Method:
    quick = QUICK_IF_LARGE if qp.n > 1000 else QUICK
    return Method("piqp", partial(_run, {**quick, **options}))


def methods(qp: QP, options: Options) -> Iterator[Method]:
    yield Method("piqp", partial(_run, options))


def _run(options: Options, qp: QP) -> tuple[Array, Array]:
    import piqp

    solver = piqp.SparseSolver()
    for name, value in {**SETTINGS, **options}.items():
        try:
            is_named = name == "kkt_solver" and isinstance(value, str)
            setattr(solver.settings, name, getattr(piqp.KKTSolver, value) if is_named else value)
        except (AttributeError, TypeError):
            message = f"PIQP does not accept the option {name}={value!r}."
            raise SolverUnavailableError(message) from None
    m = qp.m
    columns = np.arange(qp.n)
    lower = qp.lower[:m]
    upper = qp.upper[:m]
    equal = (lower == upper).nonzero()[0]
    unequal = ((lower != upper) & (np.isfinite(lower) | np.isfinite(upper))).nonzero()[0]
    solver.setup(
        qp.P.tocsc(), qp.q,
        qp.A.select(equal, columns).tocsc(), upper[equal],
        qp.A.select(unequal, columns).tocsc(), lower[unequal], upper[unequal],
        qp.lower[m:], qp.upper[m:],
    )  # fmt: skip
    status = solver.solve()
    seconds_left()  # PIQP has no clock of its own.
    if status not in (piqp.PIQP_SOLVED, piqp.PIQP_MAX_ITER_REACHED):
        raise NoAnswer(status.name)
    result = solver.result
    y = np.zeros(m + qp.n)
    y[equal] = result.y
    y[unequal] = result.z_u - result.z_l
    y[m:] = result.z_bu - result.z_bl
    return np.array(result.x), y
