"""What no horizon can model. None of it does harm while storage is fixed and no ramp counts."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pomodel.io.pypsa_net.intertemporal import has_ramps
from pomodel.io.pypsa_net.storage import CYCLIC, INITIAL
from pomodel.io.pypsa_net.tables import ROUNDING, STORAGE, Tables, is_outside, read_values
from pomodel.network.network import describe

_Faults = Iterator[str | None]
"""A sentence for each check that fails, and None for each that passes."""

_Values = Callable[[str], pd.DataFrame]
"""Gives an attribute of some storage, with a row for each snapshot."""


def why_no_horizon(n: Any, tables: Tables, snapshots: pd.Index, on: pd.DataFrame) -> str | None:
    """Name the first fault. `on` has the forced statuses, with a row for each snapshot."""
    faults = [*_check_ramps(n, tables), *_check_minimum_times(tables["Generator"], on)]
    for kind in STORAGE:
        if not len(tables[kind]):
            continue
        values = partial(read_values, n, kind, table=tables[kind], snapshots=snapshots)
        faults += _check_storage(kind, tables[kind], values)
        if kind == "StorageUnit":
            faults += _check_set_points(values)
    return next(filter(None, faults), None)


def _check_ramps(n: Any, tables: Tables) -> _Faults:
    generators = tables["Generator"]
    is_ramped_load = has_ramps(n, "Generator", generators) & (generators.sign < 0)
    yield describe(
        is_ramped_load & generators.committable,
        "Generator {} has a negative sign, so it may have ramps or be committable, but not both.",
    )
    was_off = "{} has ramps and an up_time_before of 0, but is not committable. Set that to 1."
    yield describe(is_ramped_load & (generators.up_time_before <= 0), f"Generator {was_off}")
    links = tables["Link"]
    yield describe(has_ramps(n, "Link", links) & (links.up_time_before <= 0), f"Link {was_off}")


def _check_minimum_times(generators: pd.DataFrame, on: pd.DataFrame) -> _Faults:
    units = generators.loc[on.columns]
    position = np.arange(len(on))[:, None]
    for way, other_status in (("up", 0), ("down", 1)):
        before = units[f"{way}_time_before"]
        owed = (units[f"min_{way}_time"] - before).where(before > 0, 0)
        yield describe(
            ((on == other_status) & (position < owed.to_numpy())).any(),
            f"The p_set or the limits of Generator {{}} break the min_{way}_time that it owes.",
        )


def _check_storage(kind: str, table: pd.DataFrame, values: _Values) -> _Faults:
    is_quadratic = (values("marginal_cost_quadratic") != 0).any()
    yield describe(is_quadratic, kind + " {} has a marginal_cost_quadratic, which storage may not.")
    yield describe(table.sign <= 0, kind + " {} has a negative sign, which storage may not.")
    if kind == "Store":
        set_point = "e_set"
        minimum = (values("e_min_pu") * table.e_nom).fillna(0)
        maximum = (values("e_max_pu") * table.e_nom).fillna(0)
        empty = minimum.min().clip(upper=0)
        full = np.maximum(maximum.max(), table.e_nom)
    else:
        set_point = "state_of_charge_set"
        minimum = empty = 0.0
        maximum = full = table.p_nom * table.max_hours
    yield describe(
        is_outside(values(set_point), minimum, maximum).any(),
        f"{set_point} of {kind} {{}} is past its limits.",
    )
    yield describe(
        is_outside(table[INITIAL[kind]], empty, full) & ~table[CYCLIC[kind]],
        f"{INITIAL[kind]} of {kind} {{}} is not a level that it can hold.",
    )


def _check_set_points(values: _Values) -> _Faults:
    """Find storage units that PyPSA lets charge while they discharge, which a horizon does not."""
    net = values("p_set")
    sent = values("p_dispatch_set")
    stored = values("p_store_set")
    may_send = sent.fillna(net + stored).fillna(values("p_max_pu")) > ROUNDING
    may_store = stored.fillna(sent - net).fillna(-values("p_min_pu")) > ROUNDING
    fault = "of StorageUnit {} lets it charge and discharge at once. Give p_set in its place."
    yield describe(((sent > 0) & may_store).any(), f"p_dispatch_set {fault}")
    yield describe(((stored > 0) & may_send).any(), f"p_store_set {fault}")
    is_contradicted = is_outside(net, -stored, sent)
    is_contradicted |= (sent - stored - net).abs() > ROUNDING
    is_contradicted |= (sent > 0) & (net < sent - ROUNDING)
    is_contradicted |= (stored > 0) & (-net < stored - ROUNDING)
    yield describe(
        is_contradicted.any(),
        "p_set of StorageUnit {} contradicts its p_dispatch_set or its p_store_set.",
    )
