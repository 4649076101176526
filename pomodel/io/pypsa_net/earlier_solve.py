"""What an earlier solve has left in a PyPSA network. It counts only for a given commitment."""

from functools import partial
from typing import Any

import pandas as pd

from pomodel.io.pypsa_net.attributes import PERIOD_SERIES
from pomodel.io.pypsa_net.series import Readers, read_series
from pomodel.io.pypsa_net.snapshot import Tables
from pomodel.io.pypsa_net.storage import all_storage, held_units
from pomodel.io.pypsa_net.units import STORAGE, forced_status, storage_names
from pomodel.network.changes import EarlierSolve


def earlier_solve_of(n: Any, tables: Tables, has_series: bool) -> EarlierSolve:
    """The status of each committable generator that has one, and the dispatch of storage."""
    results = n.components["Generator"].dynamic
    generators = tables["Generator"]
    # A file leaves out a solved status that is 1 throughout.
    is_known = generators.index.isin([*results["status"], *results["p"]]) | n.is_solved
    units = generators[generators.committable & is_known]
    as_solved = partial(held_units, as_solved=True)
    held = all_storage(tables, as_solved).reindex(columns=["pmin_mw", "pmax_mw", "fixed_cost"])
    readers: Readers = {"Generator": ("generator", _statuses, {})}
    inputs = {"Generator": "status p_set p_min_pu p_max_pu"}
    for kind in STORAGE:
        readers[kind] = "generator", partial(as_solved, kind), storage_names(tables, kind)
        inputs[kind] = f"p {PERIOD_SERIES[kind]}"
    series = read_series(n, tables | {"Generator": units}, readers, inputs) if has_series else {}
    on = _statuses(units).on.drop(list(series.get(("generator", "on"), ())))
    return EarlierSolve(on, held, series)


def _statuses(units: pd.DataFrame) -> pd.DataFrame:
    solved = units.reindex(columns=["status"]).status.astype(float).fillna(1.0).round(5)
    return forced_status(units).fillna(solved).to_frame("on")
