"""A network's AC tables, which are checked only when they are first needed."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pomodel.errors import InputError, listing
from pomodel.network.graph import ends_of
from pomodel.network.network import Network, complete_table, refuse
from sensitivity.core import Array, Index, total

MIN_IMPEDANCE = 1e-8


class ACData(NamedTuple):
    """The checked AC tables of a network.

    Attributes:
        buses: In the network's order, with its demand. `counted_mw` is the part of the network's
            `shunt_mw` that is a true shunt, and so varies with the voltage.
        lines: In the network's order, with its own columns too.
        sources: The generators in their order, and then the other sources of reactive power.
        ends: The positions of the lines' from-buses, and then those of their to-buses.
        no_opf: A part that a power flow can do without, but that the OPF would have to model.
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
        """Add up a figure of some sources at each bus."""
        places = self.buses.index.get_indexer(self.sources.bus[values.index])
        return total(places, values.to_numpy(dtype=float), len(self.buses))


def read_ac_data(network: Network) -> ACData:
    """Check and complete a network's AC tables."""
    try:
        if network.no_ac:
            raise InputError(network.no_ac)
        if network.ac_buses.empty and network.ac_lines.empty and network.ac_generators.empty:
            raise InputError(
                "It has no AC data. Give it the tables ac_buses (reactive demand and voltage "
                "limits), ac_lines (resistance) and ac_generators (reactive limits)."
            )
        return ACData(
            buses=_read_buses(network),
            lines=_read_lines(network),
            sources=_read_sources(network),
            ends=ends_of(network.buses.index, network.lines),
            no_opf=network.no_ac_opf,
        )
    except InputError as error:
        raise InputError(f"The network cannot be used on AC. {error}") from None


def _select_rows(table: pd.DataFrame, names: pd.Index, kind: str, key: str) -> pd.DataFrame:
    missing = names.difference(table.index, sort=False)
    if len(missing):
        raise InputError(f"{key} has no row for {kind} {listing(missing)}.")
    return table.loc[names]


def _read_buses(network: Network) -> pd.DataFrame:
    given = _select_rows(network.ac_buses, network.buses.index, "bus", "ac_buses")
    buses = complete_table(given, "AC bus")
    refuse(
        (buses.max_voltage_pu <= 0) | (buses.min_voltage_pu > buses.max_voltage_pu),
        "Bus {} has no voltage between its limits.",
    )
    true_shunt_mw = network.buses.shunt_mw.copy()
    for bus, mw in network.embedded.values():
        true_shunt_mw[bus] -= mw
    return buses.rename_axis("bus").assign(
        demand_mw=network.buses.demand_mw,
        counted_mw=true_shunt_mw,
        conductance_mw=buses.conductance_mw + true_shunt_mw,
        mvar_per_mw=mvar_per_mw(network),
    )


def mvar_per_mw(network: Network) -> pd.Series:
    """Return how each bus's reactive demand follows its active demand, by its power factor.

    Where a network's snapshots vary the active demand alone, the reactive demand stays as stated.
    """
    demand_mw = network.buses.demand_mw
    demand_mvar = network.ac_buses.reindex(demand_mw.index, columns=["demand_mvar"]).demand_mvar
    follows = demand_mw > 0
    if network.snapshots is not None:
        varies = network.snapshots.demand_mw.max() > network.snapshots.demand_mw.min()
        follows &= ~varies.reindex(demand_mw.index, fill_value=False)
    return (demand_mvar.astype(float) / demand_mw).where(follows).fillna(0.0)


def _read_lines(network: Network) -> pd.DataFrame:
    given = _select_rows(network.ac_lines, network.lines.index, "line", "ac_lines")
    lines = complete_table(given, "AC line")
    refuse(lines.tap <= 0, "tap of line {} must be positive.")
    lines["reactance"] = lines.reactance.fillna(network.lines.reactance / lines.tap)
    refuse(
        np.hypot(lines.resistance, lines.reactance) < MIN_IMPEDANCE,
        "Line {} has no impedance. Merge its buses, or give it a small reactance.",
    )
    return network.lines.drop(columns="reactance").join(lines).rename_axis("line")


def _read_sources(network: Network) -> pd.DataFrame:
    """Return the sources of reactive power. A storage that has no row gives none."""
    given = network.ac_generators
    generators = network.generators.index
    idle = network.storage.index.difference(given.index)
    _select_rows(given, generators.drop(idle), "generator", "ac_generators")
    other_buses = given.reindex(columns=["bus"]).bus.drop(generators, errors="ignore").dropna()
    buses = pd.concat([network.generators.bus, other_buses.astype(object)])
    table = given.reindex(buses.index).assign(bus=buses)
    table.loc[idle, table.columns.intersection(["qmin_mvar", "qmax_mvar", "output_mvar"])] = 0.0
    sources = complete_table(table, "AC generator", network.buses.index)
    low = sources.qmin_mvar
    high = sources.qmax_mvar
    refuse(low > high, "Generator {} has qmin_mvar above qmax_mvar.")
    refuse(sources.voltage_pu <= 0, "voltage_pu of generator {} must be positive.")
    if (low == high).all():
        raise InputError("No generator has a range of reactive power, from qmin_mvar to qmax_mvar.")
    return sources.assign(output_mvar=sources.output_mvar.clip(low, high))


def check_for_opf(data: ACData) -> None:
    """Refuse what a power flow accepts, but the AC OPF cannot solve."""
    if data.no_opf:
        raise InputError(
            f"The AC OPF cannot model this network. {data.no_opf} Or plan on DC, and check the "
            "plan with --check-ac or check_ac."
        )
    # A higher voltage always saves losses, so the OPF needs a limit wherever it can raise one.
    can_raise = data.at_buses(data.sources.qmin_mvar < data.sources.qmax_mvar) > 0
    refuse(
        can_raise & np.isinf(data.buses.max_voltage_pu),
        "An AC OPF needs voltage limits, but the network has no max_voltage_pu for bus {}. In "
        "pandapower that is max_vm_pu, and in PyPSA v_mag_pu_max.",
    )
