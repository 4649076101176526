"""Checks of single numbers and vectors."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pomodel.errors import InputError, unknown
from sensitivity.sparse import Array

LARGEST = 1e9
"""No power in MW and no price in $/MWh is this large; solvers read far larger ones as infinite."""


def number(value: Any, what: str, least: float = -LARGEST, most: float = LARGEST) -> float:
    """A finite number within limits."""
    if isinstance(value, bool) or not isinstance(value, Real) or value != value:
        raise InputError(f"{what} must be a number, not {value!r}.")
    if not least <= value <= most:  # type: ignore[operator]
        limit = f"at least {least:g}" if value < least else f"at most {most:g}"
        raise InputError(f"{what} must be {limit}, not {value!r}.")
    return float(value)


def whole_number(value: Any, what: str, least: int = 0, most: int = 2**63) -> int:
    number(value, what, least, most)
    if value != int(value):
        raise InputError(f"{what} must be a whole number, not {value!r}.")
    return int(value)


def vector(values: Any, what: str, names: Sequence[str] | None = None) -> Array:
    """A vector of finite numbers; with `names`, one for each of them."""
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{what} must be a list of numbers, not {values!r}.") from None
    if array.ndim != 1:
        raise InputError(f"{what} must be a flat list of numbers, but has shape {array.shape}.")
    if names is not None and len(array) != len(names):
        raise InputError(f"{what} has length {len(array)}, but {len(names)} values are needed.")
    if not np.abs(array).max(initial=0) <= LARGEST:
        k = int(np.argmin(np.abs(array) <= LARGEST))
        number(float(array[k]), f"{what} of {names[k] if names else f'entry {k + 1}'}")
    return array


def by_name(values: Any, what: str, kind: str, names: Sequence[str], default: Array) -> Array:
    """A vector from a list, or from a map of names to numbers that overrides `default`."""
    if values is None:
        return default.copy()
    if not isinstance(values, Mapping | pd.Series):
        return vector(values, what, names)
    position = {name: k for k, name in enumerate(names)}
    array = default.copy()
    for name, value in values.items():
        if str(name) not in position:
            raise unknown(kind, name, names, what)
        array[position[str(name)]] = number(value, f"{what} of {name}")
    return array


def errors(errors_mw: Any, resources: int) -> Array:
    """A sample of error vectors."""
    sample = np.asarray(errors_mw, dtype=float)
    if sample.shape[1:] != (resources,) or not sample.size or not np.isfinite(sample).all():
        raise InputError("errors_mw must be finite, and scenarios by resources.")
    return sample


def instance(value: Any, kind: Any, what: str, call: str) -> None:
    """Refuse a value that is not of this kind, or these kinds, and show the right `call`."""
    if not isinstance(value, kind):
        kinds = " or ".join(each.__name__ for each in (kind if isinstance(kind, tuple) else [kind]))
        given = f"the class {value.__name__}" if isinstance(value, type) else type(value).__name__
        raise InputError(f"{what} must be of the type {kinds}, not {given}. For example: {call}")
