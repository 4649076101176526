"""∇θx* and ∂L/∂w against central differences: python -m docs.benchmarks.gradients [POINTS]."""

import sys
from collections import Counter

from docs.tools.publish import publish_result
from tests.oracles.gradients import check, check_redispatch


def main(points=200):
    verdicts = Counter()
    for name in ("case5", "rts"):
        for what, counts in (check(name, points) | check_redispatch(name, points)).items():
            print(name, what, dict(counts), flush=True)
            verdicts += counts
    if not sys.argv[1:]:
        solved = verdicts.total() - verdicts["infeasible"]
        rest = f"Of the others, kinks explain {verdicts['kink']}"
        publish_result("gradients", f"{verdicts['match']:,} of {solved:,} match. {rest}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
