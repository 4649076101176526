"""A model in compiled form. Another context or set changes just θ, its Params' values."""

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, TypeVar

import numpy as np
import pyomo.environ as pyo

from pomodel.errors import InputError, warn
from pomodel.formulation.algebra import typical_size
from pomodel.formulation.compose import Formulation
from pomodel.formulation.decisions import Decisions, Loading, Outputs
from pomodel.formulation.devices import output_range
from pomodel.formulation.lines import add_angles
from pomodel.formulation.linking import Outline
from pomodel.formulation.objective import NOT_PAID, cost_terms
from pomodel.network.period_batch import Periods
from pomodel.set_batch import Sets
from pomodel.sets import Requirement, parameters, secures_lines
from sensitivity import Solver
from sensitivity.core import Array, CompiledModel, Index, Keys, Program, nonlinear_solver

MAX_TOPOLOGIES = 32
MAX_VARIABLES = 100_000
"""A large model is kept for fewer topologies, so that all together have about this many."""

KEPT_OUTLINES = 32

Derived = TypeVar("Derived")


class CompiledOPF:
    """One model of a period, with the blocks that its formulation generates.

    The Params that are named in `constants` are compiled as plain numbers, and the constraints in
    `without` are left out.
    """

    def __init__(
        self,
        model: Any,
        formulation: Formulation,
        constants: Iterable[str] = (),
        without: Sequence[Any] = (),
    ) -> None:
        self.model = model
        self.left_out = without
        costs = cost_terms(model)
        self.cost_names = list(costs)
        self.paid_names = [name for name in costs if name not in NOT_PAID]
        is_nonlinear = formulation.power_flow.is_nonlinear
        self.compiled = CompiledModel(model, costs, typical_size, constants, without, is_nonlinear)
        self.positions = self.compiled.positions
        self.outputs = Outputs(self.compiled, formulation.outputs(model))
        self._nominal = formulation.nominal_values()
        self._use(formulation)
        self.refresh()

    def _use(self, formulation: Formulation) -> None:
        """Take this formulation for all that is generated, and forget what was derived so far."""
        self.formulation = formulation
        self.layout = formulation.layout
        builder = formulation.block_builder(self.model)
        self.compiled = self.compiled.with_blocks(builder, "shortfall_penalty")
        self.built_in = formulation.power_flow.built_in(self.model)
        self._derived: dict[str, Any] = {}
        size = sum(map(len, self.model.component_objects(pyo.Var)))
        kept = int(np.clip(MAX_VARIABLES // max(size, 1), 2, MAX_TOPOLOGIES))
        self._topologies = lru_cache(kept)(self._without_lines)
        self.linking = lru_cache(KEPT_OUTLINES)(self._compile_linking)

    def _sharing(self, formulation: Formulation) -> "CompiledOPF":
        """Return this compiled model with other generated blocks."""
        other = copy.copy(self)
        other._use(formulation)
        return other

    def refresh(self) -> None:
        """Read the model's Params, and note which of the context's and the set's are edited."""
        self.stated = self.compiled.parameters.current()
        nominal = self._overwritten({name: np.ravel(v)[None] for name, v in self._nominal.items()})
        self._edited = np.flatnonzero(np.isfinite(nominal[0]) & (self.stated != nominal[0]))
        if "changing" in self._derived:
            self._derived["changing"].refresh()

    def thetas(self, periods: Periods, others: Mapping[str, Array]) -> Array:
        """Return θ for each period, with `others` as the values of further Params, by name.

        It overrides no edit of the user's.
        """
        values = self.formulation.param_values(periods) | dict(others)
        for name in periods.further:
            if name not in self.positions:
                warn(f"The model has no mutable Param {name}, so the context's is not used.")
                del values[name]
        thetas = self._overwritten(values)
        for period, k in np.argwhere(thetas[:, self._edited] != self.stated[self._edited])[:1]:
            position = self._edited[k]
            raise InputError(
                f"model.{self.compiled.parameters.names[position]} was set to "
                f"{self.stated[position]:g}, but the context or set of this solve gives "
                f"{thetas[period, position]:g}. A value in the model is used only by opf.solve() "
                "without that argument."
            )
        return thetas

    def _overwritten(self, values: Mapping[str, Array]) -> Array:
        count = len(values["demand_mw"])
        thetas = np.tile(self.stated, (count, 1))
        for name, table in values.items():
            place = self.positions[name]
            new = table.reshape(count, len(place))
            thetas[:, place] = np.where(np.isnan(new), self.stated[place], new)
        return thetas

    def set_fields(self, thetas: Array) -> dict[str, Array]:
        """Return the sets' part of some rows of θ, or of gradients with respect to θ."""
        return {
            name: thetas[:, self.positions[name]].reshape(len(thetas), *field.shape)
            for name, field in parameters(self.formulation.template).items()
        }

    def solver(self, solver: Solver) -> Solver:
        """Return the solver as it suits this model."""
        return nonlinear_solver(solver, "AC") if self.compiled.program().is_nonlinear else solver

    def plan(self, program: Program, x: Array, thetas: Array, blocks: Sequence[Keys]) -> "Plan":
        """Read solutions of one of this model's programs."""
        return Plan(self.layout, self.compiled, self.outputs, program, x, thetas, blocks, self)

    def for_periods(self, periods: Periods) -> "CompiledOPF":
        """Return the model that makes θ for these periods. Their own grids need more Params."""
        if periods.grids is None or not self.compiled.constants:
            return self
        return self.derived("changing", lambda _: CompiledOPF(self.model, self.formulation))

    def variant(self, out: tuple[int, ...], is_secured: bool) -> "CompiledOPF":
        """Return the model, with the same θ, for these lines out and for a set or a requirement."""
        model = self._topologies(out) if out else self
        if is_secured or not secures_lines(self.formulation.template):
            return model
        return model.derived("requirement", CompiledOPF._for_requirement)

    def _without_lines(self, out: tuple[int, ...]) -> "CompiledOPF":
        formulation = self.formulation.replace(layout=self.layout.without(out))
        if formulation.power_flow.suits(self.model, self.outputs.affine["ratings"].size):
            return self._sharing(formulation)
        model = self.model.clone()
        formulation.power_flow.restate(model)
        return CompiledOPF(model, formulation, self.compiled.constants)

    def _for_requirement(self) -> "CompiledOPF":
        formulation = self.formulation.replace(template=Requirement.zero(len(self.layout.sign)))
        return self.without(formulation.power_flow.margins(self.model), formulation)

    def without(self, constraints: Sequence[Any], formulation: Formulation) -> "CompiledOPF":
        """Return the model, with the same θ, without some constraints and for this formulation."""
        if not constraints:
            return self._sharing(formulation)
        left_out = [*self.left_out, *constraints]
        return CompiledOPF(self.model, formulation, self.compiled.constants, left_out)

    def in_angles(self) -> "CompiledOPF":
        """Return a model with the same θ and solutions, which is quicker with very many lines."""
        return self.derived("angles", CompiledOPF._with_angles)

    def _with_angles(self) -> "CompiledOPF":
        copies: dict[int, Any] = {}
        model = self.model.clone(copies)
        add_angles(model, self.layout)
        formulation = self.formulation.replace(in_angles=True)
        left_out = [copies[id(constraint)] for constraint in self.left_out]
        return CompiledOPF(model, formulation, self.compiled.constants, left_out)

    @property
    def real_time(self) -> "CompiledRealTime":
        return self.derived("real time", CompiledRealTime)

    def derived(self, name: str, make: Callable[["CompiledOPF"], Derived]) -> Derived:
        """Return `make(self)`, which is made once and kept under this name."""
        if name not in self._derived:
            self._derived[name] = make(self)
        return self._derived[name]

    def _compile_linking(self, outline: Outline) -> CompiledModel:
        assert self.formulation.intertemporal is not None
        model = self.formulation.intertemporal.linking_model(outline)
        return CompiledModel(model, {}, typical_size)


@dataclass(frozen=True, eq=False)
class Plan(Decisions):
    """The day-ahead decisions of periods that share one compiled `model`."""

    model: CompiledOPF

    def take(self, periods: Index) -> "Plan":
        """Return the plan of some of the periods."""
        blocks = [self.blocks[period] for period in periods.tolist()]
        return replace(self, x=self.x[periods], thetas=self.thetas[periods], blocks=blocks)

    @cached_property
    def sets(self) -> Sets:
        template = self.model.formulation.template
        return Sets.of_fields(type(template), self.model.set_fields(self.thetas), len(self))

    @cached_property
    def loading(self) -> Loading:
        """How far each limit is exceeded, in the worst case that it is secured against."""
        return self.model.formulation.power_flow.loading(self)

    @cached_property
    def binding(self) -> list[list[int]]:
        """The numbers of the flow limits that each period reaches."""
        return self.model.formulation.power_flow.binding(self, self.loading)

    @cached_property
    def paid_costs(self) -> dict[str, Array]:
        """The terms of the objective that are paid ahead of time."""
        return {name: self.cost(name) for name in self.model.paid_names}

    @cached_property
    def scheduled_cost(self) -> Array:
        return np.sum(list(self.paid_costs.values()), axis=0)

    def cost_weights(self, scheduled: Any, shortfall: Any) -> dict[str, Any]:
        """Return the weights of the objective's terms, from those of these two of its parts."""
        return dict.fromkeys(self.model.paid_names, scheduled) | {"shortfall_penalty": shortfall}


class CompiledRealTime:
    """The redispatch of one day-ahead model.

    Its Params `planned[k]` stand for expressions of the day ahead, which `sources` has compiled.
    """

    def __init__(self, day_ahead: CompiledOPF) -> None:
        self.part = part = day_ahead.formulation.real_time
        model = pyo.ConcreteModel("real-time redispatch")
        model.planned = pyo.Param(pyo.Any, mutable=True, within=pyo.Any)
        sources: list[Any] = []

        def planned(expression: Any) -> Any:
            model.planned[len(sources)] = 0
            sources.append(expression)
            return model.planned[len(sources) - 1]

        part.add_outcome(model, day_ahead.model, planned)
        self.has_added_decisions = any(s.is_variable_type() and not s.fixed for s in sources)
        for g, output in model.output.items():
            output.bounds = tuple(map(planned, output_range(day_ahead.model, g)))
        part.declare_ratings(model, day_ahead.model, planned)
        model.objective = pyo.Objective(expr=pyo.quicksum(model.costs.values()))

        def build(key: tuple[str, int]) -> tuple[Any, Any]:
            return part.block_builder(model)(key[1])

        compiled = CompiledModel(model, model.costs, typical_size, is_nonlinear=part.is_nonlinear)
        self.compiled = compiled.with_blocks(build, "exceedance_cost")
        self.cost_names = list(model.costs)
        self.sources = day_ahead.compiled.affine(sources)
        self.outputs = Outputs(compiled, part.real_time_outputs(model))
        outputs = list(model.output.values())
        self.lowest_output = compiled.parameters.positions(output.lower for output in outputs)
        self.highest_output = compiled.parameters.positions(output.upper for output in outputs)
