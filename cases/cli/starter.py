"""`pomodel init`: a commented study and made-up data for a network, ready to run."""

import json
import re
import warnings
from pathlib import Path
from typing import Any

from cases.cli.sample import invented_farms, own_farms, pinned_snapshot, sample_periods
from cases.runs.csv_output import to_csv
from cases.studies.sources import locate
from cases.studies.study_file import VERSION
from pomodel import (
    DataWarning,
    InputError,
    read_network,
)
from pomodel.errors import listing
from pomodel.files import write_atomically
from pomodel.io.packages import is_packaged

_TEMPLATE = """\
# Run this study with: pomodel run study.toml
# Paths are relative to this file. Powers are in MW and prices in $/MWh.
version = {version}
network = {network}{options}{snapshot}

# Train and score as an operator would act: move within the reserves, spill surplus wind, and shed
# load only as a last resort. "affine" scores as the paper does.
recourse = "redispatch"

# history.csv has MADE-UP errors. Replace it with your own: a row per period, with the columns
# time, demand (or demand_<bus>), <name>_forecast and <name>_actual. CSV or Excel.
history = "history.csv"
# For files with their publisher's own columns, write a [[history]] table for each instead, with
# file = "…" and columns = {{ farm1_forecast = "…" }}. `pomodel check` shows what is read.

# zones = "area"                    # add results up by a column of the network's buses
# timezone = "Europe/Berlin"        # the local zone, and that of times written without one
# covariates = ["wind_direction"]   # more columns of the history that are known ahead of time
# lead_hours = 1                    # plans are made so long ahead, and know the actuals by then
# horizon = 48                      # plan so many periods together; by default a day, if need be
# day_first = true                  # read 01/02/2024 as 1 February
# no_reserve = [{generator}]               # generators that hold no reserve
# reserve_price = {{ {generator} = 25 }}     # offers that do not follow the energy price

[prices]
reserve_factor = 2.0   # the reserve price, as a multiple of the energy price
exceedance = 10000     # per MW of shed load, dumped power or overload
shortfall = 1000       # per MW of an interval that the grid cannot cover; a penalty, not a cost
curtailment = 100      # per MW of wind or sun that is spilled
{resources}"""

_RESOURCE = """
[[resource]]
name = "{0.name}"
bus = {1}
capacity_mw = {0.capacity_mw:g}
kind = "wind"          # or "solar", "load" or "demand"
# replaces = {2}      # take a generator's place; bus and capacity then default to its own
"""

_SNAPSHOT = """
# The made-up history has none of the times of the network's snapshots, so this one stands for all.
# Remove it once your own history has those times. `dispatch --network` does not use it.
snapshot = {0}"""

_REPLACING = """
[[resource]]
name = {0}
replaces = {1}
kind = "{2}"
"""


def write_starter(source: str, folder: Path, **options: Any) -> list[Path]:
    """Write study.toml, history.csv, tomorrow.csv and a copy of the network. Overwrites nothing.

    The `options` are keywords of `read_network` whose values are text. They become study keys.
    """
    path = locate(source)
    network = read_network(path, **options)
    if network.buses.demand_mw.sum() <= 0:
        raise InputError("The network has no demand, so there is nothing to dispatch.")
    farms = own_farms(network) or invented_farms(network)
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # The study gives them.
        history, tomorrow = sample_periods(network, farms)
        snapshot = pinned_snapshot(network, farms)
    if is_packaged(source):
        reference = source
    elif path.is_dir():
        reference = path.resolve().as_posix()
    else:
        reference = path.name
    generator = _quoted(network.generators.index[0])
    entries = [
        _REPLACING.format(_quoted(farm.name), _quoted(farm.replaces), farm.kind)
        if farm.replaces
        else _RESOURCE.format(farm, _toml_bus(farm.bus), generator)
        for farm in farms
    ]
    files: dict[str, str | bytes] = {
        "history.csv": to_csv(history),
        "tomorrow.csv": to_csv(tomorrow),
        "study.toml": _TEMPLATE.format(
            version=VERSION,
            network=_quoted(reference),
            options="".join(f"\n{key} = {_quoted(text)}" for key, text in options.items()),
            snapshot="" if snapshot is None else _SNAPSHOT.format(_quoted(snapshot)),
            generator=generator,
            resources="".join(entries),
        ),
    }
    copy, is_own_file = folder / path.name, path.is_file() and not is_packaged(source)
    if is_own_file and not (copy.is_file() and copy.read_bytes() == path.read_bytes()):
        files = {path.name: path.read_bytes(), **files}
    if taken := [name for name in files if (folder / name).exists()]:
        raise InputError(f"{folder} already has {listing(taken)}. Choose another --out.")
    for name, content in files.items():
        write_atomically(folder / name, content)
    return [folder / name for name in files]


def _toml_bus(name: str) -> str:
    """A number as it is, and any other name, such as 007, in quotes."""
    return name if re.fullmatch("0|[1-9][0-9]{0,14}", name) else _quoted(name)


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)
