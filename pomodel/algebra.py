"""Small tools that all the Pyomo models are written with."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pomodel.network.ptdf import BASE_MVA


def dot(weights: Iterable[float], terms: Iterable[Any]) -> Any:
    """A flat sum. The built-in `sum` nests Params too deeply to be copied or sent to a worker."""
    return pyo.quicksum(float(w) * term for w, term in zip(weights, terms, strict=True) if w)


def as_array(expressions: Iterable[Any]) -> np.ndarray:
    """Pyomo expressions in a numpy array, so that one formula serves them and plain numbers."""
    return np.fromiter(expressions, dtype=object)


def parameter(values: Any, index: Any, symbol: str, mutable: bool = True) -> pyo.Param:
    """A Param with one `index` for each axis of `values`."""
    array = np.asarray(values, dtype=float)
    if array.ndim == 0:
        return pyo.Param(initialize=float(array), mutable=mutable, within=pyo.Reals, doc=symbol)
    keys = index if array.ndim == 1 else [(j, k) for j in index for k in index]
    data = dict(zip(keys, array.ravel().tolist(), strict=True))
    axes = [index] * array.ndim
    return pyo.Param(*axes, initialize=data, mutable=mutable, within=pyo.Reals, doc=symbol)


def typical_size(variable: Any) -> float:
    """The per-unit base of a variable: the one place where MW become numbers near 1.

    A `Var` that is no power states its own base, as its attribute `typical_size`.
    """
    return getattr(variable.parent_component(), "typical_size", BASE_MVA)


def is_auxiliary(constraint: Any) -> bool:
    """True for a row that only writes a maximum in linear form, and is no limit of the grid."""
    return getattr(constraint.parent_component(), "auxiliary", False)
