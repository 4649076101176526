"""A network's AC tables, which are checked only when they are first needed."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pomodel.errors import InputError, listing
from pomodel.network.changes import Grid
from pomodel.network.graph import ends_of
from pomodel.network.layout import Layout
from pomodel.network.network import AC_TABLES, Network, checked_table, refuse
from pomodel.network.resources import Context
from sensitivity.sparse import Array, Index, total

LEAST_IMPEDANCE = 1e-8
RATING = "line_limit_mva"


class ACData(NamedTuple):
    """The `buses` and `lines` are in the network's order, with its own columns too.

    `sources` has the generators in their order, and then the other sources of reactive power.
    `ends` has the positions of the lines' from-buses, and then those of their to-buses.
    `no_opf` names a part that a power flow can do without, but that the OPF would have to model.
    """

    buses: pd.DataFrame
    lines: pd.DataFrame
    sources: pd.DataFrame
    ends: Index
    no_opf: str | None

    @property
    def rated(self) -> pd.Index:
        return self.lines.index[np.isfinite(self.lines.limit_mw)]

    def at_buses(self, values: pd.Series) -> Array:
        """The sum at each bus of a figure of some sources."""
        places = self.buses.index.get_indexer(self.sources.bus[values.index])
        return total(places, values.to_numpy(dtype=float), len(self.buses))


def ac_data(layout: Layout) -> ACData:
    if "ac_data" not in vars(layout):
        try:
            vars(layout)["ac_data"] = _checked(layout.network)
        except InputError as error:
            raise InputError(f"The network cannot be used on AC. {error}") from None
    return vars(layout)["ac_data"]


def _checked(network: Network) -> ACData:
    if cause := getattr(network, "no_ac", None):
        raise InputError(cause)
    if all(getattr(network, name).empty for name in AC_TABLES):
        raise InputError(
            "It has no AC data. Give it the tables ac_buses (reactive demand and voltage limits), "
            "ac_lines (resistance) and ac_generators (reactive limits)."
        )
    no_opf = getattr(network, "no_ac_opf", None)
    ends = ends_of(network.buses.index, network.lines)
    return ACData(_buses(network), _lines(network), _sources(network), ends, no_opf)


def _rows(table: pd.DataFrame, names: pd.Index, kind: str, key: str) -> pd.DataFrame:
    if len(lacking := names.difference(table.index, sort=False)):
        raise InputError(f"{key} has no row for {kind} {listing(lacking)}.")
    return table.loc[names]


def _buses(network: Network) -> pd.DataFrame:
    """`counted_mw` is the part of `shunt_mw` that is a true shunt, and varies with the voltage."""
    own = network.buses
    buses = checked_table(_rows(network.ac_buses, own.index, "bus", "ac_buses"), "AC bus", None)
    low, high = buses.min_voltage_pu, buses.max_voltage_pu
    refuse((high <= 0) | (low > high), "Bus {} has no voltage between its limits.")
    counted = own.shunt_mw.copy()
    for bus, mw in getattr(network, "embedded", {}).values():
        counted[bus] -= mw
    return buses.rename_axis("bus").assign(
        demand_mw=own.demand_mw,
        counted_mw=counted,
        conductance_mw=buses.conductance_mw + counted,
        mvar_per_mw=mvar_per_mw(network),
    )


def mvar_per_mw(network: Network) -> pd.Series:
    """How each bus's reactive demand follows its active demand, which is by its power factor.

    Where a network's snapshots vary the active demand alone, the reactive demand stays as stated.
    """
    demand_mw = network.buses.demand_mw
    demand_mvar = network.ac_buses.reindex(demand_mw.index, columns=["demand_mvar"]).demand_mvar
    follows = demand_mw > 0
    if (snapshots := getattr(network, "snapshots", None)) is not None:
        varies = snapshots.demand_mw.max() > snapshots.demand_mw.min()
        follows &= ~varies.reindex(demand_mw.index, fill_value=False)
    return (demand_mvar.astype(float) / demand_mw).where(follows).fillna(0.0)


def _lines(network: Network) -> pd.DataFrame:
    own = network.lines
    lines = checked_table(_rows(network.ac_lines, own.index, "line", "ac_lines"), "AC line", None)
    refuse(lines.tap <= 0, "tap of line {} must be positive.")
    lines["reactance"] = lines.reactance.fillna(own.reactance / lines.tap)
    refuse(
        np.hypot(lines.resistance, lines.reactance) < LEAST_IMPEDANCE,
        "Line {} has no impedance. Merge its buses, or give it a small reactance.",
    )
    return own.drop(columns="reactance").join(lines).rename_axis("line")


def _sources(network: Network) -> pd.DataFrame:
    given, homes = network.ac_generators, network.generators.bus
    idle = network.storage.index.difference(given.index)
    _rows(given, homes.index.drop(idle), "generator", "ac_generators")
    elsewhere = given.reindex(columns=["bus"]).bus.drop(homes.index, errors="ignore").dropna()
    homes = pd.concat([homes, elsewhere.astype(object)])
    table = given.reindex(homes.index).assign(bus=homes)
    table.loc[idle, table.columns.intersection(["qmin_mvar", "qmax_mvar"])] = 0.0
    if "output_mvar" in table:
        table.loc[idle, "output_mvar"] = 0.0
    sources = checked_table(table, "AC generator", network.buses.index)
    low, high = sources.qmin_mvar, sources.qmax_mvar
    refuse(low > high, "Generator {} has qmin_mvar above qmax_mvar.")
    refuse(sources.voltage_pu <= 0, "voltage_pu of generator {} must be positive.")
    if (low == high).all():
        raise InputError("No generator has a range of reactive power, from qmin_mvar to qmax_mvar.")
    return sources.assign(output_mvar=sources.output_mvar.clip(low, high))


def check_for_opf(data: ACData) -> None:
    """A higher voltage always saves losses, so the OPF needs a limit wherever it can raise one."""
    if data.no_opf:
        raise InputError(
            f"The AC OPF cannot model this network. {data.no_opf} Or plan on DC, and check the "
            "plan with --check-ac or check_ac."
        )
    can_raise = data.at_buses(data.sources.qmin_mvar < data.sources.qmax_mvar) > 0
    refuse(
        can_raise & np.isinf(data.buses.max_voltage_pu),
        "An AC OPF needs voltage limits, but the network has no max_voltage_pu for bus {}. In "
        "pandapower that is max_vm_pu, and in PyPSA v_mag_pu_max.",
    )


def running_sources(layout: Layout, context: Context, on: pd.Series | None = None) -> pd.DataFrame:
    """Those that are not switched off in this period. `on` is what a horizon has decided."""
    status, grid = layout.ties.status.copy(), context.grid or Grid({})
    if grid.on is not None:
        status = status.where(np.isnan(grid.on), grid.on)
    if on is not None:
        status.update(on)
    return ac_data(layout).sources.drop(status.index[status == 0])


def period_values(layout: Layout, context: Context | None = None) -> dict[str, Array]:
    """The Params that depend on the period. Each bus's demand keeps its power factor."""
    context = context or Context(layout.network.buses.demand_mw.to_numpy(), layout.nominal_mw)
    data, sources = ac_data(layout), running_sources(layout, context)
    buses, rating = data.buses, data.lines.limit_mw
    if context.grid is not None and context.grid.rating is not None:
        rating = rating.where(np.isnan(context.grid.rating), context.grid.rating)
    more_mw = context.demand_mw - buses.demand_mw
    return {
        "demand_mvar": (buses.demand_mvar + buses.mvar_per_mw * more_mw).to_numpy(),
        "qmin_mvar": data.at_buses(sources.qmin_mvar),
        "qmax_mvar": data.at_buses(sources.qmax_mvar),
        RATING: rating[data.rated].to_numpy(),
    }


def best_of_each_island(layout: Layout, merit: Array) -> Index:
    """The position of the bus with the most merit in each island, or the first of several."""
    return pd.Series(merit).groupby(layout.island).idxmax().to_numpy()
