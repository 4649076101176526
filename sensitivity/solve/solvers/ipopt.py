"""IPOPT in this process. It comes with casadi, which is imported only when it is used."""

from collections.abc import Iterator
from dataclasses import replace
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
        """From the start (x, y) to x, the multipliers with the signs of `QP`, and the status."""
        m, lower, upper = bounds.m, bounds.lower, bounds.upper
        if (lower == upper).sum() > bounds.n:  # IPOPT refuses more equations than variables.
            margin = 1e-9 * (lower == upper)
            lower, upper = lower - margin, upper + margin
        limits = {"lbg": lower[:m], "ubg": upper[:m], "lbx": lower[m:], "ubx": upper[m:]}
        with self._lock:
            found = self._solver(x0=x, lam_g0=y[:m], lam_x0=y[m:], p=parameters, **limits)
            status = self._solver.stats()["return_status"]
        if status in _OUT_OF_TIME:
            raise_time_limit("IPOPT")
        x, on_rows, on_x = (found[key].full().ravel() for key in ("x", "lam_g", "lam_x"))
        return x, np.concatenate([on_rows, on_x]), status


class ScaledIpopt(Ipopt):
    """It works on x / `sizes`, and on the rows divided by the usual size of a variable."""

    def __init__(
        self, nlp: Any, derivatives: Options, options: Options, seconds: float, sizes: Array
    ) -> None:
        import casadi

        self._row = row = float(np.median(sizes))
        self._sizes, stretch = sizes, casadi.diag(casadi.DM(sizes))
        z, atoms, y = (casadi.MX.sym(name, nlp[name].numel()) for name in "xpg")
        x, weight = stretch @ z, casadi.MX.sym("weight")
        f, g = (casadi.Function(k, [nlp["x"], nlp["p"]], [nlp[k]])(x, atoms) for k in "fg")
        values, A = derivatives["jac_g"](x, atoms)
        P = derivatives["hess_lag"](x, atoms, weight, y / row)
        scaled = {
            "jac_g": casadi.Function("jac_g", [z, atoms], [values / row, A @ stretch / row]),
            "hess_lag": casadi.Function("hess_lag", [z, atoms, weight, y], [stretch @ P @ stretch]),
        }
        options = {**_SCALED_SETTINGS, **options}
        super().__init__({"x": z, "p": atoms, "f": f, "g": g / row}, scaled, options, seconds)

    def solve(self, bounds: QP, x: Array, y: Array, parameters: Any) -> tuple[Array, Array, str]:
        units = np.append(np.full(bounds.m, self._row), self._sizes)
        scaled = replace(bounds, lower=bounds.lower / units, upper=bounds.upper / units)
        z, y, status = super().solve(scaled, x / self._sizes, y * units, parameters)
        return z * self._sizes, y / units, status


def methods(qp: QP, options: Options) -> Iterator[Method]:
    yield Method("ipopt", partial(_run, options))


def _run(options: Options, qp: QP) -> tuple[Array, Array]:
    import casadi

    if (qp.lower > qp.upper).any():
        raise NoAnswer("a lower bound exceeds its upper one")
    x, P, A = casadi.MX.sym("x", qp.n), casadi.DM(qp.P.tocsc()), casadi.DM(qp.A.tocsc())
    nlp = {"x": x, "f": casadi.dot(x, P @ x / 2 + qp.q), "g": casadi.densify(A @ x)}
    ipopt = Ipopt(nlp, {}, {**_QP_SETTINGS, **options}, seconds_left())
    x, y, status = ipopt.solve(qp, np.zeros(qp.n), np.zeros(qp.m + qp.n), ())
    if not status.startswith(_USABLE):
        raise NoAnswer(status)
    return x, y
