"""Four solvers on the same points: python -m docs.benchmarks.solvers."""

from docs.tools.publish import publish_result
from tests.oracles.solvers import disagreement, policy_disagreement

SOLVERS = ("highs", "ipopt", "piqp", "pounce")


if __name__ == "__main__":
    largest = 0
    for solver in SOLVERS[1:]:
        for name, count in (("case5", 50), ("rts", 10)):
            apart = disagreement(name, solver, count)
            print(solver, name, "x* {:.0e}, Jacobian {:.0e}".format(*apart))
            largest = max(largest, *apart)
        print(solver, f"weights after 20 epochs {policy_disagreement(solver, 20):.0e}", flush=True)
    publish_result("solvers", f"Solutions and Jacobians differ by at most {largest:.0e}")
