"""Find variables, constraints and parameters by Pyomo component or by name."""

import difflib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sensitivity.errors import ModelError
from sensitivity.sparse import Array


class Labels:
    """The names of one axis. A component, or its name, stands for all of its members."""

    def __init__(self, names: Sequence[str], kind: str) -> None:
        self.index, self._kind = pd.Index(names, name=kind, dtype=object), kind
        self._places: dict[str, list[int]] = {}
        for k, name in enumerate(names):
            cuts = [position for position, letter in enumerate(name) if letter in "[."]
            for prefix in (name, *(name[:cut] for cut in cuts)):
                self._places.setdefault(prefix, []).append(k)

    def select(self, chosen: Any) -> list[int]:
        """Positions for None (all), one component or name, or a list of them."""
        if chosen is None:
            return list(range(len(self.index)))
        if hasattr(chosen, "parent_component"):
            name = chosen.name
        elif isinstance(chosen, Iterable) and not isinstance(chosen, str):
            return [k for each in chosen for k in self.select(each)]
        else:
            name = str(chosen)
        if name not in self._places:
            near = difflib.get_close_matches(name, self._places, n=1)
            hint = f" Did you mean {near[0]!r}?" if near else ""
            raise ModelError(f"The problem has no {self._kind} {name!r}.{hint} {_WHY[self._kind]}")
        return self._places[name]

    def vector(self, weights: Any) -> Array:
        """A full vector from a map of names (or a list of pairs of components) to numbers."""
        vector = np.zeros(len(self.index))
        pairs = weights.items() if isinstance(weights, Mapping | pd.Series) else weights
        if isinstance(weights, np.ndarray):
            pairs = [(None, weights)]
        for key, value in () if weights is None else pairs:
            places = self.select(key)
            try:
                vector[places] += np.asarray(value, dtype=float)
            except (ValueError, TypeError):
                raise ModelError(f"{key} needs one number, or {len(places)} of them.") from None
        if not np.isfinite(vector).all():
            raise ModelError(f"The weight of {self.index[~np.isfinite(vector)][0]} is not finite.")
        return vector


_WHY = {
    "parameter": "Parameters are the Params with mutable=True, and the fixed variables.",
    "variable": "Fixed variables count as parameters, and unused ones are left out.",
    "constraint": "Deactivated constraints are left out.",
}
