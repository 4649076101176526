"""What no horizon can model. None of it does harm while storage is held and no ramp counts."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pomodel.errors import listing
from pomodel.io.pypsa_net.snapshot import Tables, values_at
from pomodel.io.pypsa_net.storage import CYCLIC, INITIAL
from pomodel.io.pypsa_net.ties import has_ramps
from pomodel.io.pypsa_net.units import ROUNDING, STORAGE

_Faults = Iterator[tuple[pd.Series, str]]
"""Whether each element has a fault, and a sentence with a place for the names."""


def why_untied(n: Any, tables: Tables, snapshots: pd.Index, on: pd.DataFrame) -> str | None:
    """`on` has the statuses that set points and limits force, with a row for each snapshot."""
    faults = [*_of_ramps(n, tables), *_of_statuses(tables["Generator"], on)]
    for kind in STORAGE:
        if len(tables[kind]):
            faults += _of_storage(n, kind, tables[kind], snapshots)
    if len(tables["StorageUnit"]):
        faults += _of_two_ways(n, tables["StorageUnit"], snapshots)
    for is_wrong, sentence in faults:
        if is_wrong.any():
            return sentence.format(listing(is_wrong.index[is_wrong]))
    return None


def _of_ramps(n: Any, tables: Tables) -> _Faults:
    generators = tables["Generator"]
    is_ramped_load = has_ramps(n, "Generator", generators) & (generators.sign < 0)
    yield (
        is_ramped_load & generators.committable,
        "Generator {} has a negative sign, so it may have ramps or be committable, but not both.",
    )
    was_off = "{} has ramps and an up_time_before of 0, but is not committable. Set that to 1."
    yield is_ramped_load & (generators.up_time_before <= 0), f"Generator {was_off}"
    links = tables["Link"]
    yield has_ramps(n, "Link", links) & (links.up_time_before <= 0), f"Link {was_off}"


def _of_statuses(generators: pd.DataFrame, on: pd.DataFrame) -> _Faults:
    units = generators.loc[on.columns]
    position = np.arange(len(on))[:, None]
    for way, other_status in (("up", 0), ("down", 1)):
        before = units[f"{way}_time_before"]
        owed = (units[f"min_{way}_time"] - before).where(before > 0, 0)
        yield (
            ((on == other_status) & (position < owed.to_numpy())).any(),
            f"The p_set or the limits of Generator {{}} break the min_{way}_time that it owes.",
        )


def _of_storage(n: Any, kind: str, table: pd.DataFrame, snapshots: pd.Index) -> _Faults:
    def values(column: str) -> pd.DataFrame:
        return values_at(n, kind, column, table, snapshots)

    is_quadratic = (values("marginal_cost_quadratic") != 0).any()
    yield is_quadratic, kind + " {} has a marginal_cost_quadratic, which storage may not."
    yield table.sign <= 0, kind + " {} has a negative sign, which storage may not."
    if kind == "Store":
        set_point = "e_set"
        lowest = (values("e_min_pu") * table.e_nom).fillna(0)
        highest = (values("e_max_pu") * table.e_nom).fillna(0)
        empty = lowest.min().clip(upper=0)
        full = np.maximum(highest.max(), table.e_nom)
    else:
        set_point = "state_of_charge_set"
        lowest = empty = 0.0
        highest = full = table.p_nom * table.max_hours
    level = values(set_point)
    is_outside = (level < lowest - ROUNDING) | (level > highest + ROUNDING)
    yield is_outside.any(), f"{set_point} of {kind} {{}} is past its limits."
    initial = table[INITIAL[kind]]
    is_impossible = (initial < empty - ROUNDING) | (initial > full + ROUNDING)
    yield (
        is_impossible & ~table[CYCLIC[kind]],
        f"{INITIAL[kind]} of {kind} {{}} is not a level that it can hold.",
    )


def _of_two_ways(n: Any, table: pd.DataFrame, snapshots: pd.Index) -> _Faults:
    """PyPSA lets a storage unit charge while it discharges, and a horizon does not."""

    def values(column: str) -> pd.DataFrame:
        return values_at(n, "StorageUnit", column, table, snapshots)

    net = values("p_set")
    sent = values("p_dispatch_set")
    stored = values("p_store_set")
    may_send = sent.fillna(net + stored).fillna(values("p_max_pu")) > ROUNDING
    may_store = stored.fillna(sent - net).fillna(-values("p_min_pu")) > ROUNDING
    fault = "of StorageUnit {} lets it charge and discharge at once. Give p_set in its place."
    yield ((sent > 0) & may_store).any(), f"p_dispatch_set {fault}"
    yield ((stored > 0) & may_send).any(), f"p_store_set {fault}"
    is_contradicted = (net > sent + ROUNDING) | (-net > stored + ROUNDING)
    is_contradicted |= (sent - stored - net).abs() > ROUNDING
    is_contradicted |= ((sent > 0) & (net < sent - ROUNDING)) | (
        (stored > 0) & (-net < stored - ROUNDING)
    )
    yield (
        is_contradicted.any(),
        "p_set of StorageUnit {} contradicts its p_dispatch_set or its p_store_set.",
    )
