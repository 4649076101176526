"""What injects power: generators, DC links, and the uncertain resources."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pomodel.formulation.algebra import as_array, dot, parameter
from pomodel.formulation.part import GRID_PARAMS, Part, Planned, declare_grid_param
from pomodel.formulation.wording import Listed, describe, describe_bounds
from pomodel.network.costs import segments
from pomodel.network.layout import Layout
from pomodel.network.ptdf import BASE_MVA


class Generators(Part):
    """Each generator's planned output, its limits and its cost."""

    internal_params = tuple(GRID_PARAMS)

    def declare(self, model: Any) -> None:
        layout = self.layout
        table = layout.network.generators
        prices = table.energy_price + layout.intertemporal.surcharge
        model.energy_price = parameter(prices, model.generators, "cE")
        limits = layout.generator_params(table.pmin_mw.to_numpy(), table.pmax_mw.to_numpy())
        for name in ("pmin_mw", "pmax_mw"):
            declare_grid_param(model, name, limits[name], model.generators)
        for name in ("span_mw", "share_limit"):
            declare_grid_param(model, name, limits[name], model.providers)
        with_curves = list(layout.network.cost_curves)
        declare_grid_param(model, "committed", np.ones(len(with_curves)), with_curves)
        declare_grid_param(model, "fixed_cost", layout.fixed_cost, None)

        model.dispatch = pyo.Var(model.generators, doc="p")
        describe_bounds(model.dispatch, "the output of {0}", conflict="the limits of {0}")

    def injections(self, model: Any) -> Iterable[tuple[str, Any]]:
        for g, bus in self.layout.network.generators.bus.items():
            yield bus, model.dispatch[g]

    def constrain(self, model: Any) -> None:
        pmin = model.pmin_mw
        pmax = model.pmax_mw
        switched = set(self.layout.intertemporal.switched)
        with_rows = [g for g in model.generators if g in model.providers or g in switched]
        for g in model.generators - with_rows:
            model.dispatch[g].bounds = pmin[g], pmax[g]

        @model.Constraint(with_rows, doc="p + r⁺ ≤ pmax, or 0 while it is off")
        def headroom(_: Any, g: str) -> Any:
            _, top = output_range(model, g)
            return top <= pmax[g] * model.on[g] if g in switched else (None, top, pmax[g])

        @model.Constraint(with_rows, doc="p − r⁻ ≥ pmin, or 0 while it is off")
        def footroom(_: Any, g: str) -> Any:
            bottom, _ = output_range(model, g)
            return bottom >= pmin[g] * model.on[g] if g in switched else (pmin[g], bottom, None)

        top = "the output of {0} plus its up reserve"
        describe(model.headroom, top, "its maximum", conflict="the maximum of {0}")
        bottom = "the output of {0} less its down reserve"
        describe(model.footroom, bottom, "its minimum", conflict="the minimum of {0}")

    def costs(self, model: Any) -> Mapping[str, Any]:
        p = model.dispatch
        add_cost_curves(model, self.layout, p, running(model, self.layout))
        squares = self.layout.network.generators.quadratic_price.tolist()
        energy = (
            model.fixed_cost
            + sum(model.energy_price[g] * p[g] for g in p)
            + dot(squares, (p[g] ** 2 for g in p))
            + sum(model.curve_cost.values())
        )
        return {"energy_cost": energy}

    def regularized(self, model: Any) -> Iterable[Any]:
        return model.dispatch.values()

    def outputs(self, model: Any) -> dict[str, np.ndarray]:
        return {"dispatch": as_array(model.dispatch.values())}


def output_range(model: Any, g: str) -> tuple[Any, Any]:
    """Return p − r⁻ and p + r⁺: real time moves a generator only within its reserves."""
    p = model.dispatch[g]
    if g not in model.reserve_up:
        return p, p
    return p - model.reserve_down[g], p + model.reserve_up[g]


def running(model: Any, layout: Layout) -> dict[str, Any]:
    """Return 1 or 0 for each generator with a cost curve, by whether it is on."""
    switched = set(layout.intertemporal.switched)
    return {g: model.on[g] if g in switched else on for g, on in model.committed.items()}


def add_cost_curves(block: Any, layout: Layout, output: Any, is_on: Mapping[str, Any]) -> None:
    """State each convex piecewise-linear cost by its epigraph."""
    pieces = {}
    for g, curve in layout.network.cost_curves.items():
        for k, (slope, intercept) in enumerate(zip(*segments(curve), strict=True), start=1):
            pieces[g, k] = float(slope), float(intercept)
    block.curve_cost = pyo.Var(list(layout.network.cost_curves), doc="piecewise-linear cost")
    block.curve_cost.typical_size = 20 * BASE_MVA

    @block.Constraint(list(pieces), doc="The cost lies above each segment")
    def cost_segment(_: Any, g: str, k: int) -> Any:
        slope, intercept = pieces[g, k]
        return block.curve_cost[g] >= slope * output[g] + intercept * is_on[g]

    describe(block.cost_segment, "{0} is at a corner of its cost curve", listed=Listed.NEVER)


class Links(Part):
    """A DC link takes the power h from one bus, and delivers h less its losses at another."""

    def declare(self, model: Any) -> None:
        links = self.layout.network.links
        model.links = pyo.Set(initialize=list(links.index))
        for column in ("pmin_mw", "pmax_mw", "loss_mw", "loss_share"):
            declare_grid_param(model, f"link_{column}", links[column], model.links)
        declare_grid_param(model, "link_price", links.energy_price, model.links)
        add_link_flows(model, model, lambda itself: itself)

    def injections(self, model: Any) -> Iterable[tuple[str, Any]]:
        for name, link in self.layout.network.links.iterrows():
            sent = model.link_flow[name]
            yield link.from_bus, -sent
            yield link.to_bus, (1 - model.link_loss_share[name]) * sent - model.link_loss_mw[name]

    def costs(self, model: Any) -> Mapping[str, Any]:
        sent = model.link_flow
        squares = self.layout.network.links.quadratic_price.tolist()
        linear = sum(model.link_price[k] * sent[k] for k in sent)
        return {"energy_cost": linear + dot(squares, (h**2 for h in sent.values()))}

    def regularized(self, model: Any) -> Iterable[Any]:
        return model.link_flow.values()

    def outputs(self, model: Any) -> dict[str, np.ndarray]:
        return {"link_flow": as_array(model.link_flow.values())}


def add_link_flows(block: Any, model: Any, planned: Planned) -> None:
    """Give `block` a flow for each link, within the limits that `model` states."""

    def within_range(_: Any, name: str) -> tuple[Any, Any]:
        return planned(model.link_pmin_mw[name]), planned(model.link_pmax_mw[name])

    block.link_flow = pyo.Var(list(model.links), bounds=within_range, doc="h, at the from-bus")
    describe_bounds(
        block.link_flow, "the flow on DC link {0}", conflict="the limits of DC link {0}"
    )


class Resources(Part):
    """Each resource injects its forecast less its curtailment, and then its error."""

    def declare(self, model: Any) -> None:
        sign = signs(self.layout)

        def curtailable(_: Any, j: str) -> tuple[float, Any]:
            return 0, model.forecast_mw[j] if sign[j] > 0 else 0

        model.curtailment = pyo.Var(model.resources, bounds=curtailable, doc="w")
        describe_bounds(model.curtailment, "the curtailment of {0}", conflict="the forecast of {0}")

    def injections(self, model: Any) -> Iterable[tuple[str, Any]]:
        sign = signs(self.layout)
        for k, j in enumerate(model.resources):
            if k not in self.layout.demand_buses:  # A demand's forecast is in demand_mw already.
                yield (
                    bus_of(self.layout, j),
                    sign[j] * (model.forecast_mw[j] - model.curtailment[j]),
                )

    def responses(self, model: Any) -> Iterable[tuple[str, str, Any]]:
        layout = self.layout
        for j, sign, shares in zip(model.resources, layout.sign, layout.spread, strict=True):
            for position in np.flatnonzero(shares):
                yield layout.network.buses.index[position], j, float(sign * shares[position])

    def costs(self, model: Any) -> Mapping[str, Any]:
        curtailed = sum(model.curtailment.values())
        return {"curtailment_cost": self.layout.prices.curtailment * curtailed}

    def regularized(self, model: Any) -> Iterable[Any]:
        return model.curtailment.values()

    def outputs(self, model: Any) -> dict[str, np.ndarray]:
        return {"curtailment": as_array(model.curtailment.values())}


def signs(layout: Layout) -> dict[str, float]:
    """Return +1 for each resource that injects, and −1 for each that consumes."""
    return dict(zip(layout.resource_names, layout.sign.tolist(), strict=True))


def bus_of(layout: Layout, resource: str) -> str:
    """Return the bus of a resource that has only one."""
    position = layout.spread[layout.resource_names.index(resource)].argmax()
    return str(layout.network.buses.index[position])
