"""The inputs of a layer: from their arrays to θ, and from a gradient by θ back to their arrays."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sensitivity.compile.labelled import Reading, read
from sensitivity.compile.parameters import UNUSED_ADVICE, Parameters
from sensitivity.compile.ports import Port, entries_of, ports_of
from sensitivity.compile.program import Program
from sensitivity.errors import ModelError, listing
from sensitivity.sparse import Array, Index


class Batch(NamedTuple):
    """The inputs of one call. `thetas` has a row for each member, and `rows` their labels.

    `shape` is that of the batch axis, which is () if no input has one.
    """

    thetas: Array
    shape: tuple[int, ...]
    rows: pd.Index | None
    readings: list[Reading]


class Inputs:
    """The Params and fixed variables that a layer takes as arrays.

    Make this before the model is compiled, so that each Param has all its entries by then.
    """

    def __init__(self, model: Any, chosen: Any) -> None:
        self._ports = ports_of(model, chosen, "input")

    def __len__(self) -> int:
        return len(self._ports)

    def place_in(self, parameters: Parameters) -> None:
        """Find the `positions` of the inputs' entries in θ."""
        seen = set()
        for port in self._ports:
            for entry in port.entries:
                if id(entry) not in parameters.position:
                    raise ModelError(f"The input {port.name} is no Param of this model.")
                if id(entry) in seen:
                    raise ModelError(f"{entry.name} is among the inputs twice.")
                seen.add(id(entry))
        self.parameters = parameters
        self.positions = parameters.positions(entries_of(self._ports))

    def refuse_unused(self) -> None:
        """Raise if nothing uses an input. An output may, so compile the outputs first."""
        names = self.parameters.unused(self.positions.tolist())
        if names:
            raise ModelError(
                f"No active constraint, objective or output uses the input {listing(names)}. "
                f"{UNUSED_ADVICE}"
            )

    def batch(self, values: Sequence[Any]) -> Batch:
        """Read one array for each input. All other parameters keep their values in the model."""
        if len(values) != len(self._ports):
            names = ", ".join(port.name for port in self._ports)
            raise ModelError(f"Give one array for each input ({names}), not {len(values)}.")
        readings = []
        sizes = {}
        rows = None
        for port, value in zip(self._ports, values, strict=True):
            reading = read(value, port, f"The input {port.name}", rows)
            readings.append(reading)
            if reading.rows is not None:
                rows = reading.rows
            if _has_batch_axis(reading.array, port):
                sizes[port.name] = len(reading.array)
        shape = tuple(set(sizes.values()))
        if len(shape) > 1:
            found = ", ".join(f"{name} has {size}" for name, size in sizes.items())
            raise ModelError(f"The inputs differ in the size of their batch: {found}.")
        thetas = np.tile(self.parameters.current(), (max(shape, default=1), 1))
        for port, reading in zip(self._ports, readings, strict=True):
            count = sizes.get(port.name, 1)
            thetas[:, self.positions[port.span]] = reading.array.reshape(count, len(port.indices))
        return Batch(thetas, shape, rows, readings)

    def columns(self, chosen: Sequence[int]) -> Index:
        """Return the positions in θ of the entries of the `chosen` inputs."""
        if not set(chosen) <= set(range(len(self))):
            raise ModelError(f"wrt must list positions of inputs, from 0 to {len(self) - 1}.")
        spans = [port.span for k, port in enumerate(self._ports) if k in chosen]
        return np.concatenate([self.positions[:0], *(self.positions[span] for span in spans)])

    def gradients(self, on_thetas: Array, batch: Batch) -> list[Any]:
        """Split ∇θ by input, in the form that each was given in. A shared input gets the sum."""
        found = []
        for port, reading in zip(self._ports, batch.readings, strict=True):
            part = on_thetas[:, self.positions[port.span]].reshape(len(on_thetas), *port.shape)
            if not _has_batch_axis(reading.array, port):
                part = np.asarray(part.sum(axis=0))
            found.append(reading.as_given(part))
        return found

    def only_in_costs(self, program: Program, chosen: Sequence[int]) -> list[str]:
        """Return the names of the `chosen` inputs that no constraint depends on."""
        atoms = np.union1d(program.matrix.atom, program.bounds.atom).tolist()
        limiting = [k for atom in atoms for k in program.parameters.inputs(atom)]
        is_limiting = np.isin(self.positions, limiting)
        ports = [self._ports[k] for k in chosen]
        return [port.name for port in ports if not is_limiting[port.span].any()]


def _has_batch_axis(array: Array, port: Port) -> bool:
    """Return whether an input's array has a batch axis in front. Raise if its shape is wrong."""
    if array.shape == port.shape:
        return False
    if array.shape[1:] != port.shape or not array.ndim or not len(array):
        raise ModelError(
            f"The input {port.name} needs the shape {port.shape}, with or without a "
            f"batch axis in front, but has {array.shape}."
        )
    return True
