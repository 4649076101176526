"""The figures that users read off a solution, as one vector, and its derivative."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pomodel.errors import unknown
from pomodel.explain.subject import PeriodInProgram, Subject
from pomodel.formulation.power_flow import Quantity, Read
from pomodel.planning.compiled import CompiledOPF
from pomodel.planning.solved import Solved
from sensitivity.core import Array, Mask, Optimum, Piece

Names = str | Iterable[str] | None


def _decisions(model: CompiledOPF) -> dict[str, Quantity]:
    """Return the quantities of one period, but for its prices."""
    pyomo = model.model
    pairs = [f"{g},{j}" for g in pyomo.providers for j in pyomo.resources]

    def output(name: str, elements: Iterable[str]) -> Quantity:
        return Quantity(list(elements), lambda read: read(name))

    of_power_flow = model.formulation.power_flow.quantities()
    return {
        "dispatch_mw": output("dispatch", pyomo.generators),
        "reserve_up_mw": output("reserve_up", pyomo.providers),
        "reserve_down_mw": output("reserve_down", pyomo.providers),
        "curtailment_mw": output("curtailment", pyomo.resources),
        "participation": output("participation", pairs),
        **of_power_flow,
        "link_mw": output("link_flow", pyomo.links),
    }


class Quantities:
    """The objective, then each period's decisions, and then all their prices.

    A price is the objective's slope by a demand, over the weight of its period.
    """

    def __init__(self, subject: Subject) -> None:
        solved = subject.solved
        power_flow = subject.periods[0].model.formulation.power_flow
        self._subject = subject
        self._optimum = subject.analysis.optimum
        self._is_regularized = power_flow.price_slopes_are_regularized
        self._decisions = [_decisions(period.model) for period in subject.periods]
        self.names = ["objective", *self._decisions[0], *power_flow.price_params]

        labels = [("objective", "")]
        for t, decisions in enumerate(self._decisions):
            for name, quantity in decisions.items():
                labels += [(name, solved.when(t, element)) for element in quantity.elements]
        demands = []
        weights = []
        for t, period in enumerate(subject.periods):
            for name, param in power_flow.price_params.items():
                places = period.model.positions[param] + (period.thetas.start or 0)
                demands += places.tolist()
                weights += [solved.weights[t]] * len(places)
                labels += [(name, solved.when(t, bus)) for bus in period.model.model.buses]
        self._demands = np.array(demands)
        self._weights = np.array(weights)
        self.index = pd.MultiIndex.from_tuples(labels, names=["of", "element"])

    def rows(self, of: Names) -> list[int]:
        """Return the positions of the quantities that a user names."""
        kinds = self.index.get_level_values("of")
        chosen = _chosen(of, self.names, "quantity")
        return [row for name in chosen for row in np.flatnonzero(kinds == name).tolist()]

    def values(self, optimum: Optimum) -> Array:
        objective = optimum.value() - optimum.value("regularization")
        gradient = optimum.value_gradient()
        if not self._is_regularized:
            gradient = gradient - optimum.function_gradient("regularization")
        decisions = self._read(lambda period: _reader(period, optimum), has_constants=True)
        return np.concatenate([[objective], decisions, gradient[self._demands] / self._weights])

    def slopes(self, piece: Piece) -> Array:
        """Return the derivative of `values` along a piece that exists."""
        optimum = piece.point
        assert optimum is not None
        dx = np.nan_to_num(piece.derivative.dx) * optimum.scaling.variable
        objective = piece.value_derivative - optimum.slope("regularization") @ dx
        # Prices are linear in the multipliers, from which the regularisation's share is taken out.
        dy = piece.derivatives[1]
        if not self._is_regularized:
            dy = dy + optimum.adjoint_multipliers_change("regularization", piece.direction, dx)
        prices = -optimum.bound_gradient(dy)[self._demands] / self._weights
        return np.concatenate([[objective], self._change(optimum, dx, piece.direction), prices])

    def moved_by(self, variables: Mask) -> Mask:
        """Mark the quantities that depend on any of these variables."""
        probe = variables * np.random.default_rng(0).uniform(1, 2, len(variables))
        change = self._change(self._optimum, probe, np.zeros(len(self._optimum.theta)))
        return np.concatenate([[False], np.abs(change) > 1e-9, np.zeros(len(self._demands), bool)])

    @cached_property
    def is_not_unique(self) -> Mask:
        """The quantities that change along the null space of the KKT matrix."""
        optimum = self._optimum
        unit = optimum.scaling
        changes = np.zeros(len(self.index), dtype=bool)
        for dx, dy in self._subject.analysis.structure.null_vectors:
            decisions = self._change(optimum, dx * unit.variable, np.zeros(len(optimum.theta)))
            prices = optimum.bound_gradient(dy * unit.multiplier)[self._demands]
            changes[1:] |= np.abs(np.concatenate([decisions, prices])) > 1e-5
        return changes

    def _change(self, optimum: Optimum, dx: Array, direction: Array) -> Array:
        """Return the derivative of all periods' decisions along (dx, direction)."""

        def reader(period: PeriodInProgram) -> Read:
            parameters = period.model.compiled.parameters
            theta = optimum.theta[period.thetas]
            at = optimum.x[period.columns], parameters.atoms(theta)
            along = dx[period.columns], parameters.jvp(theta, direction[period.thetas])
            return lambda name: period.model.outputs.change(name, *at, *along)

        return self._read(reader, has_constants=False)

    def _read(self, reader: Callable[[PeriodInProgram], Read], has_constants: bool) -> Array:
        parts = []
        for period, decisions in zip(self._subject.periods, self._decisions, strict=True):
            read = reader(period)
            for quantity in decisions.values():
                parts.append(quantity.of_outputs(read) + has_constants * quantity.constant)
        return np.concatenate(parts, axis=None)


def _reader(period: PeriodInProgram, optimum: Optimum) -> Read:
    plan = period.plan(optimum.x, optimum.theta)
    return lambda name: plan[name][0]


def parameter_columns(solved: Solved, wrt: Names) -> tuple[list[int], pd.MultiIndex]:
    """Return the positions in θ of the Params that a user names, and their labels."""
    model = solved.placements[0].model
    internal = {name for part in model.formulation.parts for name in part.internal_params}
    offered = [name for name in model.positions if name not in internal]
    components = model.compiled.parameters.components
    entries = [
        (name, k) for name in _chosen(wrt, offered, "parameter") for k in model.positions[name]
    ]
    columns = []
    labels = []
    for t in range(len(solved.rows)):
        for name, k in entries:
            columns.append(t * len(components) + int(k))
            labels.append((name, solved.when(t, _label(components[k].index()))))
    return columns, pd.MultiIndex.from_tuples(labels, names=["wrt", "parameter"])


def usual_parameters(solved: Solved) -> list[str]:
    """Return the names of the forecasts, demands, ratings and prices that a plan depends on."""
    model = solved.placements[0].model
    power_flow = model.formulation.power_flow
    demands = power_flow.price_params.values()
    _, limit = power_flow.loading_columns
    usual = ["forecast_mw", *demands, f"line_{limit}", "energy_price", "reserve_price"]
    return [name for name in [*usual, "emergency_limit_mw"] if name in model.positions]


def marginal_costs(solved: Solved, wrt: Names) -> pd.Series:
    """Return the objective's gradient from the multipliers alone, which is quick at any size."""
    columns, labels = parameter_columns(solved, wrt)
    return pd.Series(solved.marginal_costs[0, columns] + 0.0, labels, dtype=float)


def _chosen(names: Names, known: list[str], what: str) -> list[str]:
    if names is None:
        return known
    chosen = [names] if isinstance(names, str) else list(names)
    for name in chosen:
        if name not in known:
            raise unknown(what, name, known)
    return list(dict.fromkeys(chosen))


def _label(key: Any) -> str:
    if isinstance(key, tuple):
        return ",".join(map(str, key))
    return "" if key is None else str(key)
