"""Generator screening: hold most generators out of a solve, and free those that would pay.

A provider is held at no reserve. A generator that holds no reserve may also be pinned at its lowest
or its highest output. Reduced costs show afterwards whether either should have moved.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pomodel.engine.lines import worst
from pomodel.network.layout import Layout
from sensitivity.compile.compiler import Compiler
from sensitivity.compile.program import Program
from sensitivity.solve.holding import Hold
from sensitivity.solve.optimum import Optimum
from sensitivity.sparse import Array, Index, Sides, total

PROVIDERS_PER_ROUND = 12
MARGIN = 0.15
"""A generator is pinned only if the price at its bus is off its own by this share of the mean."""

OutputLimits = tuple[Array, Array]
"""The lowest and the highest output of each generator."""


class Generators:
    """Where each generator's variables and limits are in a compiled OPF.

    `owner` has, for each variable of the main model, the provider whose reserve it is part of, or
    else −1. `output` has the variable of each generator's dispatch, or −1 if a user has fixed it.
    """

    def __init__(self, model: Any, layout: Layout, compiler: Compiler) -> None:
        table, column = layout.network.generators, compiler.column
        self.providers, self.has_islands = layout.providers, len(layout.islands) > 1
        self.owner = _owners(model, column)
        self.output = np.array([column.get(id(p), -1) for p in model.dispatch.values()], np.intp)
        self.has_auxiliaries = any(
            list(duty.component_objects(pyo.Var)) for duty in model.duty.values()
        )
        position = {name: k for k, name in enumerate(table.index)}
        limits = {
            id(limit): position[name]
            for limit_of in (model.component("headroom"), model.component("footroom"))
            for name, limit in (limit_of or {}).items()
        }
        limited = np.array([limits.get(id(row), -1) for row in compiler.base.constraints])
        self._limit_rows = np.flatnonzero(limited >= 0)
        self._limited = limited[self._limit_rows]

    def firmly_at_limit(self, optimum: Optimum, limits: OutputLimits) -> Sides:
        """−1 or +1 for each generator that a small change of prices would leave at that limit."""
        mw, y = optimum.x[self.output], optimum.y
        force = total(self._limited, y[self._limit_rows], len(mw))
        force += y[optimum.program.m + self.output]
        margin = MARGIN * np.abs(optimum.qp.q[self.output]).mean()
        at_lowest = (force < -margin) & (mw < limits[0] + 1e-6)
        at_highest = (force > margin) & (mw > limits[1] - 1e-6)
        return (at_highest.astype(np.int8) - at_lowest) * (self.output >= 0)


def _owners(model: Any, column: dict[int, int]) -> Index:
    owner = np.full(len(column), -1)
    for k, g in enumerate(model.providers):
        owned = [model.reserve_up[g], model.reserve_down[g]]
        owned += [model.participation[g, j] for j in model.resources]
        owned += [model.shortfall[g, direction] for direction in model.directions]
        owned += model.duty[g].component_data_objects(pyo.Var)
        if all(variable.lb is not None for variable in owned):  # A free one cannot be held.
            owner[[column[id(variable)] for variable in owned if id(variable) in column]] = k
    return owner


class Holding:
    """The providers that are free, and the generators that are pinned, in the rounds of one solve.

    Without `providers`, the cheapest are free: enough to hold `reserve_mw` twice over. A small
    system, or one with islands, frees all.
    """

    def __init__(
        self,
        generators: Generators,
        offers: Array,
        limits: OutputLimits,
        providers: tuple[int, ...],
        pins: Sides | None,
        reserve_mw: float,
    ) -> None:
        self._offers, self._is_free = offers, np.zeros(len(offers), dtype=bool)
        self._lowest, self._highest = limits
        self._pins = np.zeros(len(generators.output), np.int8) if pins is None else pins.copy()
        self._pins[np.isinf(np.where(self._pins > 0, self._highest, self._lowest))] = 0
        is_stuck = self._lowest == self._highest
        self._pins[generators.providers[is_stuck[generators.providers]]] = -1
        if len(offers) <= PROVIDERS_PER_ROUND or generators.has_islands:
            self.free_all()
        elif providers:
            self._is_free[list(providers)] = True
            self._is_free[is_stuck[generators.providers]] = False
        else:
            span = (self._highest - self._lowest)[generators.providers]
            offered = span[np.argsort(offers, kind="stable")].cumsum()
            self._free_cheapest(max(PROVIDERS_PER_ROUND, int(offered.searchsorted(2 * reserve_mw))))

    def free_all(self) -> None:
        self._is_free[:] = True

    def holds(self, generators: Generators, program: Program) -> Iterator[Hold]:
        """What is held now, and then ever less of it, for as long as that allows no solution."""
        self._pins[generators.providers[self._is_free]] = 0
        yield self._hold(generators, program)
        if self._pins.any():
            self._pins[:] = 0
            yield self._hold(generators, program)
        while not self._is_free.all():
            self._free_cheapest(3 * self._is_free.sum())
            yield self._hold(generators, program)

    def release(self, generators: Generators, savings: Array) -> bool:
        """Free what would lower the cost, and say whether there is any."""
        if not savings.any():
            return False
        owned = np.flatnonzero(generators.owner >= 0)
        by_provider = np.zeros(len(self._is_free))  # the largest saving among each one's variables
        np.maximum.at(by_provider, generators.owner[owned], savings[owned])
        self._is_free[worst(by_provider, max(PROVIDERS_PER_ROUND, self._is_free.sum()))] = True
        self._pins[savings[generators.output] > 0] = 0
        return True

    def _hold(self, generators: Generators, program: Program) -> Hold:
        idle, owner = np.zeros(program.n, dtype=bool), generators.owner
        idle[: len(owner)] = np.append(~self._is_free, False)[owner]  # The owner −1 finds False.
        pinned = np.flatnonzero(self._pins)
        values = np.where(self._pins > 0, self._highest, self._lowest)[pinned]
        return Hold(idle, generators.output[pinned], values, generators.has_auxiliaries)

    def _free_cheapest(self, count: int) -> None:
        by_price = np.argsort(self._offers, kind="stable")
        self._is_free[by_price[~self._is_free[by_price]][:count]] = True
