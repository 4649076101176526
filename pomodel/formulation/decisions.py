"""Read a batch of solutions through the model's own expressions, and carry gradients back."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pomodel.network.layout import Layout
from pomodel.network.limits import FlowLimits
from pomodel.set_batch import Sets
from sensitivity.core import Array, CompiledModel, Keys, Program

Figure = TypeVar("Figure")


class Outputs:
    """Named arrays of Pyomo expressions that are linear in the variables, in compiled form."""

    def __init__(self, compiled: CompiledModel, expressions: Mapping[str, np.ndarray]) -> None:
        self._shapes = {name: array.shape for name, array in expressions.items()}
        self.affine = {name: compiled.affine(list(each.flat)) for name, each in expressions.items()}

    def values(self, name: str, x: Array, atoms: Array) -> Array:
        """Return one output, with a first axis for the rows of x."""
        return self.affine[name].values(x, atoms).reshape(len(x), *self._shapes[name])

    def change(self, name: str, x: Array, atoms: Array, dx: Array, atom_change: Array) -> Array:
        """Return the derivative of one output at one solution, along (dx, atom_change)."""
        return self.affine[name].change(x, atoms, dx, atom_change).reshape(self._shapes[name])


class Partials(NamedTuple):
    """The partial derivatives of each period's loss, by its variables and by its θ."""

    x: Array
    theta: Array

    def plus(self, other: "Partials") -> "Partials":
        return Partials(self.x + other.x, self.theta + other.theta)


class Loading(NamedTuple):
    """How far some flow limits are exceeded, in each period. Any that is not listed has room."""

    limits: FlowLimits
    overload: Array
    ratings: Array


@dataclass(frozen=True, eq=False)
class Decisions:
    """Solutions of one model, for periods that share a topology. Arrays have a row for each.

    `decisions["dispatch"]` is an output of the model. `blocks` has the generated constraints that
    each period was solved with, and `x` has a column for each variable of `program`, which has all
    of them.
    """

    layout: Layout
    compiled: CompiledModel
    outputs: Outputs
    program: Program
    x: Array
    thetas: Array
    blocks: Sequence[Keys]

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, name: str) -> Array:
        return self.cached(name, lambda _: self.outputs.values(name, self.x, self.atoms))

    def cached(self, name: str, compute: Callable[["Decisions"], Figure]) -> Figure:
        """Return `compute(self)`, which runs only once for each name."""
        if name not in self._values:
            self._values[name] = compute(self)
        return self._values[name]

    @cached_property
    def _values(self) -> dict[str, Any]:
        return {}

    @cached_property
    def atoms(self) -> Array:
        return self.compiled.parameters.atoms_of_each(self.thetas)

    @property
    def sets(self) -> Sets:
        """The uncertainty sets, if the model has any."""
        raise NotImplementedError

    def param(self, name: str) -> Array:
        """Return the values of one Param."""
        return self.compiled.param_values(name, self.thetas)

    def cost(self, name: str) -> Array:
        """Return the objective, or one of its named terms."""
        return self.program.function(name).values(self.x, self.atoms)

    def in_block(self, period: int, key: Hashable, name: str) -> dict[Hashable, float]:
        """Return the values of one variable of a generated block, by its index."""
        found = {}
        for column in self.program.block_columns(key).tolist():
            variable = self.program.variables[column]
            if variable.parent_component().local_name == name:
                found[variable.index()] = float(self.x[period, column])
        return found

    @cached_property
    def flows(self) -> Array:
        """The DC power flow, as periods × lines × (the flow f, then its response to each error)."""
        flows = self.flows_of(self["injections"])
        flows[:, :, 0] += self.layout.power_flow.shift_flow
        return flows

    def flows_of(self, injections: Array) -> Array:
        """Multiply periods × buses × columns by the PTDF matrix."""
        periods, buses, columns = injections.shape
        by_bus = injections.transpose(1, 0, 2).reshape(buses, periods * columns)
        flows = self.layout.power_flow.apply(by_bus)
        return flows.reshape(len(flows), periods, columns).transpose(1, 0, 2)

    def injection_weights(self, on_flows: Array) -> Array:
        """Carry a gradient by `flows` back to one by the injections."""
        periods, lines, columns = on_flows.shape
        by_line = on_flows.transpose(1, 0, 2).reshape(lines, periods * columns)
        weights = self.layout.power_flow.apply_transposed(by_line)
        return weights.reshape(len(weights), periods, columns).transpose(1, 0, 2)

    def partials(
        self, on_outputs: Mapping[str, Array], on_costs: Mapping[str, Array | float]
    ) -> Partials:
        """Differentiate the sum of some outputs and some costs, each with its weights."""
        on_x = np.zeros(self.x.shape)
        on_atoms = np.zeros(self.atoms.shape)
        for name, weights in on_outputs.items():
            affine = self.outputs.affine[name]
            by_x, by_atoms = affine.vjp(weights.reshape(len(self), affine.size), self.x, self.atoms)
            on_x += by_x
            on_atoms += by_atoms
        for name, weight in on_costs.items():
            if np.any(weight):
                cost = self.program.function(name)
                column = np.reshape(weight, (-1, 1))
                on_x += column * cost.gradient(self.x, self.atoms)
                on_atoms += column * cost.atom_gradient(self.x, self.atoms)
        return Partials(on_x, self.compiled.parameters.vjp_each(self.thetas, on_atoms))
