"""The solver for AC. Only from here on does anything need casadi."""

from dataclasses import replace
from importlib.util import find_spec

from sensitivity.errors import NotConvexQP, SolverUnavailableError
from sensitivity.solve.solvers import Solver, require_nonlinear


def require_casadi() -> None:
    if not find_spec("casadi"):
        raise SolverUnavailableError("AC needs casadi. To get it: pip install 'pomodel[ipopt]'.")


def ac_solver(solver: Solver) -> Solver:
    """The same solver, with IPOPT in the place of "auto"."""
    require_casadi()
    if solver.name == "auto":
        return replace(solver, name="ipopt")
    require_nonlinear(solver, NotConvexQP(f"{solver.name} cannot solve an AC model."))
    return solver
