"""`prescribed` against the best baseline on many studies, under both recourses and for three seeds.

    python -m docs.benchmarks.panel DENMARK [development | held-out | STUDY ...] [--map mlp]

DENMARK is the study file of the Danish history, which is not part of this repository. With no other
argument, the table is written into docs/results.md.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from docs.benchmarks.panel_studies import DEVELOPMENT, HELD_OUT, panel_study
from docs.benchmarks.results import saving
from docs.tools.publish import publish
from training import Settings, Workers, evaluate, fit

HALVES = {"development": DEVELOPMENT, "held-out": HELD_OUT}
SEEDS = 3
BASELINES = {
    "affine": ["tuned-percentile", "quantile"],
    "redispatch": ["tuned-percentile", "quantile", "reserve-rule", "deployment"],
}


class Contest:
    """The baselines of one study. No seed changes them, so they are fitted and tested once."""

    def __init__(self, study, recourse):
        self.study = study
        self.recourse = recourse
        self.errors = study.test_errors()
        self.baselines = {name: self.fit_and_test(name)[1] for name in BASELINES[recourse]}

    def fit_and_test(self, method, **settings):
        """The method's policy, and its outcomes on the test periods."""
        system = self.study.system
        settings = Settings(recourse=self.recourse, **settings)
        with Workers(1) as workers:  # The studies already run side by side.
            policy = fit(method, system, self.study.train, settings, workers=workers).policy
        return policy, evaluate(system, policy, self.study.test, self.errors)

    def row(self, **settings):
        policy, outcomes = self.fit_and_test("prescribed", **settings)
        costs, best, shares = saving(self.baselines | {"prescribed": outcomes}, self.study)
        saved, low, high = 100 * np.array(shares)
        return {
            **costs.round().to_dict(),
            "best": best,
            "saving": saved,
            "low": low,
            "high": high,
            "set": policy.shape.set_type.__name__,
            "sampler": policy.details["sampler"],
            "unsolved": int((outcomes.status != "solved").sum()),
            "note": policy.details["selection"]["note"],
        }


def rows_of(arguments, name, recourse):
    """A row for each seed. Only a synthetic study has other data for another seed."""
    contest = None
    rows = []
    with threadpool_limits(1):
        for seed in range(arguments.seeds):
            if contest is None or contest.study.truth is not None:
                contest = Contest(panel_study(name, seed, arguments.denmark), recourse)
            row = contest.row(seed=seed, map=arguments.map)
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
    names = []
    for given in arguments.studies or HALVES:
        names += HALVES.get(given, [given])
    with ProcessPoolExecutor(arguments.processes) as pool:
        jobs = [pool.submit(rows_of, arguments, *pair) for pair in product(names, BASELINES)]
        table = pd.concat(pd.DataFrame(job.result()) for job in jobs)
    print(table.drop(columns="note").round(2).to_string(index=False))
    print(f"The mean saving is {table.saving.mean():.2f}%, and the least {table.saving.min():.2f}%")
    if not (arguments.studies or arguments.map) and arguments.seeds == SEEDS:
        publish("panel", ranges(table), "panel DENMARK")


if __name__ == "__main__":
    main()
