"""Random networks against PyPSA: python -m docs.benchmarks.pypsa_networks [FIRST [COUNT]].

It takes the installed PyPSA. Without arguments it writes the row of docs/results.md, which is for
the newest.
"""

import logging
import sys
from collections import Counter

from threadpoolctl import threadpool_limits

from docs.tools.publish import publish_result
from tests.oracles.pypsa_verdicts import verdict


def main(first=10_000, count=500):
    logging.disable(logging.CRITICAL)
    verdicts = Counter(wrong=0)
    for seed in range(first, first + count):
        try:
            found = verdict(seed)
        except Exception as fault:  # A crash is no refusal.
            found = "wrong"
            print(repr(fault))
        verdicts[found] += 1
        print(seed, found, flush=True)
    counts = ", ".join(f"{number:,} {kind}" for kind, number in verdicts.most_common())
    if sys.argv[1:]:
        print(counts)
    else:
        publish_result("pypsa_networks", counts)
    return verdicts["wrong"] > 0


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(main(*map(int, sys.argv[1:])))
