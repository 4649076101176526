"""The solver for AC. Only from here on does anything need casadi."""

from functools import cache
from importlib.util import find_spec

from sensitivity.errors import NotConvexQP, SolverUnavailableError
from sensitivity.solve.solvers import Solver, require_nonlinear

SECONDS = 600.0
"""The time limit of "auto". A grid of 3,000 buses may need more than the usual minute."""


def require_casadi() -> None:
    if not find_spec("casadi"):
        raise SolverUnavailableError("AC needs casadi. To get it: pip install 'pomodel[ipopt]'.")


def ac_solver(solver: Solver) -> Solver:
    """The same solver, with IPOPT in the place of "auto"."""
    require_casadi()
    if solver.name == "auto":
        return _ipopt(SECONDS if solver == Solver("auto") else solver.time_limit)
    require_nonlinear(solver, NotConvexQP(f"{solver.name} cannot solve an AC model."))
    return solver


@cache
def _ipopt(seconds: float) -> Solver:
    return Solver("ipopt", time_limit=seconds)
