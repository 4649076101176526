"""∇θx* and ∂L/∂w against central differences: python -m docs.benchmarks.gradients [POINTS]."""

import sys
from collections import Counter

from docs.tools.publish import publish_result
from tests.oracles.gradients import check, check_redispatch

if __name__ == "__main__":
    points, found = int(sys.argv[1]) if sys.argv[1:] else 200, Counter()
    for name in ("case5", "rts"):
        for what, counts in (check(name, points) | check_redispatch(name, points)).items():
            print(name, what, dict(counts), flush=True)
            found += counts
    if not sys.argv[1:]:
        solved = found.total() - found["infeasible"]
        rest = f"Of the others, kinks explain {found['kink']}"
        publish_result("gradients", f"{found['match']:,} of {solved:,} match. {rest}")
