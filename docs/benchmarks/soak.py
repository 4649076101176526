"""Many solves in a row: python -m docs.benchmarks.soak [SOLVES]. A tenth are on RTS."""

import resource
import sys
import time
from collections import Counter

from threadpoolctl import threadpool_limits

from pomodel import Dispatch, RobustOPF
from pomodel.dispatch import solved_of
from pomodel.engine.series import solve_series
from sensitivity.qp import residuals
from tests.support import random_points, study

ROUNDS = 10


def soak(solves):
    plan = [(study("case5"), 9 * solves // (10 * ROUNDS)), (study("rts"), solves // (10 * ROUNDS))]
    opfs, outcomes, worst, slowest = [RobustOPF(case.system) for case, _ in plan], Counter(), 0, 0
    for seed in range(ROUNDS):
        for opf, (case, count) in zip(opfs, plan, strict=True):
            series = solve_series(opf, *zip(*random_points(case, count, seed), strict=True))
            began = time.perf_counter()
            for result in series:
                slowest = max(slowest, time.perf_counter() - began)
                outcomes[type(result).__name__] += 1
                if isinstance(result, Dispatch):
                    found = solved_of(result).optimum
                    unit = found.scaling
                    x, y = found.x / unit.variable, found.y / unit.multiplier
                    worst = max(worst, *residuals(unit.apply(found.qp), x, y))
                    outcomes["fallbacks"] += bool(result.fallbacks)
                began = time.perf_counter()
        megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(
            dict(outcomes),
            f"residual {worst:.0e}, slowest {slowest:.2f} s, peak {megabytes:.0f} MB",
            flush=True,
        )
    return outcomes["SolverError"] == 0 and worst <= 1e-8


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(not soak(int(sys.argv[1]) if sys.argv[1:] else 20_000))
