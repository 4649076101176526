"""Choose the reader for a network file."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pomodel import checks
from pomodel.errors import InputError, listing, warn
from pomodel.files import PathLike
from pomodel.io.imported import errors_at, library_errors
from pomodel.io.matpower import read_matpower
from pomodel.io.packages import is_example_net, is_packaged, packaged_path
from pomodel.io.pandapower_net import from_pandapower
from pomodel.io.pandapower_net.files import example_net, read_pandapower
from pomodel.io.pypsa_net import from_pypsa
from pomodel.io.pypsa_net.csv_folder import is_csv_folder
from pomodel.io.pypsa_net.files import read_pypsa
from pomodel.io.rts_gmlc import read_rts_gmlc
from pomodel.io.rts_units import with_real_units
from pomodel.network.network import Network

_PSSE = (
    "is a PSS/E file, which has no costs. Convert it with MATPOWER's psse2mpc, fill in "
    "mpc.gencost, and save it with savecase."
)
_PICKLE = "may be a pickle, which could run code. Save a pandapower net with pandapower.to_json."
_NOT_READ = {
    **dict.fromkeys([".raw", ".rawx"], _PSSE),
    **dict.fromkeys([".p", ".pkl", ".pickle"], _PICKLE),
    ".h5": "is an HDF5 file, which could hold pickles. Save a PyPSA network with export_to_netcdf.",
}
SUFFIXES = (".m", ".mat", ".json", ".nc", *_NOT_READ)
"""A file with one of these is meant as a network."""


def read_network(
    path: PathLike,
    *,
    dc_lines: bool = True,
    angle_limits: bool = True,
    snapshot: Any = None,
    scenario: str | None = None,
    global_constraints: str | None = None,
    real_units: bool = False,
    ac: bool = False,
) -> Network:
    """Read a network from a file, which is parsed and never executed. Nothing is downloaded.

    - A MATPOWER file may have 100 MB, and 200 MB unpacked.
    - A pandapower `.json` file may have 200 MB. Only tables, numbers and characteristic curves are
      loaded. Controllers, protection devices and geodata are skipped, and any other object is
      refused before its module is imported.
    - A PyPSA `.nc` file may have 1,000 MB, and 4,000 MB unpacked. PyPSA's check for updates is off.
    - A PyPSA CSV folder is one with a `buses.csv`. Its files may be in any encoding of Unicode, and
      need commas and decimal points. Blank rows and spaces around cells are dropped, and an empty
      cell has PyPSA's default. A misspelt column such as `P nom`, text in place of a number, and a
      series in another order than the snapshots are refused.
    - Components and piecewise curves that the installed PyPSA does not know are refused, since it
      would skip them.
    - A pickle is refused, and so is PyPSA's `.h5`, which may hold one. Save JSON or netCDF instead.
    - A PSS/E `.raw` or `.rawx` file is refused, since it has no costs. Convert it with MATPOWER's
      `psse2mpc`, fill in `mpc.gencost`, and save it with `savecase`.

    Args:
        path: A MATPOWER `.m` or `.mat` file, a pandapower `.json` file, a PyPSA `.nc` file or CSV
            folder, or an RTS-GMLC folder. Or a case from a package that is installed, such as
            "pglib:case118_ieee", "matpower:case30" or "pandapower:case9".
        dc_lines: Whether to read the DC lines of a MATPOWER or RTS-GMLC network, as links.
        angle_limits: Whether to read the limits on angle differences of a MATPOWER network.
            Those of pandapower and PyPSA networks are always read, as are their DC lines.
        snapshot: The snapshot of a PyPSA network to use in all periods. By default each period
            takes the one at its time, and a period without one is refused if it needs a value that
            differs between the snapshots.
        scenario: The scenario to read of a stochastic PyPSA network.
        global_constraints: "ignore" leaves out the global constraints of a PyPSA network.
        real_units: Whether to read the units of an RTS-GMLC network as its tables have them, with
            PV, hydro and the battery. By default they are simplified as in the paper.
        ac: Whether a MATPOWER network is read as an AC OPF takes it, with any lines that have
            resistance but no reactance. The AC tables are always read.

    Raises:
        InputError: The file cannot be read exactly.

    Examples:
        ```python
        network = read_network("grid.m")
        print(network.generators, network.ptdf())
        ```
    """
    call = 'read_network("grid.m") or from_pandapower(net)'
    checks.instance(path, (str, os.PathLike), "path", call)
    if real_units and not _is_rts_gmlc(path):
        raise InputError(f"real_units is only for RTS-GMLC, which {path} is not.")
    suffix = "" if os.path.isdir(path) else Path(path).suffix.lower()
    if suffix == ".nc" or is_csv_folder(path):
        n = read_pypsa(path)
        with _errors_of_tables(path):
            network = from_pypsa(
                n, snapshot, scenario=scenario, global_constraints=global_constraints
            )
        if is_csv_folder(path):
            _warn_of_stray_buses(network, path)
        return network
    if snapshot is not None:
        raise InputError(f"{path} is no PyPSA network, so it has no snapshots.")
    if scenario is not None:
        raise InputError(f"{path} is no PyPSA network, so it has no scenarios.")
    if is_packaged(str(path)) and not Path(path).exists():
        if is_example_net(str(path)):
            return from_pandapower(example_net(str(path).partition(":")[2]))
        path = packaged_path(str(path))
    if suffix == ".json":
        net = read_pandapower(path)
        with _errors_of_tables(path):
            return from_pandapower(net)
    if suffix in _NOT_READ:
        raise InputError(f"{path} {_NOT_READ[suffix]}")
    if Path(path).is_dir():
        network = read_rts_gmlc(path, dc_lines)
        if real_units:
            network = with_real_units(network, path)
        _warn_of_stray_buses(network, path)
        return network
    return read_matpower(path, dc_lines, angle_limits, ac)


def _is_rts_gmlc(path: PathLike) -> bool:
    return str(path).startswith("rts-gmlc:") or (os.path.isdir(path) and not is_csv_folder(path))


def _warn_of_stray_buses(network: Network, path: PathLike) -> None:
    """Warn of buses that nothing is at, since a total in a CSV file passes for one more bus."""
    used = set(network.generators.bus)
    for table in (network.lines, network.links):
        used.update(table.from_bus, table.to_bus)
    stray = [bus for bus in network.buses.index if bus not in used]
    if stray:
        warn(
            f"{path}: bus {listing(stray)} has no line, link or generator. If its row is a total "
            "or a header, remove it."
        )


@contextmanager
def _errors_of_tables(path: PathLike) -> Iterator[None]:
    """Name a file that has loaded, but lacks a column or has text in place of a number."""
    with library_errors(f"{path} is damaged: a table is not as expected"), errors_at(path):
        yield
