"""Horizons against PyPSA and PLEXOS, and their speed.

python -m docs.benchmarks.days scigrid scigrid-de.nc
python -m docs.benchmarks.days plexos FOLDER    # with plexos_allTX_commitment.csv and _cost.csv
python -m docs.benchmarks.days time
python -m docs.benchmarks.days week
python -m docs.benchmarks.days gap POLICY...    # from `pomodel run rts-day`
"""

import logging
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from cases import load_study
from cases.studies.study import whole_history
from docs.benchmarks.harness import run_command, run_part, timed
from docs.tools.publish import publish_result
from pomodel import RobustOPF, System, from_pypsa
from training import History, Settings, Workers, evaluate, fit, load_policy, save_policy
from training.data.blocks import stratified_sample

FIRST_DAYS = [f"2020-{month:02}-10" for month in (1, 3, 5, 7, 9, 11)]


def scigrid(path):
    """Time both tools on the same network, once it is loaded."""
    import pypsa

    logging.disable(logging.WARNING)

    def ours(n):
        system = System(from_pypsa(n), horizon=len(n.snapshots))
        contexts = [system.context(time=snapshot) for snapshot in n.snapshots]
        return RobustOPF(system, regularization=0).solve_horizon(contexts).objective

    for _ in range(3):
        n = pypsa.Network(path)
        cost, seconds = timed(ours, n)
        _, theirs = timed(n.optimize, log_to_console=False)
        print(f"{cost:,.2f} in {seconds:.1f} s; PyPSA {n.objective:,.2f} in {theirs:.1f} s")
    publish_result("days scigrid FILE", f"The costs are {cost:,.2f} and {n.objective:,.2f}")


def plexos(folder):
    """Plan PLEXOS's two weeks as one horizon, with its commitment and without uncertainty."""
    on = pd.read_csv(Path(folder, "plexos_allTX_commitment.csv"), index_col=0, parse_dates=True)
    cost = pd.read_csv(Path(folder, "plexos_allTX_cost.csv"), index_col=0, parse_dates=True)
    study = load_study("rts-day")
    system = replace(study.system, horizon=len(on), commitment="given")
    units = system.network.units
    table = whole_history(study)[0].table.set_index("time").loc[on.index]
    table = table.join(on[units.index].add_prefix("on_")).rename_axis("time").reset_index()
    history = History(table, system.resource_names)
    contexts = [history.context(system, row) for row in range(len(history))]
    theirs = cost.sum(axis=1).mean()
    stops = (on[units.index].diff() < 0) @ units.start_cost
    print(f"PLEXOS {theirs:,.0f} $/h. Each stop at the cost of a start is {stops.mean():,.0f} $/h.")
    ours = RobustOPF(system, regularization=0).solve_horizon(contexts).objective / len(on)
    over = f"{ours / theirs - 1:+.1%}, or {(ours + stops.mean()) / theirs - 1:+.1%}"
    publish_result("days plexos FOLDER", f"Our cost differs by {over} if a stop costs like a start")


def days(study, first, count):
    """The contexts of `count` days, from the date `first` on."""
    table = whole_history(study)[0].table.filter(regex="^time|^demand_|^pmax_|_forecast$")
    return table[table.time >= first][: 24 * count]


def speed():
    """The whole command, with commitment and the largest unit's loss."""
    study = load_study("rts-day")
    policy = fit("percentile", study.system, study.train, Settings(recourse="redispatch")).policy
    command = ["dispatch", "rts-day", "policy.json", "day.csv", "--generator-outages=largest"]
    seconds = []
    with tempfile.TemporaryDirectory() as folder:
        save_policy(policy, Path(folder, "policy.json"))
        for first in FIRST_DAYS:
            days(study, first, 1).to_csv(Path(folder, "day.csv"), index=False)
            seconds.append(run_command(command, folder).wall_seconds)
    publish_result("days time", f"{min(seconds):.0f} to {max(seconds):.0f} s")


def week():
    """A week as one horizon against its days, without commitment."""
    study = load_study("rts-day")
    policy = fit("percentile", study.system, study.train, Settings(recourse="redispatch")).policy
    network = study.system.network
    generators = network.generators.assign(pmin_mw=0.0)
    units = network.units.assign(committable=False)
    always_on = replace(study.system, network=replace(network, generators=generators, units=units))
    for first in FIRST_DAYS[::2]:
        hours = days(study, first, 7)
        seven_days = [hours[start : start + 24] for start in range(0, 168, 24)]
        day = np.mean([timed(policy.dispatch, always_on, each)[1] for each in seven_days])
        _, whole = timed(policy.dispatch, replace(always_on, horizon=168), hours)
        print(f"from {first}: a day {day:.1f} s, a week {whole / day:.1f} times that")


def gap(*paths):
    """What a longer search changes, on some training days."""
    study = load_study("rts-day")
    periods = stratified_sample(study.train, 8, 24)
    thorough = replace(study.system, mip_gap=1e-3, mip_seconds=60)
    with Workers(2) as workers:
        for path in paths:
            for system in (study.system, thorough):
                table = evaluate(system, load_policy(path), periods, workers=workers)
                print(
                    f"{path}: {table.operating_cost.mean():,.0f} $/h at {table.mip_gap.mean():.2%}"
                )


if __name__ == "__main__":
    run_part({"scigrid": scigrid, "plexos": plexos, "time": speed, "week": week, "gap": gap})
