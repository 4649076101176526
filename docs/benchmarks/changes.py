"""RTS with a grid that changes: python -m docs.benchmarks.changes time|memory|cost.

The year's unit outages, fuel prices and topologies are made up.
"""

import time
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from cases import Split, history_study, load_study, run_study
from cases.studies.study import whole_history
from docs.benchmarks.harness import resident_mb, run_part
from training import (
    Adam,
    ExceedanceCost,
    NearestErrors,
    Recipe,
    RedispatchCost,
    Settings,
    evaluate,
    fit,
    train,
)

LOSSES = {"affine": ExceedanceCost(), "redispatch": RedispatchCost()}


def unit_columns(units, day, rng):
    """Each unit is out on 5% of the days, three at a time, and the price of its fuel drifts."""
    is_out = rng.random((day.max() // 3 + 1, len(units))).repeat(3, axis=0) < 0.05
    fuel_price = np.exp(rng.normal(0, 0.015, (day.max() + 1, 4)).cumsum(axis=0))
    fuel = pd.qcut(units.energy_price, 4, labels=False)
    price = fuel_price[:, fuel] * units.energy_price.to_numpy()
    on = pd.DataFrame(1.0 - is_out[day], columns=units.index).add_prefix("on_")
    return on.join(pd.DataFrame(price[day], columns=units.index).add_prefix("price_"))


def line_columns(system, day, count, rng):
    """Each day has one of `count` topologies. If there are more than 20, each period has."""
    lines = system.network.lines.index.difference(
        replace(system, contingencies="all").outages_left_out
    )
    topologies = [[]]
    for k in range(count - 1):
        topologies.append(list(rng.choice(lines, 1 if k < 10 else 2, replace=False)))
    chosen = rng.integers(count, size=len(day))
    if count <= 20:
        chosen = chosen[day]
    columns = {}
    for line in dict.fromkeys(np.concatenate(topologies[1:])):
        in_service = np.array([line not in lines_out for lines_out in topologies], float)
        columns[f"in_service_{line}"] = in_service[chosen]
    return pd.DataFrame(columns)


def changing_study(plain, topologies=20, seed=0):
    rng = np.random.default_rng(seed)
    table = whole_history(plain)[0].table.reset_index(drop=True)
    day = pd.factorize(table.time.dt.date)[0]
    table = table.join(unit_columns(plain.system.network.generators, day, rng))
    table = table.join(line_columns(plain.system, day, topologies, rng))
    return history_study(plain.system, table, Split(gap_hours=0), name="changing")


def sample_time():
    """All 100 epochs of a box from the baseline's, with every compilation that they need."""
    plain = load_study("rts")
    studies = {"plain": plain, "changing": changing_study(plain)}
    for recourse, loss in LOSSES.items():
        policy = fit("quantile", plain.system, plain.train, Settings(recourse=recourse)).policy
        runs = dict.fromkeys(studies, policy)
        opfs = {name: policy.opf(plain.system) for name in studies}
        recipe = Recipe(loss=loss, sampler=NearestErrors(plain.train), optimiser=Adam(0.005))
        for until in range(10, 101, 10):  # They take turns, as a machine's speed drifts.
            for name, study in studies.items():
                runs[name] = train(opfs[name], runs[name], study.train, recipe, until=until)
        usual, changed = (1000 * run.seconds / run.samples for run in runs.values())
        ratio = changed / usual
        print(f"{recourse}: {usual:.1f} ms, and {changed:.1f} ms with changes: {ratio:.2f}")


def memory():
    study = changing_study(load_study("rts"), 500)
    policy = fit("percentile", study.system, study.train, Settings(recourse="redispatch")).policy
    opf = policy.opf(study.system)
    began = time.perf_counter()
    for end in range(300, 1501, 300):
        evaluate(opf, policy, study.train.take(slice(end - 300, end)))
        seconds = time.perf_counter() - began
        print(f"{end:,} periods of 500 topologies: {resident_mb():.0f} MB, {seconds:.0f} s")


def cost():
    plain = load_study("rts")
    for seed in range(3):
        settings = Settings(recourse="redispatch", seed=seed)
        results = run_study(changing_study(plain, seed=seed), ["quantile", "prescribed"], settings)
        columns = ["operating_cost", "over_best", "over_best_low", "over_best_high"]
        print(results.table[columns].round().to_string())
        print(results.trainings["prescribed"].policy.details["selection"]["note"])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_part({"time": sample_time, "memory": memory, "cost": cost})
