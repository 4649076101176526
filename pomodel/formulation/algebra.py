"""Small tools that all the Pyomo models are written with."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pomodel.network.ptdf import BASE_MVA


def dot(weights: Iterable[float], terms: Iterable[Any]) -> Any:
    """Return a flat sum. The built-in `sum` nests Params too deeply to be sent to a worker."""
    pairs = zip(weights, terms, strict=True)
    return pyo.quicksum(float(weight) * term for weight, term in pairs if weight)


def as_array(expressions: Iterable[Any], *shape: int) -> np.ndarray:
    """Put Pyomo expressions in a numpy array, so that one formula serves them and numbers."""
    return np.fromiter(expressions, dtype=object).reshape(shape or -1)


def parameter(values: Any, index: Any, symbol: str, mutable: bool = True) -> pyo.Param:
    """Return a Param with these values, over an `index` or, if that is None, for one number."""
    options = {"mutable": mutable, "within": pyo.Reals, "doc": symbol}
    if index is None:
        return pyo.Param(initialize=float(values), **options)
    numbers = np.asarray(values, dtype=float).tolist()
    return pyo.Param(index, initialize=dict(zip(index, numbers, strict=True)), **options)


def declare_params(model: Any, names: Iterable[str], *sets: Any) -> None:
    """Declare mutable Params that get their values only in a solve."""
    for name in names:
        model.add_component(name, pyo.Param(*sets, initialize=1.0, mutable=True, within=pyo.Reals))


def set_values(param: Any, values: Any) -> None:
    """Write numbers into a Param. A NaN leaves its entry as it is."""
    for entry, value in zip(param.values(), np.ravel(values).tolist(), strict=True):
        if not np.isnan(value):
            entry.set_value(float(value))


def typical_size(variable: Any) -> float:
    """Return the per-unit base of a variable: the one place where MW become numbers near 1.

    A `Var` that is no power states its own base, as its attribute `typical_size`.
    """
    return getattr(variable.parent_component(), "typical_size", BASE_MVA)


def separate_block(name: str, index: Any) -> tuple[Any, Any]:
    """Return a new model and its one block `name[index]`, for constraints that are generated."""
    model = pyo.ConcreteModel()
    model.add_component(name, pyo.Block([index]))
    return model, model.component(name)[index]
