"""Choose the parts of a system's formulation, and build its Pyomo models from them."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pomodel.errors import unknown
from pomodel.formulation.ac import AC
from pomodel.formulation.ac_real_time import ACRealTime
from pomodel.formulation.algebra import parameter
from pomodel.formulation.contingencies import GeneratorContingencies
from pomodel.formulation.dc import DC
from pomodel.formulation.decisions import Decisions
from pomodel.formulation.devices import Generators, Links, Resources
from pomodel.formulation.linking import Intertemporal
from pomodel.formulation.objective import SCHEDULED_COSTS
from pomodel.formulation.part import Generated, Part
from pomodel.formulation.power_flow import PowerFlowModel
from pomodel.formulation.real_time import DCRealTime, RealTime
from pomodel.formulation.reserves import Reserves
from pomodel.formulation.scenarios import Scenarios
from pomodel.formulation.shares import Shares
from pomodel.network.energy_limits import refuse_unpriced
from pomodel.network.layout import Layout
from pomodel.network.period_batch import Periods
from pomodel.network.ptdf import BASE_MVA
from pomodel.sets import Deployment, UncertaintySet, parameters
from sensitivity.core import Array, Keys

RECOURSES = ("affine", "redispatch")


class Formulation:
    """The parts of one robust OPF. This is the only place that asks which ones a system needs.

    Args:
        layout: The system, with the lines that are in service.
        template: A set of the kind that the model takes.
        recourse: The recourse that it plans for.
        plan_on_dc: Whether a system with AC physics plans on DC all the same.
        in_angles: Whether generated lines are stated in terms of the bus angles.
        reserves: A part for the reserves, in place of the one that the set and the recourse need.
    """

    def __init__(
        self,
        layout: Layout,
        template: UncertaintySet,
        recourse: str,
        plan_on_dc: bool = False,
        in_angles: bool = False,
        reserves: Reserves | None = None,
    ) -> None:
        if recourse not in RECOURSES:
            raise unknown("recourse", recourse, RECOURSES)
        self.layout = layout
        self.template = template
        self.recourse = recourse
        self.plan_on_dc = plan_on_dc

        is_deployed = recourse == "redispatch" and isinstance(template, Deployment)
        kind = Scenarios if is_deployed else Shares
        self.reserves = reserves or kind(layout, template, recourse)
        self.real_time: RealTime = (ACRealTime if layout.is_ac else DCRealTime)(self.reserves)
        self.power_flow: PowerFlowModel = DC(self.reserves, in_angles)
        if layout.is_ac and not plan_on_dc:
            self.power_flow = AC(self.reserves)
        self.contingencies = GeneratorContingencies(layout)
        self.generated: Sequence[Generated] = self.power_flow, self.contingencies

        self.parts: list[Part] = [Generators(layout), Links(layout), Resources(layout)]
        self.parts.append(self.reserves)
        self.intertemporal = Intertemporal(layout) if layout.intertemporal.are_used else None
        if self.intertemporal is None:
            refuse_unpriced(layout.intertemporal.energy_limits)
        else:
            self.parts += [*self.intertemporal.parts, self.intertemporal]
        self.parts += [self.real_time, *self.generated]

    def replace(self, **changes: Any) -> "Formulation":
        """Return the formulation with some other arguments."""
        same: dict[str, Any] = {
            "layout": self.layout,
            "template": self.template,
            "recourse": self.recourse,
        }
        same["plan_on_dc"] = self.plan_on_dc
        return Formulation(**(same | changes))

    def period_model(
        self, regularization: float, limits: Iterable[int] = (), grid_may_change: bool = True
    ) -> pyo.ConcreteModel:
        """Build the model of one period at the nominal context, with these flow limits in it."""
        model = pyo.ConcreteModel(self.power_flow.title)
        model.grid_may_change = grid_may_change
        self._declare_context(model)
        for part in self.parts:
            part.declare(model)
        self._add_injections(model)
        self.power_flow.add_balance(model)
        self.reserves.add_balance(model)
        for part in self.parts:
            part.constrain(model)
        self.power_flow.add_lines(model, limits)
        self._add_objective(model, regularization)
        return model

    def _declare_context(self, model: Any) -> None:
        layout = self.layout
        network = layout.network
        model.buses = pyo.Set(initialize=list(network.buses.index))
        model.generators = pyo.Set(initialize=list(network.generators.index))
        model.providers = pyo.Set(initialize=list(network.generators.index[layout.providers]))
        model.resources = pyo.Set(initialize=layout.resource_names)
        model.rated_lines = pyo.Set(initialize=layout.rated_names)
        model.directions = pyo.Set(initialize=["up", "down"])
        model.demand_mw = parameter(network.buses.demand_mw, model.buses, "d")
        model.forecast_mw = parameter(layout.nominal_mw, model.resources, "u")
        model.line_limit_mw = parameter(layout.limits.normal_mw, model.rated_lines, "fmax")
        if layout.limits.has_outages:
            secured = list(network.lines.index[layout.limits.outages.secured])
            emergency = layout.limits.emergency_mw
            model.emergency_limit_mw = parameter(emergency, secured, "fmax after an outage")

    def _add_injections(self, model: Any) -> None:
        supply = defaultdict(list)
        response = defaultdict(list)
        for part in self.parts:
            for bus, power in part.injections(model):
                supply[bus].append(power)
            for bus, j, change in part.responses(model):
                response[bus, j].append(change)
        shunt = self.layout.network.buses.shunt_mw.to_dict()

        @model.Expression(model.buses, doc="P = Σp + Σ(u − w) − d + what links bring, at the bus")
        def net_injection(_: Any, bus: str) -> Any:
            return sum(supply[bus]) - model.demand_mw[bus] - shunt[bus]

        @model.Expression(model.buses, model.resources, doc="R = ∂P/∂ξ")
        def net_response(_: Any, bus: str, j: str) -> Any:
            return sum(response.get((bus, j), ()))

    def _add_objective(self, model: Any, regularization: float) -> None:
        costs = [part.costs(model) for part in self.parts]
        names = [*SCHEDULED_COSTS, "shortfall_penalty"]
        for name in names:
            model.add_component(name, pyo.Expression(expr=sum(own.get(name, 0) for own in costs)))
        model.regularization = pyo.Expression(expr=self._regularization(model, regularization))
        terms = [model.component(name) for name in names]
        model.objective = pyo.Objective(expr=sum(terms) + model.regularization)

    def _regularization(self, model: Any, weight: float) -> Any:
        """π‖x‖² breaks ties. A horizon must stay linear, so there π · 100 MW prices reserve."""
        if not weight:
            return 0
        if self.intertemporal is None:
            return weight * sum(x**2 for part in self.parts for x in part.regularized(model))
        table = self.layout.network.generators
        is_bounded = np.isfinite(table.pmax_mw - table.pmin_mw)
        bounded = [g for g in model.providers if is_bounded[g]]
        held = sum(model.reserve_up[g] + model.reserve_down[g] for g in bounded)
        return weight * BASE_MVA * (-1 if self.recourse == "redispatch" else 1) * held

    def outputs(self, model: Any) -> dict[str, np.ndarray]:
        """Return the expressions that are read off a plan, by name."""
        return {name: each for part in self.parts for name, each in part.outputs(model).items()}

    def nominal_values(self) -> dict[str, Array]:
        """Return the values that the model is built with, for the Params of a context and a set."""
        demand = self.layout.network.buses.demand_mw.to_numpy()
        values = {"demand_mw": demand, "forecast_mw": self.layout.nominal_mw}
        for part in self.parts:
            values |= part.nominal_values()
        return values | parameters(self.template)

    def param_values(self, periods: Periods) -> dict[str, Array]:
        """Return what some periods set the Params to, with a row for each and NaN for no change."""
        values = {"demand_mw": periods.demand_mw, "forecast_mw": periods.forecast_mw}
        for part in self.parts:
            values |= part.param_values(periods)
        return {**periods.grid_params, **values, **periods.further}

    def block_builder(self, model: Any) -> Callable[[tuple[str, Any]], tuple[Any, Any]]:
        """Return a function from the key of a generated block to a new model and that block."""
        builders: dict[str, Callable[[Any], tuple[Any, Any]]] = {}

        def build(key: tuple[str, Any]) -> tuple[Any, Any]:
            name, index = key
            if name not in builders:
                part = next(part for part in self.generated if part.name == name)
                builders[name] = part.block_builder(model)
            return builders[name](index)

        return build

    @property
    def size(self) -> int:
        """About how many variables one period has."""
        layout = self.layout
        return len(layout.generator_bus) + len(layout.providers) * (4 + len(layout.sign))


def needed_blocks(parts: Sequence[Generated], decisions: Decisions) -> list[Keys]:
    """Return the blocks that each period needs: its own, and the worst that it violates."""
    needed = list(decisions.blocks)
    violated = [part.violated(decisions) for part in parts]
    known: dict[tuple[int, ...], Keys] = {}
    for period in sorted(set().union(*violated)):
        own = decisions.blocks[period]
        identity = id(own), *(id(found.get(period)) for found in violated)
        if identity not in known:  # Thousands of outcomes may need the very same ones.
            keys = []
            for part, found in zip(parts, violated, strict=True):
                indices = found.get(period) or part.indices_in(own)
                keys += [(part.name, index) for index in indices]
            known[identity] = tuple(keys)
        needed[period] = known[identity]
    return needed


def line_blocks(numbers: Iterable[int]) -> Keys:
    """Return the keys of the blocks of these flow limits, in their order."""
    return tuple((PowerFlowModel.name, number) for number in sorted(numbers))


def union_of(blocks: Iterable[Keys]) -> Keys:
    """Return the keys of several periods together: the lines in order, and then the others."""
    keys: Any = dict.fromkeys(key for own in dict.fromkeys(blocks) for key in own)
    lines = [index for name, index in keys if name == PowerFlowModel.name]
    return (*line_blocks(lines), *(key for key in keys if key[0] != PowerFlowModel.name))
