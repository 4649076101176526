"""How a dispatch fares when errors happen: row k is exceeded by [aₖ·ξ + bₖ]⁺."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pomodel.grid.system import Context, System
from sensitivity.sparse import Array


class Decisions(NamedTuple):
    """The variables of the model that exceedance depends on, or a gradient with their shapes."""

    dispatch: Array
    curtailment: Array
    reserve_up: Array
    reserve_down: Array
    participation: Array


@dataclass(frozen=True, eq=False)
class Exposure:
    """The K rows: up reserves, down reserves, then both directions of every rated line.

    `a` is K × resources, `b` is in MW, and `price` is each row's exceedance price in $/MWh.
    """

    a: Array
    b: Array
    price: Array

    def excess(self, errors: Array) -> Array:
        """aₖ·ξ + bₖ in MW, with a row for each error vector ξ and a column for each k."""
        return errors @ self.a.T + self.b


class Physics:
    """The linear map from decisions to flows and exposure, on all lines, and its transpose."""

    def __init__(self, system: System) -> None:
        self._system, self._power_flow = system, system.network._power_flow
        self._shunt = system.network.buses.shunt_mw.to_numpy()
        self._provider_bus = system._generator_bus[system._providers]
        providers, lines = len(system._providers), len(system._rated)
        self.up, self.down = slice(0, providers), slice(providers, 2 * providers)
        self.forward = slice(2 * providers, 2 * providers + lines)
        self.backward = slice(2 * providers + lines, None)
        prices = [system.prices.of_exceedance(kind) for kind in ("up", "down", "line")]
        self._price = np.repeat(prices, [providers, providers, 2 * lines])

    def flows(self, x: Decisions, context: Context) -> Array:
        """A row for each line: its base flow f, then its response S to each resource."""
        system, sign = self._system, self._system._sign
        injection = np.zeros((len(self._shunt), 1 + len(sign)))
        injection[:, 0] = -context.demand_mw - self._shunt
        np.add.at(injection[:, 0], system._generator_bus, x.dispatch)
        np.add.at(
            injection[:, 0], system._resource_bus, sign * (context.forecast_mw - x.curtailment)
        )
        injection[system._resource_bus, np.arange(1, 1 + len(sign))] = sign
        np.subtract.at(injection[:, 1:], self._provider_bus, x.participation * sign)
        flows = self._power_flow.apply(injection)
        flows[:, 0] += self._power_flow.shift_flow
        return flows

    def exposure(self, x: Decisions, flows: Array, limits: Array) -> Exposure:
        rated, moves = flows[self._system._rated], x.participation * self._system._sign
        f, S = rated[:, 0], rated[:, 1:]
        a = np.concatenate([-moves, moves, S, -S])
        b = np.concatenate([-x.reserve_up, -x.reserve_down, f - limits, -f - limits])
        return Exposure(a, b, self._price)

    def pull_back(self, grad_a: Array, grad_b: Array) -> Decisions:
        """Turn a gradient with respect to (a, b) into one with respect to the decisions."""
        system, sign = self._system, self._system._sign
        on_lines = np.zeros((len(self._power_flow.shift_flow), 1 + len(sign)))
        on_lines[system._rated, 0] = grad_b[self.forward] - grad_b[self.backward]
        on_lines[system._rated, 1:] = grad_a[self.forward] - grad_a[self.backward]
        on_buses = self._power_flow.apply_transposed(on_lines)
        return Decisions(
            on_buses[system._generator_bus, 0],
            -sign * on_buses[system._resource_bus, 0],
            -grad_b[self.up],
            -grad_b[self.down],
            sign * (grad_a[self.down] - grad_a[self.up] - on_buses[self._provider_bus, 1:]),
        )
