"""Nasty problems against exact arithmetic: python -m docs.benchmarks.nasty [FIRST [COUNT]]."""

import sys
from collections import Counter

from threadpoolctl import threadpool_limits

from docs.tools.publish import publish_result
from tests.oracles.nasty import case, layer_verdict, verdict


def main(first=10_000, count=5_000):
    """Returns whether any answer is silently wrong."""
    layer = judged(layer_verdict, first, count)
    problem = judged(verdict, first, count)
    if not sys.argv[1:]:
        publish_result("nasty", f"A `Problem`: {listed(problem)}. A `Layer`: {listed(layer)}")
    return problem["silently wrong"] + layer["silently wrong"] > 0


def listed(verdicts):
    return ", ".join(f"{number:,} {kind}" for kind, number in verdicts.most_common())


def judged(judge, first, count):
    verdicts = Counter()
    for seed in range(first, first + count):
        try:
            verdicts[judge(seed)] += 1
        except AssertionError as fault:
            verdicts["silently wrong"] += 1
            print(seed, sorted(case(seed)[1]), fault, flush=True)
    print(judge.__name__, dict(verdicts))
    return verdicts


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(main(*map(int, sys.argv[1:])))
