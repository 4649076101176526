"""RTS with a grid that changes: python -m docs.benchmarks.changes [time] [memory] [cost].

The year's unit outages, fuel prices and topologies are made up.
"""

import sys
import time
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import psutil
from threadpoolctl import threadpool_limits

from cases import Split, history_study, load_study, run_study
from cases.studies.study import whole_history
from training import Adam, NearestErrors, Recipe, Settings, evaluate, fit, train
from training.loop.redispatch_loss import SCENARIOS
from training.recourse import RECOURSE


def changing(plain, topologies=20, seed=0):
    """Each unit is out on 5% of the days, and its price drifts. Each day has one topology."""
    rng, network = np.random.default_rng(seed), plain.system.network
    table, units = whole_history(plain)[0].table, network.generators
    day = pd.factorize(table.time.dt.date)[0]
    is_out = rng.random((day.max() // 3 + 1, len(units))).repeat(3, axis=0) < 0.05
    fuel = np.exp(rng.normal(0, 0.015, (day.max() + 1, 4)).cumsum(axis=0))
    price = fuel[:, pd.qcut(units.energy_price, 4, labels=False)] * units.energy_price.to_numpy()
    lines = network.lines.index.difference(
        replace(plain.system, contingencies="all").outages_left_out
    )
    choices = [
        [],
        *([*rng.choice(lines, 1 + (k >= 10), replace=False)] for k in range(topologies - 1)),
    ]
    chosen = rng.integers(topologies, size=len(day))[day if topologies <= 20 else slice(None)]
    columns = {f"on_{g}": 1.0 - is_out[day, k] for k, g in enumerate(units.index)}
    columns |= {f"price_{g}": price[day, k] for k, g in enumerate(units.index)}
    for line in dict.fromkeys(line for each in choices for line in each):
        columns[f"in_service_{line}"] = np.array([line not in each for each in choices], float)[
            chosen
        ]
    table = pd.concat([table, pd.DataFrame(columns, table.index)], axis=1)
    return history_study(plain.system, table, Split(gap_hours=0), name="changing")


def sample_time(plain):
    """All 100 epochs of a box from the baseline's, with every compilation that they need."""
    studies = {"plain": plain, "changing": changing(plain)}
    for recourse in RECOURSE:
        policy = fit("quantile", plain.system, plain.train, Settings(recourse=recourse)).policy
        loss = RECOURSE[recourse].loss(None, None, SCENARIOS)
        runs, opfs = (
            dict.fromkeys(studies, policy),
            {name: policy.opf(plain.system) for name in studies},
        )
        recipe = Recipe(loss=loss, sampler=NearestErrors(plain.train), optimiser=Adam(0.005))
        for until in range(10, 101, 10):  # They take turns, as a machine's speed drifts.
            for name, study in studies.items():
                runs[name] = train(opfs[name], runs[name], study.train, recipe, until=until)
        usual, changed = (1000 * run.seconds / run.samples for run in runs.values())
        print(
            f"{recourse}: {usual:.1f} ms, and {changed:.1f} ms with changes: {changed / usual:.2f}"
        )


def memory(plain):
    study = changing(plain, 500)
    policy = fit("percentile", study.system, study.train, Settings(recourse="redispatch")).policy
    opf, began = policy.opf(study.system), time.perf_counter()
    for first in range(0, 1500, 300):
        evaluate(opf, policy, study.train.take(slice(first, first + 300)))
        megabytes, seconds = psutil.Process().memory_info().rss / 1e6, time.perf_counter() - began
        print(f"{first + 300:,} periods of 500 topologies: {megabytes:.0f} MB, {seconds:.0f} s")


def cost(plain):
    for seed in range(3):
        settings = Settings(recourse="redispatch", seed=seed)
        results = run_study(changing(plain, seed=seed), ["quantile", "prescribed"], settings)
        columns = ["operating_cost", "over_best", "over_best_low", "over_best_high"]
        print(results.table[columns].round().to_string())
        print(results.trainings["prescribed"].policy.details["selection"]["note"])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    sys.stdout.reconfigure(line_buffering=True)
    parts = {"time": sample_time, "memory": memory, "cost": cost}
    with threadpool_limits(1):
        for part in sys.argv[1:] or parts:
            parts[part](load_study("rts"))
