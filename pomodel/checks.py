"""Checks of arguments. In each, `what` is the argument's name in the message."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pomodel.errors import InputError, unknown
from sensitivity.core import Array

LARGEST = 1e9
"""No power in MW and no price in $/MWh is this large; solvers read far larger ones as infinite."""


def number(value: Any, what: str, minimum: float = -LARGEST, maximum: float = LARGEST) -> float:
    """Return the value as a float, if it is a number within the limits."""
    if isinstance(value, bool) or not isinstance(value, Real) or value != value:
        raise InputError(f"{what} must be a number, not {value!r}.")
    if value < minimum:
        raise InputError(f"{what} must be at least {minimum:g}, not {value!r}.")
    if not value <= maximum:
        raise InputError(f"{what} must be at most {maximum:g}, not {value!r}.")
    return float(value)


def whole_number(value: Any, what: str, minimum: int = 0, maximum: int = 2**63) -> int:
    """Return the value as an int, if it is a whole number within the limits."""
    number(value, what, minimum, maximum)
    if value != int(value):
        raise InputError(f"{what} must be a whole number, not {value!r}.")
    return int(value)


def vector(values: Any, what: str, names: Sequence[str] | None = None) -> Array:
    """Return a vector of finite numbers. With `names`, it must have an entry for each of them."""
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{what} must be a list of numbers, not {values!r}.") from None
    if array.ndim != 1:
        raise InputError(f"{what} must be a flat list of numbers, but has shape {array.shape}.")
    if names is not None and len(array) != len(names):
        raise InputError(f"{what} has length {len(array)}, but {len(names)} values are needed.")
    is_finite = np.abs(array) <= LARGEST
    if not is_finite.all():
        first = int(np.argmin(is_finite))
        entry = names[first] if names else f"entry {first + 1}"
        number(float(array[first]), f"{what} of {entry}")
    return array


def by_name(values: Any, what: str, kind: str, names: Sequence[str], default: Array) -> Array:
    """Return a vector from a list, or from a map of names to numbers that overrides `default`."""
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
    """Return a sample of forecast errors, with a row for each scenario."""
    sample = np.asarray(errors_mw, dtype=float)
    if sample.shape[1:] != (resources,) or not sample.size or not np.isfinite(sample).all():
        raise InputError("errors_mw must be finite, and scenarios by resources.")
    return sample


def instance(value: Any, kind: Any, what: str, call: str) -> None:
    """Refuse a value that is not of this type, or of these types, and show the right `call`."""
    if isinstance(value, kind):
        return
    kinds = kind if isinstance(kind, tuple) else (kind,)
    needed = " or ".join(each.__name__ for each in kinds)
    given = f"the class {value.__name__}" if isinstance(value, type) else type(value).__name__
    raise InputError(f"{what} must be of the type {needed}, not {given}. For example: {call}")


def set_frozen(target: Any, **values: Any) -> None:
    """Set fields of a frozen dataclass, as its `__post_init__` does with the checked values."""
    for name, value in values.items():
        object.__setattr__(target, name, value)
