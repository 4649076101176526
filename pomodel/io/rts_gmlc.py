"""The network of an RTS-GMLC folder (data by DOE, NREL and the Alliance for Sustainable Energy)."""

import csv
import io
import re
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from pomodel.errors import InputError, listing, warn
from pomodel.files import PathLike, read_text
from pomodel.network.network import Network

THERMAL = ("CT", "CC", "STEAM", "NUCLEAR")
VOLTAGE_LIMITS = {"min_voltage_pu": 0.95, "max_voltage_pu": 1.05}
"""The tables have none. These are those of the data set's MATPOWER case."""

_FOR_PRICES = ("PMax MW", "HR_incr_1", "Fuel Price $/MMBTU", "VOM")
_AC_BUS = {"MVAR Load": "demand_mvar", "MVAR Shunt B": "shunt_mvar", "MW Shunt G": "conductance_mw"}
_AC_LINE = {"R": "resistance", "B": "charging"}
_AC_UNIT = {"QMin MVAR": "qmin_mvar", "QMax MVAR": "qmax_mvar", "V Setpoint p.u.": "voltage_pu"}


def data_folder(path: PathLike) -> Path:
    """Find the folder that holds SourceData, given it, its checkout, or SourceData itself."""
    for folder in (Path(path), Path(path) / "RTS_Data", Path(path).resolve().parent):
        if (folder / "SourceData" / "bus.csv").is_file():
            return folder
    raise InputError(f"{path} is no RTS-GMLC folder: it has no SourceData/bus.csv.")


def read_table(
    path: Path, texts: list[str], numbers: list[str] | None = None, optional: Sequence[str] = ()
) -> pd.DataFrame:
    """Read columns of one of the data set's CSV files. By default all but `texts` are `numbers`.

    Rows are indexed by their line in the file. The `optional` columns are not checked, and are
    empty if the file lacks them.
    """
    table = _read_csv(path, texts, [*texts, *(numbers or []), *optional])
    if numbers is None:
        numbers = [name for name in table.columns if name not in texts]
    for name in (*texts, *numbers):
        if name not in table:
            raise InputError(f"{path} lacks the column {name!r}. It has {listing(table.columns)}.")
    for name in texts:
        # A spreadsheet may write the bus number 101 as 101.0.
        table[name] = table[name].str.strip().str.replace(r"^(\d+)[.,]0+$", r"\1", regex=True)
    if texts:
        table = _drop_totals(path, table, texts[0])
    for name in numbers:
        values = pd.to_numeric(table[name], errors="coerce")
        for line, cell in table[name][values.isna() & table[name].notna()].items():
            raise InputError(f"{path}, line {line}: {name} must be a number, not {cell!r}.")
        table[name] = values
    return table.reindex(columns=[*texts, *numbers, *optional])


def _drop_totals(path: Path, table: pd.DataFrame, name_column: str) -> pd.DataFrame:
    """Leave out a spreadsheet's row of totals, which would pass for one more element."""
    is_total = table[name_column].str.fullmatch(r"(?i)(totals?|sum):?", na=False)
    if is_total.any():
        warn(f"{path}, line {listing(table.index[is_total])}: a row of totals is left out.")
    return table.drop(table.index[is_total])


def _read_csv(path: Path, texts: list[str], wanted: list[str]) -> pd.DataFrame:
    """Read a table as a spreadsheet may have saved it, and spell the `wanted` columns as given."""
    text = read_text(path, 200, strict=True)
    spellings = {name.casefold(): name for name in wanted}
    above, header = _find_header(text, set(spellings))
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


def _find_header(text: str, names: set[str]) -> tuple[int, str]:
    """Return how many lines stand above the header, and the header. A title may come first."""
    lines = text[:100_000].split("\n")[:20]
    for k, line in enumerate(lines):
        if names & {cell.strip(' "').casefold() for cell in re.split("[,;\t]", line)}:
            return k, line
    for k, line in enumerate(lines):
        if line.strip():
            return k, line
    return 0, ""


def _read_branches(path: Path, numbers: list[str], optional: list[str]) -> pd.DataFrame:
    """Read a table of AC or DC lines, each of which needs a name and two buses."""
    texts = ["UID", "From Bus", "To Bus"]
    table = read_table(path, texts, numbers, optional)
    for column in texts:
        for line in table.index[table[column].isna()]:
            raise InputError(f"{path}, line {line}: {column} is empty. Fill it, or remove the row.")
    return table


def read_units(folder: Path, numbers: Sequence[str] = _FOR_PRICES) -> pd.DataFrame:
    """Read each unit's bus and type, these `numbers`, and its AC data."""
    texts = ["GEN UID", "Bus ID", "Unit Type"]
    table = read_table(folder / "SourceData/gen.csv", texts, list(numbers), list(_AC_UNIT))
    return table.set_index("GEN UID")


def read_buses(folder: Path) -> pd.DataFrame:
    for_ac = [*_AC_BUS, "Bus Type"]
    table = read_table(folder / "SourceData/bus.csv", ["Bus ID", "Area"], ["MW Load"], for_ac)
    return table.set_index("Bus ID")


def read_rts_gmlc(path: PathLike, dc_lines: bool) -> Network:
    """Read the grid at its peak load, with thermal units from 0 MW at their first price."""
    folder = data_folder(path)
    file = folder / "SourceData/branch.csv"
    branches = _read_branches(file, ["X", "Tr Ratio", "Cont Rating"], ["STE Rating", *_AC_LINE])
    branches = branches.set_index("UID")
    units = read_units(folder)
    buses = read_buses(folder)

    tap = branches["Tr Ratio"].replace(0, 1)
    short_term = pd.to_numeric(branches["STE Rating"], errors="coerce").astype(float)
    lines = {
        "from_bus": branches["From Bus"],
        "to_bus": branches["To Bus"],
        "reactance": branches["X"] * tap,
        "limit_mw": branches["Cont Rating"].astype(float).replace(0, float("inf")),
        "emergency_limit_mw": short_term.where(short_term > 0),
    }
    thermal = units[units["Unit Type"].isin(THERMAL)]
    fuel_cost = thermal["HR_incr_1"] * thermal["Fuel Price $/MMBTU"] / 1000
    generators = {
        "bus": thermal["Bus ID"],
        "pmax_mw": thermal["PMax MW"],
        "energy_price": fuel_cost + thermal["VOM"],
    }
    ac_buses = select_columns(buses, _AC_BUS).assign(**VOLTAGE_LIMITS)
    return Network(
        select_columns(buses, {"Area": "area", "MW Load": "demand_mw"}),
        pd.DataFrame(lines),
        pd.DataFrame(generators),
        links=_read_links(folder / "SourceData/dc_branch.csv") if dc_lines else pd.DataFrame(),
        ac_buses=ac_buses.assign(reference=buses["Bus Type"] == "Ref"),
        ac_lines=select_columns(branches, _AC_LINE).assign(tap=tap),
        ac_generators=_reactive_sources(units),
        no_outages=_why_no_outages(file, branches["STE Rating"], short_term),
    )


def select_columns(table: pd.DataFrame, names: dict[str, str]) -> pd.DataFrame:
    """Return some columns of the data set under our names for them."""
    return table[list(names)].rename(columns=names)


def _reactive_sources(units: pd.DataFrame) -> pd.DataFrame:
    """Return the AC data of all units. They give reactive power even if they are no generators."""
    units = units[units.index.notna() & ~units.index.duplicated()]
    sources = select_columns(units, _AC_UNIT)
    gives_none = (sources.qmin_mvar == 0) & (sources.qmax_mvar == 0)
    return sources.assign(
        bus=units["Bus ID"].mask(units["Unit Type"].isin(THERMAL)),
        voltage_pu=sources.voltage_pu.mask(gives_none),
    )


def _why_no_outages(path: Path, cells: pd.Series, ratings: pd.Series) -> str | None:
    """Name any bad short-term rating. Only outages need these, so it does not stop the file."""
    names = cells.index[cells.notna() & ~(ratings >= 0)]
    if not len(names):
        return None
    return (
        f"Outages need emergency ratings, but in {path} the STE Rating of line "
        f"{listing(names, 3)} is negative or no number. Correct it, or leave it empty."
    )


def _read_links(path: Path) -> pd.DataFrame:
    """Read DC lines as in MATPOWER's case_RTS_GMLC: lossless, and up to `MW Load` either way."""
    if not path.exists():
        return pd.DataFrame()
    table = _read_branches(path, ["MW Load"], ["Control Mode"])
    modes = table["Control Mode"].dropna().astype(str).str.strip()
    for line, mode in modes[modes.str.lower() != "power"].items():
        raise InputError(
            f"{path}, line {line}: Control Mode must be 'Power', not {mode!r}, so that MW Load "
            "is the line's capacity. To leave the line out, remove its row."
        )
    for line, cell in table["MW Load"][~(table["MW Load"] >= 0)].items():
        raise InputError(f"{path}, line {line}: MW Load must be 0 or more, not {cell:g}.")
    columns = {"From Bus": "from_bus", "To Bus": "to_bus", "MW Load": "pmax_mw"}
    links = select_columns(table.set_index("UID"), columns)
    return links.assign(pmin_mw=-links.pmax_mw)
