"""The CSV files of `pomodel dispatch`, written a few periods at a time to keep memory flat."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from cases.cli.streams import reader_has_left
from cases.runs.csv_output import to_csv
from cases.runs.progress import Phase
from cases.runs.staging import locked, staged
from pomodel import InputError
from pomodel.errors import listing
from training import Schedule
from training.operation.schedule import EMERGENCIES, concatenate_tables

TABLES = (
    "dispatch",
    "participation",
    "prices",
    "flows",
    "links",
    "outages",
    "resources",
    "costs",
    "real_time",
    "zones",
    "commitment",
    "storage",
    "ramps",
    "voltages",
    "ac_check",
    "ac_violations",
)


class Written(NamedTuple):
    """What is kept of a dispatch: its `first` part, a row for each period, and its AC check."""

    first: Schedule
    periods: pd.DataFrame
    ac_check: pd.DataFrame
    ac_violations: pd.DataFrame


@contextmanager
def dispatch_folder(folder: Path, overwrite: bool) -> Iterator[Path]:
    """Lock a folder, and give a staging folder whose files replace an earlier dispatch there."""
    with locked(folder):
        if (folder / "run.json").exists() or (folder / "seeds.csv").exists():
            raise InputError(f"{folder} holds the results of a run. Choose another --out.")
        taken = [path.name for path in _dispatch_files(folder) if path.exists()]
        if taken and not overwrite:
            raise InputError(
                f"{folder} already has {listing(taken)}. Replace them with --overwrite, or choose "
                "another --out."
            )
        with staged(folder, _dispatch_files) as staging:
            yield staging


def _dispatch_files(folder: Path) -> list[Path]:
    return [folder / f"{name}.csv" for name in TABLES] + [folder / "report.html"]


def write_parts(
    parts: Iterable[Schedule], count: int, folder: Path | None, check_ac: bool
) -> Written:
    """Print the dispatch of `count` periods, and append each part to the tables in a folder."""
    first = None
    periods = []
    ac_checks = []
    ac_violations = []
    with Phase("dispatch", "period", count) as phase:
        for part in parts:
            labels = _period_labels(part, start=phase.done)
            print(to_csv(_dispatch_table(part, labels), header=first is None), end="", flush=True)
            if folder is not None:
                for name, table in _tables(part, labels, check_ac).items():
                    _append(folder / f"{name}.csv", table)
            if first is None:
                first = part
            periods.append(_period_summary(part))
            ac_checks.append(part.ac_check)
            ac_violations.append(part.ac_violations)
            phase.update(len(part))
            if folder is None and reader_has_left():
                break
    assert first is not None
    return Written(
        first,
        concatenate_tables(periods),
        concatenate_tables(ac_checks),
        concatenate_tables(ac_violations),
    )


def _append(path: Path, table: pd.DataFrame) -> None:
    with path.open("a", encoding="utf-8", newline="") as file:
        file.write(to_csv(table, header=file.tell() == 0))


def _tables(part: Schedule, labels: pd.DataFrame, check_ac: bool) -> dict[str, pd.DataFrame]:
    """The rows that some periods add to each CSV file that their system has."""
    tables = {
        "dispatch": _dispatch_table(part, labels),
        "participation": _participation_table(part, labels),
        "prices": _long_table(labels, "bus", price=part.price),
        "flows": _long_table(labels, "line", flow_mw=part.flow_mw, loading=part.loading),
        "resources": _long_table(labels, "resource", **_by_quantity(part.resources)),
        "costs": _join_columns(labels, part.costs, part.periods),
    }
    optional = {
        "links": ("link", {"flow_mw": part.link_mw}),
        "zones": ("zone", _by_quantity(part.zones)),
        "commitment": ("generator", {"on": part.on}),
        "voltages": ("bus", {"voltage_pu": part.voltage_pu}),
        "storage": (
            "storage",
            {
                "energy_mwh": part.energy_mwh,
                "lowest_energy_mwh": part.lowest_energy_mwh,
                "highest_energy_mwh": part.highest_energy_mwh,
            },
        ),
    }
    for name, (element, quantities) in optional.items():
        if any(not table.empty for table in quantities.values()):
            tables[name] = _long_table(labels, element, **quantities)
    if part.system.outages:
        tables["outages"] = _event_table(part.outages)
    if part.system.horizon_length > 1:
        tables["ramps"] = _event_table(part.ramps)
    if check_ac:
        tables["ac_check"] = _event_table(part.ac_check)
        tables["ac_violations"] = _event_table(part.ac_violations)
    if part.real_time is not None:
        spill_mw = part.real_time.spill_mw.sum(axis=1).to_numpy()
        replayed = labels[part.periods.replayed.to_numpy()]
        tables["real_time"] = _join_columns(
            replayed, part.real_time.costs.assign(spill_mw=spill_mw)
        )
    return tables


def _period_labels(part: Schedule, start: int) -> pd.DataFrame:
    """The columns that begin each table: the number of each period, and its time if it has one."""
    labels = pd.DataFrame({"context": start + np.arange(len(part))})
    index = part.periods.index
    if index.name == "time":
        labels["time"] = index.map(str)
    return labels


def _dispatch_table(part: Schedule, labels: pd.DataFrame) -> pd.DataFrame:
    return _long_table(
        labels,
        "generator",
        dispatch_mw=part.dispatch_mw,
        reserve_up_mw=part.reserve_up_mw,
        reserve_down_mw=part.reserve_down_mw,
    )


def _participation_table(part: Schedule, labels: pd.DataFrame) -> pd.DataFrame:
    rows = _long_table(labels, "pair", participation=part.participation)
    pairs = pd.DataFrame(rows.pair.tolist(), columns=["generator", "resource"])
    table = _join_columns(rows[labels.columns], pairs, rows[["participation"]])
    return table[table.participation > 0]


def _long_table(labels: pd.DataFrame, element: str, **quantities: pd.DataFrame) -> pd.DataFrame:
    """A row for each period and element, from tables of periods by elements."""
    names = next(iter(quantities.values())).columns
    table = labels.loc[labels.index.repeat(len(names))].reset_index(drop=True)
    table[element] = np.tile(names.to_numpy(), len(labels))
    for quantity, values in quantities.items():
        table[quantity] = values.to_numpy().ravel()
    return table


def _event_table(events: pd.DataFrame) -> pd.DataFrame:
    """A table that already has a row for each event, such as an outage that binds."""
    table = events.reset_index()
    if "time" in table:
        table["time"] = table.time.map(str)
    return table


def _by_quantity(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Split a table whose columns are pairs of a quantity and an element."""
    return {quantity: table[quantity] for quantity in table.columns.unique(0)}


def _join_columns(*tables: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([table.reset_index(drop=True) for table in tables], axis=1)


def _period_summary(part: Schedule) -> pd.DataFrame:
    """The status and the costs of each period, for the report and the closing warnings."""
    table = part.periods.assign(scheduled_cost=part.costs.scheduled_cost.to_numpy())
    if part.real_time is not None:
        costs = part.real_time.costs
        replayed = part.periods.replayed.to_numpy()
        # Each 0.01 per unit of voltage beyond a limit counts like 1 MW.
        emergency_mw = costs[EMERGENCIES].sum(axis=1) + 100 * costs.get("voltage_excess_pu", 0)
        table.loc[replayed, "operating_cost"] = costs.operating_cost.to_numpy()
        table.loc[replayed, "emergency_mw"] = emergency_mw.to_numpy()
    return table
