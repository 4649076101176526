"""Any solver that pyomo.SolverFactory knows. It gets the scaled QP as a small Pyomo model."""

import logging
import math
from collections.abc import Iterator
from functools import cache, partial
from importlib.metadata import entry_points
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

from sensitivity.clock import raise_time_limit, seconds_left
from sensitivity.qp import QP
from sensitivity.solve.solvers.duals import multipliers
from sensitivity.solve.solvers.method import Method, NoAnswer, Options, with_time_limit
from sensitivity.sparse import Array
from sensitivity.threads import PYOMO_LOCK

_INTERFACES = {
    "gurobi": ["gurobi_direct", "gurobi"],
    "cplex": ["cplex_direct", "cplex"],
    "scip": ["scip", "scip_direct"],
}
"""Under a plain name, Pyomo starts a program. A solver's Python package may come without one."""

_TIME_OPTIONS = {
    "gurobi": "TimeLimit",
    "cplex": "timelimit",
    "xpress": "timelimit",
    "mosek": "dparam.optimizer_max_time",
    "ipopt": "max_cpu_time",
}
"""Pyomo's direct and persistent interfaces drop `timelimit`, and need the solver's own option."""

LONGEST_WAIT = 1e6
"""In seconds. A longer time limit overflows the milliseconds that GLPK and `subprocess` count."""

NO_QP = (
    "It solves only linear programs, and an OPF is one only with regularization = 0 and no "
    "quadratic cost."
)


def is_linear_only(name: str) -> bool:
    return bool({"glpk", "cbc"}.intersection(name.split("_")))


@cache
def interface(name: str) -> str | None:
    """Return the name under which Pyomo runs this solver here, or None if it is not installed."""
    with PYOMO_LOCK:
        for plugin in entry_points(group="pyomo.solvers", name=name):
            plugin.load()
        return next(filter(_is_available, _INTERFACES.get(name, [name])), None)


def _is_available(name: str) -> bool:
    with LoggingIntercept(module="pyomo", level=logging.WARNING):
        try:
            return bool(pyo.SolverFactory(name).available(exception_flag=False))
        except Exception:  # Interfaces report a missing library with errors of their own.
            return False


def methods(name: str, qp: QP, options: Options) -> Iterator[Method]:
    yield Method(interface(name) or name, partial(_run, name, options))


def solve(name: str, options: Options, model: Any) -> str:
    """Load the solution of a continuous model into it, and return Pyomo's word for the ending."""
    try:
        results = results_of(name, options, model, seconds_left())
    finally:
        seconds_left()  # Some interfaces report a time-out as a failure.
    ending = str(results.solver.termination_condition)
    if ending == "maxTimeLimit":
        raise_time_limit(name)
    return ending


def results_of(name: str, options: Options, model: Any, seconds: float, **more: Any) -> Any:
    """Run a solver for at most about `seconds`, and return Pyomo's results or raise NoAnswer."""
    plain_name = name.removesuffix("_persistent").removesuffix("_direct")
    if plain_name in _TIME_OPTIONS:
        options = with_time_limit(options, _TIME_OPTIONS[plain_name], seconds)
    if seconds < LONGEST_WAIT:
        more["timelimit"] = math.ceil(seconds)
    with PYOMO_LOCK, LoggingIntercept(module="pyomo", level=logging.WARNING):
        try:
            solver = pyo.SolverFactory(interface(name) or name)
            if isinstance(solver, PersistentSolver):
                solver.set_instance(model)
            return solver.solve(model, options=dict(options), **more)
        except Exception as error:  # Whatever a foreign solver raises, a fallback may succeed.
            reason = " ".join(str(error).split())[:200]
            raise NoAnswer(f"{type(error).__name__}: {reason}") from None


def _run(name: str, options: Options, qp: QP) -> tuple[Array, Array]:
    if is_linear_only(name) and qp.P.value.any():
        raise NoAnswer(f"this objective is quadratic. {NO_QP.removesuffix('.')}")
    model = as_model(qp)
    status = solve(name, options, model)
    values = [variable.value for variable in model.x.values()]
    if status.startswith(("infeasible", "unbounded")) or all(v is None for v in values):
        raise NoAnswer(status)
    x = np.clip([value or 0.0 for value in values], qp.lower[qp.m :], qp.upper[qp.m :])
    duals = [model.dual.get(model.row[i], 0.0) if i in model.row else 0.0 for i in range(qp.m)]
    return x, multipliers(qp, x, np.array(duals, dtype=float))


def pyomo_bounds(qp: QP) -> list[tuple[float | None, ...]]:
    """Return the two bounds of each row and then of each variable, with None for an absent one."""
    lower = [bound if math.isfinite(bound) else None for bound in qp.lower.tolist()]
    upper = [bound if math.isfinite(bound) else None for bound in qp.upper.tolist()]
    return list(zip(lower, upper, strict=True))


def as_model(qp: QP) -> pyo.ConcreteModel:
    """Write a QP in Pyomo: variables `x`, constraints `row`, an `objective` and a suffix `dual`."""
    bounds = pyomo_bounds(qp)
    start = np.searchsorted(qp.A.row, np.arange(qp.m + 1))
    model = pyo.ConcreteModel()
    model.x = x = pyo.Var(range(qp.n), bounds=dict(enumerate(bounds[qp.m :])))
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)

    @model.Constraint(range(qp.m))
    def row(_: Any, i: int) -> Any:
        span = slice(start[i], start[i + 1])
        entries = zip(qp.A.value[span].tolist(), qp.A.col[span].tolist(), strict=True)
        terms = [a * x[j] for a, j in entries if a]
        lower, upper = bounds[i]
        if not terms or (lower is None and upper is None):
            return pyo.Constraint.Skip
        return sum(terms) == lower if lower == upper else (lower, sum(terms), upper)

    curvature = zip(qp.P.value.tolist(), qp.P.row.tolist(), qp.P.col.tolist(), strict=True)
    linear = sum(c * x[j] for j, c in enumerate(qp.q.tolist()) if c)
    quadratic = sum(p / 2 * x[i] * x[j] for p, i, j in curvature if p)
    model.objective = pyo.Objective(expr=linear + quadratic)
    return model
