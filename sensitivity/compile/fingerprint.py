"""Notice that a model's structure has changed since it was compiled."""

from typing import Any

import pyomo.environ as pyo


class Fingerprint:
    """The objects that a model consists of. Parameter values are not among them."""

    def __init__(self, model: Any) -> None:
        self._model = model
        self._objects = _objects(model)

    def matches(self) -> bool:
        now = _objects(self._model)
        return len(now) == len(self._objects) and all(
            new is old for new, old in zip(now, self._objects, strict=True)
        )


def _objects(model: Any) -> list[Any]:
    objects: list[Any] = []
    for component in model.component_objects(active=True):
        objects.append(component)
        if component.ctype is pyo.Var:
            for variable in component.values():
                # The public `lower` and `upper` may build a new expression at each call.
                objects += (variable.fixed, variable.domain, variable._lb, variable._ub)
        elif component.ctype in (pyo.Constraint, pyo.Objective, pyo.Expression):
            for data in component.values():
                objects += (data.active, data.expr, getattr(data, "sense", None))
    return objects
