"""Whole runs and how they grow: python -m docs.benchmarks.scale [PART]...

The parts are large, folds, growth, workers and year.
"""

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
import psutil
from threadpoolctl import threadpool_limits

from cases import Synthetic, load_study, synthetic_study
from cases.studies.sources import locate
from docs.tools.publish import publish_result
from pomodel import Resource, RobustOPF, System, read_network
from training import Settings, Workers, evaluate, fit, save_policy

GROWTH = [
    *((name, 10) for name in ("118_ieee", "500_goc", "1354_pegase", "2000_goc", "2869_pegase")),
    *(("118_ieee", resources) for resources in (4, 20, 40)),
]


def measured(*arguments):
    """The seconds of one command, and its peak MB with all its workers."""
    command, peak = [sys.executable, "-m", "cases", *map(str, arguments)], 0
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    began, process = time.perf_counter(), psutil.Popen(command, **quiet)
    while process.poll() is None:
        with contextlib.suppress(psutil.NoSuchProcess):
            family = [process, *process.children(recursive=True)]
            peak = max(peak, sum(member.memory_info().rss for member in family))
        time.sleep(0.2)
    assert process.returncode == 0, command
    return time.perf_counter() - began, peak / 2**20


def timed_run(arguments):
    with tempfile.TemporaryDirectory() as out:
        seconds, memory = measured("run", *arguments.split(), "--out", out)
        methods = json.loads(Path(out, "summary.json").read_text())["methods"]
    costs = ", ".join(f"{name} {each['operating_cost']:,.0f}" for name, each in methods.items())
    print(f"pomodel run {arguments}: {seconds:.0f} s, {memory:.0f} MB; $/h: {costs}")
    return seconds, memory


def large():
    """10,000 buses and 2,016 generators, with ten farms of 600 MW."""
    lines = ['network = "pglib:case10000_goc"']
    lines.append("synthetic = { train = 1500, test = 100, demand_range = [0.85, 1.0] }")
    for k, bus in enumerate((1409, 820, 1345, 830, 1164, 1680, 1335, 1818, 455, 1688), start=1):
        lines += ["[[resource]]", f'name = "W{k}"', f"bus = {bus}", "capacity_mw = 600"]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "case10000.toml")
        path.write_text("\n".join(lines))
        seconds, memory = timed_run(f"{path} --method prescribed")
    publish_result("scale large", f"{seconds / 60:.0f} min and {memory / 1024:.1f} GB")


def folds():
    timed_run("rts --recourse redispatch --folds 4 --method quantile --method prescribed")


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
        opf, settings = RobustOPF(study.system), Settings(epochs=8, batch_size=10)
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
        opf = RobustOPF(study.system)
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
            command = ["dispatch", "rts", "policy.json", "contexts.csv", "--out"]
            figures.append(measured(*command, count))
            print(f"{count:,} contexts:", "{:.0f} s, {:.0f} MB".format(*figures[-1]))
    ratios = [whole / tenth for tenth, whole in zip(*figures, strict=True)]
    print("Ten times the contexts: {:.1f} times the time, {:.2f} times the memory".format(*ratios))


if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)
    parts = {part.__name__: part for part in (large, folds, growth, workers, year)}
    for part in sys.argv[1:] or parts:
        parts[part]()
