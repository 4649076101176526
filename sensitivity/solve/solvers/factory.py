"""Any solver that pyomo.SolverFactory knows. It gets the scaled QP as a small Pyomo model."""

import logging
import math
from collections.abc import Iterator
from functools import partial
from importlib.metadata import entry_points
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

from sensitivity.clock import time_limit
from sensitivity.errors import SolverError
from sensitivity.qp import QP
from sensitivity.solve.solvers.duals import multipliers
from sensitivity.solve.solvers.method import (
    Limits,
    Method,
    Milp,
    NoAnswer,
    Options,
    Proposal,
    within_time,
)
from sensitivity.sparse import Array

_TIME_OPTIONS = {
    "gurobi": "TimeLimit",
    "cplex": "timelimit",
    "xpress": "timelimit",
    "mosek": "dparam.optimizer_max_time",
    "ipopt": "max_cpu_time",
}
"""Pyomo's direct and persistent interfaces drop `timelimit`, and need the solver's own option."""

_GAP_OPTIONS = {
    "gurobi": "MIPGap",
    "cplex": "mip_tolerances_mipgap",
    "xpress": "miprelstop",
    "mosek": "dparam.mio_tol_rel_gap",
    "cbc": "ratioGap",
    "glpk": "mipgap",
    "scip": "limits/gap",
    "highs": "mip_rel_gap",
}

NO_QP = (
    "It solves only linear programs, and an OPF is one only with regularization = 0 and no "
    "quadratic cost."
)


def is_linear_only(name: str) -> bool:
    return bool({"glpk", "cbc"}.intersection(name.split("_")))


def is_known(name: str) -> bool:
    """True for a registered solver, an installed plug-in, or an AMPL executable."""
    for plugin in entry_points(group="pyomo.solvers", name=name):
        plugin.load()
    return name in pyo.SolverFactory or is_available(name)


def is_available(name: str) -> bool:
    with LoggingIntercept(module="pyomo", level=logging.WARNING):
        try:
            return bool(pyo.SolverFactory(name).available(exception_flag=False))
        except Exception:  # Interfaces report a missing library with errors of their own.
            return False


def methods(name: str, qp: QP, options: Options) -> Iterator[Method]:
    yield Method(name, partial(_run, name, options))


def search(name: str, milp: Milp, options: Options, limits: Limits) -> Proposal:
    """A solver whose option for the gap is not known here keeps its own."""
    model = _as_model(milp.qp)
    model.del_component("dual")
    model.objective.expr += milp.constant
    for column in milp.integers.tolist():
        model.x[column].domain = pyo.Integers
    gap = {own: limits.gap for key, own in _GAP_OPTIONS.items() if key in name.split("_")}
    try:
        with time_limit(limits.seconds):
            results = solved(name, gap | dict(options), model, load_solutions=False)
    except NoAnswer as reason:
        raise SolverError(f"{name} failed in its search for integers. {reason}") from None
    timed_out = str(results.solver.termination_condition) in ("maxTimeLimit", "feasible")
    if not len(results.solution) or str(results.solver.termination_condition) == "infeasible":
        return Proposal(None, -np.inf, timed_out)
    with LoggingIntercept(module="pyomo", level=logging.WARNING):
        model.solutions.load_from(results)
    values = np.array([model.x[column].value or 0.0 for column in milp.integers.tolist()])
    stated = results.problem.lower_bound
    bounds = [stated] if isinstance(stated, float) and np.isfinite(stated) else []
    if not timed_out:  # Some state their best point as their bound, and some state none.
        cost = pyo.value(model.objective)
        bounds.append(cost - limits.gap * abs(cost))
    return Proposal(values, min(bounds, default=-np.inf), timed_out)


def solved(name: str, options: Options, model: Any, **more: Any) -> Any:
    """Pyomo's results for a model. Any failure of the solver raises NoAnswer."""
    limit, options = within_time(), dict(options)
    if own := _TIME_OPTIONS.get(name.removesuffix("_persistent").removesuffix("_direct")):
        given = next((key for key in options if key.lower() == own.lower()), own)
        options[given] = within_time(options.get(given))
    with LoggingIntercept(module="pyomo", level=logging.WARNING):
        try:
            if name not in pyo.SolverFactory:
                is_known(name)  # In a worker process, a plug-in is not loaded yet.
            solver = pyo.SolverFactory(name)
            if isinstance(solver, PersistentSolver):
                solver.set_instance(model)
            return solver.solve(
                model, options=options, timelimit=math.ceil(min(limit, 1e6)), **more
            )
        except Exception as error:  # Whatever a foreign solver raises, a fallback may succeed.
            reason = " ".join(str(error).split())[:200]
            raise NoAnswer(f"{type(error).__name__}: {reason}") from None


def _run(name: str, options: Options, qp: QP) -> tuple[Array, Array]:
    if is_linear_only(name) and qp.P.value.any():
        raise NoAnswer(f"this objective is quadratic. {NO_QP.removesuffix('.')}")
    model = _as_model(qp)
    results = solved(name, options, model)
    values = [variable.value for variable in model.x.values()]
    status = str(results.solver.termination_condition)
    if status.startswith(("infeasible", "unbounded")) or all(v is None for v in values):
        raise NoAnswer(status)
    x = np.clip([value or 0.0 for value in values], qp.lower[qp.m :], qp.upper[qp.m :])
    duals = [model.dual.get(model.row[i], 0.0) if i in model.row else 0.0 for i in range(qp.m)]
    return x, multipliers(qp, x, np.array(duals, dtype=float))


def pyomo_bounds(qp: QP) -> list[tuple[float | None, ...]]:
    """The two bounds of each row and then of each variable, as Pyomo writes them."""
    pairs = zip(qp.lower.tolist(), qp.upper.tolist(), strict=True)
    return [tuple(bound if np.isfinite(bound) else None for bound in pair) for pair in pairs]


def _as_model(qp: QP) -> pyo.ConcreteModel:
    bounds = pyomo_bounds(qp)
    start = np.searchsorted(qp.A.row, np.arange(qp.m + 1))
    model = pyo.ConcreteModel()
    model.x = x = pyo.Var(range(qp.n), bounds=dict(enumerate(bounds[qp.m :])))
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)

    @model.Constraint(range(qp.m))
    def row(_: Any, i: int) -> Any:
        span = slice(start[i], start[i + 1])
        entries = zip(qp.A.value[span].tolist(), qp.A.col[span].tolist(), strict=True)
        terms, (lower, upper) = [a * x[j] for a, j in entries if a], bounds[i]
        if not terms or (lower is None and upper is None):
            return pyo.Constraint.Skip
        return sum(terms) == lower if lower == upper else (lower, sum(terms), upper)

    curvature = zip(qp.P.value.tolist(), qp.P.row.tolist(), qp.P.col.tolist(), strict=True)
    model.objective = pyo.Objective(
        expr=sum(c * x[j] for j, c in enumerate(qp.q.tolist()) if c)
        + sum(p / 2 * x[i] * x[j] for p, i, j in curvature if p)
    )
    return model
