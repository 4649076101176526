"""Netlib and Maros–Mészáros: python -m tests.benchmarks.suites FOLDER [NAME ...].

FOLDER holds netlib/*.mps, maros-meszaros/*.mat and objectives.csv, which are not part of this
repository. Each problem is solved with the default solver. Then its costs and its right-hand sides
move, all together and one alone, and each one-sided slope of the optimal value is compared with
differences from another solver: SciPy's interior-point method with crossover for an LP, and
Clarabel for a QP.
"""

import sys
import time
from collections import Counter
from pathlib import Path

import clarabel
import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.optimize import linprog
from threadpoolctl import threadpool_limits

from sensitivity import ConditioningWarning, KinkWarning, Problem, SolverError
from tests.benchmarks.suite_problems import as_model, read
from tests.nasty import recorded

NOT_CONVEX = "maros-meszaros/VALUES.mat"
STEPS = (1e-3, 1e-4, 1e-5, 1e-6, 1e-2, 1e-7)
TOLERANCE = 1e-4


def directions(numbers):
    """Rows 0 and 1 move all costs and one cost. Rows 2 and 3 do so for the right-hand sides."""
    rng, (m, n) = np.random.default_rng(0), numbers.A.shape
    on_costs, on_bounds = np.zeros((4, n)), np.zeros((4, m + n))
    sides = np.where(np.isfinite(numbers.upper), numbers.upper, numbers.lower)[:m]
    for rates, values in ((on_costs[:2], numbers.q), (on_bounds[2:, :m], sides)):
        values = np.where(np.isfinite(values) & (np.abs(values) > 1e-9), values, 0)
        rates[0] = values * rng.uniform(-1, 1, len(values))
        k = rng.choice(np.flatnonzero(values) if values.any() else len(values))
        rates[1, k] = abs(values[k]) or 1
    return on_costs, on_bounds


def other_value(numbers):
    """The optimal value from the other solver: NaN if it fails, and inf if there is none."""
    n = len(numbers.q)
    C = sp.vstack([numbers.A, sp.eye(n)], format="csr")
    lower, upper, equal = numbers.lower, numbers.upper, numbers.lower == numbers.upper
    above, below = np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal
    G, h = sp.vstack([C[above], -C[below]]), np.r_[upper[above], -lower[below]]
    if not numbers.P.nnz:
        tolerances = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
        rows = G, h, C[equal], upper[equal]
        found = linprog(numbers.q, *rows, (None, None), "highs-ipm", options=tolerances)
        return {0: found.fun, 2: np.inf, 3: np.inf}.get(found.status, np.nan)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
    cones = [clarabel.ZeroConeT(int(equal.sum())), clarabel.NonnegativeConeT(len(h))]
    rows = sp.vstack([C[equal], G], format="csc"), np.r_[upper[equal], h]
    P = sp.triu(numbers.P, format="csc")
    found = clarabel.DefaultSolver(P, numbers.q, *rows, cones, settings).solve()
    if "Infeasible" in str(found.status):
        return np.inf
    return found.obj_val if "Solved" in str(found.status) else np.nan


def compared(ours, numbers, here, on_costs, on_bounds):
    """The verdict on one slope. The other solver's error is unknown, so any step may confirm it."""

    def difference(step):
        lower, upper = numbers.lower + step * on_bounds, numbers.upper + step * on_bounds
        moved = numbers._replace(q=numbers.q + step * on_costs, lower=lower, upper=upper)
        return (other_value(moved) - here) / step

    found = []
    for step in STEPS:
        far, near = difference(step), difference(step / 2)
        if np.isnan(ours) and np.isinf(near):
            return "no solution on that side, by both"
        found.append(2 * near - far if np.isfinite([far, near]).all() else np.nan)
        if abs(found[-1] - ours) <= TOLERANCE * max(abs(ours), 1e-3 * abs(here), 1e-3):
            return "matches"
    print("   ", ours, "against", found)
    return "NaN, where the other solver finds a solution" if np.isnan(ours) else "differs"


def judge(path, optimum, verdicts):
    numbers = read(path)
    on_costs, on_bounds = directions(numbers)
    model, start = as_model(numbers, on_costs, on_bounds), time.perf_counter()
    with recorded() as caught:
        solution = Problem(model).solve()
    row = {"seconds": time.perf_counter() - start, "solver": solution.solver, "slopes_seconds": 0}
    row["error"] = abs(solution.objective - optimum) / max(abs(optimum), 1)
    row["doubtful"] = ConditioningWarning in {warning.category for warning in caught}
    here = other_value(numbers)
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
            verdict = compared(sign * ours, numbers, here, sign * on_costs[k], sign * on_bounds[k])
            is_kink = KinkWarning in {warning.category for warning in caught}
            verdicts[verdict + (", at a kink" if is_kink else "")] += 1
            if verdict.startswith(("differs", "NaN")):
                print(path.stem, k, side, verdict, "kink" * is_kink, flush=True)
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


if __name__ == "__main__":
    with threadpool_limits(1):
        main(*sys.argv[1:])
