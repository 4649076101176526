"""Find variables, constraints and parameters by Pyomo component or by name."""

import difflib
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.core.base.component_namer import index_repr
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice

from sensitivity.errors import ModelError
from sensitivity.sparse import Array


class Labels:
    """The names of one axis. A component, or its name, stands for all of its members.

    `extras` follow the others, and are found only under a name that none of those goes by.
    """

    def __init__(self, names: Sequence[str], kind: str, extras: Sequence[str] = ()) -> None:
        self.index = pd.Index([*names, *extras], name=kind, dtype=object)
        self._kind = kind
        self._names = names
        self._extras = extras

    @cached_property
    def _places(self) -> dict[str, list[int]]:
        return _places(self._extras, len(self._names)) | _places(self._names, 0)

    def select(self, chosen: Any) -> list[int]:
        """Return the positions for None (all), one component or name, or a list of them."""
        if chosen is None:
            return list(range(len(self._names)))
        if _is_view(chosen):
            # Members that are fixed, unused or deactivated have no place here.
            names = [member.name for member in _viewed(chosen).values()]
            known = [name for name in names if name in self._places]
            if known:
                return self.select(known)
            name = names[0] if names else str(chosen)
        elif hasattr(chosen, "parent_component"):
            name = chosen.name
        elif isinstance(chosen, Iterable) and not isinstance(chosen, str):
            return [k for each in chosen for k in self.select(each)]
        else:
            name = str(chosen)
        if name not in self._places:
            near = difflib.get_close_matches(name, self._places, n=1)
            hint = f" Did you mean {near[0]!r}?" if near else ""
            rule = _WHAT_IS_LEFT_OUT[self._kind]
            raise ModelError(f"The problem has no {self._kind} {name!r}.{hint} {rule}")
        return self._places[name]

    def vector(self, weights: Any) -> Array:
        """Turn a map of names to numbers, or a list of (component, number), into a full vector.

        The members of a component get one number, one each in their order, or a Series, dict or
        DataFrame with their indices as its labels.
        """
        vector = np.zeros(len(self.index))
        for key, value in _pairs(weights):
            if isinstance(value, pd.DataFrame):
                value = value.stack(list(range(value.columns.nlevels)), future_stack=True)
            if isinstance(value, Mapping | pd.Series):
                entries = [(self._member(key, label), number) for label, number in value.items()]
            else:
                entries = [(key, value)]
            for chosen, numbers in entries:
                places = self.select(chosen)
                try:
                    np.add.at(vector, places, np.asarray(numbers, dtype=float))
                except (ValueError, TypeError):
                    count = len(places)
                    raise ModelError(f"{chosen} needs one number, or {count} of them.") from None
        if not np.isfinite(vector).all():
            raise ModelError(f"The weight of {self.index[~np.isfinite(vector)][0]} is not finite.")
        return vector

    def _member(self, key: Any, label: Any) -> Any:
        """Return the member of `key` that has this index, or this full name as in a `Solution`."""
        if isinstance(label, str) and set(self._places.get(label, [-1])) <= set(self.select(key)):
            return label
        if not _is_view(key):
            name = key.name if hasattr(key, "name") else key
            return f"{name}{index_repr(label)}"
        members = _viewed(key)
        if label not in members:
            raise ModelError(f"{key} has no member {label!r}.")
        return members[label]


def _places(names: Sequence[str], first: int) -> dict[str, list[int]]:
    """Map each name, and the name of each component or block above it, to its positions."""
    places: dict[str, list[int]] = {}
    for k, name in enumerate(names, first):
        cuts = [position for position, letter in enumerate(name) if letter in "[."]
        for prefix in (name, *(name[:cut] for cut in cuts)):
            places.setdefault(prefix, []).append(k)
    return places


def _pairs(weights: Any) -> list[tuple[Any, Any]]:
    """Return the user's weights as a list of (key, value), whatever form they came in."""
    if weights is None:
        return []
    if isinstance(weights, np.ndarray):
        return [(None, weights)]
    try:
        pairs = weights.items() if isinstance(weights, Mapping | pd.Series) else weights
        return [(key, value) for key, value in pairs]
    except (TypeError, ValueError):
        raise ModelError(
            "Give a dict or a Series from names to numbers, or a list of (component, number) pairs."
        ) from None


def _is_view(chosen: Any) -> bool:
    """Return whether this is a slice such as `model.block[:].x`, or a Reference."""
    if isinstance(chosen, IndexedComponent_slice):
        return True
    return isinstance(chosen, IndexedComponent) and chosen.is_reference()


def _viewed(view: Any) -> Any:
    return pyo.Reference(view) if isinstance(view, IndexedComponent_slice) else view


_WHAT_IS_LEFT_OUT = {
    "parameter": "Parameters are the Params with mutable=True, and the fixed variables.",
    "variable": "Fixed variables count as parameters, and unused ones are left out.",
    "constraint": "Deactivated constraints are left out.",
}
