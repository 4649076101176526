"""The AC power flow: Newton's method on the compiled equations of `physics`."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pyomo.environ as pyo
from scipy.sparse.linalg import splu

from pomodel.ac.physics import add_physics, dc_angles, declare_state
from pomodel.ac.state import ACState, Columns
from pomodel.algebra import parameter
from pomodel.network.ac_data import best_of_each_island
from pomodel.network.layout import Layout
from sensitivity.errors import SolverError
from sensitivity.nonlinear.program import NonlinearCompiler, NonlinearProgram
from sensitivity.sparse import Array, Mask, largest

MISMATCH_MW = 1e-6
MOST_STEPS = 25
_PARAMS = ("injection_mw", "demand_mvar", "share")


class SetPoints(NamedTuple):
    """By bus. One with a `voltage` holds it, while its reactive power stays from `qmin` to `qmax`.

    Any other has NaN there, and gives `qmin`. In each island, the bus with the most `priority`
    holds its voltage whatever that takes. Each bus adds its `share` of what its island lacks.
    """

    injection_mw: Array
    demand_mvar: Array
    share: Array
    voltage: Array
    qmin: Array
    qmax: Array
    priority: Array


def power_flow_model(layout: Layout) -> pyo.ConcreteModel:
    model, buses = pyo.ConcreteModel("AC power flow"), list(layout.network.buses.index)
    for name in _PARAMS:
        model.add_component(name, parameter(np.zeros(len(buses)), buses, name))
    model.lacking = pyo.Var(layout.islands, doc="the MW that the plan leaves open")
    injections = {
        bus: model.injection_mw[bus] + model.share[bus] * model.lacking[island]
        for bus, island in zip(buses, layout.island.tolist(), strict=True)
    }
    declare_state(model, layout)
    add_physics(model, layout, injections, model.demand_mvar)
    model.objective = pyo.Objective(expr=0)
    return model


class ACPowerFlow:
    def __init__(self, layout: Layout) -> None:
        model = power_flow_model(layout)
        compiler = NonlinearCompiler(model)
        self._program, self._columns = NonlinearProgram(compiler), Columns(model, compiler)
        self._lacking = [compiler.column[id(each)] for each in model.lacking.values()]

    def solve(self, layout: Layout, given: SetPoints) -> tuple[ACState, Array]:
        """The state, and the MW that each island lacks. Raises SolverError if none is found.

        As in MATPOWER and pandapower, a bus that reaches a reactive limit stays at it.
        """
        frame, places = self._program.frame, self._columns.places
        atoms = frame.parameters.atoms(np.concatenate([getattr(given, name) for name in _PARAMS]))
        holds, is_firm = ~np.isnan(given.voltage), np.zeros(len(given.voltage), dtype=bool)
        is_firm[best_of_each_island(layout, given.priority)] = True
        x = np.zeros(frame.n)
        x[places["voltage"]] = np.where(holds, given.voltage, 1.0)
        x[places["reactive"]] = np.where(holds, 0.0, given.qmin)
        lacking = -np.bincount(layout.island, given.injection_mw)[layout.island]
        x[places["angle"]] = dc_angles(layout, given.injection_mw + given.share * lacking)
        holds |= is_firm
        while True:
            is_unknown = np.ones(frame.n, dtype=bool)
            is_unknown[np.where(holds, places["voltage"], places["reactive"])] = False
            x = self._newton(x, is_unknown, atoms)
            reactive = x[places["reactive"]]
            possible = reactive.clip(given.qmin, given.qmax)
            gives_way = holds & ~is_firm & (np.abs(reactive - possible) > MISMATCH_MW)
            if not gives_way.any():
                return self._columns.state(x), x[self._lacking]
            x[places["reactive"][gives_way]] = possible[gives_way]
            holds &= ~gives_way

    def _newton(self, x: Array, is_unknown: Mask, atoms: Array) -> Array:
        frame, unknown = self._program.frame, np.flatnonzero(is_unknown)
        target, rows = frame.at(atoms).lower[: frame.m], np.arange(frame.m)
        for _ in range(MOST_STEPS):
            values, jacobian = self._program.values(x, atoms)
            mismatch = values[:-1] - target
            if largest(mismatch) <= MISMATCH_MW and x[self._columns.places["voltage"]].min() > 0:
                return x
            try:
                x[unknown] -= splu(jacobian.select(rows, unknown).tocsc()).solve(mismatch)
            except RuntimeError:  # SuperLU's word for a singular matrix
                break
        raise SolverError(
            "The AC power flow did not converge. The grid may be unable to carry this plan at "
            "these voltages, within its reactive limits."
        )


_POWER_FLOWS: WeakKeyDictionary[Layout, ACPowerFlow] = WeakKeyDictionary()


def solve_power_flow(layout: Layout, given: SetPoints) -> tuple[ACState, Array]:
    """The equations are compiled once for each topology."""
    if layout not in _POWER_FLOWS:
        _POWER_FLOWS[layout] = ACPowerFlow(layout)
    return _POWER_FLOWS[layout].solve(layout, given)
