"""Netlib and Maros–Mészáros: python -m docs.benchmarks.suites FOLDER [NAME ...].

FOLDER holds netlib/*.mps, maros-meszaros/*.mat and objectives.csv, which are not part of this
repository. Each problem is solved with the default solver. Then its costs and its right-hand sides
move, all together and one alone, and each one-sided slope of the optimal value is compared with
differences from other solvers: SciPy's interior-point method or Clarabel for an LP, and Clarabel,
PIQP or HiGHS's active-set method for a QP. They get the numbers directly, and no polish.
"""

import sys
import time
from collections import Counter
from functools import cache
from itertools import product
from pathlib import Path

import clarabel
import numpy as np
import pandas as pd
import piqp
import scipy.sparse as sp
from highspy._core import HessianFormat, HighsModelStatus, _Highs
from scipy.optimize import linprog
from threadpoolctl import threadpool_limits

from docs.benchmarks.suite_problems import as_model, read
from docs.tools.publish import publish_result
from sensitivity import ConditioningWarning, KinkWarning, Problem, SolverError
from tests.oracles.nasty import recorded

NOT_CONVEX = "maros-meszaros/VALUES.mat"
STEPS = (1e-3, 1e-4, 1e-5, 1e-6, 1e-2, 1e-7)
TOLERANCE = 1e-4


def directions(numbers):
    """Rows 0 and 1 move all costs and one cost. Rows 2 and 3 do so for the right-hand sides."""
    rng = np.random.default_rng(0)
    m, n = numbers.A.shape
    on_costs = np.zeros((4, n))
    on_bounds = np.zeros((4, m + n))
    sides = np.where(np.isfinite(numbers.upper), numbers.upper, numbers.lower)[:m]
    for rates, values in ((on_costs[:2], numbers.q), (on_bounds[2:, :m], sides)):
        values = np.where(np.isfinite(values) & (np.abs(values) > 1e-9), values, 0)
        rates[0] = values * rng.uniform(-1, 1, len(values))
        k = rng.choice(np.flatnonzero(values) if values.any() else len(values))
        rates[1, k] = abs(values[k]) or 1
    return on_costs, on_bounds


def as_rows(numbers):
    """(G, h, E, e) with Gx ≤ h and Ex = e."""
    C = sp.vstack([numbers.A, sp.eye(len(numbers.q))], format="csr")
    lower = numbers.lower
    upper = numbers.upper
    equal = numbers.lower == numbers.upper
    above = np.isfinite(upper) & ~equal
    below = np.isfinite(lower) & ~equal
    G = sp.vstack([C[above], -C[below]], format="csc")
    h = np.r_[upper[above], -lower[below]]
    return G, h, C[equal].tocsc(), upper[equal]


def by_scipy(numbers):
    """The optimal value. Each `by_` function gives NaN if it fails, and inf if there is none."""
    tolerances = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    found = linprog(numbers.q, *as_rows(numbers), (None, None), "highs-ipm", options=tolerances)
    return {0: found.fun, 2: np.inf, 3: np.inf}.get(found.status, np.nan)


def by_clarabel(numbers):
    G, h, E, e = as_rows(numbers)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
    cones = [clarabel.ZeroConeT(len(e)), clarabel.NonnegativeConeT(len(h))]
    P = sp.triu(numbers.P, format="csc")
    rows = (sp.vstack([E, G], format="csc"), np.r_[e, h])
    found = clarabel.DefaultSolver(P, numbers.q, *rows, cones, settings).solve()
    if "Infeasible" in str(found.status):
        return np.inf
    return found.obj_val if "Solved" in str(found.status) else np.nan


def by_piqp(numbers):
    G, h, E, e = as_rows(numbers)
    solver = piqp.SparseSolver()
    for name in ("eps_abs", "eps_duality_gap_abs", "eps_rel", "eps_duality_gap_rel"):
        setattr(solver.settings, name, 1e-10 if name.endswith("abs") else 1e-13)
    solver.setup(numbers.P.tocsc(), numbers.q, E, e, G, None, h)
    return solver.result.info.primal_obj if solver.solve() == piqp.PIQP_SOLVED else np.nan


def by_active_set(numbers):
    """For a feasible set without an interior, on which interior-point methods are inaccurate."""
    A = numbers.A
    P = sp.tril(numbers.P, format="csc")
    m, n = A.shape
    highs = _Highs()
    lower = numbers.lower
    upper = numbers.upper
    for name, value in {"output_flag": False, "solver": "qpasm", "time_limit": 2.0}.items():
        highs.setOptionValue(name, value)
    highs.addCols(n, numbers.q, lower[m:], upper[m:], 0, [], [], [])
    highs.addRows(m, lower[:m], upper[:m], A.nnz, A.indptr, A.indices, A.data)
    highs.passHessian(n, P.nnz, int(HessianFormat.kTriangular), P.indptr, P.indices, P.data)
    highs.run()
    is_solved = highs.getModelStatus() == HighsModelStatus.kOptimal
    return highs.getObjectiveValue() if is_solved else np.nan


def judge_slope(ours, numbers, here, on_costs, on_bounds):
    """The verdict on one slope. The others' error is unknown, so any step of any may confirm it."""
    others = (by_clarabel, by_piqp, by_active_set) if numbers.P.nnz else (by_scipy, by_clarabel)
    for solve, step in product(others, STEPS):
        differences = []
        for h in (step, step / 2):
            lower = numbers.lower + h * on_bounds
            upper = numbers.upper + h * on_bounds
            moved = numbers._replace(q=numbers.q + h * on_costs, lower=lower, upper=upper)
            differences.append((solve(moved) - here(solve)) / h)
        far, near = differences
        if np.isnan(ours) and np.isinf(near):
            return "no solution on that side, by both"
        allowed = TOLERANCE * max(abs(ours), 1e-3 * abs(here(solve)), 1e-3)
        if np.isfinite(differences).all() and abs(2 * near - far - ours) <= allowed:
            return "matches"
    return "differs"


def judge(path, optimum, verdicts):
    numbers = read(path)
    on_costs, on_bounds = directions(numbers)
    model = as_model(numbers, on_costs, on_bounds)
    start = time.perf_counter()
    with recorded() as caught:
        solution = Problem(model).solve()
    row = {"seconds": time.perf_counter() - start, "solver": solution.solver, "slopes_seconds": 0}
    row["error"] = abs(solution.objective - optimum) / max(abs(optimum), 1)
    row["doubtful"] = ConditioningWarning in {warning.category for warning in caught}
    here = cache(lambda solve: solve(numbers))
    for k in range(len(on_costs)):
        for side, sign in (("right", 1), ("left", -1)):
            start = time.perf_counter()
            try:
                with recorded() as caught:
                    ours = solution.objective_gradient(f"t[{k}]", side).item()
            except SolverError as error:
                print(path.stem, k, side, error)
                verdicts["refused"] += 1
                continue
            row["slopes_seconds"] += time.perf_counter() - start
            moves = sign * on_costs[k], sign * on_bounds[k]
            verdict = judge_slope(sign * ours, numbers, here, *moves)
            is_kink = KinkWarning in {warning.category for warning in caught}
            verdicts[verdict + (", with a KinkWarning" if is_kink else "")] += 1
            if verdict == "differs":
                print(path.stem, k, side, verdict, *(w.message for w in caught), flush=True)
    return row


def main(folder, *names):
    optima = pd.read_csv(Path(folder) / "objectives.csv", index_col=0).objective
    files = [f for f in optima.index if f != NOT_CONVEX and (not names or Path(f).stem in names)]
    verdicts = Counter()
    rows = [judge(Path(folder) / file, optima[file], verdicts) for file in files]
    table = pd.DataFrame(rows, [Path(file).stem for file in files])
    print(f"{(table.error <= 1e-6).sum()} of {len(table)} to 1e-6; worst {table.error.max():.0e}.")
    print("With a ConditioningWarning:", *table.index[table.doubtful])
    print(table.solver.value_counts(), table.nlargest(4, "seconds"), sep="\n")
    print(table.nlargest(2, "slopes_seconds"), pd.Series(verdicts), sep="\n")
    if not names:
        warned = verdicts["differs, with a KinkWarning"]
        agree = verdicts.total() - warned - verdicts["differs"] - verdicts["refused"]
        publish_result(
            "suites FOLDER",
            f"{(table.error <= 1e-6).sum()} of {len(table)} optima and {agree:,} of "
            f"{verdicts.total():,} slopes match. Of the others, {warned} have a `KinkWarning`",
        )


if __name__ == "__main__":
    with threadpool_limits(1):
        main(*sys.argv[1:])
