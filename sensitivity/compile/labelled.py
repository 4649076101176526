"""Read the numbers for a port. A Series or a DataFrame is read by its labels, not by position."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sensitivity.compile.ports import Port
from sensitivity.errors import ModelError, listing
from sensitivity.sparse import Array, Index

_REMEDY = "To have it read by position, pass its .to_numpy()."


class Reading(NamedTuple):
    """The numbers for a port. `array` has them in Pyomo's order, after any batch axis.

    If the numbers were `given` with labels, `origin` has the flat position there of each number in
    `array`. `rows` has the labels of the batch axis.
    """

    array: Array
    rows: pd.Index | None = None
    given: pd.Series | pd.DataFrame | None = None
    origin: Index | None = None

    def as_given(self, numbers: Array) -> Any:
        """Give numbers that are arranged as `array` is the labels and the order of `given`."""
        if self.given is None or self.origin is None:
            return numbers
        restored = np.zeros(self.given.shape)
        restored.flat[self.origin.ravel()] = numbers.ravel()
        return type(self.given)(restored, *self.given.axes)


def read(value: Any, port: Port, name: str, rows: pd.Index | None) -> Reading:
    """Read a user's `value` for a port. Errors call the value by this `name`.

    A batch axis with labels is put in the order of `rows`, if there are any.
    """
    if isinstance(value, list | tuple) and any(isinstance(row, pd.Series) for row in value):
        return Reading(_numbers([read(row, port, name, None).array for row in value], name))
    array = _numbers(value, name)
    if not isinstance(value, pd.Series | pd.DataFrame):
        return Reading(array)
    origin = np.arange(array.size).reshape(array.shape)
    if _is_one_table(value, port):
        cells = [(*_parts(row), *_parts(column)) for row in value.index for column in value.columns]
        origin = _entry_order(cells, port, name)
    elif port.shape:
        origin = origin[..., _entry_order(value.axes[-1].tolist(), port, name)]
    if origin.ndim == len(port.shape):
        return Reading(array.ravel()[origin], None, value, origin)
    if rows is None:
        rows = value.index
    origin = origin[row_order(value.index, rows, name)]
    return Reading(array.ravel()[origin], rows, value, origin)


def row_order(labels: pd.Index, wanted: pd.Index, name: str) -> Index:
    """Return the position among `labels` of each `wanted` one. Both must have the same labels."""
    if labels.equals(wanted):
        return np.arange(len(labels))
    if labels.is_unique and wanted.is_unique and len(labels) == len(wanted):
        order = labels.get_indexer(wanted)
        if (order >= 0).all():
            return order
    raise ModelError(
        f"{name} has the rows {listing(labels, 3)}, which cannot be matched one to one with the "
        f"rows {listing(wanted, 3)} that were given before it. {_REMEDY}"
    )


def _numbers(value: Any, name: str) -> Array:
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(f"{name} must be an array of numbers.") from None
    if np.isnan(array).any():
        where = f" at {np.argwhere(np.isnan(array))[0].tolist()}" if array.ndim else ""
        raise ModelError(f"{name} is NaN{where}.")
    return array


def _is_one_table(value: Any, port: Port) -> bool:
    """Return whether this is a DataFrame whose row and column labels together index an entry."""
    if not (isinstance(value, pd.DataFrame) and value.size and port.shape and port.indices):
        return False
    column = value.columns[0]
    if column in _positions(port):
        return False
    return len(_parts(port.indices[0])) > len(_parts(column))


def _parts(label: Any) -> tuple[Any, ...]:
    return label if isinstance(label, tuple) else (label,)


def _entry_order(labels: list[Any], port: Port, name: str) -> Index:
    """Return the position among `labels` of each entry of the port."""
    positions = _positions(port)
    unknown = [repr(label) for label in labels if label not in positions]
    if unknown:
        example = repr(list(positions)[-1]) if positions else ""
        raise ModelError(
            f"{name} has labels that name no single entry: {listing(unknown, 3)}. Label each by "
            f"its index or its name, such as {example}. {_REMEDY}"
        )
    places = np.array([positions[label] for label in labels], dtype=np.intp)
    counts = np.bincount(places, minlength=len(port.indices))
    for is_wrong, fault in ((counts == 0, "no number"), (counts > 1, "several numbers")):
        if is_wrong.any():
            entries = port.entries
            names = listing(entries[k].name for k in np.flatnonzero(is_wrong))
            raise ModelError(f"{name} has {fault} for {names}.")
    return places.argsort()


def _positions(port: Port) -> dict[Any, int]:
    """Map each entry's full name to its position, and its index too unless that is shared."""
    counts = Counter(port.indices)
    by_index = {index: k for k, index in enumerate(port.indices) if counts[index] == 1}
    return {entry.name: k for k, entry in enumerate(port.entries)} | by_index
