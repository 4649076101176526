"""The redispatch on AC: the DC redispatch's actions and costs, on AC physics.

The operator also chooses the voltages and the reactive power anew. A voltage may leave its limits
at a price, as a flow may exceed its rating.
"""

import math
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pomodel.ac.physics import (
    ENDS,
    add_physics,
    angle_across,
    declare_state,
    over_rating,
    rating_at,
    with_angle_limits,
)
from pomodel.model import Planned
from pomodel.network.ac_data import ac_data
from pomodel.network.layout import Layout
from pomodel.network.ptdf import BASE_MVA

LEAST_VOLTAGE = 0.3
"""It keeps the solver away from v = 0, where the physics are singular."""


def put_real_time_on_ac(model: Any, day_ahead: Any, layout: Layout, planned: Planned) -> None:
    model.balance.deactivate()
    declare_state(model, layout)
    for bus, reactive in model.reactive.items():
        reactive.bounds = planned(day_ahead.qmin_mvar[bus]), planned(day_ahead.qmax_mvar[bus])
    demand = reactive_demand(model, day_ahead, layout, planned)
    add_physics(model, layout, model.net_injection, demand)
    add_voltage_limits(model, day_ahead, planned)
    add_line_limits(model, day_ahead, layout, planned)
    model.costs["exceedance_cost"] += model.emergency_factor * (
        layout.prices.of_exceedance("line") * pyo.quicksum(model.overload.values())
        + layout.prices.of_exceedance("voltage") * pyo.quicksum(model.voltage_excess.values())
    )


def reactive_demand(model: Any, day_ahead: Any, layout: Layout, planned: Planned) -> dict[str, Any]:
    """An error of the demand, and any load that is shed, have their bus's power factor."""
    demand = {}
    for k, (bus, ratio) in enumerate(ac_data(layout).buses.mvar_per_mw.items()):
        errors = (
            float(layout.spread[j, k]) * model.error_mw[layout.resource_names[j]]
            for j, buses in layout.demand_buses.items()
            if buses[k]
        )
        demand[bus] = planned(day_ahead.demand_mvar[bus]) + ratio * (sum(errors) - model.shed[bus])
    return demand


def add_voltage_limits(model: Any, day_ahead: Any, planned: Planned) -> None:
    model.voltage.setlb(LEAST_VOLTAGE)
    model.voltage_excess = pyo.Var(list(model.voltage), bounds=(0, None), doc="in 0.01 per unit")
    model.voltage_excess.typical_size = 1.0

    @model.Constraint(list(model.voltage), doc="v ≤ vmax + excess")
    def highest_voltage(_: Any, bus: str) -> Any:
        voltage = model.voltage[bus] - model.voltage_excess[bus] / 100
        return None, voltage, planned(day_ahead.max_voltage_pu[bus])

    @model.Constraint(list(model.voltage), doc="v ≥ vmin − excess")
    def lowest_voltage(_: Any, bus: str) -> Any:
        voltage = model.voltage[bus] + model.voltage_excess[bus] / 100
        return planned(day_ahead.min_voltage_pu[bus]), voltage, None


def add_line_limits(model: Any, day_ahead: Any, layout: Layout, planned: Planned) -> None:
    """An angle beyond its limit counts as the MW that it drives through the line, as on DC."""
    angled = with_angle_limits(layout)
    model.ratings = {line: planned(rating) for line, rating in day_ahead.line_limit_mva.items()}
    model.overload = pyo.Var(list(model.ratings | angled), bounds=(0, None))

    @model.Constraint(list(model.ratings), ENDS, doc="p² + q² ≤ (smax + overload)²")
    def thermal_limit(_: Any, line: str, end: str) -> Any:
        p, q = model.active_flow[line, end], model.reactive_flow[line, end]
        rating = rating_at(model, layout, line, end, model.ratings[line] + model.overload[line])
        return over_rating(p, q, rating) <= 0

    @model.Constraint(list(angled), (1, -1), doc="In radians")
    def angle_limit(_: Any, name: str, way: int) -> Any:
        line = angled[name]
        limit = math.radians(line.max_angle_deg if way == 1 else -line.min_angle_deg)
        if limit == math.inf:
            return pyo.Constraint.Skip
        more = model.overload[name] * float(np.hypot(line.resistance, line.reactance)) / BASE_MVA
        return way * angle_across(model, line) - more <= limit
