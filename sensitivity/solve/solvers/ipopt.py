"""IPOPT in this process. It comes with casadi, which is imported only when it is used."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from sensitivity.errors import SolverUnavailableError
from sensitivity.qp import QP
from sensitivity.solve.solvers.method import Method, NoAnswer, Options, within_time
from sensitivity.sparse import Array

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
_QUIET = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
_USABLE = ("Solve", "Search_Direction_Becomes_Too_Small", "Maximum_Iterations_Exceeded")


class Ipopt:
    """IPOPT for one problem in casadi's terms, with any `derivatives` that are already at hand."""

    def __init__(self, nlp: Any, options: Options, derivatives: Mapping[str, Any]) -> None:
        import casadi

        limit = {"max_wall_time": within_time(options.get("max_wall_time"))}
        settings = {**_QUIET, **derivatives, "ipopt": {**_SETTINGS, **options, **limit}}
        try:
            self._solver = casadi.nlpsol("ipopt", "ipopt", nlp, settings)
        except (RuntimeError, NotImplementedError) as error:
            given = ", ".join(f"{name}={value!r}" for name, value in options.items())
            reason = str(error).rpartition(".cpp:")[2].partition(" ")[2]
            raise SolverUnavailableError(f"IPOPT does not accept {given}. {reason}") from None

    def solve(self, bounds: QP, start: Array, parameters: Any = ()) -> tuple[Array, Array, str]:
        """x, the multipliers with the signs of `QP`, and IPOPT's status."""
        m, lower, upper = bounds.m, bounds.lower, bounds.upper
        if (lower == upper).sum() > bounds.n:  # IPOPT refuses more equations than variables.
            margin = 1e-9 * (lower == upper)
            lower, upper = lower - margin, upper + margin
        found = self._solver(
            x0=start, p=parameters, lbg=lower[:m], ubg=upper[:m], lbx=lower[m:], ubx=upper[m:]
        )
        x, on_rows, on_x = (found[key].full().ravel() for key in ("x", "lam_g", "lam_x"))
        return x, np.concatenate([on_rows, on_x]), self._solver.stats()["return_status"]


def methods(qp: QP, options: Options) -> Iterator[Method]:
    yield Method("ipopt", partial(_run, options))


def _run(options: Options, qp: QP) -> tuple[Array, Array]:
    import casadi

    if (qp.lower > qp.upper).any():
        raise NoAnswer("a lower bound exceeds its upper one")
    x, P, A = casadi.MX.sym("x", qp.n), casadi.DM(qp.P.tocsc()), casadi.DM(qp.A.tocsc())
    nlp = {"x": x, "f": casadi.dot(x, P @ x / 2 + qp.q), "g": casadi.densify(A @ x)}
    x, y, status = Ipopt(nlp, {**_QP_SETTINGS, **options}, {}).solve(qp, np.zeros(qp.n))
    if not status.startswith(_USABLE):
        raise NoAnswer(status)
    return x, y
