"""The resources and the made-up periods that `pomodel init` starts a study with."""

import numpy as np
import pandas as pd
from scipy.special import expit

from pomodel import InfeasibleError, InputError, Network, Resource, RobustOPF, System
from pomodel.errors import warn
from pomodel.network.changes import Snapshots
from pomodel.network.differences import series_in_use
from pomodel.network.graph import ends_of, islands
from pomodel.network.system import context_at, layout_of
from sensitivity.core import Array, Mask

WEEKS = 16
MAX_FARMS = 10
MIN_SNAPSHOTS = 14 * 24
"""With so many, the network's own series give the history's forecasts."""

LEVELS = (1.0, 0.9, 0.8, 0.7, 0.6, 0.5, 1.1, 1.2)
"""Shares of the network's demand to try; the sample history keeps to feasible ones."""


def network_farms(network: Network) -> list[Resource]:
    """The largest of the network's wind and solar generators that other units can back up."""
    plants = network.generators[network.generators.index.isin(list(network.kinds))]
    size = pd.Series(network.nameplate_mw, dtype=float).reindex(plants.index).fillna(plants.pmax_mw)
    has_reserve = _has_reserve(network, without=plants.index)
    is_covered = has_reserve[network.buses.index.get_indexer(plants.bus)]
    size = size[is_covered & (size > 1e-6) & np.isfinite(size)]
    if len(size) > MAX_FARMS:
        warn(
            f"Of the network's {len(size):,} wind and solar generators, the {MAX_FARMS} largest "
            "are made uncertain. The others stay generators."
        )
    return [
        Resource(name.replace(" ", "_"), plants.bus[name], mw, network.kinds[name], replaces=name)
        for name, mw in size.nlargest(MAX_FARMS).items()
    ]


def invent_farms(network: Network) -> list[Resource]:
    """Three wind farms at the largest loads of the largest island that has reserve."""
    demand = network.buses.demand_mw
    has_reserve = _has_reserve(network, without=pd.Index([]))
    if not has_reserve.any():
        raise InputError("No generator of the network may hold reserve, so none can cover errors.")
    island = islands(len(demand), ends_of(demand.index, network.lines))
    largest = demand[has_reserve].groupby(island[has_reserve]).sum().idxmax()
    sites = demand[island == largest].nlargest(3).index
    capacity = float(f"{0.08 * demand.sum():.2g}")
    return [Resource(f"farm{k}", bus, capacity) for k, bus in enumerate(sites, start=1)]


def _has_reserve(network: Network, without: pd.Index) -> Mask:
    """Whether each bus is connected to a generator that may hold reserve."""
    buses = network.buses.index
    units = network.generators.drop(without)
    island = islands(len(buses), ends_of(buses, network.lines))
    flexible = units.bus[units.reserve_eligible & (units.pmax_mw > units.pmin_mw)]
    return np.isin(island, island[buses.get_indexer(flexible)])


def sample_periods(network: Network, farms: list[Resource]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A history, and tomorrow. Both follow the network's snapshots as far as those go."""
    snapshots = network.snapshots
    if snapshots is None or not _has_times(snapshots) or snapshots.refusal:
        times = pd.date_range("2025-01-06", periods=(7 * WEEKS + 1) * 24, freq="h")
        table = _make_up_periods(farms, times, _feasible_demand(network, farms), {})
        return table[:-24], table[-24:].filter(regex="^time$|^demand$|_forecast$")
    times = pd.DatetimeIndex(snapshots.weights.index)
    table = _make_up_periods(farms, times, None, _available_output(snapshots, farms))
    tomorrow = table[-24:].filter(regex="^time$|_forecast$")
    if len(times) >= MIN_SNAPSHOTS:
        return table[:-24], tomorrow
    if fixed_snapshot(network, farms) is not None:
        demand_mw = snapshots.demand_mw.sum(axis=1).to_numpy()
        tomorrow = tomorrow.assign(demand=demand_mw[-24:].round(2))
    before = pd.date_range(end=times.min().normalize(), periods=7 * WEEKS * 24 + 1, freq="h")[:-1]
    return _make_up_periods(farms, before, _feasible_demand(network, farms), {}), tomorrow


def fixed_snapshot(network: Network, farms: list[Resource]) -> str | None:
    """The snapshot that the study must name, or None if it needs none.

    It needs one if the network varies in more than its demand, at times that the history lacks.
    """
    snapshots = network.snapshots
    if snapshots is None:
        return None
    labels = snapshots.weights.index
    gives_history = _has_times(snapshots) and len(labels) >= MIN_SNAPSHOTS
    tables = [table for _, table in series_in_use(layout_of(System(network, farms)))]
    tables += snapshots.intertemporal.values()
    varies = any(len(table.columns) for table in tables)
    if snapshots.refusal or (varies and not gives_history):
        return str(labels[0])
    return None


def _has_times(snapshots: Snapshots) -> bool:
    return isinstance(snapshots.weights.index, pd.DatetimeIndex)


def _available_output(snapshots: Snapshots, farms: list[Resource]) -> dict[str, Array]:
    """The network's own series of each farm that has one, in MW."""
    available = snapshots.series.get(("generator", "pmax"), pd.DataFrame())
    return {
        farm.name: available[farm.replaces].to_numpy().clip(0, farm.capacity_mw)
        for farm in farms
        if farm.replaces in available
    }


def _feasible_demand(network: Network, farms: list[Resource]) -> Array:
    """The lowest and the highest total demand among the first four feasible `LEVELS`, in MW."""
    system = System(network, farms)
    opf = RobustOPF(system, regularization=0)
    demand_mw = network.buses.demand_mw.to_numpy()
    # The network's own plants may be needed, so they count with half their size.
    forecast_mw = [farm.capacity_mw / 2 if farm.replaces else 0 for farm in farms]
    feasible: list[float] = []
    causes = []
    for level in LEVELS:
        try:
            opf.solve(context_at(system, level * demand_mw, forecast_mw))
            feasible.append(level)
        except InfeasibleError as error:
            causes.append(error)
        if len(feasible) == 4:
            break
    if not feasible:
        raise causes[0]
    return system.network.buses.demand_mw.sum() * np.array([min(feasible), max(feasible)])


def _make_up_periods(
    farms: list[Resource],
    times: pd.DatetimeIndex,
    demand_range: Array | None,
    forecasts: dict[str, Array],
) -> pd.DataFrame:
    """A history with made-up actuals, and made-up forecasts for the farms without `forecasts`."""
    rng = np.random.default_rng(0)
    hour = times.hour.to_numpy()
    shape = (len(times), len(farms))
    weather = 1.4 * _draw_weather(rng, shape, autocorrelation=0.96) - 0.4
    daily = (1 - np.cos(2 * np.pi * (hour - 4) / 24)) / 2
    demand_share = 0.8 * daily + 0.2 * rng.random(len(times))
    surprise = 0.6 * _draw_weather(rng, shape, autocorrelation=0.7)
    daylight = np.sin(np.pi * (hour - 6) / 12).clip(0)

    table = {"time": times.strftime("%Y-%m-%d %H:%M")}
    if demand_range is not None:
        table["demand"] = demand_range[0] + demand_share * np.ptp(demand_range)
    for column, farm in enumerate(farms):
        if farm.name in forecasts:
            forecast = forecasts[farm.name]
            actual = (forecast * (1 + surprise[:, column] / 3)).clip(0, farm.capacity_mw)
        else:
            size = farm.capacity_mw * (daylight if farm.kind == "solar" else 1)
            forecast = size * expit(weather[:, column])
            actual = size * expit(weather[:, column] + surprise[:, column])
        table[f"{farm.name}_forecast"] = forecast
        table[f"{farm.name}_actual"] = actual
    digits = max(2, 4 - int(np.log10(farms[-1].capacity_mw)))
    return pd.DataFrame(table).round(digits)


def _draw_weather(
    rng: np.random.Generator, shape: tuple[int, int], autocorrelation: float
) -> Array:
    """A standard normal AR(1) series for each farm. Half of its variance is common to all."""
    shocks = rng.standard_normal(shape) + rng.standard_normal((shape[0], 1))
    series = np.sqrt((1 - autocorrelation**2) / 2) * shocks
    for period in range(1, len(series)):
        series[period] += autocorrelation * series[period - 1]
    return series
