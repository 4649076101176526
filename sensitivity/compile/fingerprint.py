"""Notice that a model's structure has changed since it was compiled."""

import operator
from collections.abc import Iterable, Sequence
from typing import Any

import pyomo.environ as pyo


class Fingerprint:
    """The objects that a model consists of. Parameter values are not among them.

    `borrowed` has variables that the model uses, but may not hold.
    """

    def __init__(self, model: Any, borrowed: Sequence[Any] = ()) -> None:
        self._model = model
        self._borrowed = borrowed
        self._objects = self._current_objects()

    def matches(self) -> bool:
        """Return whether the model still consists of the very same objects."""
        now = self._current_objects()
        return len(now) == len(self._objects) and all(map(operator.is_, now, self._objects))

    def _current_objects(self) -> list[Any]:
        objects = _variable_objects(self._borrowed)
        for component in self._model.component_objects():
            objects.append(component)
            if component.ctype is pyo.Var:
                objects += _variable_objects(component.values())
            elif component.ctype is pyo.Block:
                objects += [block.active for block in component.values()]
            elif component.ctype is pyo.Expression:
                objects += [data.expr for data in component.values()]
            elif component.ctype is pyo.Constraint:
                for data in component.values():
                    objects += (data.active, data.expr)
            elif component.ctype is pyo.Objective:
                for data in component.values():
                    objects += (data.active, data.expr, data.sense)
            elif _has_default(component):
                objects += component.sparse_values()
        return objects


def _variable_objects(variables: Iterable[Any]) -> list[Any]:
    objects: list[Any] = []
    for variable in variables:
        # The public `lower` and `upper` may build a new expression at each call.
        objects += (variable.fixed, variable.domain, variable._lb, variable._ub)
    return objects


def _has_default(component: Any) -> bool:
    """Return whether this is a mutable Param that gains an entry when a new one is set or read."""
    if not (isinstance(component, pyo.Param) and component.mutable):
        return False
    return component.is_indexed() and component.default() is not pyo.Param.NoValue
