"""The ties of a horizon in compiled form, and their variables' places in its periods."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pyomo.environ as pyo

from pomodel.algebra import typical_size
from pomodel.engine.compiled import CompiledOPF
from pomodel.errors import InputError
from pomodel.horizon.energy_limits import counted_generators
from pomodel.horizon.model import Outline, add_ties
from pomodel.network.layout import Layout
from sensitivity.compile.compiler import Compiler
from sensitivity.sparse import Array, Index

_KEPT_OUTLINES = 32


class CompiledTies:
    """Its `model` has stand-ins for the variables of the periods. They are compiled apart."""

    def __init__(self, layout: Layout, outline: Outline) -> None:
        self.model = model = pyo.ConcreteModel("ties")
        model.period = pyo.Block(range(outline.length))
        for block in model.period.values():
            _add_stand_ins(block, layout, outline)
        add_ties(model, layout, outline)
        model.objective = pyo.Objective(expr=0)
        self._compiler = compiler = Compiler(model, {}, typical_size)
        self.program = compiler.program()
        self._positions = {
            param.name: compiler.parameters.positions(param.values())
            for param in model.component_objects(pyo.Param)
        }
        used = model.period[0].component_data_objects(pyo.Var)
        self._keys = [(v.parent_component().local_name, v.index()) for v in used]
        self._stand_ins = [
            np.array([compiler.column.get(id(v), -1) for v in b.component_data_objects(pyo.Var)])
            for b in model.period.values()
        ]

    def theta(self, values: Mapping[str, Array]) -> Array:
        theta = np.empty(len(self.program.parameters))
        for name, place in self._positions.items():
            theta[place] = np.ravel(values[name])
        return theta

    def columns(self, name: str) -> Index:
        """Those of one of its own variables, in the order of its index."""
        variables = self.model.component(name).values()
        return np.array([self._compiler.column[id(v)] for v in variables], dtype=np.intp)

    def aliases(self, periods: Sequence[CompiledOPF], starts: Sequence[int]) -> Index:
        """The column that each stand-in stands for, if the periods' columns begin at `starts`."""
        aliases = np.full(self.program.n, -1)
        originals = {period: columns_in(period, self._keys) for period in dict.fromkeys(periods)}
        for period, start, own in zip(periods, starts, self._stand_ins, strict=True):
            aliases[own[own >= 0]] = start + originals[period][own >= 0]
        return aliases


def columns_in(period: CompiledOPF, keys: Sequence[tuple[str, Any]]) -> Index:
    """The columns of these variables, each of which is given by its name and its index."""
    variables = [period.model.component(name)[index] for name, index in keys]
    if fixed := [each.name for each in variables if each.fixed]:
        raise InputError(
            f"{fixed[0]} ties the periods together, so it cannot be fixed. Give it bounds or a "
            "constraint instead."
        )
    return np.array([period.compiler.column[id(each)] for each in variables], dtype=np.intp)


def _add_stand_ins(block: Any, layout: Layout, outline: Outline) -> None:
    ties = layout.ties
    tied = [*dict.fromkeys([*ties.rising, *ties.falling, *ties.storage.index])]
    providers = layout.names["generator"][layout.providers].intersection(tied, sort=False)
    counted = counted_generators(ties, outline.energy_limits)
    block.dispatch = pyo.Var(list(dict.fromkeys([*tied, *counted])))
    block.reserve_up, block.reserve_down = pyo.Var(list(providers)), pyo.Var(list(providers))
    block.on = pyo.Var(ties.switched)
    block.link_flow = pyo.Var(list(ties.ramped_links.index))
    block.tied_cost = pyo.Var()


_TIES: WeakKeyDictionary[CompiledOPF, Callable[[Outline], CompiledTies]] = WeakKeyDictionary()


def compiled_ties(opf: CompiledOPF, outline: Outline) -> CompiledTies:
    """They are compiled when first needed."""
    if opf not in _TIES:
        _TIES[opf] = lru_cache(_KEPT_OUTLINES)(partial(CompiledTies, opf.layout))
    return _TIES[opf](outline)
