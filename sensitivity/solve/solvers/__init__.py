"""The choice of solver, and the methods to fall back on."""

import difflib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cache, partial
from importlib.util import find_spec
from shutil import which

import pyomo.environ as pyo

from sensitivity.errors import ModelError, NotConvexQP, SolverUnavailableError
from sensitivity.qp import QP
from sensitivity.solve.solvers import factory, highs, ipopt, piqp
from sensitivity.solve.solvers.method import Method, Options

_INSTALL = {
    "ipopt": "pip install 'pomodel[ipopt]'",
    "pounce": "pip install pyomo-pounce",
    "gurobi": "pip install gurobipy",
    "cplex": "pip install cplex",
    "xpress": "pip install xpress",
    "mosek": "pip install mosek",
    "scip": "pip install pyscipopt, or conda install scip",
    "glpk": "apt install glpk-utils, or conda install glpk",
    "cbc": "apt install coinor-cbc, or conda install coincbc",
}
_NOT_NONLINEAR = {"auto", "highs", "piqp", "glpk", "cbc", "cplex", "gurobi", "mosek", "xpress"}


@dataclass(frozen=True)
class Solver:
    """A solver by name, with its own options and a time limit.

    - "highs" takes the simplex method for an LP, and the interior-point method HiPO for a QP. Of a
      nearly linear QP with up to 1,500 variables it solves the linear part, and the polish goes on.
    - "piqp" is an interior-point method. It has no clock, so a time limit is checked when it ends.
    - "ipopt" runs in Python, through casadi. An `ipopt` on the PATH takes LPs and QPs in its place.
    - "gurobi", "cplex" and "scip" need either their Python packages or their executables.
    - "glpk" and "cbc" solve only LPs, so a QP falls back.
    - Any other, such as "pounce", gets the scaled problem as a Pyomo model.

    If the solver fails on an LP or a QP, the other algorithms of HiGHS take over and then PIQP,
    with a `FallbackWarning`. HiGHS tries its active-set method last, since that can loop.

    Attributes:
        name: "highs", "piqp", "ipopt", or any name that `pyomo.SolverFactory` knows. "auto" takes
            HiGHS for a linear objective and PIQP for a quadratic one, and has no options.
        options: The solver's own options, by name. A fallback does not get them.
        time_limit: The seconds allowed for one continuous solve, with its polish and fallbacks.
            Each call for derivatives has the same time again. By default there is no limit. One
            that is used up raises a `TimeLimitError`, and never changes a result.

    Raises:
        SolverUnavailableError: The solver is unknown or not installed.

    Examples:
        ```python
        Problem(model, Solver("highs", {"presolve": "off"}, time_limit=10)).solve()
        ```
    """

    name: str = "highs"
    options: Options = field(default_factory=dict)
    time_limit: float = math.inf

    def __post_init__(self) -> None:
        if not self.time_limit > 0:
            raise SolverUnavailableError(f"time_limit must be positive, not {self.time_limit}.")
        if self.name != "auto":
            _methods_of(self.name)
        elif self.options:
            raise SolverUnavailableError(
                'Options belong to one solver. Name it in place of "auto".'
            )


def methods(solver: Solver, qp: QP) -> Iterator[Method]:
    """Yield this solver's methods, and then the fallbacks with their default options."""
    name = _name(solver, qp)
    yield from _methods_of(name)(qp, solver.options)
    if name != "highs":
        yield from highs.methods(qp, {})
    if name != "piqp":
        yield from piqp.methods(qp, {})


def quick_method(solver: Solver, qp: QP, basis: highs.Basis) -> Method:
    """Return the method for a first try at a well-scaled QP, whose failure would cost only time."""
    name = _name(solver, qp)
    if name == "piqp":
        return piqp.quick_method(qp, solver.options)
    if name == "highs":
        return highs.quick_method(qp, solver.options, basis)
    return next(methods(solver, qp))


def _name(solver: Solver, qp: QP) -> str:
    if solver.name != "auto":
        return solver.name
    return "piqp" if qp.P.value.any() else "highs"


def as_solver(solver: str | Solver) -> Solver:
    return solver if isinstance(solver, Solver) else Solver(solver)


def nonlinear_solver(solver: Solver, purpose: str) -> Solver:
    """Return the solver for a model that is known to be nonlinear, with IPOPT for "auto"."""
    if not find_spec("casadi"):
        raise SolverUnavailableError(f"{purpose} needs casadi. To get it: {_INSTALL['ipopt']}.")
    if solver.name == "auto":
        return replace(solver, name="ipopt")
    require_nonlinear(solver, NotConvexQP(f"{solver.name} cannot solve an {purpose} model."))
    return solver


def require_nonlinear(solver: Solver, reason: NotConvexQP) -> None:
    """Raise an error unless this solver can take a model that is no LP or convex QP."""
    if _NOT_NONLINEAR.intersection(solver.name.split("_")):
        raise ModelError(f'{reason} For a smooth nonlinear model, use solver="ipopt".') from None
    if not find_spec("casadi"):
        raise SolverUnavailableError(
            f"{reason} The derivatives of a nonlinear model need casadi: {_INSTALL['ipopt']}."
        ) from None


@cache
def _methods_of(name: str) -> Callable[[QP, Options], Iterator[Method]]:
    if name == "highs":
        return highs.methods
    if name == "piqp":
        return piqp.methods
    if name == "ipopt" and not which("ipopt") and find_spec("casadi"):
        return ipopt.methods
    if factory.interface(name):
        return partial(factory.methods, name)
    raise SolverUnavailableError(_why_unavailable(name))


def _why_unavailable(name: str) -> str:
    """Say how to install a solver, or which one a mistyped name may mean."""
    advice = next((how for key, how in _INSTALL.items() if key in name.split("_")), None)
    if name in pyo.SolverFactory or advice:
        advice = advice or "see its vendor's guide, and put its executable on the PATH"
        limit = f" {factory.NO_QP}" if factory.is_linear_only(name) else ""
        return f"The solver {name!r} is not installed. To get it: {advice}.{limit}"
    names = ["auto", "highs", "piqp", *_INSTALL, *pyo.SolverFactory]
    near = difflib.get_close_matches(name.lower(), names, n=1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    return (
        f"Unknown solver {name!r}.{hint} "
        "Use highs, piqp, ipopt, or install a solver that pyomo.SolverFactory knows."
    )
