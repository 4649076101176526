"""Notice that a model's structure has changed since it was compiled."""

import operator
from typing import Any

import pyomo.environ as pyo


class Fingerprint:
    """The objects that a model consists of. Parameter values are not among them."""

    def __init__(self, model: Any) -> None:
        self._model = model
        self._objects = _objects(model)

    def matches(self) -> bool:
        now = _objects(self._model)
        return len(now) == len(self._objects) and all(map(operator.is_, now, self._objects))


def _objects(model: Any) -> list[Any]:
    objects: list[Any] = []
    for component in model.component_objects(active=True):
        objects.append(component)
        if component.ctype is pyo.Var:
            for variable in component.values():
                # The public `lower` and `upper` may build a new expression at each call.
                objects += (variable.fixed, variable.domain, variable._lb, variable._ub)
        elif component.ctype is pyo.Expression:
            objects += [data.expr for data in component.values()]
        elif component.ctype in (pyo.Constraint, pyo.Objective):
            for data in component.values():
                objects += (data.active, data.expr, getattr(data, "sense", None))
    return objects
