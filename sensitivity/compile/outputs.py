"""The outputs of a layer as functions of x, y and φ, and the partial derivatives of their sum."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import NPV_MaxExpression, NPV_MinExpression

from sensitivity.compile.compiler import Compiler
from sensitivity.compile.inputs import Batch
from sensitivity.compile.labelled import read
from sensitivity.compile.ports import Bounds, entries_of, ports_of
from sensitivity.errors import ModelError
from sensitivity.sparse import Array, Triplets


class Partials(NamedTuple):
    """The partial derivatives of Σ weight · output by x, y, φ and the optimal value.

    The Objective counts only in the last, since the multipliers give its derivative exactly.
    """

    x: Array
    y: Array
    atoms: Array
    value: Array


class Outputs:
    """The outputs of a layer. Each entry is a function of x and φ, or else a dual.

    Arrays have a row for each member of the batch.
    """

    def __init__(self, model: Any, chosen: Any, compiler: Compiler, regularization: float) -> None:
        self._ports = ports_of(model, chosen, "output")
        self._regularization = regularization
        row_of = {id(constraint): row for row, constraint in enumerate(compiler.base.constraints)}
        for port in self._ports:
            for group in port.groups:
                _refuse_if_none_is_used(group, row_of, compiler)
        entries = entries_of(self._ports)
        formulas = [(entry, _formula(entry, compiler)) for entry in entries]
        self._functions = compiler.functions(formulas)
        rows = np.array([_dual_row(entry, row_of, compiler) for entry in entries], dtype=np.intp)
        duals = np.flatnonzero(rows >= 0)
        shape = len(entries), len(row_of) + len(compiler.column)
        self._duals = Triplets(duals, rows[duals], np.full(len(duals), -compiler.sign), shape)
        self._value = compiler.sign * np.array([entry is compiler.objective for entry in entries])

    @property
    def has_objective(self) -> bool:
        return bool(self._value.any())

    def values(self, x: Array, y: Array, atoms: Array, batch: Batch) -> tuple[Array, ...]:
        table = self._functions.values(x, atoms) + self._duals @ y
        return tuple(table[:, port.span].reshape(batch.shape + port.shape) for port in self._ports)

    def weights(self, given: Sequence[Any], batch: Batch) -> Array:
        """Join the weights that are `given` for each output in one table. None means zeros."""
        if len(given) != len(self._ports):
            names = ", ".join(port.name for port in self._ports)
            raise ModelError(f"Give weights or None for each output ({names}), not {len(given)}.")
        table = np.zeros((len(batch.thetas), len(self._value)))
        rows = batch.rows
        for port, weight in zip(self._ports, given, strict=True):
            if weight is None:
                continue
            reading = read(weight, port, f"The weight of {port.name}", rows)
            if reading.array.shape != batch.shape + port.shape:
                raise ModelError(
                    f"The weight of {port.name} needs the shape {batch.shape + port.shape} of that "
                    f"output, but has {reading.array.shape}."
                )
            table[:, port.span] = reading.array.reshape(len(table), len(port.indices))
        return table

    def on_value(self, weights: Array) -> Array:
        """Return the weight of the minimised objective in each member, as a column."""
        return weights @ self._value[:, None]

    def partials(self, weights: Array, x: Array, atoms: Array) -> Partials:
        on_x, on_atoms = self._functions.vjp(weights * (self._value == 0), x, atoms)
        on_value = self.on_value(weights)
        if self._regularization and self.has_objective:
            # The optimal value includes π Σx², which the Objective as an output leaves out.
            on_x = on_x - on_value * 2 * self._regularization * x
        return Partials(on_x, self._duals.T @ weights, on_atoms, on_value)


def _is_unused_variable(entry: Any, compiler: Compiler) -> bool:
    if entry.ctype is not pyo.Var or id(entry) in compiler.column:
        return False
    return not entry.fixed


def _dual_row(entry: Any, row_of: dict[int, int], compiler: Compiler) -> int:
    """Return the place in y of a constraint's multiplier, or −1 if the entry has none."""
    if isinstance(entry, Bounds) and id(entry.variable) in compiler.column:
        return len(row_of) + compiler.column[id(entry.variable)]
    return row_of.get(id(entry), -1)


def _refuse_if_none_is_used(group: list[Any], row_of: dict[int, int], compiler: Compiler) -> None:
    """Raise if the model uses no entry of a component.

    Some entries may be unused, as pyomo.dae leaves a control at the first time.
    """
    if not group:
        return
    if group[0].ctype is pyo.Constraint:
        if all(_dual_row(entry, row_of, compiler) < 0 for entry in group):
            raise ModelError(f"{group[0].name} is no active constraint of this model.")
    elif all(_is_unused_variable(entry, compiler) for entry in group):
        raise ModelError(f"No active constraint or objective has {group[0].name}.")


def _formula(entry: Any, compiler: Compiler) -> Any:
    """Return an output's entry as a Pyomo expression of x and θ, which is 0 for a dual."""
    if entry.ctype is pyo.Constraint:
        return 0
    if _is_unused_variable(entry, compiler):
        return _nearest_to_zero(entry)
    return entry if entry.ctype is pyo.Var else entry.expr


def _nearest_to_zero(variable: Any) -> Any:
    """Return the value nearest to 0 within an unused variable's bounds, where all are optimal."""
    value = 0
    if variable.lower is not None:
        value = NPV_MaxExpression((value, variable.lower))
    if variable.upper is not None:
        value = NPV_MinExpression((value, variable.upper))
    return value
