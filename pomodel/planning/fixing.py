"""Variable fixing for generators: most stay out of a solve, until it would pay to free them.

A provider may be fixed at no reserve. A generator that holds no reserve may also be fixed at its
lowest or its highest output. Reduced costs show afterwards whether either should have moved.
"""

import copy
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np
import pyomo.environ as pyo

from pomodel.formulation.lines import largest_first
from pomodel.planning.compiled import CompiledOPF, Plan
from pomodel.set_batch import Sets
from sensitivity.core import Array, Fixed, Index, Mask, WarmStart, total

PROVIDERS_PER_ROUND = 12
FEW_VARIABLES = 200

MARGIN = 0.15
"""An output is fixed only if the price at its bus is off its own by this share of the mean."""


def is_worth_fixing(model: CompiledOPF) -> bool:
    """Return whether a model is large enough. A small one does better to start from a point."""
    program = model.compiled.program()
    is_small = program.n <= FEW_VARIABLES and len(model.layout.providers) <= PROVIDERS_PER_ROUND
    return not (is_small or program.is_nonlinear)


class GeneratorColumns:
    """Where each generator's variables and limits are in a compiled model.

    Attributes:
        provider: For each variable, the provider whose reserve it is part of, or else −1.
        output: The variable of each generator's dispatch, or −1 if a user has fixed it.
        has_auxiliaries: Whether the reserves have variables of the set or of scenarios.
    """

    def __init__(self, compiled_opf: CompiledOPF) -> None:
        model = compiled_opf.model
        compiled = compiled_opf.compiled
        program = compiled.program()
        self.output = compiled.columns(model.dispatch.values())
        self.provider = np.full(program.n, -1)
        for k, g in enumerate(model.providers):
            variables = compiled_opf.formulation.reserves.variables_of(model, g)
            if all(variable.lb is not None for variable in variables):  # A free one cannot rest.
                columns = compiled.columns(variables)
                self.provider[columns[columns >= 0]] = k
        duties = model.duty.values()
        self.has_auxiliaries = any(list(duty.component_objects(pyo.Var)) for duty in duties)

        limits = [model.component(name) or {} for name in ("headroom", "footroom")]
        rows = [pair for limit in limits for pair in program.rows(limit).items()]
        self.limit_rows = np.array([row for _, row in rows], dtype=np.intp)
        self.limited = compiled_opf.layout.names["generator"].get_indexer([g for g, _ in rows])


def resting(plan: Plan, y: Array) -> np.ndarray:
    """Return what a similar period may fix, from a plan and its multipliers `y`.

    That is 1 for each provider without reserve, and then −1 or +1 for each generator that a small
    change of prices would leave at that limit.
    """
    columns = plan.model.derived("generators", GeneratorColumns)
    is_idle = plan["participation"].sum(axis=2) + plan["reserve_up"] + plan["reserve_down"] <= 0
    output = plan["dispatch"]
    multiplier = total(columns.limited, y[:, columns.limit_rows], output.shape[1])
    multiplier += y[:, plan.program.m + columns.output]
    margin = MARGIN * np.abs(plan.param("energy_price")).mean(axis=1, keepdims=True)
    at_lowest = (multiplier < -margin) & (output < plan.param("pmin_mw") + 1e-6)
    at_highest = (multiplier > margin) & (output > plan.param("pmax_mw") - 1e-6)
    limit = (at_highest.astype(np.int8) - at_lowest) * (columns.output >= 0)
    return np.hstack([is_idle, limit]).astype(np.int8)


class GeneratorFixing:
    """The providers that are free, and the outputs that are fixed, in each period of a batch.

    Without a warm start, the cheapest providers are free: enough to cover the set twice over. A
    system with few providers, or with islands, frees all. `current` gives the model in use.
    """

    def __init__(
        self,
        current: Callable[[], CompiledOPF],
        thetas: Array,
        sets: Sets,
        starts: Sequence[WarmStart],
    ) -> None:
        model = current()
        layout = model.layout
        self._current = current
        self._members = np.arange(len(thetas))
        self._providers = layout.providers
        self._lowest = model.compiled.param_values("pmin_mw", thetas)
        self._highest = model.compiled.param_values("pmax_mw", thetas)
        offers = model.compiled.param_values("reserve_price", thetas)
        self._by_price = offers.argsort(axis=1, kind="stable")

        count = len(layout.providers)
        unknown = np.repeat(np.array([1, 0], np.int8), [count, len(layout.generator_bus)])
        known = [start.resting for start in starts]
        rests = np.array(
            [own if own is not None and len(own) == len(unknown) else unknown for own in known]
        )
        self._limit = rests[:, count:]
        self._limit[np.isinf(self._at_limit(self._members))] = 0
        span = (self._highest - self._lowest)[:, layout.providers]
        self._limit[:, layout.providers] = np.where(span == 0, -1, self._limit[:, layout.providers])
        self._is_free = (rests[:, :count] == 0) & (span != 0)

        if count <= PROVIDERS_PER_ROUND or len(layout.islands) > 1:
            self._is_free[:] = True
            return
        total_error = np.tile(layout.sign, (len(sets), 1, 1))
        reserve_mw = np.sum(sets.support(total_error), axis=0)[:, 0]
        for member in np.flatnonzero(rests[:, :count].all(axis=1)).tolist():
            offered = span[member, self._by_price[member]].cumsum()
            enough = int(offered.searchsorted(2 * reserve_mw[member]))
            self._free_cheapest(member, max(PROVIDERS_PER_ROUND, enough))

    @property
    def _columns(self) -> GeneratorColumns:
        return self._current().derived("generators", GeneratorColumns)

    @property
    def prices_by_lp(self) -> bool:
        return self._columns.has_auxiliaries

    def take(self, members: Index) -> Self:
        view = copy.copy(self)
        view._members = self._members[members]
        return view

    def fixed(self) -> Fixed:
        columns = self._columns
        members = self._members
        is_free = self._is_free[members]
        is_provider = columns.provider >= 0
        at_lower_bound = np.zeros((len(members), len(is_provider)), dtype=bool)
        at_lower_bound[:, is_provider] = ~is_free[:, columns.provider[is_provider]]

        outputs = np.where(self._is_at_limit(members), self._at_limit(members), np.nan)
        is_variable = columns.output >= 0
        values = np.full(at_lower_bound.shape, np.nan)
        values[:, columns.output[is_variable]] = outputs[:, is_variable]
        return Fixed(at_lower_bound, values)

    def loosen(self) -> Mask:
        """Free all outputs first, and then three times as many providers as are free."""
        members = self._members
        has_limits = self._is_at_limit(members).any(axis=1)
        has_providers = ~self._is_free[members].all(axis=1)
        self._limit[members] = 0
        for member in members[has_providers & ~has_limits].tolist():
            self._free_cheapest(member, max(3 * self._is_free[member].sum(), PROVIDERS_PER_ROUND))
        return has_limits | has_providers

    def release(self, savings: Array) -> None:
        columns = self._columns
        owned = np.flatnonzero(columns.provider >= 0)
        for member, own in zip(self._members.tolist(), savings, strict=True):
            is_free = self._is_free[member]
            by_provider = np.zeros(len(is_free))
            np.maximum.at(by_provider, columns.provider[owned], own[owned])
            is_free[largest_first(by_provider, max(PROVIDERS_PER_ROUND, is_free.sum()))] = True
            self._limit[member, own[columns.output] > 0] = 0

    def _at_limit(self, members: Index) -> Array:
        return np.where(self._limit[members] > 0, self._highest[members], self._lowest[members])

    def _is_at_limit(self, members: Index) -> Mask:
        """Return whether each output is fixed. That of a free provider never is."""
        is_fixed = self._limit[members] != 0
        is_fixed[:, self._providers] &= ~self._is_free[members]
        return is_fixed

    def _free_cheapest(self, member: int, count: int) -> None:
        order = self._by_price[member]
        self._is_free[member, order[~self._is_free[member, order]][:count]] = True
