"""A policy's sets as the table that `Policy.prescribe` gives."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pomodel import Resource
from pomodel.set_batch import Sets
from sensitivity.core import Array
from training.data.history import History
from training.policy.shapes import Shape, SharedRequirement


def prescription_table(
    sets: Sets, shape: Shape, history: History, resources: Sequence[Resource]
) -> pd.DataFrame:
    """Return each resource's interval in each period, and the rest of a set that is no box."""
    columns: dict[str, Any] = {}
    if "time" in history.table:
        columns["time"] = history.table["time"]
    center, half_width = sets.intervals(len(resources))
    lower = history.forecast_mw + center - half_width
    upper = history.forecast_mw + center + half_width
    for j, resource in enumerate(resources):
        columns[f"{resource.name}_center_mw"] = center[:, j]
        columns[f"{resource.name}_half_width_mw"] = half_width[:, j]
        columns[f"{resource.name}_lower_mw"] = lower[:, j].clip(0, resource.capacity_mw)
        columns[f"{resource.name}_upper_mw"] = upper[:, j].clip(0, resource.capacity_mw)
    if isinstance(shape, SharedRequirement):
        surplus = center @ shape.sign
        columns["reserve_up_mw"] = half_width.sum(axis=1) - surplus
        columns["reserve_down_mw"] = half_width.sum(axis=1) + surplus
    columns |= _other_fields(sets, history.resources)
    return pd.DataFrame(columns, index=history.table.index)


def _other_fields(sets: Sets, resources: Sequence[str]) -> dict[str, Array]:
    """Return columns such as budget_below, W1_anchor_mw and W1_mixing_W2."""
    columns = {}
    for name, values in sets.fields.items():
        if name in ("center_mw", "half_width_mw"):
            continue
        for position in np.ndindex(values.shape[1:]):
            owners = [resources[j] for j in position]
            columns["_".join([*owners[:1], name, *owners[1:]])] = values[:, *position]
    return columns
