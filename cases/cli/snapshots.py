"""`solve --snapshots all`: every snapshot of a network, and their weighted cost."""

from typing import Any

import pandas as pd

from cases.cli.views import dispatch_json, table_text
from pomodel import Box, InfeasibleError, InputError, RobustOPF
from pomodel.grid.system import context_at, layout_of


def solve_snapshots(opf: RobustOPF) -> dict[str, Any]:
    """The JSON: the weighted `objective`, and each snapshot as `solve` gives it."""
    system, snapshots = opf.system, layout_of(opf.system).snapshots
    weights = pd.Series({"only": getattr(system.network, "weight", 1.0)})
    if snapshots is not None:
        weights = snapshots.weights
        if snapshots.refusal:
            raise InputError(f"{snapshots.refusal} Solve one at a time, with --snapshot.")
    found = []
    for row, (name, weight) in enumerate(weights.items()):
        context = context_at(system, None, None, None if snapshots is None else [row])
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
