"""`prescribed` against the best baseline on many studies, under both recourses and for three seeds.

    python -m docs.benchmarks.panel DENMARK [development | held-out | STUDY ...] [--map mlp]

DENMARK is the study file of the Danish history, which is not part of this repository. With no other
argument, the table is written into docs/results.md.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import product

import pandas as pd
from threadpoolctl import threadpool_limits

from docs.benchmarks.panel_studies import DEVELOPMENT, HELD_OUT, panel_study
from docs.benchmarks.results import saving
from docs.tools.publish import publish
from pomodel import Box
from pomodel.model import RECOURSES
from tests.support import opfs_of
from training import Settings, evaluate
from training.methods.registry import built_in, checked_task, fitted

HALVES = {"development": DEVELOPMENT, "held-out": HELD_OUT}
SEEDS = 3


class Contest:
    """The baselines of one study. No seed changes them, so they are fitted and tested once."""

    def __init__(self, study, recourse):
        self.study, self.shared, self.errors = study, {}, study.test_errors()
        self.opfs = opfs_of(study.system, recourse)
        names = ["tuned-percentile", "quantile"]
        if recourse == "redispatch":
            names += ["reserve-rule", "deployment"]
        self.baselines = {name: self.tested(name, Settings())[1] for name in names}

    def tested(self, method, settings):
        task = checked_task("prescribed", self.opfs(Box), self.study.train, settings)
        task = replace(task, method=method, opfs=self.opfs, shared=self.shared, may_deploy=True)
        policy = fitted(built_in, task).policy
        opf = self.opfs(policy.shape.set_type)
        return policy, evaluate(opf, policy, self.study.test, self.errors)

    def row(self, settings):
        policy, outcomes = self.tested("prescribed", settings)
        costs, best, shares = saving(self.baselines | {"prescribed": outcomes}, self.study)
        return {
            **costs.round().to_dict(),
            "best": best,
            **{k: 100 * float(x) for k, x in zip(("saving", "low", "high"), shares, strict=True)},
            "set": policy.shape.set_type.__name__,
            "sampler": policy.details["sampler"],
            "unsolved": int((outcomes.status != "solved").sum()),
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


def ranges(table):
    by_seed = table.groupby(["study", "recourse"], sort=False).saving
    found = by_seed.agg(lambda saving: f"{saving.min():z.1f}% to {saving.max():z.1f}%")
    found = found.unstack().reindex(table.study.unique())
    return found.rename("`{}`".format).rename_axis("Study")


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("denmark")
    parser.add_argument("studies", nargs="*")
    parser.add_argument("--map")
    parser.add_argument("--seeds", type=int, default=SEEDS)
    parser.add_argument("--processes", type=int, default=2)
    arguments = parser.parse_args()
    names = [name for given in arguments.studies or HALVES for name in HALVES.get(given, [given])]
    with ProcessPoolExecutor(arguments.processes) as pool:
        parts = pool.map(partial(rows_of, arguments), *zip(*product(names, RECOURSES), strict=True))
        table = pd.DataFrame([row for part in parts for row in part])
    print(table.drop(columns="note").round(2).to_string(index=False))
    print(f"The mean saving is {table.saving.mean():.2f}%, and the least {table.saving.min():.2f}%")
    if not (arguments.studies or arguments.map) and arguments.seeds == SEEDS:
        publish("panel", ranges(table), "panel DENMARK")


if __name__ == "__main__":
    main()
