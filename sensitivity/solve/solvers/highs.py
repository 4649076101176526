"""HiGHS, through highspy."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import highspy
import numpy as np
import scipy.sparse as sp
from highspy._core import _Highs

from sensitivity.errors import SolverUnavailableError
from sensitivity.qp import QP
from sensitivity.solve.solvers.method import Method, NoAnswer, Options, within_time
from sensitivity.sparse import Array, Mask, Triplets, largest

SMALL = 1500
"""Up to this many variables, polish walks from the LP's vertex sooner than HiPO converges."""

_NO_HESSIAN = sp.csc_matrix((0, 0))
_HOPELESS = (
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
    """HiGHS's algorithms, the most promising for this problem first."""
    for settings in _settings(qp, options):
        yield Method(f"highs ({settings['solver']})", partial(_run, settings))


def quick_method(qp: QP, options: Options, basis: Basis) -> Method:
    first = _settings(qp, options)[0]
    return Method(f"highs ({first['solver']})", partial(_run, first, basis=basis))


def _settings(qp: QP, options: Options) -> list[Options]:
    curvature = largest(qp.P.value)
    if curvature == 0:
        order = ["simplex", "ipx"]
    elif qp.n <= SMALL and curvature < 1e-3 * largest(qp.q) and np.count_nonzero(qp.q) > qp.n / 20:
        order = ["simplex", "hipo", "qpasm"]
    else:
        order = ["hipo", "qpasm"]
    # On a screened OPF, presolve takes longer than it saves the simplex method.
    quick = qp.n <= SMALL and options.get("solver", order[0]) == "simplex"
    first = {"solver": order[0], "presolve": "off" if quick else "choose", **options}
    if not (quick or options):  # The first attempt then has HiGHS's own settings already.
        order = order[1:]
    return [first, *({"solver": name} for name in order)]


def _run(options: Options, qp: QP, basis: Basis | None = None) -> tuple[Array, Array]:
    highs = _Highs()  # Its subclass Highs prints a banner before it can be silenced.
    settings = {
        "output_flag": False,
        "qp_iteration_limit": 10 * (qp.n + qp.m) + 100,
        "ipm_iteration_limit": 200,
        **options,
    }
    settings["time_limit"] = within_time(settings.get("time_limit"))
    for name, value in settings.items():
        if highs.setOptionValue(name, value) == highspy.HighsStatus.kError:
            raise SolverUnavailableError(f"HiGHS does not accept the option {name}={value!r}.")
    _pass_model(highs, qp, linear=options["solver"] in ("simplex", "ipx"))
    is_simplex = options["solver"] == "simplex"
    if is_simplex and basis is not None and basis.is_basic is not None:
        _set_basis(highs, basis.is_basic, qp.m)
    if highs.run() == highspy.HighsStatus.kError and "threads" in options:
        _Highs.resetGlobalScheduler(True)  # All instances share the threads of the first one.
        highs.run()
    status, solution = highs.getModelStatus(), highs.getSolution()
    if status in _HOPELESS or not solution.value_valid or len(solution.row_dual) != qp.m:
        raise NoAnswer(highs.modelStatusToString(status))
    if basis is not None:
        basis.is_basic = _final_basis(highs, qp) if is_simplex else None
    return np.array(solution.col_value), -np.array(solution.row_dual + solution.col_dual)


def _set_basis(highs: _Highs, is_basic: Mask, rows: int) -> None:
    basic, nonbasic = highspy.HighsBasisStatus.kBasic, highspy.HighsBasisStatus.kNonbasic
    statuses = [basic if each else nonbasic for each in is_basic.tolist()]
    start = highspy.HighsBasis()
    start.row_status, start.col_status, start.alien = statuses[:rows], statuses[rows:], True
    highs.setBasis(start)


def _final_basis(highs: _Highs, qp: QP) -> Mask | None:
    status, basic = highs.getBasicVariables()  # Row k has the number −1 − k.
    if status != highspy.HighsStatus.kOk:
        return None
    is_basic = np.zeros(qp.m + qp.n, dtype=bool)
    is_basic[np.where(basic < 0, -1 - basic, qp.m + basic)] = True
    return is_basic


def _pass_model(highs: _Highs, qp: QP, linear: bool) -> None:
    """An LP algorithm gets the linear part alone; polish then accounts for the curvature."""
    m, n, A = qp.m, qp.n, qp.A
    P = _NO_HESSIAN
    if not linear:
        keep = (qp.P.row >= qp.P.col) & (qp.P.value != 0)
        P = Triplets(qp.P.row[keep], qp.P.col[keep], qp.P.value[keep], (n, n)).tocsc()
    highs.passModel(
        n, m, len(A.value), P.nnz,
        int(highspy.MatrixFormat.kRowwise), int(highspy.HessianFormat.kTriangular),
        int(highspy.ObjSense.kMinimize), 0.0,
        qp.q, qp.lower[m:], qp.upper[m:], qp.lower[:m], qp.upper[:m],
        np.searchsorted(A.row, np.arange(m + 1)).astype(np.int32), A.col.astype(np.int32), A.value,
        P.indptr, P.indices, P.data,
        np.zeros(n, dtype=np.int32),
    )  # fmt: skip
