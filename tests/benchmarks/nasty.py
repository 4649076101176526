"""Nasty problems against exact arithmetic: python -m tests.benchmarks.nasty [FIRST [COUNT]]."""

import sys
from collections import Counter

from threadpoolctl import threadpool_limits

from tests.nasty import case, verdict


def main(first=10_000, count=5_000):
    verdicts = Counter()
    for seed in range(first, first + count):
        try:
            verdicts[verdict(seed)] += 1
        except AssertionError as fault:
            verdicts["silently wrong"] += 1
            print(seed, sorted(case(seed)[1]), fault, flush=True)
    print(dict(verdicts))
    return verdicts["silently wrong"] > 0


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(main(*map(int, sys.argv[1:])))
