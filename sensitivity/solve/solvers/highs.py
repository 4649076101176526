"""HiGHS, through highspy."""

from collections.abc import Iterator
from functools import partial

import highspy
import numpy as np
import scipy.sparse as sp
from highspy._core import _Highs

from sensitivity.errors import SolverUnavailableError
from sensitivity.qp import QP
from sensitivity.solve.solvers.method import Method, NoAnswer, Options, within_time
from sensitivity.sparse import Array, Triplets, largest

SMALL = 1500
"""Up to this many variables, polish walks from the LP's vertex sooner than HiPO converges."""

_NO_HESSIAN = sp.csc_matrix((0, 0))
_HOPELESS = (
    highspy.HighsModelStatus.kInfeasible,
    highspy.HighsModelStatus.kUnbounded,
    highspy.HighsModelStatus.kUnboundedOrInfeasible,
)


def methods(qp: QP, options: Options) -> Iterator[Method]:
    """HiGHS's algorithms, the most promising for this problem first."""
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
    others = [{"solver": name} for name in order]
    for settings in (first, *others):
        yield Method(f"highs ({settings['solver']})", partial(_run, settings))


def _run(options: Options, qp: QP) -> tuple[Array, Array]:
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
    if highs.run() == highspy.HighsStatus.kError and "threads" in options:
        _Highs.resetGlobalScheduler(True)  # All instances share the threads of the first one.
        highs.run()
    status, solution = highs.getModelStatus(), highs.getSolution()
    if status in _HOPELESS or not solution.value_valid or len(solution.row_dual) != qp.m:
        raise NoAnswer(highs.modelStatusToString(status))
    return np.array(solution.col_value), -np.array(solution.row_dual + solution.col_dual)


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
