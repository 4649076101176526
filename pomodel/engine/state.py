"""Read a solution through the model's own expressions, and carry gradients back through them."""

import copy
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pomodel.engine.lines import Loading
from pomodel.errors import InputError, listing
from pomodel.exposure import Exposure, Limited, exceedance_prices, within_ratings, within_reserves
from pomodel.network.layout import Layout
from pomodel.network.limits import Watched
from pomodel.physics import moves, ratings, scenarios
from sensitivity.compile.compiler import Compiler
from sensitivity.sparse import Array, Index, total


class Outputs(NamedTuple):
    """What is read off a solution. Each is a Pyomo expression that is linear in the variables."""

    dispatch: Array
    curtailment: Array
    link_flow: Array
    reserve_up: Array
    reserve_down: Array
    participation: Array  # providers × resources
    own_share: Array  # of each farm that may take one
    moves: Array  # providers × resources
    injections: Array  # a row for each bus: its net injection, then its response to each error
    limits: Array  # the ratings, in the order of `physics.ratings`
    stated_flows: Array  # a row for each line that is built in: its variables f and S
    deployed: Array  # buses × scenarios: the change of the injection, if the model has scenarios
    undeployed: Array  # directions × providers: their shortfall, if it has scenarios


class Readout:
    """The compiled `Outputs` of a model."""

    def __init__(self, model: Any, layout: Layout, compiler: Compiler) -> None:
        self.layout = layout
        blocks = {layout.limits.number(name): block for name, block in model.line.items()}
        self.stated_lines = layout.limits.numbered(k for k in blocks if k is not None)
        lines = [blocks[k] for k in self.stated_lines.numbers]
        resources, count = list(model.resources), len(model.resources)
        injections = []
        for bus in model.buses:
            injections.append(model.net_injection[bus])
            injections.extend(model.net_response[bus, j] for j in resources)
        stated = [v for line in lines for v in (line.flow, *line.response.values())]
        limits = ratings(model, layout)
        named = scenarios(model)
        deployed = [model.net_deployment[bus, s] for bus in model.buses for s in named]
        short = [model.shortfall[g, way] for way in model.directions for g in model.providers]
        parts = {
            "dispatch": (model.dispatch.values(), [len(model.generators)]),
            "curtailment": (model.curtailment.values(), [count]),
            "link_flow": (model.link_flow.values(), [len(model.link_flow)]),
            "reserve_up": (model.reserve_up.values(), [len(model.providers)]),
            "reserve_down": (model.reserve_down.values(), [len(model.providers)]),
            "participation": (model.participation.values(), [len(model.providers), count]),
            "own_share": (model.own_share.values(), [len(model.flexible_farms)]),
            "moves": (moves(model, layout).values(), [len(model.providers), count]),
            "injections": (injections, [len(model.buses), 1 + count]),
            "limits": (limits, [len(limits)]),
            "stated_flows": (stated, [len(lines), 1 + count]),
            "deployed": (deployed, [len(model.buses), len(named)]),
            "undeployed": (short, [2, len(model.providers)]) if named else ([], [0]),
        }
        expressions: list[Any] = []
        self._places: dict[str, Index] = {}
        for name, (members, shape) in parts.items():
            start = len(expressions)
            expressions.extend(members)
            self._places[name] = np.arange(start, len(expressions)).reshape(shape)
        self._affine = compiler.affine(expressions)
        self.terms = self._affine.terms

    def on(self, layout: Layout) -> "Readout":
        """The same, for another topology with the same ratings and no line built in."""
        other = copy.copy(self)
        other.layout = layout
        return other

    @cached_property
    def responding(self) -> Index:
        """The buses whose injection responds to some error."""
        has_terms = np.isin(self._places["injections"][:, 1:], self.terms.i)
        return np.flatnonzero(has_terms.any(axis=1))

    def values(self, x: Array, atoms: Array) -> Outputs:
        return self._split(self._affine.values(x, atoms))

    def change(self, x: Array, atoms: Array, dx: Array, atom_change: Array) -> Outputs:
        """The derivative of `values` along (dx, atom_change)."""
        return self._split(self._affine.change(x, atoms, dx, atom_change))

    def pull(self, gradient: Mapping[str, Array], x: Array, atoms: Array) -> tuple[Array, Array]:
        """Turn a gradient with respect to some outputs, by name, into (∂/∂x, ∂/∂φ)."""
        weights = np.zeros(self._affine.size)
        for name, part in gradient.items():
            weights[self._places[name]] = part
        return self._affine.pull(weights, x, atoms)

    def _split(self, values: Array) -> Outputs:
        return Outputs(**{name: values[place] for name, place in self._places.items()})


class State:
    """What a solution means on every line, monitored or not.

    `flows` has a row for each line: its base flow f, then its response S to each resource.
    """

    def __init__(self, readout: Readout, x: Array, atoms: Array) -> None:
        self._readout, self._layout = readout, readout.layout
        self.outputs = readout.values(x, atoms)
        power_flow = self._layout.power_flow
        self.flows = power_flow.apply(self.outputs.injections)
        self.flows[:, 0] += power_flow.shift_flow

    @property
    def generators(self) -> pd.DataFrame:
        x, layout = self.outputs, self._layout
        reserves = np.zeros((2, len(x.dispatch)))
        reserves[:, layout.providers] = x.reserve_up, x.reserve_down
        return layout.network.generators[["bus"]].assign(
            dispatch_mw=x.dispatch, reserve_up_mw=reserves[0], reserve_down_mw=reserves[1]
        )

    @property
    def at_ends(self) -> tuple[Array, Array]:
        """The MW that enter each line at its from-bus, and at its to-bus."""
        return self.flows[:, 0], -self.flows[:, 0]

    @property
    def at_forecast(self) -> Loading:
        """|f| − fmax on each rated line of the intact grid."""
        lines = self._layout.limits.lines
        limits = self.outputs.limits[lines.rating]
        return Loading(lines, np.abs(self.flows[lines.line, 0] - lines.center_mw) - limits, limits)

    @cached_property
    def exposed(self) -> Watched:
        """The flow limits that have rows in the `exposure`."""
        limits, capacity = self._layout.limits, self._layout.capacity_mw
        if not limits.has_outages:
            return limits.lines
        flow, swing = self.flows[:, 0], np.abs(self.flows[:, 1:]) @ capacity
        near = limits.near(flow - swing, flow + swing, self.outputs.limits)
        flows = np.abs(near.flows(self.flows))
        may_exceed = flows[:, 0] + flows[:, 1:] @ capacity > self.outputs.limits[near.rating]
        return near.take(may_exceed | (near.numbers < len(limits.rated)))

    @cached_property
    def exposure(self) -> Exposure:
        return self.exposure_of(self.exposed)

    def exposure_of(self, watched: Watched) -> Exposure:
        outputs, flows = self.outputs, watched.flows(self.flows)
        reserves = within_reserves(outputs.moves, outputs.reserve_up, outputs.reserve_down)
        off_center, limits = flows[:, 0] - watched.center_mw, outputs.limits[watched.rating]
        lines = within_ratings(off_center, flows[:, 1:], limits)
        a, b = map(np.concatenate, zip(reserves.rows(), lines.rows(), strict=True))
        return Exposure(a, b, exceedance_prices(self._layout, len(limits)))

    def exposure_gradient(self, grad_a: Array, grad_b: Array) -> dict[str, Array]:
        """Turn a gradient with respect to the exposure into one with respect to the outputs."""
        layout, count = self._layout, 2 * len(self._layout.providers)
        reserves = Limited.gradient(grad_a[:count], grad_b[:count])
        lines = Limited.gradient(grad_a[count:], grad_b[count:])
        on_flows = np.zeros_like(self.flows)
        self.exposed.add_transposed(np.column_stack([lines.value, lines.response]), on_flows)
        on_limits = lines.highest - lines.lowest
        return {
            "moves": reserves.response,
            "reserve_up": reserves.highest,
            "reserve_down": -reserves.lowest,
            "injections": layout.power_flow.apply_transposed(on_flows),
            "limits": total(self.exposed.rating, on_limits, len(self.outputs.limits)),
        }

    def check_physics(self) -> None:
        """Refuse a model whose balance or flows were edited apart from its injections."""
        layout, injection = self._layout, self.outputs.injections[:, 0]
        allowed = 1e-3 + 1e-6 * np.abs(injection).sum()
        advice = "Add to model.net_injection[bus] and model.net_response[bus, resource] instead."
        if np.abs(total(layout.island, injection, 0)).max() > allowed:
            raise InputError(f"model.balance was edited, so the flows would be wrong. {advice}")
        stated = self._readout.stated_lines
        if len(stated.numbers):
            misfit = np.abs(self.outputs.stated_flows - stated.flows(self.flows))
            misfit[:, 1:] *= layout.capacity_mw
            names = [*map(layout.limits.name, stated.numbers[misfit.max(axis=1) > allowed])]
            if len(names):
                raise InputError(
                    f"The flow of line {listing(names)} was edited, and does not follow from "
                    f"the injections at the buses. {advice}"
                )
