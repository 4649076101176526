"""The inputs and outputs of a layer: where their arrays sit in θ, x and y."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from sensitivity.compile.compiler import Compiler
from sensitivity.compile.parameters import Parameters
from sensitivity.compile.program import Program
from sensitivity.errors import ModelError
from sensitivity.sparse import Array, Triplets


class Port(NamedTuple):
    """One component. `span` is the place of its `members` among those of all ports."""

    name: str
    shape: tuple[int, ...]
    members: list[Any]
    span: slice


def _ports(components: Any, what: str, kinds: tuple[type, ...]) -> list[Port]:
    if not isinstance(components, list | tuple) or not components:
        raise ModelError(f"The {what}s must be a list of components, as in [model.x].")
    ports, start = [], 0
    for entry in components:
        group = entry if isinstance(entry, list | tuple) else [entry]
        members = [member for each in group for member in _members(each, what, kinds)]
        shape = (len(members),) if group is entry or entry.is_indexed() else ()
        name = " and ".join(each.name for each in group)
        ports.append(Port(name, shape, members, slice(start, start + len(members))))
        start += len(members)
    return ports


def _members(component: Any, what: str, kinds: tuple[type, ...]) -> list[Any]:
    kind = getattr(component, "ctype", None)
    if kind not in kinds or not getattr(component.parent_component(), "mutable", True):
        allowed = " or ".join(each.__name__ for each in kinds).replace("Param", "mutable Param")
        raise ModelError(f"An {what} must be a {allowed}, and {component} is none.")
    if not component.is_indexed():
        return [component]
    if kind is pyo.Param and component.index_set().isfinite():
        return [component[key] for key in component.index_set()]  # It makes entries on demand.
    return list(component.values())


def _as_array(value: Any, name: str) -> Array:
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(f"{name} must be an array of numbers.") from None
    if np.isnan(array).any():
        where = f" at {np.argwhere(np.isnan(array))[0].tolist()}" if array.ndim else ""
        raise ModelError(f"{name} is NaN{where}.")
    return array


class Inputs:
    """Make them before the model is compiled, so that each has all its entries by then."""

    def __init__(self, params: Any) -> None:
        self._ports = _ports(params, "input", (pyo.Param,))

    def place_in(self, parameters: Parameters) -> None:
        self._parameters, seen = parameters, set()
        for port in self._ports:
            for member in port.members:
                if id(member) not in parameters.position:
                    raise ModelError(f"The input {port.name} is no Param of this model.")
                if id(member) in seen:
                    raise ModelError(f"{member.name} is among the inputs twice.")
                seen.add(id(member))
        self.positions = parameters.positions(m for port in self._ports for m in port.members)

    def thetas(self, values: Sequence[Any]) -> tuple[Array, list[bool]]:
        """A row of θ for each member, and whether each input has a batch axis."""
        if len(values) != len(self._ports):
            names = ", ".join(port.name for port in self._ports)
            raise ModelError(f"Give one array for each input ({names}), not {len(values)}.")
        arrays, sizes = [], {}
        for port, value in zip(self._ports, values, strict=True):
            arrays.append(array := _as_array(value, f"The input {port.name}"))
            if array.shape != port.shape:
                if array.shape[1:] != port.shape or not array.ndim or not len(array):
                    raise ModelError(
                        f"The input {port.name} needs the shape {port.shape}, with or without a "
                        f"batch axis in front, but has {array.shape}."
                    )
                sizes[port.name] = len(array)
        if len(set(sizes.values())) > 1:
            found = ", ".join(f"{name} has {size}" for name, size in sizes.items())
            raise ModelError(f"The inputs differ in the size of their batch: {found}.")
        thetas = np.tile(self._parameters.current(), (max(sizes.values(), default=1), 1))
        for port, array in zip(self._ports, arrays, strict=True):
            rows = sizes.get(port.name, 1)
            thetas[:, self.positions[port.span]] = array.reshape(rows, len(port.members))
        return thetas, [port.name in sizes for port in self._ports]

    def gradients(self, on_thetas: Array, is_batched: Sequence[bool]) -> tuple[Array, ...]:
        """In the shape that each input was given in."""
        found = []
        for port, has_axis in zip(self._ports, is_batched, strict=True):
            part = on_thetas[:, self.positions[port.span]].reshape(len(on_thetas), *port.shape)
            found.append(np.asarray(part if has_axis else part.sum(axis=0)))
        return tuple(found)

    def only_in_costs(self, program: Program) -> list[str]:
        """The names of the inputs that no constraint depends on."""
        atoms = np.union1d(program.matrix.atom, program.bounds.atom).tolist()
        limiting = [k for atom in atoms for k in program.parameters.inputs(atom)]
        is_limiting = np.isin(self.positions, limiting)
        return [port.name for port in self._ports if not is_limiting[port.span].any()]


class Outputs:
    """Each entry is a function of x and θ, or else a dual."""

    def __init__(self, components: Any, compiler: Compiler, regularization: float) -> None:
        kinds = pyo.Var, pyo.Expression, pyo.Objective, pyo.Constraint
        self._ports = _ports(components, "output", kinds)
        members = [member for port in self._ports for member in port.members]
        row_of = {id(each): row for row, each in enumerate(compiler.base.constraints)}
        functions, duals = [], []
        for place, member in enumerate(members):
            if member.ctype is not pyo.Constraint:
                functions.append((member, member if member.ctype is pyo.Var else member.expr))
            elif id(member) in row_of:
                functions.append((member, 0))
                duals.append((place, row_of[id(member)]))
            else:
                raise ModelError(f"{member.name} is no active constraint of this model.")
        self._functions = compiler.functions(functions)
        places, rows = np.array(duals, dtype=np.intp).reshape(-1, 2).T
        shape = len(members), len(row_of) + len(compiler.column)
        self._duals = Triplets(places, rows, np.full(len(rows), -compiler.sign), shape)
        is_cost = [member.ctype is pyo.Objective and member.active for member in members]
        self._cost, self._regularization = compiler.sign * np.array(is_cost), regularization

    def values(self, x: Array, y: Array, atoms: Array, is_batched: bool) -> tuple[Array, ...]:
        table = self._functions.values(x, atoms) + self._duals @ y
        batch = (len(table),) if is_batched else ()
        return tuple(table[:, port.span].reshape(batch + port.shape) for port in self._ports)

    def pull(
        self, weights: Sequence[Any], x: Array, atoms: Array, is_batched: bool
    ) -> tuple[Array, Array, Array, Array]:
        """The derivatives of Σ weight · output by x, y and φ, and by the minimised cost.

        What x does to that cost is left out of the first, since the multipliers tell it exactly.
        """
        if len(weights) != len(self._ports):
            names = ", ".join(port.name for port in self._ports)
            raise ModelError(f"Give weights or None for each output ({names}), not {len(weights)}.")
        table, batch = np.zeros((len(x), self._functions.size)), (len(x),) if is_batched else ()
        for port, weight in zip(self._ports, weights, strict=True):
            if weight is not None:
                array = _as_array(weight, f"The weight of {port.name}")
                if array.shape != batch + port.shape:
                    raise ModelError(
                        f"The weight of {port.name} needs the shape {batch + port.shape} of that "
                        f"output, but has {array.shape}."
                    )
                table[:, port.span] = array.reshape(len(x), len(port.members))
        on_x, on_atoms = self._functions.pull(table, x, atoms)
        on_cost = table @ self._cost[:, None]
        if on_cost.any():
            on_x = self._functions.pull(table * (self._cost == 0), x, atoms)[0]
            on_x -= on_cost * 2 * self._regularization * x
        return on_x, self._duals.T @ table, on_atoms, on_cost
