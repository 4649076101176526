"""The resources and the made-up periods that `pomodel init` starts a study with."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import expit

from pomodel import InfeasibleError, InputError, Network, Resource, RobustOPF, System
from pomodel.errors import warn
from pomodel.io.imported import ImportedNetwork
from pomodel.network.changes import Snapshots
from pomodel.network.differences import series_in_use
from pomodel.network.graph import ends_of, islands
from pomodel.network.system import context_at, layout_of
from sensitivity.sparse import Array, Mask

WEEKS = 16
MOST_FARMS = 10
FEWEST_SNAPSHOTS = 14 * 24
"""With so many, the network's own series give the history's forecasts."""

LEVELS = (1.0, 0.9, 0.8, 0.7, 0.6, 0.5, 1.1, 1.2)
"""Shares of the network's demand to try; the sample history keeps to feasible ones."""


def own_farms(network: Network) -> list[Resource]:
    """The largest of the network's wind and solar generators that other units can back up."""
    if not isinstance(network, ImportedNetwork):
        return []
    plants = network.generators[network.generators.index.isin(list(network.kinds))]
    size = pd.Series(network.nameplate_mw, dtype=float).reindex(plants.index).fillna(plants.pmax_mw)
    is_covered = _has_reserve(network, plants.index)[network.buses.index.get_indexer(plants.bus)]
    size = size[is_covered & (size > 1e-6) & np.isfinite(size)]
    if len(size) > MOST_FARMS:
        warn(
            f"Of the network's {len(size):,} wind and solar generators, the {MOST_FARMS} largest "
            "are made uncertain. The others stay generators."
        )
    return [
        Resource(g.replace(" ", "_"), plants.bus[g], mw, network.kinds[g], replaces=g)
        for g, mw in size.nlargest(MOST_FARMS).items()
    ]


def invented_farms(network: Network) -> list[Resource]:
    """At the largest loads."""
    demand, has_reserve = network.buses.demand_mw, _has_reserve(network, pd.Index([]))
    if not has_reserve.any():
        raise InputError("No generator of the network may hold reserve, so none can cover errors.")
    island = islands(len(demand), ends_of(demand.index, network.lines))
    largest = demand[has_reserve].groupby(island[has_reserve]).sum().idxmax()
    sites = demand[island == largest].nlargest(3).index
    capacity = float(f"{0.08 * demand.sum():.2g}")
    return [Resource(f"farm{k}", bus, capacity) for k, bus in enumerate(sites, start=1)]


def _has_reserve(network: Network, without: pd.Index) -> Mask:
    """Whether each bus is connected to a generator that may hold reserve."""
    buses, units = network.buses.index, network.generators.drop(without)
    island = islands(len(buses), ends_of(buses, network.lines))
    flexible = units.bus[units.reserve_eligible & (units.pmax_mw > units.pmin_mw)]
    return np.isin(island, island[buses.get_indexer(flexible)])


def sample_periods(network: Network, farms: list[Resource]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A history, and tomorrow. Both follow the network's snapshots as far as those go."""
    snapshots = getattr(network, "snapshots", None)
    is_timed = snapshots and isinstance(snapshots.weights.index, pd.DatetimeIndex)
    if snapshots is None or not is_timed or snapshots.refusal:
        times = pd.date_range("2025-01-06", periods=(7 * WEEKS + 1) * 24, freq="h")
        table = _periods(farms, times, _demand_range(network, farms), {})
        return table[:-24], table[-24:].filter(regex="^time$|^demand$|_forecast$")
    times, given = pd.DatetimeIndex(snapshots.weights.index), _forecasts(network, snapshots, farms)
    own = _periods(farms, times, None, given)
    tomorrow = own[-24:].filter(regex="^time$|_forecast$")
    if len(times) >= FEWEST_SNAPSHOTS:
        return own[:-24], tomorrow
    if pinned_snapshot(network, farms) is not None:
        tomorrow = tomorrow.assign(demand=snapshots.demand_mw.sum(axis=1).to_numpy()[-24:].round(2))
    before = pd.date_range(end=times.min().normalize(), periods=7 * WEEKS * 24 + 1, freq="h")[:-1]
    return _periods(farms, before, _demand_range(network, farms), {}), tomorrow


def pinned_snapshot(network: Network, farms: list[Resource]) -> str | None:
    """The first, if the made-up history has no snapshots and would need more of one than demand."""
    snapshots = getattr(network, "snapshots", None)
    if snapshots is None:
        return None
    index = snapshots.weights.index
    is_long = isinstance(index, pd.DatetimeIndex) and len(index) >= FEWEST_SNAPSHOTS
    layout = layout_of(System(network, farms))
    tables = [*(table for _, table in series_in_use(layout)), *snapshots.tied.values()]
    differs = any(len(table.columns) for table in tables)
    return str(index[0]) if snapshots.refusal or (differs and not is_long) else None


def _forecasts(network: Network, snapshots: Snapshots, farms: list[Resource]) -> dict[str, Array]:
    available = snapshots.series.get(("generator", "pmax"), pd.DataFrame())
    return {
        farm.name: available[farm.replaces].to_numpy().clip(0, farm.capacity_mw)
        for farm in farms
        if farm.replaces in available
    }


def _demand_range(network: Network, farms: list[Resource]) -> Array:
    """The lowest and the highest demand that is feasible, among some levels."""
    system, demand = System(network, farms), network.buses.demand_mw.to_numpy()
    opf, feasible, causes = RobustOPF(system, regularization=0), list[float](), []
    # The network's own plants may be needed, so they count with half their size.
    forecast = [farm.capacity_mw / 2 if farm.replaces else 0 for farm in farms]
    for level in LEVELS:
        try:
            opf.solve(context_at(system, level * demand, forecast))
            feasible.append(level)
        except InfeasibleError as error:
            causes.append(error)
        if len(feasible) == 4:
            break
    if not feasible:
        raise causes[0]
    return system.network.buses.demand_mw.sum() * np.array([min(feasible), max(feasible)])


def _periods(
    farms: list[Resource], times: pd.DatetimeIndex, demand: Array | None, given: dict[str, Array]
) -> pd.DataFrame:
    """`demand` is a range, and some farms have `given` forecasts. All actuals are made up."""
    rng, count, hour = np.random.default_rng(0), len(times), times.hour.to_numpy()

    def weather(memory: float) -> Array:
        """A standard normal series for each farm, correlated in time and between farms."""
        shocks = rng.standard_normal((count, len(farms))) + rng.standard_normal((count, 1))
        return lfilter([np.sqrt((1 - memory**2) / 2)], [1, -memory], shocks, axis=0)

    level = 1.4 * weather(0.96) - 0.4
    daily = (1 - np.cos(2 * np.pi * (hour - 4) / 24)) / 2
    share = 0.8 * daily + 0.2 * rng.random(count)
    table = {"time": times.strftime("%Y-%m-%d %H:%M")}
    if demand is not None:
        table["demand"] = demand[0] + share * np.ptp(demand)
    surprise, daylight = 0.6 * weather(0.7), np.sin(np.pi * (hour - 6) / 12).clip(0)
    for j, farm in enumerate(farms):
        size = farm.capacity_mw * (daylight if farm.kind == "solar" else 1)
        forecast, actual = (size * expit(level[:, j] + miss) for miss in (0, surprise[:, j]))
        if farm.name in given:
            forecast = given[farm.name]
            actual = (forecast * (1 + surprise[:, j] / 3)).clip(0, farm.capacity_mw)
        table |= {f"{farm.name}_forecast": forecast, f"{farm.name}_actual": actual}
    return pd.DataFrame(table).round(max(2, 4 - int(np.log10(farms[-1].capacity_mw))))
