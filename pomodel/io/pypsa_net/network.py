"""Put the tables of a PyPSA network together."""

from typing import Any

import pandas as pd

from pomodel.errors import InputError, unknown
from pomodel.io.imported import import_optional, kinds_of, labels_of, sum_by_bus
from pomodel.io.pypsa_net import ac, intertemporal
from pomodel.io.pypsa_net.attributes import refuse_unmodelled
from pomodel.io.pypsa_net.branches import read_lines, with_impedances
from pomodel.io.pypsa_net.earlier_solve import read_earlier_solve
from pomodel.io.pypsa_net.energy_limits import read_energy_limits
from pomodel.io.pypsa_net.generators import read_curves, read_generators, read_links, read_loads
from pomodel.io.pypsa_net.no_horizon import why_no_horizon
from pomodel.io.pypsa_net.scenarios import select_scenario
from pomodel.io.pypsa_net.series import read_snapshots
from pomodel.io.pypsa_net.sizes import with_sizes
from pomodel.io.pypsa_net.storage import (
    read_both_kinds,
    read_fixed_storage,
    read_storage,
    with_cycles,
)
from pomodel.io.pypsa_net.tables import Tables, find_snapshot, objective_weights, read_tables
from pomodel.network.changes import Snapshots, varying
from pomodel.network.network import Network, check_bus_count, warn_of


def from_pypsa(
    n: Any,
    snapshot: Any = None,
    *,
    scenario: str | None = None,
    global_constraints: str | None = None,
) -> Network:
    """The network of a PyPSA network, with PyPSA's names.

    It is the network that the installed PyPSA's `optimize` operates, and what cannot be modelled so
    is refused by name. Storage, ramp limits and commitment count in full in a horizon.

    - The statuses and the dispatch of storage that an earlier solve has left count only in a
      `System` with `commitment="given"`.
    - An extendable part has the one size that it is allowed, or else its solved size, with a
      `DataWarning`. Without either, it is refused.
    - Limits on emissions and energy are constraints in a horizon that has all snapshots. Elsewhere
      they count at their solved price `mu`, and a plan is refused if there is none.
    - A line without reactance holds its buses at one angle, and so does one with a rating of 0,
      which carries nothing. Each gives a warning. Lines without reactance may be parallel, but may
      form no other loop.
    - `optimize` leaves out `phase_shift` before PyPSA 1.3, `v_ang_max` before PyPSA 1.4, and
      `v_ang_min` always. Each is then refused where it could change a flow.
    - A line of a standard type with a `num_parallel` of 0 is left out.
    - With investment periods, a snapshot has the elements that are built and not yet retired in its
      period. If those differ between the periods, choose a `snapshot`.

    Args:
        n: The `pypsa.Network`, which is left unchanged.
        snapshot: One of `n.snapshots`, to use in all periods. By default each period takes the
            snapshot at its time, and the network's tables show the first. A period without one is
            refused if it needs a value that differs between the snapshots.
        scenario: One of `n.scenarios`. It is needed if they differ.
        global_constraints: "ignore" leaves out the global constraints, and the generators'
            `e_sum_min` and `e_sum_max`.

    Raises:
        InputError: An active element cannot be modelled, such as a link with three ends.
    """
    if not isinstance(n, import_optional("pypsa").Network):
        raise InputError(
            f"Expected a pypsa.Network, not {type(n).__name__}. For a file, use read_network."
        )
    if global_constraints not in (None, "ignore"):
        raise unknown("global_constraints", global_constraints, ["ignore"])
    n = select_scenario(n, scenario)
    check_bus_count(len(n.components["Bus"].static))
    row = find_snapshot(n.snapshots, snapshot)
    tables = _prepare_tables(n, row)
    has_series = snapshot is None and len(n.snapshots) > 1
    used = n.snapshots if has_series else n.snapshots[[row]]
    hours = intertemporal.step_hours(n)

    plants = tables["Generator"]
    curves = read_curves(n, plants)
    generators = read_generators(plants, curves)
    snapshots = read_snapshots(n, tables, curves) if has_series else None
    forced = _forced_statuses(generators.pop("on"), snapshots, len(used))
    units = plants[plants.committable | intertemporal.has_ramps(n, "Generator", plants)]
    producers = plants[plants.sign > 0]

    storage = read_both_kinds(tables, read_storage)
    if len(storage):
        generators = pd.concat([generators, read_both_kinds(tables, read_fixed_storage)])
    slacks = ac.find_slacks(tables)
    return Network(
        _read_buses(tables),
        read_lines(n, tables),
        generators,
        curves,
        read_links(tables["Link"]).join(intertemporal.read_link_ramps(tables["Link"], hours)),
        units=intertemporal.read_units(units, hours),
        storage=storage,
        ac_buses=ac.read_ac_buses(tables, slacks),
        ac_lines=ac.read_ac_lines(tables),
        ac_generators=ac.read_ac_generators(tables, slacks),
        nameplate_mw=(producers.sign * producers.p_nom * producers.p_max_pu.clip(1)).to_dict(),
        kinds=kinds_of(producers.carrier),
        snapshots=snapshots,
        pinned=None if snapshot is None else row,
        weight=float(objective_weights(n).iloc[row]),
        step_hours=hours,
        status=forced.drop(columns=varying(forced).columns).iloc[0].to_dict(),
        earlier_solve=read_earlier_solve(n, tables, has_series),
        energy_limits=() if global_constraints else read_energy_limits(n, tables, used),
        netted_units=tuple(units.index[~(units.committable & units.p_nom_extendable)]),
        opening_mwh=storage.initial_mwh.to_dict() if len(storage) else {},
        no_horizon=why_no_horizon(n, tables, used, forced),
        no_ac=ac.why_no_ac(n, tables, has_series),
    )


def _prepare_tables(n: Any, row: int) -> Tables:
    """Check the tables of one snapshot, and fill in what `optimize` would work out first."""
    tables = read_tables(n, row)
    refuse_unmodelled(n, tables)
    _refuse_unknown_buses(tables)
    tables = with_impedances(n, tables)
    tables = with_sizes(n, tables)
    tables = intertemporal.with_initial_state(n, tables)
    tables = with_cycles(n, tables)
    warn_of(
        tables["ShuntImpedance"].g != 0,
        "The g of ShuntImpedance {} is left out, as in PyPSA's optimize. Only AC counts it. To "
        "model it on DC, add a Load.",
    )
    intertemporal.warn_of_two_lengths(n, tables)
    return tables


def _refuse_unknown_buses(tables: Tables) -> None:
    buses = tables["Bus"].index
    for kind, table in tables.items():
        if kind == "GlobalConstraint":
            continue
        for column in table.columns.intersection(["bus", "bus0", "bus1"]):
            for name, bus in table[column][~table[column].isin(buses)].items():
                raise unknown("bus", bus, buses, f"{column} of {kind} {name}")


def _read_buses(tables: Tables) -> pd.DataFrame:
    loads = tables["Load"]
    demand = sum_by_bus(read_loads(loads).demand_mw, loads.bus, tables["Bus"].index)
    return labels_of(tables["Bus"]).assign(demand_mw=demand)


def _forced_statuses(first: pd.Series, snapshots: Snapshots | None, count: int) -> pd.DataFrame:
    """Return a row for each snapshot, with a column for each unit whose status is ever forced."""
    forced = pd.DataFrame([first] * count)
    if snapshots is not None and ("generator", "on") in snapshots.series:
        changing = snapshots.series["generator", "on"]
        forced[changing.columns] = changing.to_numpy()
    return forced.dropna(how="all", axis=1)
