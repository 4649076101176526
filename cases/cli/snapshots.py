"""`solve --snapshots all`: every snapshot of a network, and their weighted cost."""

from dataclasses import replace
from typing import Any

import pandas as pd

from cases.cli.views import dispatch_json, table_text
from pomodel import Box, Context, InfeasibleError, InputError, RobustOPF, System
from pomodel.horizon.steps import with_step
from pomodel.network.system import context_at, layout_of


def as_one_horizon(system: System, always_tied: bool) -> System:
    """A system with a horizon gives that up if nothing ties its periods together."""
    ties = layout_of(system).ties
    is_tied = ties.switched or len(ties.storage) or len(ties.ramped_links) or ties.energy_limits
    return system if is_tied or always_tied else replace(system, horizon=1)


def snapshot_contexts(system: System) -> list[Context]:
    snapshots = layout_of(system).snapshots
    if snapshots is None:
        return [
            with_step(context_at(system, None, None), label="only", weight=_weights(system).iloc[0])
        ]
    if snapshots.refusal:
        raise InputError(f"{snapshots.refusal} Solve one at a time, with --snapshot.")
    names = enumerate(map(str, snapshots.weights.index))
    return [with_step(context_at(system, None, None, [row]), label=name) for row, name in names]


def _weights(system: System) -> pd.Series:
    snapshots, weight = layout_of(system).snapshots, getattr(system.network, "weight", 1.0)
    return pd.Series({"only": weight}) if snapshots is None else snapshots.weights


def solve_snapshots(opf: RobustOPF) -> dict[str, Any]:
    """The JSON: the weighted `objective`, and each snapshot as `solve` gives it by itself."""
    system, found = opf.system, []
    for (name, weight), context in zip(
        _weights(system).items(), snapshot_contexts(system), strict=True
    ):
        try:
            dispatch = opf.solve(context, Box.zero(len(system.resources)))
        except InfeasibleError as error:
            raise InfeasibleError(f"Snapshot {name}: {error}") from None
        found.append({"snapshot": str(name), "weight": weight, **dispatch_json(dispatch)})
    objective = sum(each["weight"] * each["objective"] for each in found)
    return {"objective": objective, "snapshots": found}


def snapshots_text(solved: dict[str, Any]) -> str:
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
