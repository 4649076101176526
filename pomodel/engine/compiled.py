"""Pyomo models in compiled form, and where their named quantities sit in θ and x.

A model becomes matrices only once. Another context or set changes just θ, the values of its Params.
"""

import copy
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pomodel.algebra import typical_size
from pomodel.engine.generators import Generators
from pomodel.engine.lines import LinePrograms, Lines, Loading
from pomodel.engine.objective import cost_terms
from pomodel.engine.state import Readout, State
from pomodel.engine.topologies import for_each_topology
from pomodel.errors import InputError
from pomodel.model import add_line
from pomodel.network.ac_data import period_values
from pomodel.network.layout import Layout
from pomodel.network.limits import FlowLimit
from pomodel.network.resources import Context, lines_out, param_values
from pomodel.physics import add_angles, ratings, restated
from pomodel.sets import (
    Ellipsoid,
    Requirement,
    UncertaintySet,
    check_fits,
    parameters,
    secures_lines,
    support_function,
)
from sensitivity.compile.compiler import Compiler
from sensitivity.compile.fingerprint import Fingerprint
from sensitivity.compile.model_parts import members
from sensitivity.compile.program import Fragment, Program
from sensitivity.sparse import Array


class CompiledModel:
    """Any model with the OPF's data, decisions and physics. Its lines are those that it holds.

    The Params that are named in `fixed` are compiled as plain numbers, which is faster to solve.
    """

    compiler_type: Any = Compiler
    plans_on_ac = False

    def __init__(
        self, model: Any, layout: Layout, template: UncertaintySet, fixed: Iterable[str] = ()
    ) -> None:
        self.model, self.layout, self.template = model, layout, template
        self.fingerprint = Fingerprint(model)
        self.fixed = {name: _values(model.component(name)) for name in fixed}
        constants = [entry for name in self.fixed for entry in model.component(name).values()]
        costs = cost_terms(model)
        self.cost_names = list(costs)
        self.compiler = self.compiler_type(model, costs, typical_size, constants=constants)
        self.parameters = self.compiler.parameters
        self.readout = Readout(model, layout, self.compiler)
        self.positions = {
            param.name: self.parameters.positions(members(param))
            for param in model.component_objects(pyo.Param)
            if param.mutable and param.name not in self.fixed
        }
        self.built_in = frozenset(self.readout.stated_lines.numbers.tolist())
        nominal = Context(layout.network.buses.demand_mw.to_numpy(), layout.nominal_mw)
        self._nominal = param_values(nominal, model) | parameters(template)
        if layout.is_ac:
            self._nominal |= period_values(layout)
        self.refresh()

    def is_current(self) -> bool:
        """Whether the model is as it was compiled, but for the values in θ."""
        return self.fingerprint.matches() and all(
            np.array_equal(_values(self.model.component(name)), values)
            for name, values in self.fixed.items()
        )

    def value(self, name: str, theta: Array) -> Array:
        """The entries of one Param."""
        return self.fixed[name] if name in self.fixed else theta[self.positions[name]]

    def refresh(self) -> None:
        """Read the model's Params, and note which of the context's and the set's are edited."""
        self._theta = self.parameters.current()
        nominal = self._overwritten(self._nominal)
        self._edited = np.flatnonzero(np.isfinite(nominal) & (self._theta != nominal))

    def stated(self) -> Array:
        """θ as it stands in the model."""
        return self._theta.copy()

    def theta(self, values: Mapping[str, Any]) -> Array:
        """θ with these values for the Params of these names. It overrides no edit of the user's."""
        theta = self._overwritten(values)
        for k in self._edited:
            if theta[k] != self._theta[k]:
                raise InputError(
                    f"model.{self.parameters.names[k]} was set to {self._theta[k]:g}, but the "
                    f"context or set of this solve gives {theta[k]:g}. A value in the model is "
                    "used only by opf.solve() without that argument."
                )
        return theta

    def _overwritten(self, values: Mapping[str, Any]) -> Array:
        theta = self._theta.copy()
        for name, array in values.items():
            place, new = self.positions[name], np.ravel(array)
            theta[place] = np.where(np.isnan(new), theta[place], new)
        return theta

    def context(self, theta: Array) -> Context:
        return Context(theta[self.positions["demand_mw"]], theta[self.positions["forecast_mw"]])

    def set_fields(self, theta: Array) -> dict[str, Array]:
        """The set's part of θ, or of a gradient with respect to θ."""
        return {
            name: theta[self.positions[name]].reshape(field.shape)
            for name, field in parameters(self.template).items()
        }

    def set_at(self, theta: Array) -> UncertaintySet:
        """The set that θ describes. It is not checked, since a derivative may step outside."""
        uncertainty = copy.copy(self.template)
        vars(uncertainty).update(self.set_fields(theta))
        return uncertainty

    def line_blocks(self) -> dict[str, Any]:
        """The block of each line that has been built."""
        return dict(self.model.line.items())


class CompiledOPF(CompiledModel):
    """The robust OPF, with any choice of rated lines."""

    def __init__(
        self, model: Any, layout: Layout, template: UncertaintySet, fixed: Iterable[str] = ()
    ) -> None:
        super().__init__(model, layout, template, fixed)
        self.screen_anew()
        self.generators = Generators(model, layout, self.compiler)

    def at(self, context: Context, fields: Mapping[str, Any]) -> tuple["CompiledOPF", Array]:
        """The compiled model for the context's grid, and its θ with these fields of a set."""
        changing = self if context.grid is None else self._changing
        values = param_values(context, self.model) | dict(fields)
        theta = changing.theta(values | self._for_ac(context) if self.layout.is_ac else values)
        out = lines_out(context)
        return changing.without(out) if out else changing, theta

    def _for_ac(self, context: Context) -> dict[str, Array]:
        """NaN where the period changes nothing, so that a user's own value stands there."""
        values = period_values(self.layout, context)
        return {k: np.where(new == self._nominal[k], np.nan, new) for k, new in values.items()}

    def for_set(self, context: Context, uncertainty: UncertaintySet) -> tuple["CompiledOPF", Array]:
        """`at`, for a whole set. A requirement gets the model that secures no line against it."""
        check_fits(uncertainty, type(self.template), self.layout.resource_names)
        compiled, theta = self.at(context, parameters(uncertainty))
        if secures_lines(compiled.template) and not secures_lines(uncertainty):
            return compiled.for_requirement, theta
        return compiled, theta

    def refresh(self) -> None:
        super().refresh()
        if "_changing" in vars(self):
            self._changing.refresh()

    @cached_property
    def _changing(self) -> "CompiledOPF":
        return type(self)(self.model, self.layout, self.template)

    @cached_property
    def without(self) -> Callable[[tuple[int, ...]], "CompiledOPF"]:
        return for_each_topology(self.model, self.layout, self._switched)

    def _switched(self, layout: Layout) -> "CompiledOPF":
        """Screened lines are no part of the model, so another topology can mostly share it."""
        has_more_islands = len(layout.islands) > len(self.layout.islands)
        before, now = (len(ratings(self.model, each)) for each in (self.layout, layout))
        if self.built_in or has_more_islands or now != before:
            return CompiledOPF(restated(self.model, layout), layout, self.template)
        other = copy.copy(self)
        for name in ("for_requirement", "with_angles"):
            vars(other).pop(name, None)
        other.layout, other.readout = layout, self.readout.on(layout)
        other.screen_anew()
        return other

    def screen_anew(self) -> None:
        limits = self.layout.limits
        self._lines = LinePrograms(self.compiler, limits, self._add_line, "shortfall_penalty")

    def program(self, monitored: Lines) -> Program:
        return self._lines.program(monitored - self.built_in)

    def line_fragment(self, number: int) -> Fragment:
        return self._lines.fragment(number)

    def line_blocks(self) -> dict[str, Any]:
        return super().line_blocks() | dict(self._lines.blocks.items())

    @cached_property
    def for_requirement(self) -> "CompiledOPF":
        """A copy, with the same θ, in which no line is secured against errors."""
        model = self.model.clone()
        for line in self._with_margins(model):
            for name in ("margin_up", "margin_down"):
                if line.component(name) is not None:
                    line.component(name).deactivate()
        return type(self)(model, self.layout, Requirement.zero(len(self.layout.sign)), self.fixed)

    def _with_margins(self, model: Any) -> Iterable[Any]:
        return model.line.values()

    @cached_property
    def with_angles(self) -> "CompiledOPF":
        """A copy, with the same θ and the same solutions, that is quicker with very many lines."""
        model = self.model.clone()
        add_angles(model, self.layout)
        return CompiledOPF(model, self.layout, self.template, self.fixed)

    def _add_line(self, block: Any, limit: FlowLimit) -> None:
        add_line(block, self.model, self.layout, self.template, limit, self.readout.responding)


def _values(param: Any) -> Array:
    return np.array([entry.value for entry in param.values()], dtype=float)


class RobustState(State):
    """Adds the `highest` and `lowest` flow of each line over the set, and the limits' `loading`.

    `secured` is `flows`, unless the model has scenarios. Then it has f, and its change in each.
    """

    def __init__(self, compiled: CompiledOPF, x: Array, theta: Array, atoms: Array) -> None:
        super().__init__(compiled.readout, x, atoms)
        self.uncertainty = uncertainty = compiled.set_at(theta)
        flow, limits = self.flows[:, 0], compiled.layout.limits
        self.secured = self.flows
        if self.outputs.deployed.size:
            changes = compiled.layout.power_flow.apply(self.outputs.deployed)
            self.secured = np.column_stack([flow, changes])
        low, high = self.range_of(self.secured)
        # A set need not hold ξ = 0, but the intact grid has a limit there too.
        self.lowest, self.highest = np.minimum(low, flow), np.maximum(high, flow)
        is_secured = secures_lines(uncertainty)
        low, high = (self.lowest, self.highest) if is_secured else (flow, flow)
        watched = limits.near(low, high, self.outputs.limits)
        low, high = low[watched.line], high[watched.line]
        if limits.has_outages:
            pairs = slice(len(limits.rated), None)
            after = watched.flows(self.secured)[pairs]
            if is_secured:
                low[pairs], high[pairs] = self.range_of(after)
            else:
                low[pairs] = high[pairs] = after[:, 0]
        rated = self.outputs.limits[watched.rating]
        farthest = np.maximum(high - watched.center_mw, watched.center_mw - low)
        self.loading = Loading(watched, farthest - rated, rated)

    def range_of(self, flows: Array) -> tuple[Array, Array]:
        """The least and the largest f + S·ξ over the set, for each row like `secured`'s."""
        if self.outputs.deployed.size:
            in_each = flows[:, :1] + flows[:, 1:]
            return np.minimum(in_each.min(1), flows[:, 0]), np.maximum(in_each.max(1), flows[:, 0])
        up, down = _modelled(self.uncertainty, flows[:, 1:])
        return flows[:, 0] - down, flows[:, 0] + up


def _modelled(uncertainty: UncertaintySet, a: Array) -> tuple[Array, Array]:
    if type(uncertainty) is not Ellipsoid:
        return uncertainty.reach(a)
    return support_function(Ellipsoid, uncertainty).modelled_support(a)
