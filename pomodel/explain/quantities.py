"""The figures that users read off an optimum, as one vector, and its derivative."""

import numpy as np
import pandas as pd

from pomodel.engine.compiled import CompiledOPF
from pomodel.engine.state import Outputs, State
from sensitivity.analyse.kinks import Piece
from sensitivity.analyse.structure import Structure
from sensitivity.solve.optimum import Optimum
from sensitivity.sparse import Array, Mask

QUANTITIES = (
    "objective", "dispatch_mw", "reserve_up_mw", "reserve_down_mw", "curtailment_mw",
    "participation", "flow_mw", "link_mw", "price",
)  # fmt: skip


def objective_gradient(optimum: Optimum) -> Array:
    """∇θ of the objective without regularisation. Its entries for demand are the prices."""
    return optimum.value_gradient() - optimum.function_gradient("regularization")


class Quantities:
    """`demand` has its positions in θ. A price is the objective's slope there, over its weight."""

    names: tuple[str, ...] = QUANTITIES

    def __init__(self, compiled: CompiledOPF) -> None:
        self._compiled, self.demand = compiled, compiled.positions["demand_mw"]
        self.weights = np.ones(len(self.demand))
        model = compiled.model
        elements = (
            [""], model.generators, model.providers, model.providers, model.resources,
            [f"{g},{j}" for g in model.providers for j in model.resources],
            compiled.layout.network.lines.index, list(model.link_flow), model.buses,
        )  # fmt: skip
        labels = [
            (q, name) for q, names in zip(QUANTITIES, elements, strict=True) for name in names
        ]
        self.index = pd.MultiIndex.from_tuples(labels, names=["of", "element"])

    def values(self, optimum: Optimum) -> Array:
        objective = optimum.value() - optimum.value("regularization")
        primal = self.primal(optimum.x, optimum.theta)
        return np.concatenate([[objective], primal, self.prices(optimum)])

    def prices(self, optimum: Optimum) -> Array:
        return objective_gradient(optimum)[self.demand] / self.weights

    def slopes(self, piece: Piece) -> Array:
        """The derivative of `values` along a piece that exists."""
        optimum, direction = piece.point, piece.direction
        assert optimum is not None
        dx = np.nan_to_num(piece.derivative.dx) * optimum.scaling.variable
        objective = piece.value_slope - optimum.slope("regularization") @ dx
        primal = self.primal_change(optimum.x, optimum.theta, dx, direction)
        return np.concatenate([[objective], primal, self.price_slopes(optimum, piece, dx)])

    def price_slopes(self, optimum: Optimum, piece: Piece, dx: Array) -> Array:
        """Prices are linear in the duals, from which the regulariser's share is taken out."""
        shift = optimum.adjoint_multipliers_change("regularization", piece.direction, dx)
        return -optimum.bound_gradient(piece.slopes[1] + shift)[self.demand] / self.weights

    def moved_by(self, optimum: Optimum, variables: Mask) -> Mask:
        """The quantities that depend on any of these variables."""
        probe = variables * np.random.default_rng(0).uniform(1, 2, len(variables))
        change = self.primal_change(optimum.x, optimum.theta, probe, np.zeros(len(optimum.theta)))
        return np.concatenate([[False], np.abs(change) > 1e-9, np.zeros(len(self.demand), bool)])

    def loose(self, structure: Structure) -> Mask:
        """The quantities that change along the null space of the KKT matrix."""
        optimum, loose = structure.optimum, np.zeros(len(self.index), dtype=bool)
        unit, unchanged = optimum.scaling, np.zeros(len(optimum.theta))
        for dx, dy in structure.null_vectors:
            primal = self.primal_change(optimum.x, optimum.theta, dx * unit.variable, unchanged)
            prices = optimum.bound_gradient(dy * unit.multiplier)[self.demand]
            loose[1:] |= np.abs(np.concatenate([primal, prices])) > 1e-5
        return loose

    def primal(self, x: Array, theta: Array) -> Array:
        state = State(self._compiled.readout, x, self._compiled.parameters.atoms(theta))
        return _primal(state.outputs, state.flows)

    def primal_change(self, x: Array, theta: Array, dx: Array, direction: Array) -> Array:
        compiled, parameters = self._compiled, self._compiled.parameters
        atoms, atom_change = parameters.atoms(theta), parameters.push(theta, direction)
        change = compiled.readout.change(x, atoms, dx, atom_change)
        return _primal(change, compiled.layout.power_flow.apply(change.injections))


def _primal(x: Outputs, flows: Array) -> Array:
    parts = x.dispatch, x.reserve_up, x.reserve_down, x.curtailment, x.participation.ravel()
    return np.concatenate([*parts, flows[:, 0], x.link_flow])
