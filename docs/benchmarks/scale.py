"""Whole runs and how they grow: python -m docs.benchmarks.scale large|folds|growth|workers|year."""

import json
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from cases import Synthetic, load_study, synthetic_study
from docs.benchmarks.harness import in_new_process, peak_mb, run_command, run_part, timed
from docs.benchmarks.releases import COMMANDS
from docs.tools.publish import publish_result
from pomodel import Resource, RobustOPF, System, read_network
from training import Settings, Workers, evaluate, fit, save_policy

GROWTH = [
    ("118_ieee", 10),
    ("500_goc", 10),
    ("1354_pegase", 10),
    ("2000_goc", 10),
    ("2869_pegase", 10),
    ("118_ieee", 4),
    ("118_ieee", 20),
    ("118_ieee", 40),
]
"""PGLib's networks, each with a number of farms."""


def timed_run(arguments):
    """Print and return the usage of a `pomodel run`, and the figures of each of its methods."""
    with tempfile.TemporaryDirectory() as folder:
        usage = run_command([*arguments, "--out", "run"], folder)
        methods = json.loads(Path(folder, "run/summary.json").read_text())["methods"]
    print("pomodel", *arguments, f"took {usage}")
    for name, row in methods.items():
        print(f"  {name}: {row['operating_cost']:,.0f} $/h, {row['exceedance_rate']:.1%} exceed")
    return usage, methods


def large():
    usage, _ = timed_run(COMMANDS["large"])
    result = f"{usage.wall_seconds / 60:.0f} min and {usage.peak_mb / 1024:.1f} GB"
    publish_result("scale large", result)


def folds():
    timed_run([*COMMANDS["rts"], "--method", "quantile", "--folds", 4])


def sample_cost(name, farm_count):
    """Farms at the largest loads, together a tenth of demand. The first 30 samples are set-up."""
    network = read_network(f"pglib:case{name}")
    demand = network.buses.demand_mw
    capacity = 0.1 * demand.sum() / farm_count
    farms = [Resource(f"W{bus}", bus, capacity) for bus in demand.nlargest(farm_count).index]
    study = synthetic_study(System(network, farms), Synthetic(demand_range=(0.85, 1), test=2))
    times = []

    def note_time(_):
        times.append(time.process_time())

    began = time.process_time()
    with threadpool_limits(1):
        settings = Settings(epochs=8, batch_size=10)
        fit("p-all", RobustOPF(study.system), study.train, settings, after_epoch=note_time)
    sample_ms = 1e3 * (times[-1] - times[2]) / 50
    return f"set-up {times[2] - began:.1f} s, {sample_ms:.0f} ms a sample, {peak_mb():.0f} MB"


def growth():
    for name, farm_count in GROWTH:
        print(f"case{name}, {farm_count} farms:", in_new_process(sample_cost, name, farm_count))


def seconds_on_workers(study, count):
    """The seconds of training, of evaluation and of both, once each worker has compiled."""
    opf = RobustOPF(study.system)
    periods = study.test.take(slice(672))
    with Workers(count) as pool:
        fit("p-all", opf, study.train, Settings(epochs=5, seed=1), workers=pool)
        run, training = timed(fit, "p-all", opf, study.train, Settings(epochs=30), workers=pool)
        table, evaluation = timed(evaluate, opf, run.policy, periods, workers=pool)
    both = training + evaluation
    print(f"{count} worker(s): {both:.1f} s, {table.operating_cost.mean():.6f} $/h")
    return np.array([training, evaluation, both])


def workers():
    study = load_study("rts")
    ratios = seconds_on_workers(study, 1) / seconds_on_workers(study, 2)
    print("Speed-up: training {:.2f}, evaluation {:.2f}, together {:.2f}".format(*ratios))


def year():
    """`pomodel dispatch` with all tables, for a tenth of a year of RTS and for the whole."""
    study = load_study("rts")
    table = pd.concat([study.train.table, study.test.table] * 2).filter(regex="demand|_forecast")
    table["time"] = pd.date_range("2021-01-01", periods=len(table), freq="h")
    usages = []
    with tempfile.TemporaryDirectory() as folder:
        policy = fit("percentile", study.system, study.train).policy
        save_policy(policy, Path(folder, "policy.json"))
        for count in (876, 8760):
            table[:count].to_csv(Path(folder, "contexts.csv"), index=False)
            command = ["dispatch", "rts", "policy.json", "contexts.csv", "--out", count]
            usages.append(run_command(command, folder))
            print(f"{count:,} contexts: {usages[-1]}")
    seconds, _, memory = np.divide(usages[1], usages[0])
    print(f"Ten times the contexts: {seconds:.1f} times the time, {memory:.2f} times the memory")


if __name__ == "__main__":
    run_part({"large": large, "folds": folds, "growth": growth, "workers": workers, "year": year})
