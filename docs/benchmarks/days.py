"""Horizons against PyPSA and PLEXOS, and their speed.

python -m docs.benchmarks.days scigrid scigrid-de.nc
python -m docs.benchmarks.days plexos FOLDER    # with plexos_allTX_commitment.csv and _cost.csv
python -m docs.benchmarks.days time
python -m docs.benchmarks.days week
python -m docs.benchmarks.days gap POLICY...    # from `pomodel run rts-day`
"""

import logging
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from cases import load_study
from cases.studies.study import whole_history
from docs.tools.publish import publish_result
from pomodel import RobustOPF, System, from_pypsa
from training import History, Settings, Workers, evaluate, fit, load_policy, save_policy
from training.data.blocks import thinned

FIRSTS = [f"2020-{month:02}-10" for month in (1, 3, 5, 7, 9, 11)]


def timed(function, *arguments, **named):
    began = time.perf_counter()
    return function(*arguments, **named), time.perf_counter() - began


def scigrid(path):
    """Both start from the loaded network."""
    import pypsa

    logging.disable(logging.WARNING)

    def ours(n):
        system = System(from_pypsa(n), horizon=len(n.snapshots))
        contexts = [system.context(time=snapshot) for snapshot in n.snapshots]
        return RobustOPF(system, regularization=0).solve_horizon(contexts).objective

    for _ in range(3):
        n = pypsa.Network(path)
        cost, seconds = timed(ours, n)
        theirs = timed(n.optimize, log_to_console=False)[1]
        print(f"{cost:,.2f} in {seconds:.1f} s; PyPSA {n.objective:,.2f} in {theirs:.1f} s")
    publish_result("days scigrid FILE", f"The costs are {cost:,.2f} and {n.objective:,.2f}")


def plexos(folder):
    """Its two weeks as one horizon, with its commitment and without uncertainty."""
    on, cost = (
        pd.read_csv(Path(folder, f"plexos_allTX_{name}.csv"), index_col=0, parse_dates=True)
        for name in ("commitment", "cost")
    )
    study = load_study("rts-day")
    system = replace(study.system, horizon=len(on), commitment="given")
    units = system.network.units
    table = whole_history(study)[0].table.set_index("time").loc[on.index]
    table = table.join(on[units.index].add_prefix("on_")).rename_axis("time").reset_index()
    history = History(table, system.resource_names)
    contexts = [history.context(system, row) for row in range(len(history))]
    theirs, stops = cost.sum(axis=1).mean(), (on[units.index].diff() < 0) @ units.start_cost
    print(f"PLEXOS {theirs:,.0f} $/h. Each stop at the cost of a start is {stops.mean():,.0f} $/h.")
    ours = RobustOPF(system, regularization=0).solve_horizon(contexts).objective / len(on)
    over = f"{ours / theirs - 1:+.1%}, or {(ours + stops.mean()) / theirs - 1:+.1%}"
    publish_result("days plexos FOLDER", f"Our cost differs by {over} if a stop costs like a start")


def days(study, first, count):
    table = whole_history(study)[0].table.filter(regex="^time|^demand_|^pmax_|_forecast$")
    return table[table.time >= first][: 24 * count]


def speed():
    """The whole command, with commitment and the largest unit's loss."""
    study, seconds = load_study("rts-day"), []
    policy = fit("percentile", study.system, study.train, Settings(recourse="redispatch")).policy
    with tempfile.TemporaryDirectory() as folder:
        save_policy(policy, f"{folder}/policy.json")
        for first in FIRSTS:
            days(study, first, 1).to_csv(f"{folder}/day.csv", index=False)
            command = [sys.executable, "-m", "cases", "dispatch", "rts-day"]
            command += [f"{folder}/policy.json", f"{folder}/day.csv", "--generator-outages=largest"]
            seconds.append(timed(subprocess.run, command, check=True, capture_output=True)[1])
    publish_result("days time", f"{min(seconds):.0f} to {max(seconds):.0f} s")


def week():
    """A week as one horizon against its days, without commitment."""
    study = load_study("rts-day")
    policy = fit("percentile", study.system, study.train, Settings(recourse="redispatch")).policy
    network = study.system.network
    generators, units = (
        network.generators.assign(pmin_mw=0.0),
        network.units.assign(committable=False),
    )
    always_on = replace(study.system, network=replace(network, generators=generators, units=units))
    for first in FIRSTS[::2]:
        hours = days(study, first, 7)
        seven = [timed(policy.dispatch, always_on, hours[24 * k :][:24])[1] for k in range(7)]
        whole = timed(policy.dispatch, replace(always_on, horizon=168), hours)[1]
        day = np.mean(seven)
        print(f"from {first}: a day {day:.1f} s, a week {whole / day:.1f} times that")


def gap(*paths):
    """What a longer search changes, on some training days."""
    study = load_study("rts-day")
    days = thinned(study.train, 8, 24)
    with Workers(2) as workers:
        for path in paths:
            tables = [
                evaluate(system, load_policy(path), days, workers=workers)
                for system in (study.system, replace(study.system, mip_gap=1e-3, mip_seconds=60))
            ]
            print(
                path,
                *(f"{t.operating_cost.mean():,.0f} $/h at {t.mip_gap.mean():.2%}" for t in tables),
            )


if __name__ == "__main__":
    parts = {"scigrid": scigrid, "plexos": plexos, "time": speed, "week": week, "gap": gap}
    with threadpool_limits(1):
        parts[sys.argv[1]](*sys.argv[2:])
