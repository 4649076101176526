"""The figures that users read off an optimum, as one vector, and its derivative."""

import numpy as np
import pandas as pd

from pomodel.engine.compiled import CompiledModel
from sensitivity.analyse.structure import Structure
from sensitivity.solve.optimum import Optimum
from sensitivity.sparse import Array, Mask

QUANTITIES = (
    "objective", "dispatch_mw", "reserve_up_mw", "reserve_down_mw", "curtailment_mw",
    "participation", "flow_mw", "price",
)  # fmt: skip


def objective_gradient(optimum: Optimum) -> Array:
    """∇θ of the objective without regularisation. Its entries for demand are the prices."""
    return optimum.value_gradient() - optimum.function_gradient("regularization")


class Quantities:
    def __init__(self, compiled: CompiledModel) -> None:
        self._compiled, self._demand = compiled, compiled.positions["demand_mw"]
        model = compiled.model
        elements = (
            [""], model.generators, model.providers, model.providers, model.resources,
            [f"{g},{j}" for g in model.providers for j in model.resources],
            compiled.system.network.lines.index, model.buses,
        )  # fmt: skip
        labels = [
            (q, name) for q, names in zip(QUANTITIES, elements, strict=True) for name in names
        ]
        self.index = pd.MultiIndex.from_tuples(labels, names=["of", "element"])

    def values(self, optimum: Optimum) -> Array:
        objective = optimum.value() - optimum.value("regularization")
        primal = self._primal(optimum.x, optimum.theta)
        return np.concatenate([[objective], primal, objective_gradient(optimum)[self._demand]])

    def slopes(self, optimum: Optimum, direction: Array) -> Array:
        """The derivative of `values` along a direction of θ, on the optimum's active set."""
        dx, dy = optimum.forward(direction)
        objective = optimum.value_gradient() @ direction - optimum.slope("regularization") @ dx
        # Prices are linear in the duals, from which the regulariser's share is taken out.
        shift = optimum.adjoint_multipliers_change("regularization", direction, dx)
        prices = -optimum.bound_gradient(dy + shift)[self._demand]
        return np.concatenate([[objective], self._primal_change(dx, direction), prices])

    def moved_by(self, variables: Mask) -> Mask:
        """The quantities that depend on any of these variables."""
        probe = variables * np.random.default_rng(0).uniform(1, 2, len(variables))
        change = self._primal_change(probe, np.zeros(len(self._compiled.compiler.parameters)))
        return np.concatenate([[False], np.abs(change) > 1e-9, np.zeros(len(self._demand), bool)])

    def loose(self, structure: Structure) -> Mask:
        """The quantities that change along the null space of the KKT matrix."""
        optimum, loose = structure.optimum, np.zeros(len(self.index), dtype=bool)
        unit = optimum.scaling
        for dx, dy in structure.null_vectors:
            primal = self._primal_change(dx * unit.variable, np.zeros(len(optimum.theta)))
            prices = optimum.bound_gradient(dy * unit.multiplier)[self._demand]
            loose[1:] |= np.abs(np.concatenate([primal, prices])) > 1e-5
        return loose

    def _primal(self, x: Array, theta: Array) -> Array:
        state = self._compiled.state(x, theta)
        d = state.decisions
        parts = d.dispatch, d.reserve_up, d.reserve_down, d.curtailment, d.participation.ravel()
        return np.concatenate([*parts, state.flows[:, 0]])

    def _primal_change(self, dx: Array, direction: Array) -> Array:
        """`_primal` is affine, so its change is its value less its value at 0."""
        return self._primal(dx, direction) - self._primal(0 * dx, 0 * direction)
