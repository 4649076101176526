"""The redispatch on AC physics.

The operator also chooses the voltages and the reactive power anew. A voltage may leave its limits
at a price, as a flow may exceed its rating.
"""

import math
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pomodel.formulation.ac_physics import (
    ENDS,
    add_physics,
    angle_across,
    declare_state,
    over_rating,
    rating_at,
    state_outputs,
    with_angle_limits,
)
from pomodel.formulation.ac_state import ACState
from pomodel.formulation.algebra import as_array, parameter
from pomodel.formulation.decisions import Decisions
from pomodel.formulation.part import Planned
from pomodel.formulation.real_time import RealTime
from pomodel.network.ac_data import RATING, period_values
from pomodel.network.period_batch import Periods
from pomodel.network.ptdf import BASE_MVA
from sensitivity.core import Array

MIN_VOLTAGE = 0.3
"""It keeps the solver away from v = 0, where the physics are singular."""


class ACRealTime(RealTime):
    """Each outcome is one nonlinear solve, with all lines.

    This part also declares the AC data in the day-ahead model, even if that plans on DC.
    """

    is_nonlinear = True

    def declare(self, model: Any) -> None:
        data = self.layout.ac_data
        voltage_limits = {name: data.buses[name] for name in ("min_voltage_pu", "max_voltage_pu")}
        for name, values in (self.nominal_values() | voltage_limits).items():
            index = list(data.rated) if name == RATING else model.buses
            model.add_component(name, parameter(values, index, name))

    def nominal_values(self) -> dict[str, Array]:
        return period_values(self.layout)

    def param_values(self, periods: Periods) -> dict[str, Array]:
        each = [period_values(self.layout, context) for context in periods]
        values = {}
        for name, nominal in self.nominal_values().items():
            table = np.array([own[name] for own in each])
            values[name] = np.where(table == nominal, np.nan, table)
        return values

    def add_physics(self, block: Any, day_ahead: Any, planned: Planned) -> None:
        prices = self.layout.prices
        declare_state(block, self.layout)
        for bus, reactive in block.reactive.items():
            reactive.bounds = planned(day_ahead.qmin_mvar[bus]), planned(day_ahead.qmax_mvar[bus])
        demand = self._reactive_demand(block, day_ahead, planned)
        add_physics(block, self.layout, block.net_injection, demand)
        self._add_voltage_limits(block, day_ahead, planned)
        self._add_line_limits(block, day_ahead, planned)
        block.costs["exceedance_cost"] += block.emergency_factor * (
            prices.of_exceedance("line") * pyo.quicksum(block.overload.values())
            + prices.of_exceedance("voltage") * pyo.quicksum(block.voltage_excess.values())
        )

    def _reactive_demand(self, block: Any, day_ahead: Any, planned: Planned) -> dict[str, Any]:
        """An error of the demand, and any load that is shed, have their bus's power factor."""
        layout = self.layout
        demand = {}
        for k, (bus, ratio) in enumerate(layout.ac_data.buses.mvar_per_mw.items()):
            error = sum(
                float(layout.spread[j, k]) * block.error_mw[layout.resource_names[j]]
                for j, buses in layout.demand_buses.items()
                if buses[k]
            )
            demand[bus] = planned(day_ahead.demand_mvar[bus]) + ratio * (error - block.shed[bus])
        return demand

    def _add_voltage_limits(self, block: Any, day_ahead: Any, planned: Planned) -> None:
        buses = list(block.voltage)
        block.voltage.setlb(MIN_VOLTAGE)
        block.voltage_excess = pyo.Var(buses, bounds=(0, None), doc="in 0.01 per unit")
        block.voltage_excess.typical_size = 1.0

        @block.Constraint(buses, doc="v ≤ vmax + excess")
        def highest_voltage(_: Any, bus: str) -> Any:
            voltage = block.voltage[bus] - block.voltage_excess[bus] / 100
            return None, voltage, planned(day_ahead.max_voltage_pu[bus])

        @block.Constraint(buses, doc="v ≥ vmin − excess")
        def lowest_voltage(_: Any, bus: str) -> Any:
            voltage = block.voltage[bus] + block.voltage_excess[bus] / 100
            return planned(day_ahead.min_voltage_pu[bus]), voltage, None

    def _add_line_limits(self, block: Any, day_ahead: Any, planned: Planned) -> None:
        """An angle beyond its limit counts as the MW that it drives through the line, as on DC."""
        angled = with_angle_limits(self.layout)
        block.ratings = {line: planned(rating) for line, rating in day_ahead.line_limit_mva.items()}
        block.overload = pyo.Var(list(block.ratings | angled), bounds=(0, None))

        @block.Constraint(list(block.ratings), ENDS, doc="p² + q² ≤ (smax + overload)²")
        def thermal_limit(_: Any, line: str, end: str) -> Any:
            allowed = block.ratings[line] + block.overload[line]
            rating = rating_at(block, self.layout, line, end, allowed)
            p = block.active_flow[line, end]
            q = block.reactive_flow[line, end]
            return over_rating(p, q, rating) <= 0

        @block.Constraint(list(angled), (1, -1), doc="In radians")
        def angle_limit(_: Any, name: str, way: int) -> Any:
            line = angled[name]
            limit = math.radians(line.max_angle_deg if way == 1 else -line.min_angle_deg)
            if limit == math.inf:
                return pyo.Constraint.Skip
            impedance = float(np.hypot(line.resistance, line.reactance))
            more = block.overload[name] * impedance / BASE_MVA
            return way * angle_across(block, line) - more <= limit

    def real_time_outputs(self, model: Any) -> dict[str, np.ndarray]:
        lines = self.layout.names["line"]
        by_line = dict(model.overload.items())
        overloads = (by_line.get(line, 0) for line in lines)
        own = {
            "overload": as_array(overloads),
            "voltage_excess": as_array(model.voltage_excess.values()),
            "limit_mva": as_array(model.ratings.values()),
        }
        return super().real_time_outputs(model) | state_outputs(model) | own

    def emergency_figures(self, decisions: Decisions) -> tuple[dict[str, Array], Array]:
        """Overloads are in MVA, and each 0.01 per unit of voltage counts as a MW."""
        overload = decisions["overload"].sum(axis=1)
        voltage_excess = decisions["voltage_excess"].sum(axis=1)
        figures = {
            "overload_mw": overload,
            "losses_mw": ACState.of(decisions.__getitem__).losses_mw,
            "voltage_excess_pu": voltage_excess / 100,
        }
        return figures, overload + voltage_excess

    def line_columns(self, decisions: Decisions) -> dict[str, Array]:
        data = self.layout.ac_data
        rating = np.full(decisions["overload"].shape, np.inf)
        rating[:, np.isfinite(data.lines.limit_mw)] = decisions["limit_mva"]
        limits = {"limit_mva": rating, "overload_mva": decisions["overload"].round(6) + 0.0}
        return ACState.of(decisions.__getitem__).line_columns(data) | limits

    def bus_columns(self, decisions: Decisions) -> dict[str, Array]:
        return ACState.of(decisions.__getitem__).bus_columns()
