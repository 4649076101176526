"""HiGHS, through highspy."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import highspy
import numpy as np
import scipy.sparse as sp
from highspy._core import _Highs

from sensitivity.clock import most_pivots, raise_time_limit, seconds_left
from sensitivity.errors import SolverUnavailableError
from sensitivity.qp import QP
from sensitivity.solve.solvers.method import (
    Limits,
    Method,
    Milp,
    NoAnswer,
    Options,
    Proposal,
    with_time_limit,
)
from sensitivity.sparse import Array, Index, Mask, largest

SMALL = 1500
"""Up to this many variables, polish walks from the LP's vertex sooner than HiPO converges."""

_TIGHT = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
"""HiGHS's own 1e-7 fails the KKT check, and polish may not mend that in a large, degenerate LP."""

_NO_HESSIAN = sp.csc_matrix((0, 0))
_NO_SOLUTION = (
    highspy.HighsModelStatus.kInfeasible,
    highspy.HighsModelStatus.kUnbounded,
    highspy.HighsModelStatus.kUnboundedOrInfeasible,
)


@dataclass
class Basis:
    """Which of the m rows and n variables are basic. The simplex starts there, and updates it.

    It may come from another problem, since HiGHS repairs a basis that is singular or too small.
    """

    is_basic: Mask | None = None


def methods(qp: QP, options: Options) -> Iterator[Method]:
    """Yield HiGHS's algorithms, the most promising for this problem first."""
    for settings in _settings(qp, options):
        yield Method(f"highs ({settings['solver']})", partial(_run, settings))


def quick_method(qp: QP, options: Options, basis: Basis) -> Method:
    """Return the most promising algorithm, which starts from `basis` if it is the simplex."""
    first = _settings(qp, options)[0]
    return Method(f"highs ({first['solver']})", partial(_run, first, basis=basis))


def _settings(qp: QP, options: Options) -> list[Options]:
    """Return the settings of each attempt. Only the first has the user's options."""
    curvature = largest(qp.P.value)
    is_nearly_linear = curvature < 1e-3 * largest(qp.q) and np.count_nonzero(qp.q) > qp.n / 20
    if curvature == 0:
        order = ["simplex", "ipx"]
    elif qp.n <= SMALL and is_nearly_linear:
        order = ["simplex", "hipo", "qpasm"]
    else:
        order = ["hipo", "qpasm"]
    # On an OPF with few lines, presolve takes longer than it saves the simplex method.
    quick = qp.n <= SMALL and options.get("solver", order[0]) == "simplex"
    first = {"solver": order[0], "presolve": "off" if quick else "choose", **options}
    if not (quick or options):  # The first attempt then has HiGHS's own settings already.
        order = order[1:]
    return [first, *({"solver": name} for name in order)]


def _run(options: Options, qp: QP, basis: Basis | None = None) -> tuple[Array, Array]:
    settings = {
        "qp_iteration_limit": 10 * (qp.n + qp.m) + 100,
        "ipm_iteration_limit": 200,
        "simplex_iteration_limit": most_pivots(qp.m, qp.n),
        **options,
    }
    is_simplex = options["solver"] == "simplex"
    if is_simplex and qp.n > SMALL:
        settings = _TIGHT | settings
    highs = _new_highs(with_time_limit(settings, "time_limit", seconds_left()))
    _pass_model(highs, qp, linear=options["solver"] in ("simplex", "ipx"))
    if is_simplex and basis is not None and basis.is_basic is not None:
        _set_basis(highs, basis.is_basic, qp.m)
    if highs.run() == highspy.HighsStatus.kError and "threads" in options:
        _Highs.resetGlobalScheduler(True)  # All instances share the threads of the first one.
        highs.run()
    status = highs.getModelStatus()
    solution = highs.getSolution()
    if status == highspy.HighsModelStatus.kTimeLimit:
        raise_time_limit("HiGHS")
    if status in _NO_SOLUTION or not solution.value_valid or len(solution.row_dual) != qp.m:
        raise NoAnswer(highs.modelStatusToString(status))
    if basis is not None:
        basis.is_basic = _final_basis(highs, qp) if is_simplex else None
    return np.array(solution.col_value), -np.array(solution.row_dual + solution.col_dual)


def search(milp: Milp, options: Options, limits: Limits, start: Array | None) -> Proposal:
    """Solve a MILP, from the integers `start` if there are any."""
    # The option `solver` would relax the integers.
    own = {name: value for name, value in options.items() if name != "solver"}
    settings = with_time_limit({"mip_rel_gap": limits.gap, **own}, "time_limit", limits.seconds)
    highs = _new_highs(settings)
    _pass_model(highs, milp.qp, linear=True)
    highs.changeObjectiveOffset(milp.constant)
    columns = milp.integers.astype(np.int32)
    count = len(columns)
    whole = np.full(count, int(highspy.HighsVarType.kInteger), dtype=np.uint8)
    highs.changeColsIntegrality(count, columns, whole)
    if start is not None:
        highs.setSolution(count, columns, start)
    highs.run()
    info = highs.getInfo()
    status = highs.getModelStatus()
    timed_out = status == highspy.HighsModelStatus.kTimeLimit
    if info.primal_solution_status != highspy.SolutionStatus.kSolutionStatusFeasible:
        return Proposal(None, -np.inf, timed_out, is_infeasible=status in _NO_SOLUTION)
    x = np.array(highs.getSolution().col_value)
    bound = info.mip_dual_bound
    cost = milp.qp.q @ x + milp.constant
    is_far = cost - bound > 1.001 * limits.gap * abs(cost) + 1e-5
    if start is not None and status == highspy.HighsModelStatus.kOptimal and is_far:
        # If presolve improves on a start, HiGHS 1.16 reports the better cost, but the start's x.
        left = max(limits.seconds - highs.getRunTime(), 0.0)
        return search(milp, options, Limits(limits.gap, left), None)
    return Proposal(x[columns], bound, timed_out)


def solve_in_sequence(qp: QP) -> tuple[Array, Array]:
    """Solve LPs that differ only in their bounds, each from the vertex of the one before.

    Returns x and the rows' multipliers of each member. Both are 0 for one that fails.
    """
    m = qp.m
    n = qp.n
    highs = _simplex(qp.with_bounds(qp.lower[0], qp.upper[0]), presolve="off", **_TIGHT)
    x = np.zeros((len(qp.lower), n))
    y = np.zeros((len(qp.lower), m))
    rows = np.arange(m, dtype=np.int32)
    columns = np.arange(n, dtype=np.int32)
    for member, (lower, upper) in enumerate(zip(qp.lower, qp.upper, strict=True)):
        highs.changeRowsBounds(m, rows, lower[:m], upper[:m])
        highs.changeColsBounds(n, columns, lower[m:], upper[m:])
        highs.run()
        if highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
            solution = highs.getSolution()
            x[member] = solution.col_value
            y[member] = solution.row_dual
    return x, -y


class Vertex(NamedTuple):
    cost: float
    x: Array
    basis: highspy.HighsBasis


class Simplex:
    """An LP whose variables are fixed a few at a time. Each solve goes on from the last one."""

    def __init__(self, qp: QP, is_basic: Mask | None) -> None:
        self._highs = _simplex(qp)
        if is_basic is not None:
            _set_basis(self._highs, is_basic, qp.m)

    def solve(self, under: float = np.inf) -> Vertex | None:
        """Return the optimum, or None as soon as it is clear that none costs less than `under`."""
        highs = self._highs
        highs.setOptionValue("objective_bound", under)
        highs.run()
        cost = highs.getObjectiveValue()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal or cost >= under:
            return None
        return Vertex(cost, np.array(highs.getSolution().col_value), highs.getBasis())

    def fix_and_solve(self, columns: Index, value: float, under: float = np.inf) -> Vertex | None:
        self._fix(columns, np.full(len(columns), float(value)))
        return self.solve(under)

    def return_to(self, vertex: Vertex, columns: Index) -> Vertex:
        """Return to a vertex that had other values in these columns."""
        self._fix(columns, vertex.x[columns].round())
        self._highs.setBasis(vertex.basis)
        return vertex

    def _fix(self, columns: Index, values: Array) -> None:
        self._highs.changeColsBounds(len(columns), columns.astype(np.int32), values, values)


def _simplex(qp: QP, **settings: object) -> _Highs:
    """Return HiGHS with the linear part of the QP, ready for its simplex method."""
    pivots = most_pivots(qp.m, qp.n)
    highs = _new_highs({"solver": "simplex", "simplex_iteration_limit": pivots, **settings})
    _pass_model(highs, qp, linear=True)
    return highs


def _new_highs(settings: Options) -> _Highs:
    highs = _Highs()  # Its subclass Highs prints a banner before it can be silenced.
    for name, value in {"output_flag": False, **settings}.items():
        if highs.setOptionValue(name, value) == highspy.HighsStatus.kError:
            raise SolverUnavailableError(f"HiGHS does not accept the option {name}={value!r}.")
    return highs


def _set_basis(highs: _Highs, is_basic: Mask, rows: int) -> None:
    basic = highspy.HighsBasisStatus.kBasic
    nonbasic = highspy.HighsBasisStatus.kNonbasic
    statuses = [basic if each else nonbasic for each in is_basic.tolist()]
    start = highspy.HighsBasis()
    start.row_status = statuses[:rows]
    start.col_status = statuses[rows:]
    start.alien = True  # HiGHS then repairs it if need be.
    highs.setBasis(start)


def _final_basis(highs: _Highs, qp: QP) -> Mask | None:
    status, basic = highs.getBasicVariables()  # Row k has the number −1 − k.
    if status != highspy.HighsStatus.kOk:
        return None
    is_basic = np.zeros(qp.m + qp.n, dtype=bool)
    is_basic[np.where(basic < 0, -1 - basic, qp.m + basic)] = True
    return is_basic


def _pass_model(highs: _Highs, qp: QP, linear: bool) -> None:
    """Hand HiGHS the QP, or its `linear` part. The polish then accounts for the curvature."""
    m = qp.m
    P = _NO_HESSIAN if linear else qp.P.where(qp.P.row >= qp.P.col).without_zeros().tocsc()
    sizes = (qp.n, m, len(qp.A.value), P.nnz)
    formats = (int(highspy.MatrixFormat.kRowwise), int(highspy.HessianFormat.kTriangular))
    objective = (int(highspy.ObjSense.kMinimize), 0.0, qp.q)
    bounds = (qp.lower[m:], qp.upper[m:], qp.lower[:m], qp.upper[:m])
    row_starts = np.searchsorted(qp.A.row, np.arange(m + 1)).astype(np.int32)
    matrix = (row_starts, qp.A.col.astype(np.int32), qp.A.value)
    hessian = (P.indptr, P.indices, P.data)
    integrality = np.zeros(qp.n, dtype=np.int32)
    highs.passModel(*sizes, *formats, *objective, *bounds, *matrix, *hessian, integrality)
