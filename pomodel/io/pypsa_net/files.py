"""A PyPSA network from a netCDF file or a folder of CSV files.

PyPSA fetches a path that looks like a URL, and skips whatever it does not know. So it is never
given the user's path, but only data that have been read and checked here.
"""

import csv
import tempfile
from pathlib import Path
from typing import Any

from pomodel.errors import InputError, listing, warn
from pomodel.files import PathLike, read_bytes
from pomodel.io.imported import library_errors
from pomodel.io.pypsa_net.csv_folder import csv_files, find_unknown_components, is_series, read_rows
from pomodel.io.pypsa_net.installed import offline_pypsa, release

MAX_FILE_MB = 1000
MAX_UNPACKED_MB = 4000
_DAMAGED = "is damaged, or PyPSA cannot load it"


def read_pypsa(path: PathLike) -> Any:
    with offline_pypsa() as pypsa:
        n = pypsa.Network()
        if Path(path).is_dir():
            _import_folder(n, Path(path))
        else:
            _import_netcdf(n, path)
    return n


def _import_netcdf(n: Any, path: PathLike) -> None:
    import netCDF4
    import xarray

    data = read_bytes(path, MAX_FILE_MB)
    if not data.startswith((b"\x89HDF", b"CDF")):
        raise InputError(f"{path} is no netCDF file. Save the network with n.export_to_netcdf.")
    with library_errors(f"{path} {_DAMAGED}"), netCDF4.Dataset("network.nc", memory=data) as file:
        if "buses_i" not in file.variables:
            raise InputError(f"{path} is a netCDF file, but no PyPSA network: it has no buses.")
        if sum(8 * variable.size for variable in file.variables.values()) > MAX_UNPACKED_MB * 1e6:
            raise InputError(f"{path} unpacks to more than {MAX_UNPACKED_MB:,} MB.")
        lists = tuple(f"{n.components[kind].list_name}_" for kind in n.all_components)
        names = list(file.variables)
        unknown = [k for k in names if k.endswith("_i") and not k.startswith(lists)]
        curves = [k for k in names if "_pw_" in k and not k.endswith("_i")]
        _refuse_skipped(path, [name.removesuffix("_i") for name in unknown], curves)
        n.import_from_netcdf(xarray.open_dataset(xarray.backends.NetCDF4DataStore(file)).load())
        _warn_if_newer(path, str(getattr(file, "network_pypsa_version", "0")))


def _import_folder(n: Any, folder: Path) -> None:
    curves = [file.name for file in csv_files(folder) if file.stem.endswith("-pw")]
    _refuse_skipped(folder, find_unknown_components(folder), curves)
    types = {n.components[k].list_name: n.components[k].defaults.typ for k in n.all_components}
    with tempfile.TemporaryDirectory() as clean:
        labels = {}
        snapshots = [[""]]
        for file in csv_files(folder):
            rows = read_rows(file, dict(types.get(file.stem, {})))
            with open(Path(clean) / file.name, "w", encoding="utf-8", newline="") as copy:
                csv.writer(copy).writerows(rows)
            if is_series(file):
                labels[file] = [row[0] for row in rows[1:]]
            if file.stem == "snapshots":
                snapshots = rows[1:]
            if file.stem == "network":
                attributes = dict(zip(rows[0], rows[-1], strict=True))
                _warn_if_newer(folder, attributes.get("pypsa_version", "0"))
        for file, given in labels.items():
            _check_order(file, given, snapshots)
        with library_errors(f"{folder} {_DAMAGED}"):
            n.import_from_csv_folder(Path(clean), encoding="utf-8")


def _check_order(file: Path, labels: list[str], snapshots: list[list[str]]) -> None:
    """Refuse a series in another order than the snapshots, since PyPSA ignores its labels."""
    if len(labels) != len(snapshots):
        raise InputError(
            f"{file} needs a row for each snapshot: {len(snapshots)}, not {len(labels)}."
        )
    columns = [list(column) for column in zip(*snapshots, strict=True)]
    if labels not in columns and sorted(labels) in map(sorted, columns):
        raise InputError(f"{file} must have its rows in the order of snapshots.csv.")


def _refuse_skipped(path: PathLike, components: list[str], curves: list[str]) -> None:
    if components:
        raise InputError(
            f"{path} has {listing(components)}, which the installed PyPSA does not know and would "
            "skip. Check the name, or upgrade PyPSA, or remove it."
        )
    if curves and release() < (1, 3):
        raise InputError(
            f"{path} has the piecewise curves {listing(curves)}, which need PyPSA 1.3 or later. "
            "Run: pip install --upgrade pypsa"
        )


def _warn_if_newer(path: PathLike, version: str) -> None:
    if release(version) > release():
        warn(f"{path} is from PyPSA {version}, but is read as the older, installed PyPSA reads it.")
