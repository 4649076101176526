"""The redispatch of a given plan, compiled once and solved for any number of outcomes.

Outcomes differ only in bounds, so `solve_family` pivots them together. They go one by one, which is
far slower, in a large model or if an added cost multiplies a variable by another or by an error.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pyomo.environ as pyo

from pomodel.algebra import typical_size
from pomodel.engine.compiled import CompiledModel
from pomodel.engine.lines import LinePrograms, Lines, Loading, screen_lines
from pomodel.engine.screening import BINDING_MW, Solved
from pomodel.model import output_range
from pomodel.network.layout import Layout
from pomodel.network.limits import FlowLimit, Watched
from pomodel.physics import ratings
from pomodel.realtime.model import add_real_time, add_real_time_line, outcome_data
from sensitivity.compile.compiler import Compiler
from sensitivity.solve.family import Family, solve_family
from sensitivity.solve.solvers import Solver
from sensitivity.sparse import Array, Index

_NUMBERS_AT_ONCE = 100_000
_FEWEST_AT_ONCE = 64
_ACTIONS = ("output", "spill", "shed", "dump", "link_flow", "started")


def redispatch_model(
    day_ahead: Any, layout: Layout, extend: Callable[..., None] | None = None
) -> tuple[pyo.ConcreteModel, list[Any]]:
    """The model, and the day-ahead expression that each of its Params `planned[k]` stands for.

    `extend` takes the arguments of `add_real_time`, and may add to the costs.
    """
    model = pyo.ConcreteModel("real-time redispatch")
    sources: list[Any] = []
    model.planned = pyo.Param(pyo.Any, mutable=True, within=pyo.Any)

    def planned(expression: Any) -> Any:
        model.planned[len(sources)] = 0
        sources.append(expression)
        return model.planned[len(sources) - 1]

    add_real_time(model, day_ahead, layout, planned)
    if extend is not None:
        extend(model, day_ahead, layout, planned)
    model.has_added_decisions = any(s.is_variable_type() and not s.fixed for s in sources)
    for g, output in model.output.items():
        output.bounds = tuple(map(planned, output_range(day_ahead, g)))
    model.limits = [planned(rating) for rating in ratings(day_ahead, layout)]
    model.objective = pyo.Objective(expr=pyo.quicksum(model.costs.values()))
    return model, sources


class Plan(NamedTuple):
    """What the day ahead leaves to real time: its context, the values of `planned`, and reserves.

    `lines` are monitored from the start, which affects only the speed.
    """

    demand_mw: Array
    forecast_mw: Array
    values: Array
    lines: Lines
    reserve_cost: float
    reserve_up_mw: float
    reserve_down_mw: float


class SecondStage:
    """The compiled redispatch of one day-ahead model."""

    compiler_type: Any = Compiler
    extend: Any = None

    def __init__(self, day_ahead: CompiledModel) -> None:
        layout, first = day_ahead.layout, day_ahead.model
        model, sources = redispatch_model(first, layout, self.extend)
        self.layout, self.model, self.sources = layout, model, day_ahead.compiler.affine(sources)
        up, down = (pyo.quicksum(r.values()) for r in (first.reserve_up, first.reserve_down))
        self._reserves = day_ahead.compiler.affine([first.reserve_cost, up, down])
        self._context = day_ahead.positions["demand_mw"], day_ahead.positions["forecast_mw"]
        context = {id(p) for param in (first.demand_mw, first.forecast_mw) for p in param.values()}
        is_data = [not s.is_potentially_variable() and id(s) not in context for s in sources]
        self._of_the_grid = np.flatnonzero(is_data)
        self.cost_names = list(model.costs)
        self.compiler = compiler = self.compiler_type(model, model.costs, typical_size)
        self.parameters = parameters = compiler.parameters
        self.positions = {
            param.name: parameters.positions(param.values())
            for param in model.component_objects(pyo.Param)
        }
        self.limits = parameters.positions(model.limits)
        self._ranges = [
            parameters.positions(getattr(output, end) for output in model.output.values())
            for end in ("lower", "upper")
        ]
        self.columns = {name: self.columns_of(name) for name in _ACTIONS}
        self.injections = compiler.affine(list(model.net_injection.values()))
        self._lines = LinePrograms(compiler, layout.limits, self._add_line, "exceedance_cost")

    def columns_of(self, name: str) -> list[int]:
        return [self.compiler.column[id(each)] for each in self.model.component(name).values()]

    def plan(self, x: Array, theta: Array, atoms: Array, lines: Lines) -> Plan:
        """The plan of a solution of the day-ahead model."""
        demand, forecast = (theta[place] for place in self._context)
        reserves = self._reserves.values(x, atoms).tolist()
        return Plan(demand, forecast, self.sources.values(x, atoms), lines, *reserves)

    def kind_of(self, plan: Plan) -> bytes:
        """Plans of one kind have the same prices and ratings, and can be redispatched together."""
        return plan.values[self._of_the_grid].tobytes()

    def with_ranges(self, plan: Plan, lowest_mw: Array, highest_mw: Array) -> Plan:
        """The plan with other limits on each generator's output."""
        values = plan.values.copy()
        values[self._ranges[0]], values[self._ranges[1]] = lowest_mw, highest_mw
        return plan._replace(values=values)

    def solve(
        self,
        plans: Sequence[Plan],
        errors_mw: Sequence[Array],
        solver: Solver,
        emergency_factor: float = 1.0,
    ) -> Iterator["Outcomes"]:
        """Redispatch plans of one kind for each row of their errors. It may take several parts."""
        demand = np.array([plan.demand_mw for plan in plans])
        forecast = np.array([plan.forecast_mw for plan in plans])
        planned = np.array([plan.values for plan in plans])
        owners = np.repeat(np.arange(len(plans)), [len(errors) for errors in errors_mw])
        errors = np.concatenate(errors_mw)
        at_once = max(_NUMBERS_AT_ONCE / len(self.parameters), _FEWEST_AT_ONCE)
        for rows in np.array_split(np.arange(len(errors)), math.ceil(len(errors) / at_once)):
            owner = owners[rows]
            thetas = np.empty((len(rows), len(self.parameters)))
            thetas[:, self.positions["planned"]] = planned[owner]
            thetas[:, self.positions["emergency_factor"]] = emergency_factor
            data = outcome_data(self.layout, demand[owner], forecast[owner], errors[rows])
            for name, table in data.items():
                thetas[:, self.positions[name]] = table
            monitored = Lines().union(*(plan.lines for plan in plans[owner[0] : owner[-1] + 1]))
            yield self.outcomes(rows, owner, thetas, solver, monitored)

    def outcomes(
        self, rows: Index, owners: Index, thetas: Array, solver: Solver, monitored: Lines
    ) -> "Outcomes":
        """`owners` has the number of each one's plan."""

        def solve_with(lines: Lines) -> Outcomes:
            family = solve_family(self._lines.program(lines), thetas, solver)
            return Outcomes(self, rows, family, lines)

        return screen_lines(solve_with, monitored, self.layout.limits)

    def _add_line(self, line: Any, limit: FlowLimit) -> None:
        add_real_time_line(line, self.model, self.layout, limit, self.model.limits[limit.rating])


_STAGES: WeakKeyDictionary[CompiledModel, SecondStage] = WeakKeyDictionary()


def second_stage(day_ahead: CompiledModel) -> SecondStage:
    """It is compiled when first needed, and anew whenever the day-ahead model is."""
    if day_ahead not in _STAGES and day_ahead.layout.is_ac:
        from pomodel.ac.second_stage import ACStage  # It needs casadi.

        _STAGES[day_ahead] = ACStage(day_ahead)
    elif day_ahead not in _STAGES:
        _STAGES[day_ahead] = SecondStage(day_ahead)
    return _STAGES[day_ahead]


def plan_of(solved: Solved) -> Plan:
    optimum, stage, lines = solved.optimum, second_stage(solved.compiled), solved.monitored
    if stage.layout.limits.has_outages:
        # A set that is far too wide leaves many pairs in shortfall, which real errors rarely reach.
        watched, overload, _ = solved.state.loading
        is_short = (watched.numbers >= len(stage.layout.rated)) & (overload > BINDING_MW)
        lines = lines.difference(watched.numbers[is_short].tolist())
    return stage.plan(optimum.x, optimum.theta, optimum.atoms, lines)


@dataclass(frozen=True, eq=False)
class Outcomes:
    """Redispatches. Each table has a row for each outcome, and is in MW."""

    stage: SecondStage
    rows: Index  # their positions among all the errors that were asked for
    family: Family
    monitored: Lines
    is_settled = True

    def action(self, name: str) -> Array:
        """One of the `_ACTIONS`. AC also has `overload` and `voltage_excess`."""
        return self.family.x[:, self.stage.columns[name]]

    @cached_property
    def flows(self) -> Array:
        power_flow = self.stage.layout.power_flow
        injections = self.stage.injections.values(self.family.x, self.family.atoms)
        return power_flow.apply(injections.T).T + power_flow.shift_flow

    @property
    def limits(self) -> Array:
        return self.family.thetas[0, self.stage.limits]

    @cached_property
    def watched(self) -> Watched:
        """The flow limits that may be reached in any of these outcomes."""
        low, high = self.flows.min(axis=0), self.flows.max(axis=0)
        return self.stage.layout.limits.near(low, high, self.limits)

    @cached_property
    def excess(self) -> Array:
        """|f| − fmax for each limit that is `watched`."""
        flows = self.watched.flows(self.flows.T).T
        return np.abs(flows - self.watched.center_mw) - self.limits[self.watched.rating]

    @property
    def overloads(self) -> Array:
        return self.excess.clip(0)

    @property
    def loadings(self) -> list[Loading]:
        return [Loading(self.watched, self.excess.max(axis=0), self.limits[self.watched.rating])]

    @property
    def emergency(self) -> Array:
        """Shed load, dumped power and overloads together."""
        parts = self.action("shed"), self.action("dump"), self.overloads
        return np.sum([part.sum(axis=1) for part in parts], axis=0)

    def figures(self) -> dict[str, Array]:
        """Each outcome's costs in $/h, and its totals in MW."""
        costs = {name: self.family.values(name) for name in self.stage.cost_names}
        totals = {f"{name}_mw": self.action(name).sum(axis=1) for name in ("spill", "shed", "dump")}
        if self.stage.columns["started"]:
            totals["started_mw"] = self.action("started").sum(axis=1)
        return costs | totals | {"overload_mw": self.overloads.sum(axis=1)}

    def shedding_margins(self) -> Array:
        """The price at each bus, less that of shedding load there, in $/MWh."""
        return self.family.y[:, self.family.program.m :][:, self.stage.columns["shed"]]

    def plan_gradient(self, weights: Array) -> Array:
        """The gradient of the weighted costs with respect to `Plan.values`."""
        return self.family.value_gradient(weights)[self.stage.positions["planned"]]
