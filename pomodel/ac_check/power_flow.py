"""The AC power flow: Newton's method on the compiled equations of the AC physics."""

from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
from scipy.sparse.linalg import splu

from pomodel.formulation.ac_physics import add_physics, dc_angles, declare_state, state_outputs
from pomodel.formulation.ac_state import ACState
from pomodel.formulation.algebra import parameter, typical_size
from pomodel.network.ac_data import best_of_each_island
from pomodel.network.layout import Layout
from sensitivity import SolverError
from sensitivity.core import Array, CompiledModel, Mask

MISMATCH_MW = 1e-6
MAX_STEPS = 25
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
    model = pyo.ConcreteModel("AC power flow")
    buses = list(layout.network.buses.index)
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
    """The compiled equations of one topology."""

    def __init__(self, layout: Layout) -> None:
        model = power_flow_model(layout)
        self._layout = layout
        self._compiled = CompiledModel(model, {}, typical_size, is_nonlinear=True)
        self._lacking = self._compiled.columns(model.lacking.values())
        self._columns = {
            name: self._compiled.columns(variables.flat).reshape(variables.shape)
            for name, variables in state_outputs(model).items()
        }

    def solve(self, given: SetPoints) -> tuple[ACState, Array]:
        """Return the state, and the MW that each island lacks. Raises SolverError without one.

        As in MATPOWER and pandapower, a bus that reaches a reactive limit stays at it.
        """
        layout = self._layout
        columns = self._columns
        theta = np.concatenate([given.injection_mw, given.demand_mvar, given.share])
        atoms = self._compiled.parameters.atoms(theta)
        holds = ~np.isnan(given.voltage)
        is_slack = np.zeros(len(holds), dtype=bool)
        is_slack[best_of_each_island(layout, given.priority)] = True

        x = np.zeros(self._compiled.program().n)
        x[columns["voltage"]] = np.where(holds, given.voltage, 1.0)
        x[columns["reactive"]] = np.where(holds, 0.0, given.qmin)
        lacking = -np.bincount(layout.island, given.injection_mw)[layout.island]
        x[columns["angle"]] = dc_angles(layout, given.injection_mw + given.share * lacking)
        holds |= is_slack
        while True:
            is_unknown = np.ones(len(x), dtype=bool)
            is_unknown[np.where(holds, columns["voltage"], columns["reactive"])] = False
            self._newton(x, is_unknown, atoms)
            reactive = x[columns["reactive"]]
            possible = reactive.clip(given.qmin, given.qmax)
            gives_way = holds & ~is_slack & (np.abs(reactive - possible) > MISMATCH_MW)
            if not gives_way.any():
                return ACState.of(lambda name: x[columns[name]]), x[self._lacking]
            x[columns["reactive"][gives_way]] = possible[gives_way]
            holds &= ~gives_way

    def _newton(self, x: Array, is_unknown: Mask, atoms: Array) -> None:
        """Solve for the unknown entries of x, in place."""
        program = self._compiled.program()
        unknown = np.flatnonzero(is_unknown)
        target = program.at(atoms).lower[: program.m]
        for _ in range(MAX_STEPS):
            values, jacobian = self._compiled.nonlinear_functions(x, atoms)
            mismatch = values[:-1] - target
            if np.abs(mismatch).max() <= MISMATCH_MW and x[self._columns["voltage"]].min() > 0:
                return
            try:
                x[unknown] -= splu(jacobian.select(np.arange(program.m), unknown).tocsc()).solve(
                    mismatch
                )
            except RuntimeError:  # SuperLU's word for a singular matrix
                break
        raise SolverError(
            "The AC power flow did not converge. The grid may be unable to carry this plan at "
            "these voltages, within its reactive limits."
        )
