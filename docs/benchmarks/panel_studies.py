"""The studies of the panel. Five put RTS-GMLC's wind, sun and load on PGLib networks."""

import warnings
from functools import cache
from typing import NamedTuple

import pandas as pd

from cases import history_study, load_study
from cases.studies.rts import hourly, without_repeated_wind
from cases.studies.sources import locate
from pomodel import DataWarning, Prices, Resource, System, read_network
from pomodel.io.rts_gmlc import data_folder
from training import History

FILES = {"wind": ("WIND", "wind"), "solar": ("PV", "pv"), "load": ("Load", "regional_Load")}


class Design(NamedTuple):
    """`kinds` gives each kind's buses, and its whole capacity as a share of the nominal demand.

    The rest of the demand follows RTS-GMLC's load, between the two shares in `demand`.
    """

    network: str
    kinds: dict[str, tuple[list[int], float]]
    demand: tuple[float, float]
    prices: Prices


BUILT = {
    "mixed-39": Design(
        "case39_epri",
        {
            "wind": ([4, 16, 21, 27], 0.2),
            "solar": ([3, 7, 8, 15, 18, 20, 23, 24, 25, 28], 0.2),
            "load": ([8, 20, 39], 0.2),
        },
        (0.45, 0.7),
        Prices(reserve_factor=0.5, exceedance=3000, curtailment=50),
    ),
    "wind-30": Design(
        "case30_ieee",
        {"wind": ([5, 7, 21], 0.4)},
        (0.55, 0.9),
        Prices(reserve_factor=1, exceedance=1000, shortfall=500, curtailment=20),
    ),
    "solar-57": Design(
        "case57_ieee",
        {"wind": ([12], 0.1), "solar": ([1, 6, 8, 9, 13, 16, 17, 38], 0.4)},
        (0.55, 0.95),
        Prices(reserve_factor=0.3, exceedance=5000, curtailment=30),
    ),
    "loads-24": Design(
        "case24_ieee_rts",
        {"wind": ([3, 19], 0.12), "solar": ([6, 9, 14], 0.08), "load": ([10, 15, 18], 0.35)},
        (0.42, 0.65),
        Prices(reserve_factor=1, exceedance=20000, shortfall=5000, curtailment=0),
    ),
    "many-39": Design(
        "case39_epri",
        {
            "wind": ([2, 10, 19, 26], 0.3),
            "solar": ([1, 4, 5, 9, 12, 14, 17, 21, 22, 24, 27, 28, 29], 0.15),
            "load": ([3, 16, 23], 0.15),
        },
        (0.5, 0.75),
        Prices(reserve_factor=2, exceedance=10000, curtailment=100),
    ),
}
DEVELOPMENT = ("case5", "rts", "denmark", "mixed-39")
"""Choose defaults on these studies. Only the size of the affine batch rests on the others too."""

HELD_OUT = ("wind-30", "solar-57", "loads-24", "many-39")


def panel_study(name, seed, denmark):
    """`denmark` is the path of that study's file. Only `case5` draws its data from the seed."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        if name in BUILT:
            return built_study(name)
        return load_study(denmark if name == "denmark" else name, seed)


def built_study(name):
    design = BUILT[name]
    network = read_network(f"pglib:{design.network}", angle_limits=False)
    nominal = network.buses.demand_mw.sum()
    load = series("load")[0].sum(axis=1)
    low, high = design.demand
    level = (load - load.min()) / (load.max() - load.min())
    columns = {"demand": nominal * (low + (high - low) * level)}
    resources = []
    for kind, (buses, share) in design.kinds.items():
        forecast, actual = series(kind)
        capacity = share * nominal / len(buses)
        spacing = forecast.shape[1] // len(buses)
        for bus, unit in zip(buses, forecast.columns[::spacing], strict=False):
            resource = Resource(f"{kind}_{bus}", bus, capacity, kind)
            peak = max(forecast[unit].max(), actual[unit].max())
            columns[f"{resource.name}_forecast"] = forecast[unit] / peak * capacity
            columns[f"{resource.name}_actual"] = actual[unit] / peak * capacity
            resources.append(resource)
    table = without_repeated_wind(pd.DataFrame(columns).reset_index())
    history = History(table, [resource.name for resource in resources])
    return history_study(System(network, resources, design.prices), history, name=name)


@cache
def series(kind):
    """The hourly forecasts and actuals, with a column for each unit."""
    folder = data_folder(locate("rts-gmlc:"))
    subfolder, stem = FILES[kind]
    return [hourly(folder, subfolder, f"{when}_{stem}.csv") for when in ("DAY_AHEAD", "REAL_TIME")]
