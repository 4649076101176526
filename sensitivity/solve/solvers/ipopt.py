"""IPOPT in this process. It comes with casadi, which is imported only when it is used."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from sensitivity.clock import raise_time_limit, seconds_left
from sensitivity.errors import SolverUnavailableError
from sensitivity.qp import QP
from sensitivity.solve.solvers.method import Method, NoAnswer, Options, with_time_limit
from sensitivity.sparse import Array
from sensitivity.threads import Lock

_SETTINGS = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",
    "tol": 1e-9,
    "bound_relax_factor": 1e-12,
    "honor_original_bounds": "yes",
}
_QP_SETTINGS = {
    "tol": 1e-10,
    "max_iter": 500,
    "mu_strategy": "adaptive",
    "hessian_constant": "yes",
    "jac_c_constant": "yes",
    "jac_d_constant": "yes",
}
WARM_START = {
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-6,
    "warm_start_slack_bound_push": 1e-6,
    "warm_start_mult_bound_push": 1e-6,
    "mu_init": 1e-5,
    "max_iter": 50,
}
"""For a start at an earlier optimum, with its multipliers."""

MONOTONE = {"mu_strategy": "monotone"}
"""IPOPT's own default. For a scaled model it is slower, and so only the second try."""

REDUNDANT_ROWS = {"perturb_always_cd": "yes"}
"""IPOPT may overlook that an equation repeats others. Its multipliers then grow without end."""

_SCALED_SETTINGS = {
    "mu_strategy": "adaptive",
    "mumps_pivot_order": 0,
    "mumps_scaling": 0,
    "mumps_permuting_scaling": 0,
}
_QUIET = {
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "no_nlp_grad": True,
}
_OUT_OF_TIME = ("Maximum_WallTime_Exceeded", "Maximum_CpuTime_Exceeded")
_USABLE = ("Solve", "Search_Direction_Becomes_Too_Small", "Maximum_Iterations_Exceeded")


class Ipopt:
    """IPOPT for one problem in casadi's terms, with any `derivatives` that are already at hand."""

    def __init__(self, nlp: Any, derivatives: Options, options: Options, seconds: float) -> None:
        import casadi

        self._lock = Lock()  # casadi's solver crashes if two threads call it at once.
        own = with_time_limit({**_SETTINGS, **options}, "max_wall_time", seconds)
        settings = {**_QUIET, **derivatives, "ipopt": own}
        try:
            self._solver = casadi.nlpsol("ipopt", "ipopt", nlp, settings)
        except (RuntimeError, NotImplementedError) as error:
            ours = _QP_SETTINGS | _SCALED_SETTINGS | WARM_START | REDUNDANT_ROWS
            given = ", ".join(f"{k}={v!r}" for k, v in options.items() if ours.get(k) != v)
            reason = str(error).rpartition(".cpp:")[2].partition(" ")[2]
            raise SolverUnavailableError(f"IPOPT does not accept {given}. {reason}") from None

    def solve(self, bounds: QP, x: Array, y: Array, parameters: Any) -> tuple[Array, Array, str]:
        """Start at (x, y), and return x, the multipliers with the signs of `QP`, and the status."""
        m = bounds.m
        lower = bounds.lower
        upper = bounds.upper
        is_equality = lower == upper
        if is_equality.sum() > bounds.n:  # IPOPT refuses more equations than variables.
            lower = lower - 1e-9 * is_equality
            upper = upper + 1e-9 * is_equality
        limits = {"lbg": lower[:m], "ubg": upper[:m], "lbx": lower[m:], "ubx": upper[m:]}
        with self._lock:
            found = self._solver(x0=x, lam_g0=y[:m], lam_x0=y[m:], p=parameters, **limits)
            status = self._solver.stats()["return_status"]
        if status in _OUT_OF_TIME:
            raise_time_limit("IPOPT")
        y = np.append(found["lam_g"].full(), found["lam_x"].full())
        return found["x"].full().ravel(), y, status


class ScaledIpopt(Ipopt):
    """IPOPT on z = x / `sizes`, with the rows divided by the median size of a variable."""

    def __init__(
        self, nlp: Any, derivatives: Options, options: Options, seconds: float, sizes: Array
    ) -> None:
        import casadi

        row_size = float(np.median(sizes))
        self._sizes = sizes
        self._units = np.append(np.full(nlp["g"].numel(), row_size), sizes)
        z = casadi.MX.sym("x", nlp["x"].numel())
        atoms = casadi.MX.sym("p", nlp["p"].numel())
        y = casadi.MX.sym("y", nlp["g"].numel())
        weight = casadi.MX.sym("weight")

        D = casadi.diag(casadi.DM(sizes))
        x = D @ z
        f = casadi.Function("f", [nlp["x"], nlp["p"]], [nlp["f"]])(x, atoms)
        g = casadi.Function("g", [nlp["x"], nlp["p"]], [nlp["g"]])(x, atoms)
        values, A = derivatives["jac_g"](x, atoms)
        P = derivatives["hess_lag"](x, atoms, weight, y / row_size)
        scaled = {
            "jac_g": casadi.Function("jac_g", [z, atoms], [values / row_size, A @ D / row_size]),
            "hess_lag": casadi.Function("hess_lag", [z, atoms, weight, y], [D @ P @ D]),
        }
        options = {**_SCALED_SETTINGS, **options}
        super().__init__({"x": z, "p": atoms, "f": f, "g": g / row_size}, scaled, options, seconds)

    def solve(self, bounds: QP, x: Array, y: Array, parameters: Any) -> tuple[Array, Array, str]:
        units = self._units
        scaled = bounds.with_bounds(bounds.lower / units, bounds.upper / units)
        z, y, status = super().solve(scaled, x / self._sizes, y * units, parameters)
        return z * self._sizes, y / units, status


def methods(qp: QP, options: Options) -> Iterator[Method]:
    yield Method("ipopt", partial(_run, options))


def _run(options: Options, qp: QP) -> tuple[Array, Array]:
    import casadi

    if (qp.lower > qp.upper).any():
        raise NoAnswer("a lower bound exceeds its upper one")
    x = casadi.MX.sym("x", qp.n)
    P = casadi.DM(qp.P.tocsc())
    A = casadi.DM(qp.A.tocsc())
    nlp = {"x": x, "f": casadi.dot(x, P @ x / 2 + qp.q), "g": casadi.densify(A @ x)}
    ipopt = Ipopt(nlp, {}, {**_QP_SETTINGS, **options}, seconds_left())
    x, y, status = ipopt.solve(qp, np.zeros(qp.n), np.zeros(qp.m + qp.n), ())
    if not status.startswith(_USABLE):
        raise NoAnswer(status)
    return x, y
