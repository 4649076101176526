"""Pyomo models in compiled form, and where their named quantities sit in θ and x."""

import copy
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pomodel.exposure import Decisions, Exposure, Physics
from pomodel.grid.system import Context, System
from pomodel.model import SCHEDULED_COSTS, add_line, typical_size
from pomodel.sets import UncertaintySet, parameters
from sensitivity.compile.compiler import Compiler
from sensitivity.compile.fingerprint import Fingerprint
from sensitivity.compile.program import Fragment, Program
from sensitivity.sparse import Array, Index, Mask

COSTS = (*SCHEDULED_COSTS, "shortfall_penalty", "regularization")
_KEPT_PROGRAMS = 32


class CompiledBase:
    """Any model with the OPF's data and decisions. `costs` names expressions to compile too."""

    def __init__(self, model: Any, system: System, costs: Sequence[str]) -> None:
        self.model, self.system, self.physics = model, system, Physics(system)
        self.compiler = Compiler(
            model, {name: model.component(name) for name in costs}, typical_size
        )
        self.size, position = len(self.compiler.column), self.compiler.parameters.position
        self.positions = {
            param.name: np.array([position[id(param[k])] for k in param.index_set()], dtype=np.intp)
            for param in model.component_objects(pyo.Param)
            if param.mutable
        }
        self.places = {name: self._places(model.component(name)) for name in Decisions._fields}
        shape = len(model.providers), len(model.resources)
        self.places["participation"] = self.places["participation"].reshape(shape)
        self.refresh()

    def _places(self, variable: Any) -> Index:
        """A fixed variable has no column; it is found in θ, which `decisions` appends to x."""
        column, position = self.compiler.column, self.compiler.parameters.position
        found = [column.get(id(v), self.size + position.get(id(v), 0)) for v in variable.values()]
        return np.array(found, dtype=np.intp)

    def refresh(self) -> None:
        """Read the Params that no context sets, such as prices and limits."""
        self._theta = self.compiler.parameters.current()

    def theta(self, values: Mapping[str, Any]) -> Array:
        """θ with these values for the Params of these names."""
        theta = self._theta.copy()
        for name, array in values.items():
            theta[self.positions[name]] = np.ravel(array)
        return theta

    def context(self, theta: Array) -> Context:
        return Context(theta[self.positions["demand_mw"]], theta[self.positions["forecast_mw"]])

    def decisions(self, x: Array, theta: Array) -> Decisions:
        values = np.concatenate([x[: self.size], theta])
        return Decisions(*(values[place] for place in self.places.values()))

    def scatter(self, gradient: Decisions, size: int) -> Array:
        """The transpose of `decisions`, as a vector like x."""
        values = np.zeros(self.size + len(self._theta))
        for place, part in zip(self.places.values(), gradient, strict=True):
            values[place] = part
        return np.concatenate([values[: self.size], np.zeros(size - self.size)])


class CompiledModel(CompiledBase):
    """The robust OPF. A line, counted among the rated ones, is compiled when first needed."""

    def __init__(self, model: Any, system: System, template: UncertaintySet) -> None:
        super().__init__(model, system, COSTS)
        self.template, self.fingerprint = template, Fingerprint(model)
        self.shapes = {name: values.shape for name, values in parameters(template).items()}
        self.line_names = list(model.rated_lines)
        self.built_in = np.array([name in model.line for name in self.line_names], dtype=bool)
        self.owner = self._owners()
        self.has_auxiliaries = any(
            list(duty.component_objects(pyo.Var)) for duty in model.duty.values()
        )
        self._extra = pyo.ConcreteModel()
        self._extra.line = pyo.Block(pyo.Any)
        self._fragments: dict[int, Fragment] = {}
        self._programs: OrderedDict[tuple[int, ...], Program] = OrderedDict()

    def _owners(self) -> Index:
        """For each variable of the main model, the provider whose reserve it is part of, or −1."""
        owner = np.full(self.size + len(self._theta), -1)
        reserves = [self.places[name] for name in ("participation", "reserve_up", "reserve_down")]
        owned = np.column_stack([*reserves, self._places(self.model.shortfall).reshape(-1, 2)])
        owner[owned] = np.arange(len(owned))[:, None]
        for k, block in enumerate(self.model.duty.values()):
            for variable in block.component_objects(pyo.Var):
                if any(each.lb != 0 for each in variable.values()):
                    return np.full(self.size, -1)  # It cannot be held at 0, so hold no provider.
                owner[self._places(variable)] = k
        return owner[: self.size]

    def state(self, x: Array, theta: Array) -> "RobustState":
        return RobustState(self, x, theta)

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

    def __init__(self, compiled: CompiledBase, x: Array, theta: Array) -> None:
        self._physics, self.limits = compiled.physics, theta[compiled.positions["line_limit_mw"]]
        self.decisions = compiled.decisions(x, theta)
        self.flows = compiled.physics.flows(self.decisions, compiled.context(theta))

    @cached_property
    def exposure(self) -> Exposure:
        return self._physics.exposure(self.decisions, self.flows, self.limits)


class RobustState(State):
    """Adds each line's largest |flow| over the set, and that less the limit for rated lines."""

    def __init__(self, compiled: CompiledModel, x: Array, theta: Array) -> None:
        super().__init__(compiled, x, theta)
        uncertainty = copy.copy(compiled.template)  # Unchecked: a derivative may step outside.
        for name, shape in compiled.shapes.items():
            vars(uncertainty)[name] = theta[compiled.positions[name]].reshape(shape)
        flow, response = self.flows[:, 0], self.flows[:, 1:]
        up, down = uncertainty.reach(response)
        robust = np.maximum(flow + up, down - flow)
        self.worst_flow = np.maximum(robust, np.abs(flow))  # A set need not hold ξ = 0.
        self.overload = self.worst_flow[compiled.system._rated] - self.limits
