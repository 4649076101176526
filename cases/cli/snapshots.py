"""`solve --snapshots all`: every snapshot of a network, and their weighted cost."""

from dataclasses import replace
from typing import Any

import pandas as pd

from cases.cli.views import dispatch_json, table_text
from pomodel import Box, Context, InfeasibleError, InputError, RobustOPF, System
from pomodel.network.period_batch import with_step
from pomodel.network.system import context_at, layout_of


def as_one_horizon(system: System, always: bool) -> System:
    """The system with its horizon if it has intertemporal constraints, and otherwise without."""
    intertemporal = layout_of(system).intertemporal
    is_linked = (
        intertemporal.switched
        or len(intertemporal.storage)
        or len(intertemporal.ramped_links)
        or intertemporal.energy_limits
    )
    return system if is_linked or always else replace(system, horizon=1)


def snapshot_contexts(system: System) -> list[Context]:
    """A context for each snapshot of a system's network."""
    snapshots = layout_of(system).snapshots
    if snapshots is None:
        context = context_at(system, None, None)
        return [with_step(context, label="only", weight=system.network.weight)]
    if snapshots.refusal:
        raise InputError(f"{snapshots.refusal} Solve one at a time, with --snapshot.")
    return [
        with_step(context_at(system, None, None, [row]), label=str(name))
        for row, name in enumerate(snapshots.weights.index)
    ]


def solve_snapshots(opf: RobustOPF) -> dict[str, Any]:
    """Solve each snapshot by itself. The JSON has each one and their weighted `objective`."""
    system = opf.system
    snapshots = layout_of(system).snapshots
    weights = pd.Series({"only": system.network.weight}) if snapshots is None else snapshots.weights
    solved = []
    for (name, weight), context in zip(weights.items(), snapshot_contexts(system), strict=True):
        try:
            dispatch = opf.solve(context, Box.zero(len(system.resources)))
        except InfeasibleError as error:
            raise InfeasibleError(f"Snapshot {name}: {error}") from None
        solved.append({"snapshot": str(name), "weight": weight, **dispatch_json(dispatch)})
    objective = sum(each["weight"] * each["objective"] for each in solved)
    return {"objective": objective, "snapshots": solved}


def snapshots_text(solved: dict[str, Any]) -> str:
    """The result of `solve_snapshots` as a table with a row for each snapshot."""
    rows = {
        each["snapshot"]: {
            "weight": each["weight"],
            "objective": each["objective"],
            "dispatch_mw": sum(each["dispatch_mw"].values()),
            "lowest price": min(each["price"].values()),
            "highest price": max(each["price"].values()),
        }
        for each in solved["snapshots"]
    }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("snapshot")
    return (
        f"Objective {solved['objective']:,.2f} $, by the snapshots' weights.\n\n{table_text(table)}"
    )
