"""`pomodel init`: a commented study and made-up data for a network, ready to run."""

import json
import re
import sys
import warnings
from argparse import Namespace
from pathlib import Path

from cases.cli.sample import fixed_snapshot, invent_farms, network_farms, sample_periods
from cases.runs.csv_output import to_csv
from cases.studies.loading import grid_options
from cases.studies.sources import locate
from cases.studies.study_file import VERSION
from pomodel import DataWarning, InputError, Network, Resource, read_network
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
name = {name}
bus = {bus}
capacity_mw = {capacity_mw:g}
kind = "wind"          # or "solar", "load" or "demand"
# replaces = {generator}      # take a generator's place; bus and capacity then default to its own
"""

_SNAPSHOT = """
# The made-up history has none of the times of the network's snapshots, so this one stands for all.
# Remove it once your own history has those times. `dispatch --network` does not use it.
snapshot = {snapshot}"""

_REPLACING = """
[[resource]]
name = {name}
replaces = {generator}
kind = "{kind}"
"""


def init(args: Namespace) -> None:
    """Write study.toml, history.csv, tomorrow.csv and a copy of the network. Overwrite nothing."""
    folder = Path(args.out)
    path = locate(args.network)
    options = grid_options(scenario=args.scenario, global_constraints=args.global_constraints)
    network = read_network(path, **options)
    if network.buses.demand_mw.sum() <= 0:
        raise InputError("The network has no demand, so there is nothing to dispatch.")
    farms = network_farms(network) or invent_farms(network)
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # The study gives them.
        history, tomorrow = sample_periods(network, farms)
        snapshot = fixed_snapshot(network, farms)

    files: dict[str, str | bytes] = {}
    if is_packaged(args.network):
        reference = args.network
    elif path.is_dir():
        reference = path.resolve().as_posix()
    else:
        reference = path.name
        content = path.read_bytes()
        copy = folder / path.name
        if not (copy.is_file() and copy.read_bytes() == content):
            files[path.name] = content
    files["history.csv"] = to_csv(history)
    files["tomorrow.csv"] = to_csv(tomorrow)
    files["study.toml"] = _study_text(reference, options, snapshot, network, farms)

    taken = [name for name in files if (folder / name).exists()]
    if taken:
        raise InputError(f"{folder} already has {listing(taken)}. Choose another --out.")
    for name in files:
        write_atomically(folder / name, files[name])
        print(folder / name)
    study = folder / "study.toml"
    print(f"The history's errors are made up. Try it with: pomodel run {study}", file=sys.stderr)


def _study_text(
    reference: str,
    options: dict[str, str],
    snapshot: str | None,
    network: Network,
    farms: list[Resource],
) -> str:
    """The study file. `reference` names the network, which was read with these `options`."""
    example = _quote(network.generators.index[0])
    return _TEMPLATE.format(
        version=VERSION,
        network=_quote(reference),
        options="".join(f"\n{key} = {_quote(text)}" for key, text in options.items()),
        snapshot="" if snapshot is None else _SNAPSHOT.format(snapshot=_quote(snapshot)),
        generator=example,
        resources="".join(_resource_text(farm, example) for farm in farms),
    )


def _resource_text(farm: Resource, example_generator: str) -> str:
    name = _quote(farm.name)
    if farm.replaces:
        return _REPLACING.format(name=name, generator=_quote(farm.replaces), kind=farm.kind)
    return _RESOURCE.format(
        name=name,
        bus=_toml_bus(farm.bus),
        capacity_mw=farm.capacity_mw,
        generator=example_generator,
    )


def _toml_bus(name: str) -> str:
    """A number as it is, and any other name, such as 007, in quotes."""
    return name if re.fullmatch("0|[1-9][0-9]{0,14}", name) else _quote(name)


def _quote(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)
