"""The three cases in which a plan is checked, and what it asks of each bus in them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pomodel.ac_check.power_flow import SetPoints
from pomodel.network.ac_data import period_values
from pomodel.network.resources import Context
from pomodel.planning.compiled import Plan
from sensitivity.core import Array, total

_HELD_MW = 1e-6


class OperatingPoint(NamedTuple):
    """The errors, and the generators' outputs and the buses' injections before any losses."""

    error_mw: Array
    output_mw: Array
    injection_mw: Array


def cases_of(plan: Plan) -> dict[str, OperatingPoint]:
    """Return one period's cases. The "rise" adds the most supply, and the "fall" the least."""
    layout = plan.layout
    output = plan["dispatch"][0]
    injection = plan["injections"][0, :, 0]
    cases = {"forecast": OperatingPoint(0 * layout.sign, output, injection)}
    if layout.resource_names:
        for name, way in (("rise", 1), ("fall", -1)):
            error, moves, change = plan.model.formulation.reserves.worst_case(plan, way)
            moved = output + total(layout.providers, moves, len(output))
            cases[name] = OperatingPoint(error, moved, injection + change)
    return cases


def loss_shares(plan: Plan, highest_mw: Array) -> Array:
    """Return each generator's share of its island's losses, in proportion to its up reserve.

    If none holds any, it goes by the room up to `highest_mw`, and if none has room, equally.
    """
    layout = plan.layout
    island = layout.island[layout.generator_bus]
    reserve = total(layout.providers, plan["reserve_up"][0], len(island))
    is_eligible = layout.network.generators.reserve_eligible.to_numpy()
    room = (highest_mw - plan["dispatch"][0]).clip(0, 1e6) * is_eligible
    shares = np.zeros(len(island))
    for sizes in (reserve, room, 1.0 * (highest_mw > 0)):
        is_open = total(island, shares, len(layout.islands))[island] == 0
        shares[is_open] = np.where(sizes > _HELD_MW, sizes, 0)[is_open]
    sums = total(island, shares, len(layout.islands))[island]
    return shares / np.where(sums > 0, sums, 1)


def as_operated(plan: Plan, sources: pd.DataFrame) -> pd.DataFrame:
    """Return the sources with what they do in a power flow. One that holds no voltage has no range.

    A plan on AC sets the voltages, and otherwise the network does.
    """
    voltages = plan.model.formulation.power_flow.voltage_set_points(plan)
    if voltages is not None:
        planned = pd.Series(voltages[0], plan.layout.network.buses.index)
        can_hold = sources.qmin_mvar < sources.qmax_mvar
        sources = sources.assign(voltage_pu=sources.bus.map(planned).where(can_hold))
    holds = sources.voltage_pu.notna()
    return sources.assign(
        qmin_mvar=sources.qmin_mvar.where(holds, sources.output_mvar),
        qmax_mvar=sources.qmax_mvar.where(holds, sources.output_mvar),
    )


def set_points(
    plan: Plan, context: Context, case: OperatingPoint, sources: pd.DataFrame, shares: Array
) -> SetPoints:
    """Return what one case asks of each bus."""
    layout = plan.layout
    data = layout.ac_data
    is_demand = np.isin(range(len(layout.sign)), list(layout.demand_buses))
    demand = context.demand_mw + (case.error_mw * is_demand) @ layout.spread
    voltage = sources.groupby("bus").voltage_pu.first().reindex(data.buses.index).to_numpy()
    low = data.at_buses(sources.qmin_mvar)
    high = data.at_buses(sources.qmax_mvar)
    priority = 1 + (high - low).clip(0, 1e6)
    if plan.model.formulation.power_flow.voltage_set_points(plan) is None:
        priority += 1e7 * data.buses.reference.to_numpy()  # The network's own count on that bus.
    return SetPoints(
        injection_mw=case.injection_mw,
        demand_mvar=period_values(layout, replace(context, demand_mw=demand))["demand_mvar"],
        share=total(layout.generator_bus, shares, len(voltage)),
        voltage=voltage,
        qmin=low,
        qmax=high,
        priority=np.where(np.isnan(voltage), 0, priority),
    )
