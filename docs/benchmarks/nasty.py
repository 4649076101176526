"""Nasty problems against exact arithmetic: python -m docs.benchmarks.nasty [FIRST [COUNT]]."""

import sys
from collections import Counter

from threadpoolctl import threadpool_limits

from docs.tools.publish import publish_result
from tests.oracles.nasty import case, layer_verdict, verdict


def main(first=10_000, count=5_000):
    """Return whether any answer is silently wrong."""
    layer = count_verdicts(layer_verdict, first, count)
    problem = count_verdicts(verdict, first, count)
    if not sys.argv[1:]:
        result = f"A `Problem`: {describe(problem)}. A `Layer`: {describe(layer)}"
        publish_result("nasty", result)
    return problem["silently wrong"] + layer["silently wrong"] > 0


def describe(verdicts):
    return ", ".join(f"{number:,} {kind}" for kind, number in verdicts.most_common())


def count_verdicts(judge, first, count):
    verdicts = Counter()
    for seed in range(first, first + count):
        try:
            verdicts[judge(seed)] += 1
        except AssertionError as fault:
            verdicts["silently wrong"] += 1
            print(seed, sorted(case(seed).tricks), fault, flush=True)
    print(judge.__name__, dict(verdicts))
    return verdicts


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(main(*map(int, sys.argv[1:])))
