"""A search for integers by a solver of pyomo.SolverFactory, and the bound that it proves."""

import re
import time
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pyomo.environ as pyo

from sensitivity.errors import SolverError
from sensitivity.solve.solvers import factory
from sensitivity.solve.solvers.method import Limits, Milp, NoAnswer, Options, Proposal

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

_NUMBER = r"([-+]?\d[\d.]*(?:e[-+]\d+)?)"
_BOUND_IN_LOG = {
    "glpk": rf"^\+ *\d+: .* >= +{_NUMBER}",
    "cbc": rf"^Lower bound: +{_NUMBER}",
    "scip": rf"^Dual Bound +: {_NUMBER}",
}
"""Where these programs stop before the end, Pyomo passes on no bound, or an earlier one."""


def search(name: str, milp: Milp, options: Options, limits: Limits) -> Proposal:
    """Solve a MILP. A solver whose option for the gap is not known here keeps its own gap."""
    model = _with_integers(milp)
    gap = {own: limits.gap for key, own in _GAP_OPTIONS.items() if key in name.split("_")}
    end = time.monotonic() + limits.seconds
    try:
        results, bound = _results_and_bound(name, gap | dict(options), model, limits.seconds)
    except NoAnswer as reason:
        if time.monotonic() >= end:  # Pyomo kills a program that overruns its time.
            return Proposal(None, -np.inf, timed_out=True)
        raise SolverError(f"{name} failed in its search for integers. {reason}") from None
    ending = str(results.solver.termination_condition)
    if ending.startswith("infeasible"):
        return Proposal(None, -np.inf, timed_out=False, is_infeasible=True)
    # GLPK's ending is "feasible" both at its gap and at its time limit, so the clock decides.
    is_late = ending != "optimal" and time.monotonic() >= end
    timed_out = ending == "maxTimeLimit" or is_late
    # With the ending "intermediateNonInteger", CBC gives the relaxation's point.
    if not len(results.solution) or ending == "intermediateNonInteger":
        return Proposal(None, bound, timed_out)
    results.solver.status = pyo.SolverStatus.ok  # Pyomo calls some early stops errors.
    model.solutions.load_from(results)
    values = [model.x[column].value for column in milp.integers.tolist()]
    if all(value is None for value in values):
        return Proposal(None, bound, timed_out)
    return Proposal(np.array([value or 0.0 for value in values]), bound, timed_out)


def _with_integers(milp: Milp) -> pyo.ConcreteModel:
    model = factory.as_model(milp.qp)
    model.del_component("dual")
    model.objective.expr += milp.constant
    for column in milp.integers.tolist():
        model.x[column].domain = pyo.Integers
    return model


def _results_and_bound(
    name: str, options: Options, model: pyo.ConcreteModel, seconds: float
) -> tuple[Any, float]:
    """Return Pyomo's results, and the solver's own lower bound on the cost, or else −∞."""
    pattern = _BOUND_IN_LOG.get(factory.interface(name) or name)
    if pattern is None:
        results = factory.results_of(name, options, model, seconds, load_solutions=False)
        return results, _stated_bound(results)
    with TemporaryDirectory() as folder:
        log = Path(folder, "search.log")
        results = factory.results_of(
            name, options, model, seconds, load_solutions=False, logfile=str(log)
        )
        logged = re.findall(pattern, log.read_text(errors="replace"), re.MULTILINE)
    bounds = [float(text) for text in logged[-1:]]
    return results, max([_stated_bound(results), *bounds])


def _stated_bound(results: Any) -> float:
    bound = results.problem.lower_bound
    if isinstance(bound, int | float) and np.isfinite(bound):
        return float(bound)
    return -np.inf
