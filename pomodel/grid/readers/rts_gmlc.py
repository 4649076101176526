"""The network of an RTS-GMLC folder (data by DOE, NREL and the Alliance for Sustainable Energy)."""

import io
from pathlib import Path

import pandas as pd

from pomodel.errors import InputError
from pomodel.files import PathLike, read_text
from pomodel.grid.network import Network

THERMAL = ("CT", "CC", "STEAM", "NUCLEAR")


def data_folder(path: PathLike) -> Path:
    """The folder that holds SourceData, given it, its parent checkout, or SourceData itself."""
    for folder in (Path(path), Path(path) / "RTS_Data", Path(path).resolve().parent):
        if (folder / "SourceData" / "bus.csv").is_file():
            return folder
    raise InputError(f"{path} is no RTS-GMLC folder: it has no SourceData/bus.csv.")


def read_table(path: Path, texts: list[str], numbers: list[str] | None = None) -> pd.DataFrame:
    """The given columns of one of the data set's CSV files; without `numbers`, all others."""
    try:
        table = pd.read_csv(io.StringIO(read_text(path, 200)), dtype=dict.fromkeys(texts, str))
    except (pd.errors.ParserError, pd.errors.EmptyDataError) as error:
        raise InputError(f"{path} is no valid CSV file: {error}") from None
    numbers = [name for name in table.columns if name not in texts] if numbers is None else numbers
    for name in (*texts, *numbers):
        if name not in table:
            raise InputError(f"{path} lacks the column {name!r}.")
    for name in numbers:
        values = pd.to_numeric(table[name], errors="coerce")
        for row, cell in table[name][values.isna() & table[name].notna()].items():
            raise InputError(f"{path}, line {row + 2}: {name} must be a number, not {cell!r}.")
        table[name] = values
    return table[[*texts, *numbers]]


def read_units(folder: Path) -> pd.DataFrame:
    numbers = ["PMax MW", "HR_incr_1", "Fuel Price $/MMBTU", "VOM"]
    table = read_table(folder / "SourceData/gen.csv", ["GEN UID", "Bus ID", "Unit Type"], numbers)
    return table.set_index("GEN UID")


def read_buses(folder: Path) -> pd.DataFrame:
    table = read_table(folder / "SourceData/bus.csv", ["Bus ID", "Area"], ["MW Load"])
    return table.set_index("Bus ID")


def read_rts_gmlc(path: PathLike, dc_lines: bool = False) -> Network:
    """Thermal units with pmin 0 at their first incremental price; AC lines; peak load."""
    folder = data_folder(path)
    texts, numbers = ["UID", "From Bus", "To Bus"], ["X", "Tr Ratio", "Cont Rating"]
    branches = read_table(folder / "SourceData/branch.csv", texts, numbers).set_index("UID")
    units = read_units(folder)
    units = units[units["Unit Type"].isin(THERMAL)]
    lines = {
        "from_bus": branches["From Bus"],
        "to_bus": branches["To Bus"],
        "reactance": branches["X"] * branches["Tr Ratio"].replace(0, 1),
        "limit_mw": branches["Cont Rating"].astype(float).replace(0, float("inf")),
    }
    generators = {
        "bus": units["Bus ID"],
        "pmax_mw": units["PMax MW"],
        "energy_price": units["HR_incr_1"] * units["Fuel Price $/MMBTU"] / 1000 + units["VOM"],
    }
    buses = pd.DataFrame({"demand_mw": read_buses(folder)["MW Load"]})
    return Network(buses, pd.DataFrame(lines), pd.DataFrame(generators))
