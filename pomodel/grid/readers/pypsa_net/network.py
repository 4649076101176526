"""Put the tables of a PyPSA network together."""

from typing import Any

import pandas as pd

from pomodel.errors import InputError, listing, unknown, warn
from pomodel.grid.network import Network, check_bus_count
from pomodel.grid.readers.imported import ImportedNetwork, kinds_of, labels_of, optional
from pomodel.grid.readers.pypsa_net.ac import ac_tables, why_no_ac
from pomodel.grid.readers.pypsa_net.attributes import refuse_unmodelled
from pomodel.grid.readers.pypsa_net.branches import lines_of, with_impedances
from pomodel.grid.readers.pypsa_net.series import snapshots_of
from pomodel.grid.readers.pypsa_net.snapshot import (
    Tables,
    of_scenario,
    row_of,
    tables_at,
    with_sizes,
)
from pomodel.grid.readers.pypsa_net.ties import (
    has_ties,
    link_ramps,
    step_hours,
    stores_of,
    units_of,
    why_untied,
)
from pomodel.grid.readers.pypsa_net.units import (
    all_storage,
    curves_of,
    generators_of,
    held_units,
    links_of,
    loads_of,
    switched,
    with_commitment,
)


def from_pypsa(
    n: Any,
    snapshot: Any = None,
    *,
    scenario: str | None = None,
    global_constraints: str | None = None,
) -> Network:
    """The network of a PyPSA network, with PyPSA's names.

    Storage, ramp limits and commitment count in full in a `System` with a `horizon`. Extendable
    parts are held at their solved size, and global constraints are left out, with a `DataWarning`.

    The rest is as the installed PyPSA's `optimize` has it. Each of these gives a warning:

    - A line without reactance holds its buses at one angle. Several that form a loop share power by
      their ratings, whereas `optimize` lets it take any way.
    - A line with a rating of 0 carries nothing, and so holds its buses at one angle too.
    - `phase_shift` is left out before PyPSA 1.3.
    - `v_ang_max` is left out before PyPSA 1.4. From then on it limits the angle in both directions.
    - `v_ang_min` is always left out.

    A line of a standard type with a `num_parallel` of 0 is left out. With investment periods, a
    snapshot has the elements that are built and not yet retired in its period. If there are several
    such periods, choose a `snapshot`.

    Args:
        n: The `pypsa.Network`, which is left unchanged.
        snapshot: One of `n.snapshots`, to use in all periods. By default each period takes the
            snapshot at its time, and the network's tables show the first.
        scenario: One of `n.scenarios`, if the network is stochastic.
        global_constraints: "ignore" leaves out the network's global constraints.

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
    tables = tables_at(n, snapshot)
    if global_constraints == "ignore":
        tables["GlobalConstraint"] = tables["GlobalConstraint"][:0]
    tables["Generator"] = with_commitment(n, tables["Generator"])
    refuse_unmodelled(n, tables)
    _refuse_unknown_buses(tables)
    tables = with_sizes(with_impedances(n, tables), n.is_solved)
    _warn_of_what_is_left_out(tables)

    curves = curves_of(n, tables["Generator"])
    has_series, hours = snapshot is None and len(n.snapshots) > 1, step_hours(n)
    running = generators_of(tables["Generator"], curves)
    if has_series:  # A status that a set point forces holds only for its own snapshot.
        running["on"] = running.on.where(tables["Generator"].is_known)
    generators, storage = switched(running), all_storage(tables, held_units)
    producers = tables["Generator"][tables["Generator"].sign > 0]
    return ImportedNetwork(
        _buses(tables),
        lines_of(tables),
        pd.concat([generators, storage]) if len(storage) else generators,
        curves,
        links_of(tables["Link"]).join(link_ramps(tables["Link"], hours)),
        units=units_of(tables["Generator"], hours)[has_ties(n, tables["Generator"])],
        storage=all_storage(tables, stores_of),
        nameplate_mw=(producers.sign * producers.p_nom * producers.p_max_pu.clip(1)).to_dict(),
        kinds=kinds_of(producers.carrier),
        snapshots=snapshots_of(n, tables, curves) if has_series else None,
        pinned=None if snapshot is None else row_of(n.snapshots, snapshot),
        weight=float(n.snapshot_weightings.objective.iloc[row_of(n.snapshots, snapshot)]),
        step_hours=hours,
        solved=running[tables["Generator"].committable & running.on.notna()],
        nets_starts=True,
        untied=why_untied(n, tables),
        no_ac=why_no_ac(n, tables, has_series),
        **ac_tables(tables),
    )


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


def _warn_of_what_is_left_out(tables: Tables) -> None:
    if len(names := tables["GlobalConstraint"].index):
        warn(f"GlobalConstraint {listing(names)} is ignored, since it spans all periods.")
    shunts = tables["ShuntImpedance"]
    if len(names := shunts.index[shunts.g != 0]):
        warn(
            f"The g of ShuntImpedance {listing(names)} is left out, as in PyPSA's optimize. "
            "Only AC counts it. To model it on DC, add a Load."
        )
