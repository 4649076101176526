"""Four solvers on the same points: python -m tests.benchmarks.solvers."""

import warnings

import numpy as np

from pomodel import InfeasibleError, RobustOPF
from sensitivity import FallbackWarning
from tests.benchmarks.page import publish_result
from tests.support import random_points, study
from training import Settings, fit

SOLVERS = ("highs", "ipopt", "piqp", "pounce")


def answers(name, solver, count):
    """x* and its Jacobian with respect to the set, at each point. A fallback is an error here."""
    case = study(name)
    opf, found = RobustOPF(case.system, solver=solver), []
    for point in random_points(case, count, seed=5):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.simplefilter("error", FallbackWarning)
            try:
                solution = opf.solve(*point).explain().solution
            except InfeasibleError:
                continue
            jacobian = solution.jacobian(wrt=["center_mw", "half_width_mw"])
        assert solution.solver.startswith(solver)
        found.append((solution.variables.to_numpy(), jacobian.to_numpy()))
    return found


def disagreement(name, solver, count):
    """The largest relative difference to HiGHS, in x* and in the Jacobian."""
    pairs = zip(answers(name, "highs", count), answers(name, solver, count), strict=True)
    gaps = [[np.abs(a - b).max() / np.abs(a).max() for a, b in zip(*p, strict=True)] for p in pairs]
    return np.max(gaps, axis=0)


def policy_disagreement(solver, epochs):
    case, settings = study("case5"), Settings(epochs=epochs, batch_size=4)
    runs = [
        fit("p-all", RobustOPF(case.system, solver=s), case.train, settings)
        for s in ("highs", solver)
    ]
    assert not runs[1].fallbacks
    return np.abs(runs[0].policy.map.weights - runs[1].policy.map.weights).max()


if __name__ == "__main__":
    largest = 0
    for solver in SOLVERS[1:]:
        for name, count in (("case5", 50), ("rts", 10)):
            apart = disagreement(name, solver, count)
            print(solver, name, "x* {:.0e}, Jacobian {:.0e}".format(*apart))
            largest = max(largest, *apart)
        print(solver, f"weights after 20 epochs {policy_disagreement(solver, 20):.0e}", flush=True)
    publish_result("solvers", f"Solutions and Jacobians differ by at most {largest:.0e}")
