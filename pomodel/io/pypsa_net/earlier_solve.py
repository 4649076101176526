"""What an earlier solve has left in a PyPSA network. It counts only for a given commitment."""

from functools import partial
from typing import Any

import pandas as pd

from pomodel.io.pypsa_net.attributes import PERIOD_SERIES
from pomodel.io.pypsa_net.generators import forced_status
from pomodel.io.pypsa_net.series import Reader, Series, read_series
from pomodel.io.pypsa_net.storage import read_both_kinds, read_fixed_storage
from pomodel.io.pypsa_net.tables import STORAGE, Tables, column_or_nan
from pomodel.network.changes import EarlierSolve

_INPUTS = {
    "Generator": "status p_set p_min_pu p_max_pu",
    **{kind: f"p {PERIOD_SERIES[kind]}" for kind in STORAGE},
}


def read_earlier_solve(n: Any, tables: Tables, has_series: bool) -> EarlierSolve:
    """Read the status of each committable generator that has one, and the dispatch of storage."""
    results = n.components["Generator"].dynamic
    generators = tables["Generator"]
    # A file leaves out a solved status that is 1 throughout.
    is_known = generators.index.isin([*results["status"], *results["p"]]) | n.is_solved
    units = generators[generators.committable & is_known]
    read_dispatch = partial(read_fixed_storage, as_solved=True)
    storage = read_both_kinds(tables, read_dispatch)
    series: Series = {}
    if has_series:
        statuses = {"Generator": Reader("generator", _read_statuses)}
        dispatch = {kind: Reader("generator", partial(read_dispatch, kind)) for kind in STORAGE}
        series |= read_series(n, {"Generator": units}, statuses, _INPUTS)
        series |= read_series(n, tables, dispatch, _INPUTS)
    switching = list(series.get(("generator", "on"), ()))
    return EarlierSolve(
        on=_read_statuses(units).on.drop(switching),
        storage=storage.reindex(columns=["pmin_mw", "pmax_mw", "fixed_cost"]),
        series=series,
    )


def _read_statuses(units: pd.DataFrame) -> pd.DataFrame:
    solved = column_or_nan(units, "status").fillna(1.0).round(5)
    return forced_status(units).fillna(solved).to_frame("on")
