"""The network of an RTS-GMLC folder (data by DOE, NREL and the Alliance for Sustainable Energy)."""

import csv
import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from pomodel.errors import InputError, listing
from pomodel.files import PathLike, read_text
from pomodel.io.imported import ImportedNetwork
from pomodel.network.network import Network

THERMAL = ("CT", "CC", "STEAM", "NUCLEAR")
VOLTAGE_LIMITS = {"min_voltage_pu": 0.95, "max_voltage_pu": 1.05}
"""The tables have none. These are those of the data set's MATPOWER case."""

_AC_BUS = {"MVAR Load": "demand_mvar", "MVAR Shunt B": "shunt_mvar", "MW Shunt G": "conductance_mw"}
_AC_LINE = {"R": "resistance", "B": "charging"}
_AC_UNIT = {"QMin MVAR": "qmin_mvar", "QMax MVAR": "qmax_mvar", "V Setpoint p.u.": "voltage_pu"}


def data_folder(path: PathLike) -> Path:
    """The folder that holds SourceData, given it, its parent checkout, or SourceData itself."""
    for folder in (Path(path), Path(path) / "RTS_Data", Path(path).resolve().parent):
        if (folder / "SourceData" / "bus.csv").is_file():
            return folder
    raise InputError(f"{path} is no RTS-GMLC folder: it has no SourceData/bus.csv.")


def read_table(
    path: Path, texts: list[str], numbers: list[str] | None = None, optional: Sequence[str] = ()
) -> pd.DataFrame:
    """The given columns of one of the data set's CSV files; without `numbers`, all others.

    Rows are indexed by their line in the file. The `optional` columns are not checked, and are
    empty if the file lacks them.
    """
    table = _read_csv(path, texts, [*texts, *(numbers or []), *optional])
    numbers = [name for name in table.columns if name not in texts] if numbers is None else numbers
    for name in (*texts, *numbers):
        if name not in table:
            raise InputError(f"{path} lacks the column {name!r}. It has {listing(table.columns)}.")
    for name in texts:
        # A spreadsheet may write the bus number 101 as 101.0.
        table[name] = table[name].str.strip().str.replace(r"^(\d+)[.,]0+$", r"\1", regex=True)
    for name in numbers:
        values = pd.to_numeric(table[name], errors="coerce")
        for line, cell in table[name][values.isna() & table[name].notna()].items():
            raise InputError(f"{path}, line {line}: {name} must be a number, not {cell!r}.")
        table[name] = values
    return table.reindex(columns=[*texts, *numbers, *optional])


def _read_csv(path: Path, texts: list[str], wanted: list[str]) -> pd.DataFrame:
    """The table as a spreadsheet may have saved it, with the `wanted` columns spelt as given."""
    text = read_text(path, 200, strict=True)
    spellings = {name.casefold(): name for name in wanted}
    above, header = _header(text, set(spellings))
    separator = max(",;\t", key=header.count)
    decimal_comma = separator == ";" and not re.search(r"\d\.\d", text)
    cells = next(csv.reader([header], delimiter=separator, skipinitialspace=True), [])
    names = {cell: spellings.get(cell.strip().casefold(), cell.strip()) for cell in cells}
    try:
        table = pd.read_csv(
            io.StringIO(text),
            sep=separator,
            decimal="," if decimal_comma else ".",
            skiprows=above,
            skipinitialspace=True,
            skip_blank_lines=False,
            dtype={cell: str for cell, name in names.items() if name in texts},
        )
    except (pd.errors.ParserError, pd.errors.EmptyDataError) as error:
        raise InputError(f"{path} is no valid CSV file: {error}") from None
    table = table.rename(columns=names)
    table.index = pd.RangeIndex(above + 2, above + 2 + len(table))
    return table.loc[table.notna().any(axis=1), ~table.columns.duplicated()].copy()


def _header(text: str, names: set[str]) -> tuple[int, str]:
    """How many lines stand above the header, and the header. A title may come first."""
    lines = text[:100_000].split("\n")[:20]
    for k, line in enumerate(lines):
        if names & {cell.strip(' "').casefold() for cell in re.split("[,;\t]", line)}:
            return k, line
    return next(((k, line) for k, line in enumerate(lines) if line.strip()), (0, ""))


def _by_uid(path: Path, branches: pd.DataFrame) -> pd.DataFrame:
    """A table of AC or DC lines, indexed by their names."""
    for column in ("UID", "From Bus", "To Bus"):
        for line in branches.index[branches[column].isna()]:
            raise InputError(f"{path}, line {line}: {column} is empty. Fill it, or remove the row.")
    return branches.set_index("UID")


def read_units(folder: Path) -> pd.DataFrame:
    numbers = ["PMax MW", "HR_incr_1", "Fuel Price $/MMBTU", "VOM"]
    texts = ["GEN UID", "Bus ID", "Unit Type"]
    table = read_table(folder / "SourceData/gen.csv", texts, numbers, list(_AC_UNIT))
    return table.set_index("GEN UID")


def read_buses(folder: Path) -> pd.DataFrame:
    for_ac = [*_AC_BUS, "Bus Type"]
    table = read_table(folder / "SourceData/bus.csv", ["Bus ID", "Area"], ["MW Load"], for_ac)
    return table.set_index("Bus ID")


def read_rts_gmlc(path: PathLike, dc_lines: bool) -> Network:
    """Thermal units with pmin 0 at their first incremental price; the lines; peak load."""
    folder = data_folder(path)
    texts, numbers = ["UID", "From Bus", "To Bus"], ["X", "Tr Ratio", "Cont Rating"]
    file = folder / "SourceData/branch.csv"
    branches = _by_uid(file, read_table(file, texts, numbers, optional=["STE Rating", *_AC_LINE]))
    all_units, bus = read_units(folder), read_buses(folder)
    units = all_units[all_units["Unit Type"].isin(THERMAL)]
    short_term = pd.to_numeric(branches["STE Rating"], errors="coerce").astype(float)
    lines = {
        "from_bus": branches["From Bus"],
        "to_bus": branches["To Bus"],
        "reactance": branches["X"] * branches["Tr Ratio"].replace(0, 1),
        "limit_mw": branches["Cont Rating"].astype(float).replace(0, float("inf")),
        "emergency_limit_mw": short_term.where(short_term > 0),
    }
    generators = {
        "bus": units["Bus ID"],
        "pmax_mw": units["PMax MW"],
        "energy_price": units["HR_incr_1"] * units["Fuel Price $/MMBTU"] / 1000 + units["VOM"],
    }
    buses = bus[["Area", "MW Load"]].rename(columns={"MW Load": "demand_mw", "Area": "area"})
    links = _links(folder / "SourceData/dc_branch.csv") if dc_lines else pd.DataFrame()
    return ImportedNetwork(
        buses,
        pd.DataFrame(lines),
        pd.DataFrame(generators),
        links=links,
        no_outages=_why_no_outages(file, branches["STE Rating"], short_term),
        **_ac_tables(bus, branches, all_units),
    )


def _ac_tables(buses: pd.DataFrame, branches: pd.DataFrame, units: pd.DataFrame) -> dict[str, Any]:
    """The units that are not thermal give reactive power, even if their energy is left out."""
    units = units[units.index.notna() & ~units.index.duplicated()]
    ac_buses = buses[list(_AC_BUS)].rename(columns=_AC_BUS).assign(**VOLTAGE_LIMITS)
    ac_lines = branches[list(_AC_LINE)].rename(columns=_AC_LINE)
    sources = units[list(_AC_UNIT)].rename(columns=_AC_UNIT)
    gives_none = (sources.qmin_mvar == 0) & (sources.qmax_mvar == 0)
    return {
        "ac_buses": ac_buses.assign(reference=buses["Bus Type"] == "Ref"),
        "ac_lines": ac_lines.assign(tap=branches["Tr Ratio"].replace(0, 1)),
        "ac_generators": sources.assign(
            bus=units["Bus ID"].mask(units["Unit Type"].isin(THERMAL)),
            voltage_pu=sources.voltage_pu.mask(gives_none),
        ),
    }


def _why_no_outages(path: Path, cells: pd.Series, ratings: pd.Series) -> str | None:
    """Only outages need the short-term `ratings`, so a bad one does not stop the file."""
    if len(names := cells.index[cells.notna() & ~(ratings >= 0)]):
        return (
            f"Outages need emergency ratings, but in {path} the STE Rating of line "
            f"{listing(names, 3)} is negative or no number. Correct it, or leave it empty."
        )
    return None


def _links(path: Path) -> pd.DataFrame:
    """Each carries up to its `MW Load` either way without loss, as in MATPOWER's case_RTS_GMLC."""
    if not path.exists():
        return pd.DataFrame()
    table = read_table(path, ["UID", "From Bus", "To Bus"], ["MW Load"], optional=["Control Mode"])
    modes = table["Control Mode"].dropna().astype(str).str.strip()
    for line, mode in modes[modes.str.lower() != "power"].items():
        raise InputError(
            f"{path}, line {line}: Control Mode must be 'Power', not {mode!r}, so that MW Load "
            "is the line's capacity. To leave the line out, remove its row."
        )
    for line, cell in table["MW Load"][~(table["MW Load"] >= 0)].items():
        raise InputError(f"{path}, line {line}: MW Load must be 0 or more, not {cell:g}.")
    table = _by_uid(path, table)
    links = {
        "from_bus": table["From Bus"],
        "to_bus": table["To Bus"],
        "pmin_mw": -table["MW Load"],
        "pmax_mw": table["MW Load"],
    }
    return pd.DataFrame(links)
