"""Put a pandapower net's tables together, and warn of what differs from `rundcopp`."""

from typing import Any

import pandas as pd

from pomodel.errors import InputError
from pomodel.io.imported import import_optional, kinds_of, labels_of, sum_by_bus
from pomodel.io.pandapower_net.attributes import (
    in_service,
    name_elements,
    refuse_unmodelled,
    why_no_ac,
    why_no_ac_opf,
)
from pomodel.io.pandapower_net.conversion import convert_net
from pomodel.io.pandapower_net.costs import add_costs
from pomodel.io.pandapower_net.dclines import read_converters, read_links
from pomodel.network.network import Network, check_bus_count, warn_of


def from_pandapower(net: Any) -> Network:
    """The network of a pandapower net, as `pandapower.rundcopp` sees it.

    Buses are named by their index, and other elements like "line 3", "dcline 0" or "sgen 2". A
    switch with an impedance has the `switch_rx_ratio` 2, as in `rundcpp`, `runpp` and `runopp`.
    `rundcopp` takes 0.5 unless it is given that value.

    `buses.demand_mw` is net of each `sgen` that is not controllable, so the demand of a history or
    a context must be too, and a study with a history warns of that. Such an `sgen` is also a fixed
    generator, and the same MW are in `buses.shunt_mw`, so that it counts once. A load of 120 MW
    beside an `sgen` of 30 MW gives a demand of 90 and a shunt of 30. In a `System` whose resource
    `replaces` that `sgen`, they are 120 and 0.

    A `dcline` becomes a link that takes p at its `from_bus`, and delivers

        (p − loss_mw · net.sn_mva) / (1 + loss_percent / 100).

    If `p_mw` is positive, the power at each end is between 0 and `max_p_mw`. Otherwise, even at 0,
    it is between −`max_p_mw` and 0: power flows only towards `from_bus`, and `loss_percent` is a
    gain, unless you swap the buses. `min_p_mw` is ignored. A `DataWarning` names each `dcline` with
    a `p_mw` of 0, a gain, a `min_p_mw`, or a `loss_mw` that `net.sn_mva` changes.

    Args:
        net: The `pandapowerNet`, which is left unchanged.

    Raises:
        InputError: An element in service cannot be modelled, such as a `tcsc`, an
            `asymmetric_load` or a DC grid.
    """
    if not isinstance(net, import_optional("pandapower").pandapowerNet):
        raise InputError(
            f"Expected a pandapower net, not {type(net).__name__}. For a file, use read_network."
        )
    check_bus_count(len(net.bus))
    refuse_unmodelled(net)
    if not (net.ext_grid.in_service.any() or (net.gen.slack & net.gen.in_service).any()):
        raise InputError("The net has no slack in service. Add an ext_grid, or set gen.slack.")
    grid = convert_net(net)
    generators, links, curves = add_costs(net, grid.generators, read_links(net, grid.bus_of))
    _warn_of_unsupplied_loads(net, grid.bus_of)

    sgens = _read_fixed_sgens(net, grid.bus_of)
    buses = grid.buses.join(labels_of(net.bus).rename(str))
    buses["shunt_mw"] += sum_by_bus(sgens.mw, sgens.bus, buses.index)
    if len(sgens):
        fixed = sgens.assign(pmin_mw=sgens.mw, pmax_mw=sgens.mw, reserve_eligible=False)
        fixed = fixed.reindex(columns=generators.columns, fill_value=0.0)
        generators = pd.concat([generators, fixed])
    # The reactive demand is net of the fixed sgens already.
    idle = pd.DataFrame(0.0, sgens.index, ["qmin_mvar", "qmax_mvar", "output_mvar"])
    kinds = {}
    for kind in ("gen", "sgen"):
        kinds.update(kinds_of(name_elements(net[kind], kind)["type"]))
    return Network(
        buses,
        grid.lines,
        generators,
        curves,
        links,
        ac_buses=grid.ac_buses,
        ac_lines=grid.ac_lines,
        ac_generators=pd.concat([grid.ac_generators, idle, *read_converters(net, links)]),
        nameplate_mw=sgens.nameplate_mw.to_dict(),
        embedded={name: (bus, mw) for name, bus, mw in sgens[["bus", "mw"]].itertuples()},
        kinds=kinds,
        no_ac=why_no_ac(net),
        no_ac_opf=why_no_ac_opf(net),
    )


def _read_fixed_sgens(net: Any, bus_of: pd.Series) -> pd.DataFrame:
    """Return the sgens that are not controllable. `rundcopp` clips their output, which is free."""
    sgen = name_elements(in_service(net.sgen), "sgen")
    sgen = sgen[sgen.bus.isin(bus_of.index)]
    if "controllable" in sgen:
        sgen = sgen[~sgen.controllable.isin([True])]
    sizes = sgen.reindex(columns=["p_mw", "min_p_mw", "max_p_mw", "sn_mva"]).astype(float)
    mw = sizes.p_mw.clip(sizes.min_p_mw, sizes.max_p_mw) * sgen.scaling
    rating = sizes.max_p_mw.fillna(sizes.sn_mva).fillna(sizes.p_mw)
    return pd.DataFrame({"bus": sgen.bus.map(bus_of), "mw": mw, "nameplate_mw": rating.clip(mw)})


def _warn_of_unsupplied_loads(net: Any, bus_of: pd.Series) -> None:
    buses = in_service(net.load).bus
    warn_of(
        buses.isin(in_service(net.bus).index) & ~buses.isin(bus_of.index),
        "Load {} has no path to a slack, and is left out as in pandapower.",
    )
