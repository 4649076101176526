"""`prescribed` against the best baseline on many studies, under both recourses and for three seeds.

    python -m tests.benchmarks.panel DENMARK [development | held-out | STUDY ...] [--map mlp]

DENMARK is the study file of the Danish history, which is not part of this repository.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import product

import pandas as pd
from threadpoolctl import threadpool_limits

from pomodel import Box
from pomodel.model import RECOURSES
from tests.benchmarks.panel_studies import DEVELOPMENT, HELD_OUT, panel_study
from tests.support import opfs_of
from training import Settings, evaluate
from training.methods.baselines import BASELINES
from training.methods.registry import built_in, checked_task, fitted
from training.scoring.comparison import interval, solved_by_all

HALVES = {"development": DEVELOPMENT, "held-out": HELD_OUT}


class Contest:
    """The baselines of one study. No seed changes them, so they are fitted and tested once."""

    def __init__(self, study, recourse):
        self.study, self.shared, self.errors = study, {}, study.test_errors()
        self.opfs = opfs_of(study.system, recourse)
        names = [m for m in BASELINES if m != "reserve-rule" or recourse == "redispatch"]
        names.remove("gaussian")
        self.baselines = {name: self.tested(name, Settings())[1] for name in names}

    def tested(self, method, settings):
        task = checked_task(method, self.opfs(Box), self.study.train, settings)
        policy = fitted(built_in, replace(task, opfs=self.opfs, shared=self.shared)).policy
        opf = self.opfs(policy.shape.set_type)
        return policy, evaluate(opf, policy, self.study.test, self.errors)

    def row(self, settings):
        """`prescribed` against whichever baseline turns out cheapest in the test."""
        policy, outcomes = self.tested("prescribed", settings)
        tables = self.baselines | {"prescribed": outcomes}
        solved = solved_by_all(tables)
        costs = pd.DataFrame({m: t.operating_cost.to_numpy()[solved] for m, t in tables.items()})
        best, blocks = costs[list(self.baselines)].mean().idxmin(), self.study.test_blocks()
        groups = costs.index.to_numpy() if blocks is None else blocks[solved]
        over = interval((costs.prescribed - costs[best]).to_numpy(), costs[best].to_numpy(), groups)
        return {
            **costs.mean().round().to_dict(),
            "best": best,
            **dict(
                zip(("over", "low", "high"), (round(100 * float(x), 2) for x in over), strict=True)
            ),
            "set": type(policy.sets(self.study.test.take([0]))[0]).__name__,
            "sampler": policy.details["sampler"],
            "left_out": int((~solved).sum()),
            "note": policy.details["selection"]["note"],
        }


def rows_of(arguments, name, recourse):
    contest, rows = None, []
    with threadpool_limits(1):
        for seed in range(arguments.seeds):
            if contest is None or contest.study.truth is not None:
                contest = Contest(panel_study(name, seed, arguments.denmark), recourse)
            row = contest.row(Settings(seed=seed, map=arguments.map))
            rows.append({"study": name, "recourse": recourse, "seed": seed, **row})
            print(rows[-1], flush=True)
    return rows


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("denmark")
    parser.add_argument("studies", nargs="*", default=list(HALVES))
    parser.add_argument("--map")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--processes", type=int, default=2)
    arguments = parser.parse_args()
    names = [name for given in arguments.studies for name in HALVES.get(given, [given])]
    with ProcessPoolExecutor(arguments.processes) as pool:
        parts = pool.map(partial(rows_of, arguments), *zip(*product(names, RECOURSES), strict=True))
        table = pd.DataFrame([row for part in parts for row in part])
    print(table.drop(columns="note").to_string(index=False))
    print(f"Over the best baseline: {table.over.mean():+.2f}% on average,", end=" ")
    print(f"and {table.over.max():+.2f}% at most.")


if __name__ == "__main__":
    main()
