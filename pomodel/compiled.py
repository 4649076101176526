"""The Pyomo model in compiled form, with lines compiled when they are first needed."""

import copy
from collections import OrderedDict
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pomodel.exposure import Decisions, Exposure, Physics
from pomodel.model import add_line, typical_size
from pomodel.sets import UncertaintySet, parameters
from pomodel.system import Context, System
from sensitivity.compiler import Compiler
from sensitivity.fingerprint import Fingerprint
from sensitivity.program import Fragment, Program
from sensitivity.sparse import Array, Index, Mask

COSTS = ("energy_cost", "reserve_cost", "curtailment_cost", "shortfall_penalty", "regularization")
_KEPT_PROGRAMS = 32


class CompiledModel:
    """Knows where each named quantity sits in θ and in x. Lines are counted among the rated."""

    def __init__(self, model: Any, system: System, template: UncertaintySet) -> None:
        self.model, self.system, self.template = model, system, template
        self.physics = Physics(system)
        self.fingerprint = Fingerprint(model)
        self.compiler = Compiler(
            model, {name: model.component(name) for name in COSTS}, typical_size
        )
        self.line_names = list(model.rated_lines)
        self.built_in = np.array([name in model.line for name in self.line_names], dtype=bool)
        self.shapes = {name: values.shape for name, values in parameters(template).items()}
        self.positions = {
            param.name: np.array(
                [self.compiler.parameters.position[id(p)] for p in param.values()], int
            )
            for param in model.component_objects(pyo.Param)
            if param.mutable
        }
        self._locate_decisions()
        self.refresh()
        self._extra = pyo.ConcreteModel()
        self._extra.line = pyo.Block(pyo.Any)
        self._fragments: dict[int, Fragment] = {}
        self._programs: OrderedDict[tuple[int, ...], Program] = OrderedDict()

    def _locate_decisions(self) -> None:
        """A fixed variable has no column; it is found in θ, which `decisions` appends to x."""
        model, column = self.model, self.compiler.column
        self._base_size, position = len(column), self.compiler.parameters.position

        def places(variable: Any) -> Index:
            found = [
                column.get(id(v), len(column) + position.get(id(v), 0)) for v in variable.values()
            ]
            return np.array(found, dtype=np.intp)

        self.places = {name: places(model.component(name)) for name in Decisions._fields}
        shape = len(model.providers), len(model.resources)
        self.places["participation"] = self.places["participation"].reshape(shape)
        owned = np.column_stack([
            self.places["participation"], self.places["reserve_up"], self.places["reserve_down"],
            places(model.shortfall).reshape(-1, 2),
        ])  # fmt: skip
        owner = np.full(len(column) + len(position), -1)
        owner[owned] = np.arange(len(owned))[:, None]
        self.owner = owner[: len(column)]
        """For each variable of the main model, the provider whose reserve it is part of, or −1."""

    def refresh(self) -> None:
        """Read the Params that no context sets, such as prices and limits."""
        self._theta = self.compiler.parameters.current()

    def theta(self, context: Context, uncertainty: UncertaintySet) -> Array:
        theta = self._theta.copy()
        theta[self.positions["demand_mw"]] = context.demand_mw
        theta[self.positions["forecast_mw"]] = context.forecast_mw
        for name in self.shapes:
            theta[self.positions[name]] = np.ravel(getattr(uncertainty, name))
        return theta

    def decisions(self, x: Array, theta: Array) -> Decisions:
        values = np.concatenate([x[: self._base_size], theta])
        return Decisions(*(values[place] for place in self.places.values()))

    def context(self, theta: Array) -> Context:
        return Context(theta[self.positions["demand_mw"]], theta[self.positions["forecast_mw"]])

    def state(self, x: Array, theta: Array) -> "State":
        return State(self, x, theta)

    def scatter(self, gradient: Decisions, size: int) -> Array:
        """The transpose of `decisions`, as a vector like x."""
        values = np.zeros(self._base_size + len(self._theta))
        for place, part in zip(self.places.values(), gradient, strict=True):
            values[place] = part
        return np.concatenate([values[: self._base_size], np.zeros(size - self._base_size)])

    def program(self, monitored: Mask) -> Program:
        """The main model with these lines."""
        lines = tuple((monitored & ~self.built_in).nonzero()[0].tolist())
        if lines not in self._programs:
            self._programs[lines] = self.compiler.program(map(self._fragment, lines))
            if len(self._programs) > _KEPT_PROGRAMS:
                self._programs.popitem(last=False)
        self._programs.move_to_end(lines)
        return self._programs[lines]

    def _fragment(self, line: int) -> Fragment:
        if line not in self._fragments:
            name = self.line_names[line]
            block = self._extra.line[name]
            add_line(block, self.model, self.system, self.template, name)
            parts = {"shortfall_penalty": block.penalty}
            self._fragments[line] = self.compiler.compile(block, block.penalty, parts)
        return self._fragments[line]


class State:
    """What x means on every line, monitored or not."""

    def __init__(self, compiled: CompiledModel, x: Array, theta: Array) -> None:
        self._compiled, self._theta = compiled, theta
        self.limits = theta[compiled.positions["line_limit_mw"]]
        self.decisions = compiled.decisions(x, theta)
        self.flows = compiled.physics.flows(self.decisions, compiled.context(theta))

    @cached_property
    def exposure(self) -> Exposure:
        return self._compiled.physics.exposure(self.decisions, self.flows, self.limits)

    @cached_property
    def worst_flow(self) -> Array:
        """Each line's largest |flow| over the set. A set need not hold ξ = 0, so f counts too."""
        compiled = self._compiled
        uncertainty = copy.copy(compiled.template)  # Unchecked: a derivative may step outside.
        for name, shape in compiled.shapes.items():
            vars(uncertainty)[name] = self._theta[compiled.positions[name]].reshape(shape)
        flow, response = self.flows[:, 0], self.flows[:, 1:]
        robust = np.abs(flow + response @ uncertainty.center_mw) + uncertainty.spread(response)
        return np.maximum(robust, np.abs(flow))

    @cached_property
    def overload(self) -> Array:
        """Each rated line's worst flow less its limit."""
        return self.worst_flow[self._compiled.system._rated] - self.limits
