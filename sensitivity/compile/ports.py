"""A port is one input or output of a layer: some Pyomo components, and the array for them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice

from sensitivity.errors import ModelError


class Port(NamedTuple):
    """One input or output of a layer.

    `groups` has the entries of each component, and `indices` the Pyomo index of each entry.
    `span` is the place of the entries among those of all ports.
    """

    name: str
    shape: tuple[int, ...]
    groups: list[list[Any]]
    indices: list[Any]
    span: slice

    @property
    def entries(self) -> list[Any]:
        return [entry for group in self.groups for entry in group]


class Bounds(NamedTuple):
    """The bounds of a variable, which count as one constraint with the name `x.bounds`."""

    variable: Any

    @property
    def name(self) -> str:
        return f"{self.variable.name}.bounds"

    @property
    def ctype(self) -> type:
        return pyo.Constraint


def ports_of(model: Any, chosen: Any, role: str) -> list[Port]:
    """Return a port for each item of `chosen`. The `role` is "input" or "output"."""
    if not isinstance(chosen, list | tuple) or not chosen:
        raise ModelError(f"The {role}s must be a list of components, as in [model.x].")
    ports = []
    start = 0
    for item in chosen:
        is_list = isinstance(item, list | tuple)
        components = [_component(model, each, role) for each in (item if is_list else [item])]
        indices = [index for each in components for index in each.entries]
        is_indexed = is_list or components[0].is_indexed
        port = Port(
            name=" and ".join(each.name for each in components),
            shape=(len(indices),) if is_indexed else (),
            groups=[list(each.entries.values()) for each in components],
            indices=indices,
            span=slice(start, start + len(indices)),
        )
        ports.append(port)
        start = port.span.stop
    return ports


def entries_of(ports: Sequence[Port]) -> list[Any]:
    return [entry for port in ports for entry in port.entries]


class _Component(NamedTuple):
    name: str
    is_indexed: bool
    entries: dict[Any, Any]


def _component(model: Any, chosen: Any, role: str) -> _Component:
    """Look up a component, one entry of it, a slice such as `model.block[:].x`, or a name."""
    if isinstance(chosen, str):
        return _by_name(model, chosen, role)
    if isinstance(chosen, IndexedComponent_slice):
        return _component(model, pyo.Reference(chosen), role)._replace(name=str(chosen))
    is_allowed, message = _KINDS[role]
    entries = _entries(chosen)
    if entries is None:
        raise ModelError(message.format(chosen))
    for entry in entries.values():
        if not is_allowed(entry):
            raise ModelError(message.format(entry.name))
    return _Component(chosen.name, chosen.is_indexed(), entries)


def _by_name(model: Any, name: str, role: str) -> _Component:
    if role == "output" and name.endswith(".bounds"):
        owner = _by_name(model, name.removesuffix(".bounds"), role)
        bounds = {index: Bounds(variable) for index, variable in owner.entries.items()}
        return _Component(name, owner.is_indexed, bounds)
    component = model.model().find_component(name)
    if component is None:
        raise ModelError(f"The model has no component {name!r}.")
    return _component(model, component, role)


def _entries(component: Any) -> dict[Any, Any] | None:
    """Return a component's entries by index; None for an immutable Param or a non-component."""
    if not hasattr(component, "parent_component"):
        return None
    owner = component.parent_component()
    if owner.is_reference():
        return dict(component.items())
    if isinstance(owner, pyo.Param) and not owner.mutable:
        return None
    if not component.is_indexed():
        return {component.index(): component}
    if component.ctype is pyo.Param and component.index_set().isfinite():
        # Pyomo makes an entry that has only the default when it is asked for.
        return {index: component[index] for index in component.index_set()}
    return dict(component.items())


def _is_parameter(entry: Any) -> bool:
    return entry.ctype is pyo.Param or (entry.ctype is pyo.Var and entry.fixed)


def _is_result(entry: Any) -> bool:
    return entry.ctype in (pyo.Var, pyo.Expression, pyo.Objective, pyo.Constraint)


_KINDS = {
    "input": (
        _is_parameter,
        "An input must be a mutable Param, and {} is none. A Var counts as one if it is fixed.",
    ),
    "output": (
        _is_result,
        "An output must be a Var or Expression or Objective or Constraint, and {} is none.",
    ),
}
