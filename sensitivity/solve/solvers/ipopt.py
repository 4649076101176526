"""IPOPT in this process, through ipyopt."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from sensitivity.errors import SolverUnavailableError
from sensitivity.qp import QP
from sensitivity.solve.solvers.method import Method, NoAnswer, Options, within_time
from sensitivity.sparse import Array

_SETTINGS = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",
    "tol": 1e-10,
    "max_iter": 500,
    "mu_strategy": "adaptive",
    "bound_relax_factor": 1e-12,
    "hessian_constant": "yes",
    "jac_c_constant": "yes",
    "jac_d_constant": "yes",
}
_COUNTS = ("iter", "level", "steps", "soc", "history", "mumps")
_USABLE = (0, 1, 3, -1)  # solved, acceptable, step too small, iteration limit


def methods(qp: QP, options: Options) -> Iterator[Method]:
    yield Method("ipopt", partial(_run, {**_SETTINGS, **options}))


def _run(options: Options, qp: QP) -> tuple[Array, Array]:
    import ipyopt

    m, n, P = qp.m, qp.n, sp.tril(qp.P.tocsc()).tocoo()

    def store(out: Array, values: Any) -> Array:
        out[:] = values
        return out

    problem = ipyopt.Problem(
        n, qp.lower[m:].copy(), qp.upper[m:].copy(), m, qp.lower[:m].copy(), qp.upper[:m].copy(),
        (qp.A.row.tolist(), qp.A.col.tolist()), (P.row.tolist(), P.col.tolist()),
        lambda x: float(x @ (qp.P @ x / 2 + qp.q)),
        lambda x, out: store(out, qp.P @ x + qp.q),
        lambda x, out: store(out, qp.A @ x),
        lambda x, out: store(out, qp.A.value),
        lambda x, y, weight, out: store(out, weight * P.data),
    )  # fmt: skip
    limit = within_time(options.get("max_cpu_time"))
    for name, value in {**options, "max_cpu_time": limit}.items():
        _set(problem, name, value)
    rows, at_lower, at_upper = np.zeros(m), np.zeros(n), np.zeros(n)
    x, _, status = problem.solve(np.zeros(n), mult_g=rows, mult_x_L=at_lower, mult_x_U=at_upper)
    if status not in _USABLE:
        raise NoAnswer(f"status {status}")
    return x, np.concatenate([rows, at_upper - at_lower])


def _set(problem: Any, name: str, value: Any) -> None:
    """ipyopt takes an option's type from its value, and IPOPT prints a page about a wrong one."""
    values = [value]
    if isinstance(value, int):
        is_count = any(word in name for word in _COUNTS) and not name.endswith("tol")
        values = [value, float(value)] if is_count else [float(value), value]
    for typed in values:
        with suppress(ValueError, TypeError):
            problem.set(**{name: typed})
            return
    raise SolverUnavailableError(f"IPOPT does not accept the option {name}={value!r}.")
