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
        self._model, self._borrowed = model, borrowed
        self._objects = self._now()

    def matches(self) -> bool:
        now = self._now()
        return len(now) == len(self._objects) and all(map(operator.is_, now, self._objects))

    def _now(self) -> list[Any]:
        objects = _of_variables(self._borrowed)
        for component in self._model.component_objects():
            objects.append(component)
            if component.ctype is pyo.Var:
                objects += _of_variables(component.values())
            elif component.ctype is pyo.Block:
                objects += [block.active for block in component.values()]
            elif component.ctype is pyo.Expression:
                objects += [data.expr for data in component.values()]
            elif component.ctype in (pyo.Constraint, pyo.Objective):
                for data in component.values():
                    objects += (data.active, data.expr, getattr(data, "sense", None))
            elif _has_default(component):
                objects += component.sparse_values()
        return objects


def _of_variables(variables: Iterable[Any]) -> list[Any]:
    objects: list[Any] = []
    for variable in variables:
        # The public `lower` and `upper` may build a new expression at each call.
        objects += (variable.fixed, variable.domain, variable._lb, variable._ub)
    return objects


def _has_default(component: Any) -> bool:
    """True for a mutable Param that gains an entry whenever a new one is set or read."""
    is_mutable = isinstance(component, pyo.Param) and getattr(component, "mutable", False)
    return is_mutable and component.is_indexed() and component.default() is not pyo.Param.NoValue
