"""Whole runs and how they grow: python -m tests.benchmarks.scale [runs|growth|workers|year]..."""

import contextlib
import json
import multiprocessing
import resource
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pandas as pd
from threadpoolctl import threadpool_limits

from cases import Synthetic, load_study, synthetic_study
from cases.studies.sources import locate
from pomodel import Resource, RobustOPF, System, read_network
from training import Settings, Workers, evaluate, fit, save_policy

RUNS = (
    "case5",
    "rts --method prescribed",
    "case2000 --method p-all --solver highs",
)
GROWTH = [
    *((name, 10) for name in ("118_ieee", "500_goc", "1354_pegase", "2000_goc", "2869_pegase")),
    *(("118_ieee", resources) for resources in (4, 20, 40)),
]


# A process starts with its parent's peak memory, so a small one stands between.
LAUNCHER = """
import resource, subprocess as sub, sys
sub.run(sys.argv[1:], check=True, stdout=sub.DEVNULL, stderr=sub.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)
"""


def measured(*arguments):
    """The seconds and the MB of one command."""
    command, began = [sys.executable, "-m", "cases", *map(str, arguments)], time.perf_counter()
    memory = subprocess.check_output([sys.executable, "-c", LAUNCHER, *command])
    return time.perf_counter() - began, float(memory)


def runs(chosen=RUNS):
    for arguments in chosen:
        with tempfile.TemporaryDirectory() as out:
            seconds, memory = measured("run", *arguments.split(), "--out", out)
            summary = json.loads(Path(out, "summary.json").read_text())
        last = [*summary["methods"].values()][-1]
        print(
            f"pomodel run {arguments}: {seconds:.0f} s, {memory:.0f} MB;",
            f"its last method {last['operating_cost']:,.0f} $/h,",
            f"{1e3 * last['train_seconds'] / last['train_samples']:.1f} ms a sample",
        )


def sample_cost(name, resources):
    """Farms at the largest loads, together a tenth of demand. The first 30 samples are set-up."""
    network = read_network(locate(f"pglib:case{name}"))
    demand = network.buses.demand_mw
    farms = [
        Resource(f"W{bus}", bus, 0.1 * demand.sum() / resources)
        for bus in demand.nlargest(resources).index
    ]
    study = synthetic_study(System(network, farms), Synthetic(demand_range=(0.85, 1), test=2))
    began, times = time.process_time(), []
    with threadpool_limits(1):
        opf, settings = RobustOPF(study.system, solver="piqp"), Settings(epochs=8, batch_size=10)
        fit(
            "p-all",
            opf,
            study.train,
            settings,
            after_epoch=lambda _: times.append(time.process_time()),
        )
    return (
        times[2] - began,
        1e3 * (times[-1] - times[2]) / 50,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
    )


def growth():
    for name, resources in GROWTH:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            figures = process.submit(sample_cost, name, resources).result()
        print(
            f"case{name}, {resources} farms:",
            "set-up {:.1f} s, {:.0f} ms a sample, {:.0f} MB".format(*figures),
        )


def workers():
    """Training and evaluation on RTS, after each worker has started and compiled."""
    study, seconds = load_study("rts"), []
    for count in (1, 2):
        opf = RobustOPF(study.system, solver="highs")
        with Workers(count) as pool, threadpool_limits(1):
            fit("p-all", opf, study.train, Settings(epochs=5, seed=1), workers=pool)
            began = time.perf_counter()
            policy = fit("p-all", opf, study.train, Settings(epochs=30), workers=pool).policy
            trained = time.perf_counter()
            cost = evaluate(
                opf, policy, study.test.take(slice(672)), workers=pool
            ).operating_cost.mean()
            seconds.append(
                (trained - began, time.perf_counter() - trained, time.perf_counter() - began)
            )
        print(f"{count} worker(s): {seconds[-1][2]:.1f} s, {cost:.6f} $/h")
    ratios = [one / two for one, two in zip(*seconds, strict=True)]
    print("Speed-up: training {:.2f}, evaluation {:.2f}, together {:.2f}".format(*ratios))


def year():
    """`pomodel dispatch` with all tables, for a tenth of a year of RTS and for the whole."""
    study, figures = load_study("rts"), []
    table = pd.concat([study.train.table, study.test.table] * 2).filter(regex="demand|_forecast")
    table["time"] = pd.date_range("2021-01-01", periods=len(table), freq="h")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        save_policy(fit("percentile", study.system, study.train).policy, "policy.json")
        for count in (876, 8760):
            table[:count].to_csv("contexts.csv", index=False)
            options = ("--out", count, "--solver", "piqp")
            figures.append(measured("dispatch", "rts", "policy.json", "contexts.csv", *options))
            print(f"{count:,} contexts:", "{:.0f} s, {:.0f} MB".format(*figures[-1]))
    ratios = [whole / tenth for tenth, whole in zip(*figures, strict=True)]
    print("Ten times the contexts: {:.1f} times the time, {:.2f} times the memory".format(*ratios))


if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)
    parts = {"runs": runs, "growth": growth, "workers": workers, "year": year}
    for part in sys.argv[1:] or parts:
        parts[part]()
