"""The three cases in which a plan is checked, and what it asks of each bus in them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pomodel.ac.compiled import SolvedAC
from pomodel.ac.power_flow import SetPoints
from pomodel.engine.screening import Solved
from pomodel.network.ac_data import ac_data, period_values
from pomodel.network.resources import Context
from pomodel.physics import scenarios
from pomodel.sets import UncertaintySet
from sensitivity.sparse import Array, total

_HELD_MW = 1e-6


class OperatingPoint(NamedTuple):
    """The errors, and the generators' outputs and the buses' injections before any losses."""

    error_mw: Array
    output_mw: Array
    injection_mw: Array


def cases_of(solved: Solved, context: Context) -> dict[str, OperatingPoint]:
    """In the "rise", the errors add the most to the supply. In the "fall", they take the most."""
    layout, x, model = solved.compiled.layout, solved.state.outputs, solved.compiled.model
    uncertainty, planned = solved.state.uncertainty, x.injections[:, 0]
    cases = {"forecast": OperatingPoint(0 * layout.sign, x.dispatch, planned)}
    ways = (("rise", 1, "downward"), ("fall", -1, "upward")) if layout.resource_names else ()
    for name, way, scenario in ways:
        if scenarios(model):
            error = getattr(uncertainty, f"{scenario}_mw")
            moves = _deployed(solved, scenario)
            change = x.deployed[:, scenarios(model).index(scenario)]
        else:
            error = farthest(uncertainty, way * layout.sign)
            error = error.clip(-context.forecast_mw, layout.capacity_mw - context.forecast_mw)
            moves, change = x.moves @ error, x.injections[:, 1:] @ error
        output = x.dispatch + total(layout.providers, moves, len(x.dispatch))
        cases[name] = OperatingPoint(error, output, planned + change)
    return cases


def farthest(uncertainty: UncertaintySet, direction: Array) -> Array:
    """The error of the set that goes farthest in a direction: the gradient of its reach there.

    The direction is tilted a little, which decides any tie between resources.
    """
    count = len(direction)
    tilted, steps = direction * (1 + 1e-6 * np.arange(count, 0, -1)), 1e-7 * np.eye(count)
    ahead, behind = (uncertainty.reach(tilted + step)[0] for step in (steps, -steps))
    return ((ahead - behind) / 2e-7).round(5)


def _deployed(solved: Solved, scenario: str) -> Array:
    compiled, optimum = solved.compiled, solved.optimum
    moves = [
        duty.raised[scenario] - duty.lowered[scenario] for duty in compiled.model.duty.values()
    ]
    return compiled.compiler.affine(moves).values(optimum.x, optimum.atoms)


def loss_shares(solved: Solved, highest_mw: Array) -> Array:
    """Each generator's share of its island's losses, in proportion to its up reserve.

    If none holds any, it goes by the room up to `highest_mw`, and if none has room, equally.
    """
    layout, x = solved.compiled.layout, solved.state.outputs
    island = layout.island[layout.generator_bus]
    reserve = total(layout.providers, x.reserve_up, len(island))
    room = (highest_mw - x.dispatch).clip(0, 1e6) * layout.network.generators.reserve_eligible
    shares = np.zeros(len(island))
    for sizes in (reserve, room.to_numpy(), 1.0 * (highest_mw > 0)):
        is_open = total(island, shares, len(layout.islands))[island] == 0
        shares[is_open] = np.where(sizes > _HELD_MW, sizes, 0)[is_open]
    sums = total(island, shares, len(layout.islands))[island]
    return shares / np.where(sums > 0, sums, 1)


def as_operated(solved: Solved, sources: pd.DataFrame) -> pd.DataFrame:
    """The sources with what they do in a power flow. One that holds no voltage has no range.

    A plan on AC sets the voltages, and otherwise the network does.
    """
    if isinstance(solved, SolvedAC):
        planned = solved.state.ac.buses(ac_data(solved.compiled.layout)).voltage_pu
        can_hold = sources.qmin_mvar < sources.qmax_mvar
        sources = sources.assign(voltage_pu=sources.bus.map(planned).where(can_hold))
    holds = sources.voltage_pu.notna()
    return sources.assign(
        qmin_mvar=sources.qmin_mvar.where(holds, sources.output_mvar),
        qmax_mvar=sources.qmax_mvar.where(holds, sources.output_mvar),
    )


def set_points(
    solved: Solved, context: Context, case: OperatingPoint, sources: pd.DataFrame, shares: Array
) -> SetPoints:
    layout = solved.compiled.layout
    data, is_demand = ac_data(layout), np.isin(range(len(layout.sign)), list(layout.demand_buses))
    demand = context.demand_mw + (case.error_mw * is_demand) @ layout.spread
    voltage = sources.groupby("bus").voltage_pu.first().reindex(data.buses.index).to_numpy()
    low, high = data.at_buses(sources.qmin_mvar), data.at_buses(sources.qmax_mvar)
    priority = 1 + (high - low).clip(0, 1e6)
    if not isinstance(solved, SolvedAC):  # A network's set points count on its reference bus.
        priority += 1e7 * data.buses.reference.to_numpy()
    return SetPoints(
        injection_mw=case.injection_mw,
        demand_mvar=period_values(layout, replace(context, demand_mw=demand))["demand_mvar"],
        share=total(layout.generator_bus, shares, len(voltage)),
        voltage=voltage,
        qmin=low,
        qmax=high,
        priority=np.where(np.isnan(voltage), 0, priority),
    )
