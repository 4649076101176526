"""Screening for one period of a horizon: the lines and the losses of units that its program has."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pyomo.environ as pyo

from pomodel.engine.compiled import CompiledOPF, RobustState
from pomodel.engine.lines import OVERLOAD_MW, Lines, joining, worst
from pomodel.horizon.unit_loss import add_unit_loss
from pomodel.network.layout import Layout
from sensitivity.compile.compiler import Compiler
from sensitivity.compile.program import Fragment, Program
from sensitivity.sparse import Array, Mask, total

LOSSES_PER_ROUND, LINES_PER_LOSS = 2, 3
_KEPT_LOSSES = 256


class UnitLoss(NamedTuple):
    """The compiled `block` of one unit's loss, with these lines. The `model` holds that block."""

    model: Any
    block: Any
    fragment: Fragment
    lines: Lines


@dataclass(frozen=True, eq=False)
class Watch:
    """A period's model with the screened `lines` and `losses` that it has needed so far."""

    compiled: CompiledOPF
    lines: tuple[int, ...] = ()
    losses: Mapping[str, UnitLoss] = field(default_factory=dict)

    @property
    def monitored(self) -> Lines:
        return self.compiled.built_in.union(self.lines)

    @cached_property
    def fragments(self) -> list[Fragment]:
        of_losses = [loss.fragment for loss in self.losses.values()]
        return [*map(self.compiled.line_fragment, self.lines), *of_losses]

    @cached_property
    def program(self) -> Program:
        if not self.losses:
            return self.compiled.program(self.monitored)
        return self.compiled.compiler.program(self.fragments)

    def state(self, x: Array, theta: Array) -> RobustState:
        return RobustState(self.compiled, x, theta, self.compiled.parameters.atoms(theta))

    def with_lines(self, lines: Lines) -> "Watch":
        return replace(self, lines=tuple(sorted((self.monitored | lines) - self.compiled.built_in)))

    def widened(self, x: Array, theta: Array) -> "Watch":
        """With the worst of what this point of its program breaks; itself if that is nothing."""
        state = self.state(x, theta)
        lines = Lines(joining([state.loading], self.monitored))
        insecure = self._insecure(state, x) if self.compiled.layout.ties.lost else {}
        losses = {unit: _losses_of(self.compiled)(unit, own) for unit, own in insecure.items()}
        if not (lines or losses):
            return self
        return replace(self.with_lines(lines), losses={**self.losses, **losses})

    def basis_from(self, earlier: "Watch", basis: Mask) -> Mask:
        """A basis of an `earlier` program, for this one. New rows start as basic."""
        program = self.program
        is_old = np.array([f in earlier.fragments for f in self.fragments], bool)
        is_kept = np.array([f in self.fragments for f in earlier.fragments], bool)
        is_basic = np.repeat([True, False], [program.m, program.n])
        is_basic[program.members(is_old)] = basis[earlier.program.members(is_kept)]
        return is_basic

    def shortfalls(self, x: Array) -> dict[str, float]:
        """The MW by which each loss is not made up for, or overloads lines."""
        value = self._values(x) if self.losses else {}
        return {
            unit: sum(value[id(mw)] for mw in (loss.block.unmet, *loss.block.overload.values()))
            for unit, loss in self.losses.items()
        }

    def _values(self, x: Array) -> dict[int, float]:
        return dict(zip(map(id, self.program.variables), x.tolist(), strict=True))

    def _insecure(self, state: RobustState, x: Array) -> dict[str, Lines]:
        """The lines that each loss needs. One without a block tries moves in step with reserves."""
        layout, outputs, value = self.compiled.layout, state.outputs, self._values(x)
        names, bus = layout.names["generator"], layout.generator_bus
        reserve = total(layout.providers, outputs.reserve_up, len(names))
        grown, others, faults = {}, [], []
        for unit in layout.ties.lost:
            k, raised = names.get_loc(unit), np.zeros(len(names))
            if unit in self.losses:
                moves, lines = self.losses[unit].block.raised, self.losses[unit].lines
                raised[names.get_indexer(list(moves))] = [value[id(v)] for v in moves.values()]
                excess = _excess(layout, state, k, raised)
                excess[list(lines)] = 0
                if len(more := worst(excess - OVERLOAD_MW, LINES_PER_LOSS)):
                    grown[unit] = lines.union(more.tolist())
                continue
            helps = (layout.island[bus] == layout.island[bus[k]]) & (names != unit)
            room, needed = reserve @ helps, outputs.dispatch[k]
            raised = helps * reserve * min(needed / max(room, 1e-9), 1)
            others.append(unit)
            faults.append(max(needed - room, _excess(layout, state, k, raised).max(initial=0)))
        new = worst(np.array(faults) - OVERLOAD_MW, max(LOSSES_PER_ROUND, len(self.losses)))
        return grown | {others[k]: Lines() for k in new}


def _excess(layout: Layout, state: RobustState, unit: int, raised: Array) -> Array:
    """How far each rated line is over its emergency rating, once these moves replace the unit."""
    change = total(layout.generator_bus, raised, len(layout.island))
    change[layout.generator_bus[unit]] -= raised.sum()
    flow = (state.flows[:, 0] + layout.power_flow.apply(change))[layout.rated]
    stated = layout.network.lines.emergency_limit_mw.to_numpy()[layout.rated]
    normal = np.abs(flow - layout.limits.lines.center_mw) - state.outputs.limits[: len(flow)]
    return np.where(np.isnan(stated), normal, np.abs(flow) - stated)


_LOSSES: WeakKeyDictionary[CompiledOPF, Callable[[str, Lines], UnitLoss]] = WeakKeyDictionary()


def _losses_of(compiled: CompiledOPF) -> Callable[[str, Lines], UnitLoss]:
    if compiled not in _LOSSES:
        build = partial(_compiled_loss, compiled.compiler, compiled.model, compiled.layout)
        _LOSSES[compiled] = lru_cache(_KEPT_LOSSES)(build)
    return _LOSSES[compiled]


def _compiled_loss(
    compiler: Compiler, period: Any, layout: Layout, unit: str, lines: Lines
) -> UnitLoss:
    model = pyo.ConcreteModel()
    model.loss = pyo.Block([unit])
    block = model.loss[unit]
    add_unit_loss(block, period, layout, unit, sorted(lines))
    fragment = compiler.compile(block, block.penalty, {"shortfall_penalty": block.penalty})
    return UnitLoss(model, block, fragment, lines)
