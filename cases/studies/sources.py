"""Where a network or history is: at a path, or in a data package."""

import hashlib
from importlib.metadata import version
from pathlib import Path

from pomodel import InputError
from pomodel.io.packages import is_example_net, is_packaged, packaged_path
from pomodel.io.pypsa_net.csv_folder import csv_files, is_csv_folder
from pomodel.io.rts_gmlc import data_folder


def locate(source: str, base: Path = Path()) -> Path:
    """The path of `source`, relative to `base`, or that of a name such as pglib:case118_ieee."""
    if is_example_net(source):
        return Path(source)  # It has no file, and `read_network` knows the name.
    if is_packaged(source):
        return packaged_path(source)
    if "\0" in source or len(source) > 1000:
        raise InputError(f"{source[:40]!r} is no valid path.")
    path = base / source
    from_windows = base / source.replace("\\", "/")
    if from_windows.exists() and not path.exists():
        return from_windows
    return path


def sha256(path: Path, *others: Path) -> str:
    """The hash of some files, or of the tables and the time series in a network's folder."""
    if is_example_net(str(path)) and not path.exists():
        return hashlib.sha256(f"{path} {version('pandapower')}".encode()).hexdigest()
    files = [path, *others]
    if is_csv_folder(path):
        files = csv_files(path)
    elif path.is_dir():
        folder = data_folder(path)
        patterns = ("SourceData/*.csv", "*/*/DAY_AHEAD_*.csv", "*/*/REAL_TIME_wind.csv")
        files = [file for pattern in patterns for file in sorted(folder.glob(pattern))]
    digest = hashlib.sha256()
    for file in files:
        with open(file, "rb") as stream:
            hashlib.file_digest(stream, lambda: digest)
    return digest.hexdigest()
