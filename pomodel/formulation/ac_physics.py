"""AC physics in Pyomo, in polar form. The OPF, real time and the power flow all use it.

Powers are in MW and MVAr, voltages per unit, and angles in radians. docs/ac.md has the equations.
"""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pomodel.formulation.algebra import as_array
from pomodel.formulation.wording import describe, describe_bounds
from pomodel.network.ac_data import best_of_each_island
from pomodel.network.layout import Layout
from pomodel.network.ptdf import BASE_MVA
from sensitivity.core import Array, Index

ENDS = ("from", "to")
LAWS = ("active_law", "reactive_law", "active_balance", "reactive_balance", "reference")
"""The constraints of `add_physics`, which depend on the lines that are in service."""


def declare_state(model: Any, layout: Layout) -> None:
    """The variables begin where no power flows."""
    buses = list(layout.network.buses.index)
    lines = list(layout.network.lines.index)
    angles = dict(zip(buses, dc_angles(layout, np.zeros(len(buses))).tolist(), strict=True))
    model.voltage = pyo.Var(buses, initialize=1, doc="v")
    model.angle = pyo.Var(buses, initialize=angles, doc="θ")
    model.reactive = pyo.Var(buses, doc="Q, of all sources at the bus together")
    model.active_flow = pyo.Var(lines, ENDS, doc="p, into the line at this end")
    model.reactive_flow = pyo.Var(lines, ENDS, doc="q, into the line at this end")
    model.voltage.typical_size = model.angle.typical_size = 1.0
    describe_bounds(model.voltage, "the voltage at bus {0}")
    describe_bounds(model.reactive, "the reactive power at bus {0}")


def state_outputs(model: Any) -> dict[str, np.ndarray]:
    """Return the variables of `declare_state`, as the fields of an `ACState`."""
    lines = len(model.active_flow) // 2
    return {
        "voltage": as_array(model.voltage.values()),
        "angle": as_array(model.angle.values()),
        "reactive": as_array(model.reactive.values()),
        "active_flow": as_array(model.active_flow.values(), lines, 2),
        "reactive_flow": as_array(model.reactive_flow.values(), lines, 2),
    }


def reference_buses(layout: Layout) -> Index:
    return best_of_each_island(layout, layout.ac_data.buses.reference.to_numpy(dtype=float))


def dc_angles(layout: Layout, injection_mw: Array) -> Array:
    angles = layout.power_flow.angles(injection_mw)
    return angles - angles[reference_buses(layout)][layout.island]


def add_physics(model: Any, layout: Layout, injection_mw: Any, demand_mvar: Any) -> None:
    """`injection_mw` is each bus's net injection as the DC model states it."""
    add_line_laws(model, layout)
    add_balances(model, layout, injection_mw, demand_mvar)

    @model.Constraint(list(layout.network.buses.index[reference_buses(layout)]), doc="θ = 0")
    def reference(_: Any, bus: str) -> Any:
        return model.angle[bus] == 0

    describe(model.reference, "bus {0} has the angle 0")


def add_line_laws(model: Any, layout: Layout) -> None:
    """A line is an ideal transformer, then a series admittance g + jb between two equal shunts."""
    p = {}
    q = {}
    lines = layout.ac_data.lines.assign(in_service=layout.power_flow.in_service)
    for line in lines.itertuples():
        base = BASE_MVA * line.in_service
        series = base / complex(line.resistance, line.reactance)
        own = series + base * complex(line.conductance, line.charging) / 2
        g = series.real
        b = series.imag
        v = {"from": model.voltage[line.from_bus] / line.tap, "to": model.voltage[line.to_bus]}
        across = angle_across(model, line) - float(np.radians(line.shift_deg))
        both = v["from"] * v["to"]
        cos = pyo.cos(across)
        sin = pyo.sin(across)
        for end, way in zip(ENDS, (1, -1), strict=True):
            p[line.Index, end] = own.real * v[end] ** 2 - both * (g * cos + way * b * sin)
            q[line.Index, end] = -own.imag * v[end] ** 2 + both * (b * cos - way * g * sin)

    @model.Constraint(list(p), doc="p = g′v² − vv′(g cos δ + b sin δ)")
    def active_law(_: Any, line: str, end: str) -> Any:
        return model.active_flow[line, end] == p[line, end]

    @model.Constraint(list(q), doc="q = −b′v² + vv′(b cos δ − g sin δ)")
    def reactive_law(_: Any, line: str, end: str) -> Any:
        return model.reactive_flow[line, end] == q[line, end]

    drop = "the voltage drop along {line}"
    describe(model.active_law, "the voltages set the active flow on {0}", conflict=drop)
    describe(model.reactive_law, "the voltages set the reactive flow on {0}", conflict=drop)


def add_balances(model: Any, layout: Layout, injection_mw: Any, demand_mvar: Any) -> None:
    data = layout.ac_data
    ends = defaultdict(list)
    buses: Mapping[str, Any] = {bus.Index: bus for bus in data.buses.itertuples()}
    for line in data.lines.itertuples():
        ends[line.from_bus].append((line.Index, "from"))
        ends[line.to_bus].append((line.Index, "to"))

    @model.Constraint(list(buses), doc="P − Gv² = Σp, where P no longer counts the shunt")
    def active_balance(_: Any, bus: str) -> Any:
        shunt = buses[bus].conductance_mw * model.voltage[bus] ** 2 - buses[bus].counted_mw
        return injection_mw[bus] - shunt - sum(model.active_flow[k] for k in ends[bus]) == 0

    @model.Constraint(list(buses), doc="Q − demand + Bv² = Σq")
    def reactive_balance(_: Any, bus: str) -> Any:
        supply = model.reactive[bus] + buses[bus].shunt_mvar * model.voltage[bus] ** 2
        return supply - demand_mvar[bus] - sum(model.reactive_flow[k] for k in ends[bus]) == 0

    for kind in ("active", "reactive"):
        describe(
            model.component(f"{kind}_balance"),
            f"{kind} power balances at bus {{0}}",
            conflict=f"the balance of {kind} power at bus {{0}}",
        )


def angle_across(model: Any, line: Any) -> Any:
    return model.angle[line.from_bus] - model.angle[line.to_bus]


def with_angle_limits(layout: Layout) -> dict[str, Any]:
    """The lines in service that have any."""
    lines = layout.ac_data.lines[layout.power_flow.in_service]
    is_limited = np.isfinite(lines.min_angle_deg) | np.isfinite(lines.max_angle_deg)
    return {line.Index: line for line in lines[is_limited].itertuples()}


def rating_at(model: Any, layout: Layout, line: str, end: str, rating: Any) -> Any:
    """The MVA that a rating allows at one end. A limit on the current allows more at a higher v."""
    lines = layout.ac_data.lines
    if lines.at[line, "rated_by_current"]:
        return rating * model.voltage[lines.at[line, f"{end}_bus"]]
    return rating


def over_rating(p: Any, q: Any, rating: Any) -> Any:
    """p² + q² − rating², divided by twice the rating. Near the rating, that is in MVA."""
    return (p**2 + q**2) / (2 * rating) - rating / 2
