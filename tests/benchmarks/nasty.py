"""Nasty problems against exact arithmetic: python -m tests.benchmarks.nasty [FIRST [COUNT]]."""

import sys
from collections import Counter

from threadpoolctl import threadpool_limits

from tests.nasty import case, layer_verdict, verdict


def main(first=10_000, count=5_000):
    wrong_answers(layer_verdict, first, count)  # A Layer does not warn of round-off in a slope.
    return wrong_answers(verdict, first, count) > 0


def wrong_answers(judge, first, count):
    verdicts = Counter()
    for seed in range(first, first + count):
        try:
            verdicts[judge(seed)] += 1
        except AssertionError as fault:
            verdicts["silently wrong"] += 1
            print(seed, sorted(case(seed)[1]), fault, flush=True)
    print(judge.__name__, dict(verdicts))
    return verdicts["silently wrong"]


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(main(*map(int, sys.argv[1:])))
