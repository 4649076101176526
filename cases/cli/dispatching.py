"""`pomodel dispatch`: write each few periods as they are solved, so that memory stays flat."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from cases.cli.streams import reader_has_left
from cases.runs.csv_output import to_csv
from cases.runs.drafts import drafted, locked
from cases.runs.progress import Phase
from pomodel import InputError
from pomodel.errors import listing
from training import Schedule
from training.operation.schedule import EMERGENCIES, one_table

TABLES = (
    "dispatch", "participation", "prices", "flows", "links", "outages", "resources", "costs",
    "real_time", "zones", "commitment", "storage", "ramps", "voltages", "ac_check", "ac_violations",
)  # fmt: skip
FILES = [*(f"{name}.csv" for name in TABLES), "report.html"]


@contextmanager
def day_folder(folder: Path, overwrite: bool) -> Iterator[Path]:
    """A draft to write a dispatch in. It takes the place of the earlier one when it is whole."""
    with locked(folder):
        _check_free(folder, overwrite)
        with drafted(folder, _files_of_a_day) as draft:
            yield draft


def _files_of_a_day(folder: Path) -> list[Path]:
    return [folder / name for name in FILES]


def _check_free(folder: Path, overwrite: bool) -> None:
    if (folder / "run.json").exists() or (folder / "seeds.csv").exists():
        raise InputError(f"{folder} holds the results of a run. Choose another --out.")
    taken = [name for name in FILES if (folder / name).exists()]
    if taken and not overwrite:
        raise InputError(
            f"{folder} already has {listing(taken)}. Replace them with --overwrite, or choose "
            "another --out."
        )


class Written(NamedTuple):
    """The `first` part, a row for each of all `periods`, and all rows of the AC check."""

    first: Schedule
    periods: pd.DataFrame
    ac_check: pd.DataFrame
    ac_violations: pd.DataFrame


def write_parts(
    parts: Iterable[Schedule], count: int, folder: Path | None, check_ac: bool
) -> Written:
    """Print the dispatch and save the tables."""
    shown, rows = None, []
    with Phase("dispatch", "period", count) as phase:
        for part in parts:
            dispatch = _long(part, phase.done, "generator", _of_generators(part))
            print(to_csv(dispatch, header=not phase.done), end="", flush=True)
            if folder is not None:
                for name, table in _tables(part, phase.done, check_ac).items():
                    _append(folder / f"{name}.csv", table)
            shown = shown or part
            rows.append((_by_period(part), part.ac_check, part.ac_violations))
            phase.update(len(part))
            if folder is None and reader_has_left():
                break
    assert shown is not None
    return Written(shown, *map(one_table, zip(*rows, strict=True)))


def _append(path: Path, table: pd.DataFrame) -> None:
    with path.open("a", encoding="utf-8", newline="") as file:
        file.write(to_csv(table, header=not file.tell()))


def _of_generators(part: Schedule) -> dict[str, pd.DataFrame]:
    return {
        name: getattr(part, name) for name in ("dispatch_mw", "reserve_up_mw", "reserve_down_mw")
    }


def _tables(part: Schedule, first: int, check_ac: bool) -> dict[str, pd.DataFrame]:
    resources = {name: part.resources[name] for name in part.resources.columns.unique(0)}
    shares = _long(part, first, "pair", {"participation": part.participation})
    pairs = pd.DataFrame(shares.pop("pair").tolist(), columns=["generator", "resource"])
    shares = pd.concat([shares.iloc[:, :-1], pairs, shares.participation], axis=1)
    costs = pd.concat(
        [part.costs.reset_index(drop=True), part.periods.reset_index(drop=True)], axis=1
    )
    tables = {
        "dispatch": _long(part, first, "generator", _of_generators(part)),
        "participation": shares[shares.participation > 0],
        "prices": _long(part, first, "bus", {"price": part.price}),
        "flows": _long(part, first, "line", {"flow_mw": part.flow_mw, "loading": part.loading}),
        "resources": _long(part, first, "resource", resources),
        "costs": pd.concat([_contexts(part, first), costs], axis=1),
    }
    if len(part.system.network.links):
        tables["links"] = _long(part, first, "link", {"flow_mw": part.link_mw})
    if not part.zones.empty:
        zones = {name: part.zones[name] for name in part.zones.columns.unique(0)}
        tables["zones"] = _long(part, first, "zone", zones)
    if not part.on.empty:
        tables["commitment"] = _long(part, first, "generator", {"on": part.on})
    if not part.energy_mwh.empty:
        names = "energy_mwh", "lowest_energy_mwh", "highest_energy_mwh"
        tables["storage"] = _long(part, first, "storage", {k: getattr(part, k) for k in names})
    if not part.voltage_pu.empty:
        tables["voltages"] = _long(part, first, "bus", {"voltage_pu": part.voltage_pu})
    lists = {"outages": bool(part.system.outages), "ramps": part.system.horizon_length > 1}
    for name, is_wanted in (lists | dict.fromkeys(["ac_check", "ac_violations"], check_ac)).items():
        if is_wanted:
            tables[name] = listed = getattr(part, name).reset_index()
            if "time" in listed:
                listed["time"] = listed.time.map(str)
    if part.real_time is not None:
        replayed = _contexts(part, first)[part.periods.replayed.to_numpy()].reset_index(drop=True)
        figures = part.real_time.costs.assign(
            spill_mw=part.real_time.spill_mw.sum(axis=1).to_numpy()
        )
        tables["real_time"] = pd.concat([replayed, figures.reset_index(drop=True)], axis=1)
    return tables


def _contexts(part: Schedule, first: int) -> pd.DataFrame:
    table = pd.DataFrame({"context": first + np.arange(len(part))})
    index = part.periods.index
    return table.assign(time=index.map(str)) if index.name == "time" else table


def _long(part: Schedule, first: int, kind: str, tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """A row for each period and element."""
    elements, contexts = next(iter(tables.values())).columns, _contexts(part, first)
    rows = contexts.loc[contexts.index.repeat(len(elements))].reset_index(drop=True)
    columns = {name: table.to_numpy().ravel() for name, table in tables.items()}
    return rows.assign(**{kind: np.tile(elements.to_numpy(), len(part))}, **columns)


def _by_period(part: Schedule) -> pd.DataFrame:
    """What the report and the closing warnings need."""
    table = part.periods.assign(scheduled_cost=part.costs.scheduled_cost.to_numpy())
    if part.real_time is not None:
        costs, replayed = part.real_time.costs, part.periods.replayed.to_numpy()
        table.loc[replayed, "operating_cost"] = costs.operating_cost.to_numpy()
        emergency = costs[EMERGENCIES].sum(axis=1) + 100 * costs.get("voltage_excess_pu", 0)
        table.loc[replayed, "emergency_mw"] = emergency.to_numpy()
    return table
