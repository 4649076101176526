"""`pomodel init`: a commented study and made-up data for a network, ready to run."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import expit

from cases.runs.csv_output import to_csv
from cases.studies.sources import locate
from pomodel import InfeasibleError, InputError, Network, Resource, RobustOPF, System, read_network
from pomodel.errors import listing
from pomodel.files import write_atomically
from pomodel.grid.graph import ends_of, islands
from pomodel.grid.readers.packages import is_packaged
from sensitivity.sparse import Array

WEEKS = 16
LEVELS = (1.0, 0.9, 0.8, 0.7, 0.6, 0.5, 1.1, 1.2)
"""Shares of the network's demand to try; the sample history keeps to feasible ones."""

_TEMPLATE = """\
# Run this study with: pomodel run study.toml
# Paths are relative to this file. Powers are in MW and prices in $/MWh.
version = 3
network = {network}

# Train and score as an operator would act: move within the reserves, spill surplus wind, and shed
# load only as a last resort. "affine" scores as the paper does.
recourse = "redispatch"

# history.csv is MADE-UP data. Replace it with your own: a row per period, with the columns
# time, demand (or demand_<bus>), <name>_forecast and <name>_actual. CSV or Excel.
history = "history.csv"
# For files with their publisher's own columns, write a [[history]] table for each instead, with
# file = "…" and columns = {{ farm1_forecast = "…" }}. `pomodel check` shows what is read.

# timezone = "Europe/Berlin"        # the local zone, and that of times written without one
# covariates = ["wind_direction"]   # more columns of the history that are known ahead of time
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
kind = "wind"          # or "solar", or "load"
# replaces = {2}      # take a generator's place; bus and capacity then default to its own
"""


def write_starter(source: str, folder: Path) -> list[Path]:
    """Write study.toml, history.csv, tomorrow.csv and a copy of the network. Overwrites nothing."""
    path = locate(source)
    network = read_network(path)
    farms, levels = _design(network)
    table = _sample_history(farms, network.buses.demand_mw.sum() * levels)
    if is_packaged(source):
        reference = source
    elif path.is_dir():
        reference = path.resolve().as_posix()
    else:
        reference = path.name
    generator = json.dumps(network.generators.index[0], ensure_ascii=False)
    entries = [_RESOURCE.format(farm, _toml_bus(farm.bus), generator) for farm in farms]
    files: dict[str, str | bytes] = {
        "history.csv": to_csv(table[:-24]),
        "tomorrow.csv": to_csv(table[-24:].filter(regex="time|demand|_forecast")),
        "study.toml": _TEMPLATE.format(
            network=json.dumps(reference, ensure_ascii=False),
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
    return (
        name if re.fullmatch("0|[1-9][0-9]{0,14}", name) else json.dumps(name, ensure_ascii=False)
    )


def _design(network: Network) -> tuple[list[Resource], Array]:
    """Farms at the largest loads, and the lowest and highest share of demand that is feasible."""
    demand = network.buses.demand_mw
    island = islands(len(demand), ends_of(demand.index, network.lines))
    if demand.sum() <= 0:
        raise InputError("The network has no demand, so there is nothing to dispatch.")
    units = network.generators
    flexible = units.bus[units.reserve_eligible & (units.pmax_mw > units.pmin_mw)]
    has_reserve = np.isin(island, island[demand.index.get_indexer(flexible)])
    if not has_reserve.any():
        raise InputError("No generator of the network may hold reserve, so none can cover errors.")
    largest = demand[has_reserve].groupby(island[has_reserve]).sum().idxmax()
    sites = demand[island == largest].nlargest(3).index
    capacity = float(f"{0.08 * demand.sum():.2g}")
    farms = [Resource(f"farm{k}", bus, capacity) for k, bus in enumerate(sites, start=1)]
    system = System(network, farms)
    opf, feasible, causes = RobustOPF(system, regularization=0), [], []
    for level in LEVELS:
        try:
            opf.solve(system.context(level * demand.to_numpy(), np.zeros(len(farms))))
            feasible.append(level)
        except InfeasibleError as error:
            causes.append(error)
        if len(feasible) == 4:
            break
    if not feasible:
        raise causes[0]
    return farms, np.array([min(feasible), max(feasible)])


def _sample_history(farms: list[Resource], demand_range: Array) -> pd.DataFrame:
    rng, hours = np.random.default_rng(0), (7 * WEEKS + 1) * 24

    def weather(memory: float) -> Array:
        """A standard normal series for each farm, correlated in time and between farms."""
        shocks = rng.standard_normal((hours, len(farms))) + rng.standard_normal((hours, 1))
        return lfilter([np.sqrt((1 - memory**2) / 2)], [1, -memory], shocks, axis=0)

    wind = 1.4 * weather(0.96) - 0.4
    daily = (1 - np.cos(2 * np.pi * (np.arange(hours) - 4) / 24)) / 2
    share = 0.8 * daily + 0.2 * rng.random(hours)
    table = {
        "time": pd.date_range("2025-01-06", periods=hours, freq="h").strftime("%Y-%m-%d %H:%M")
    }
    table["demand"] = demand_range[0] + share * np.ptp(demand_range)
    series = {"forecast": expit(wind), "actual": expit(wind + 0.6 * weather(0.7))}
    for j, farm in enumerate(farms):
        table |= {f"{farm.name}_{k}": farm.capacity_mw * v[:, j] for k, v in series.items()}
    return pd.DataFrame(table).round(max(2, 4 - int(np.log10(farms[0].capacity_mw))))
