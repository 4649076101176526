"""Put the tables of a PyPSA network together."""

from typing import Any

import pandas as pd

from pomodel.errors import InputError, listing, unknown, warn
from pomodel.io.imported import ImportedNetwork, kinds_of, labels_of, optional
from pomodel.io.pypsa_net.ac import ac_tables, why_no_ac
from pomodel.io.pypsa_net.attributes import refuse_unmodelled
from pomodel.io.pypsa_net.branches import lines_of, with_impedances
from pomodel.io.pypsa_net.earlier_solve import earlier_solve_of
from pomodel.io.pypsa_net.energy_limits import energy_limits_of
from pomodel.io.pypsa_net.scenarios import of_scenario
from pomodel.io.pypsa_net.series import snapshots_of
from pomodel.io.pypsa_net.sizes import with_sizes
from pomodel.io.pypsa_net.snapshot import Tables, objective_weights, row_of, tables_at
from pomodel.io.pypsa_net.storage import all_storage, held_units, stores_of, with_cycles
from pomodel.io.pypsa_net.ties import (
    has_ramps,
    link_ramps,
    step_hours,
    units_of,
    warn_of_two_lengths,
    with_initial_state,
)
from pomodel.io.pypsa_net.units import curves_of, generators_of, links_of, loads_of
from pomodel.io.pypsa_net.untied import why_untied
from pomodel.network.changes import Snapshots, varying
from pomodel.network.network import Network, check_bus_count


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
    if not isinstance(n, optional("pypsa").Network):
        raise InputError(
            f"Expected a pypsa.Network, not {type(n).__name__}. For a file, use read_network."
        )
    if global_constraints not in (None, "ignore"):
        raise unknown("global_constraints", global_constraints, ["ignore"])
    n = of_scenario(n, scenario)
    check_bus_count(len(n.components["Bus"].static))
    tables = _checked_tables(n, snapshot)
    row = row_of(n.snapshots, snapshot)
    has_series = snapshot is None and len(n.snapshots) > 1
    used = n.snapshots if has_series else n.snapshots[[row]]
    hours = step_hours(n)

    plants = tables["Generator"]
    curves = curves_of(n, plants)
    generators = generators_of(plants, curves)
    snapshots = snapshots_of(n, tables, curves) if has_series else None
    forced = _forced_statuses(generators.pop("on"), snapshots, len(used))
    units = plants[plants.committable | has_ramps(n, "Generator", plants)]
    held = all_storage(tables, held_units)
    storage = all_storage(tables, stores_of)
    producers = plants[plants.sign > 0]
    return ImportedNetwork(
        _buses(tables),
        lines_of(tables),
        pd.concat([generators, held]) if len(held) else generators,
        curves,
        links_of(tables["Link"]).join(link_ramps(tables["Link"], hours)),
        units=units_of(units, hours),
        storage=storage,
        nameplate_mw=(producers.sign * producers.p_nom * producers.p_max_pu.clip(1)).to_dict(),
        kinds=kinds_of(producers.carrier),
        snapshots=snapshots,
        pinned=None if snapshot is None else row,
        weight=float(objective_weights(n).iloc[row]),
        step_hours=hours,
        status=forced.drop(columns=varying(forced).columns).iloc[0].to_dict(),
        earlier_solve=earlier_solve_of(n, tables, has_series),
        energy_limits=() if global_constraints else energy_limits_of(n, tables, used),
        netted_units=tuple(units.index[~(units.committable & units.p_nom_extendable)]),
        opening_mwh=storage.initial_mwh.to_dict() if len(storage) else {},
        no_horizon=why_untied(n, tables, used, forced),
        no_ac=why_no_ac(n, tables, has_series),
        **ac_tables(tables),
    )


def _checked_tables(n: Any, snapshot: Any) -> Tables:
    tables = tables_at(n, snapshot)
    refuse_unmodelled(n, tables)
    _refuse_unknown_buses(tables)
    tables = with_impedances(n, tables)
    tables = with_sizes(n, tables)
    tables = with_initial_state(n, tables)
    tables = with_cycles(n, tables)
    _warn_of_shunts(tables["ShuntImpedance"])
    warn_of_two_lengths(n, tables)
    return tables


def _forced_statuses(first: pd.Series, snapshots: Snapshots | None, count: int) -> pd.DataFrame:
    """A row for each snapshot, and a column for each unit whose status is forced in any."""
    forced = pd.DataFrame([first] * count)
    if snapshots is not None and ("generator", "on") in snapshots.series:
        changing = snapshots.series["generator", "on"]
        forced[changing.columns] = changing.to_numpy()
    return forced.dropna(how="all", axis=1)


def _refuse_unknown_buses(tables: Tables) -> None:
    buses = tables["Bus"].index
    for kind, table in tables.items():
        if kind != "GlobalConstraint":
            for column in table.columns.intersection(["bus", "bus0", "bus1"]):
                for name, bus in table[column][~table[column].isin(buses)].items():
                    raise unknown("bus", bus, buses, f"{column} of {kind} {name}")


def _buses(tables: Tables) -> pd.DataFrame:
    loads = tables["Load"]
    by_bus = loads_of(loads).groupby(loads.bus).sum().reindex(tables["Bus"].index, fill_value=0)
    return by_bus.join(labels_of(tables["Bus"]))


def _warn_of_shunts(shunts: pd.DataFrame) -> None:
    if len(names := shunts.index[shunts.g != 0]):
        warn(
            f"The g of ShuntImpedance {listing(names)} is left out, as in PyPSA's optimize. "
            "Only AC counts it. To model it on DC, add a Load."
        )
