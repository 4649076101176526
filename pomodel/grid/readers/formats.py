"""Choose the reader for a network file."""

import os
import re
from pathlib import Path

import numpy as np

from pomodel import checks
from pomodel.errors import InputError, warn
from pomodel.files import PathLike, decode, read_bytes
from pomodel.grid.network import Network
from pomodel.grid.readers.case import MAX_FILE_MB
from pomodel.grid.readers.m_parser import parse_m
from pomodel.grid.readers.mat_parser import parse_mat
from pomodel.grid.readers.matpower import left_out, matpower_network
from pomodel.grid.readers.packages import is_packaged, packaged_path
from pomodel.grid.readers.rts_gmlc import read_rts_gmlc


def read_network(path: PathLike, *, dc_lines: bool = False, angle_limits: bool = False) -> Network:
    """Read a network from a file, which is parsed and never executed.

    Each part that is left out, such as a DC line, gives a `DataWarning`.

    Args:
        path: A MATPOWER `.m` or `.mat` file, an RTS-GMLC folder, or a case from a data package that
            is installed, such as "pglib:case118_ieee" or "matpower:case30".
        dc_lines: Whether to read the DC lines of a MATPOWER or RTS-GMLC network, as links.
        angle_limits: Whether to read the limits on angle differences of a MATPOWER network.

    Raises:
        InputError: The file cannot be read exactly.

    Examples:
        ```python
        network = read_network("grid.m")
        print(network.generators, network.ptdf())
        ```
    """
    checks.instance(
        path, (str, os.PathLike), "path", 'read_network("grid.m") or from_pandapower(net)'
    )
    if is_packaged(str(path)) and not Path(path).exists():
        path = packaged_path(str(path))
    if Path(path).is_dir():
        return read_rts_gmlc(path, dc_lines)
    data, suffix = read_bytes(path, MAX_FILE_MB), Path(path).suffix.lower()
    binary = suffix == ".mat" or data.startswith(b"MATLAB ")
    if suffix not in (".m", ".mat", ".txt", "") and not binary and b"mpc." not in data:
        raise InputError(
            f"{path} is no network that can be read. Give a MATPOWER .m or .mat file, or an "
            "RTS-GMLC folder; from Python, use from_pandapower or from_pypsa."
        )
    text = "" if binary else decode(data, path)
    try:
        # Whatever overflows becomes inf or NaN, which the checks then name.
        with np.errstate(all="ignore"):
            case = parse_mat(data) if binary else parse_m(text)
            network = matpower_network(case, dc_lines, angle_limits)
            notes = left_out(case, network, dc_lines, angle_limits)
    except InputError as error:
        placed = re.match(r"line \d|\w+ row \d", str(error))
        raise InputError(f"{path}{',' if placed else ':'} {error}") from None
    for note in notes:
        warn(f"{path}: {note}")
    return network
