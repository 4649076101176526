"""Many solves in a row: python -m docs.benchmarks.soak [SOLVES]. A tenth are on RTS.

No solve may fail its KKT check, and the memory should not grow.
"""

import sys
import warnings
from collections import Counter

import numpy as np
from threadpoolctl import threadpool_limits

from cases import load_study
from docs.benchmarks.harness import peak_mb, timed
from training import Settings, evaluate, fit

SOLVES_PER_ROUND = {"case5": 900, "rts": 100}


def random_rounds(name, rng):
    """Yield tables of `evaluate` without end, for random contexts and boxes of any width."""
    study = load_study(name)
    start = fit("p-all", study.system, study.train, Settings(epochs=0)).policy
    opf = start.opf(study.system)
    while True:
        noise = rng.normal(0, 0.3, start.map.weights.shape)
        policy = start.with_weights(rng.uniform(0.1, 2) * start.map.weights + noise)
        rows = rng.choice(len(study.train), SOLVES_PER_ROUND[name], replace=False)
        yield evaluate(opf, policy, study.train.take(np.sort(rows)))


def soak(solves=20_000):
    """Return the number of solves that failed."""
    rng = np.random.default_rng(0)
    studies = [random_rounds(name, rng) for name in SOLVES_PER_ROUND]
    statuses = Counter()
    fallbacks = 0
    while statuses.total() < solves:
        tables, seconds = timed(list, map(next, studies))
        for table in tables:
            statuses.update(table.status)
            fallbacks += (table.note[table.status == "solved"] != "").sum()
        figures = f"{fallbacks} fallbacks, {seconds:.1f} s a round, peak {peak_mb():.0f} MB"
        print(dict(statuses), figures, flush=True)
    return statuses["failed"]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        sys.exit(soak(*map(int, sys.argv[1:])) > 0)
