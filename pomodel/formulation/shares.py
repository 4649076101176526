"""Reserves by shares: generator g makes up for the share A[g, j] of resource j's error."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pomodel.formulation.algebra import as_array
from pomodel.formulation.devices import bus_of, signs
from pomodel.formulation.reserves import Reserves, island_total
from pomodel.formulation.wording import describe, describe_bounds
from pomodel.network.ptdf import BASE_MVA


class Shares(Reserves):
    """The paper's affine rule. docs/model.md numbers its equations."""

    balances = ("full_response", "response_elsewhere")

    def declare_shares(self, model: Any) -> None:
        def if_it_can_move(_: Any, g: str, j: str) -> tuple[float, Any]:
            return 0, model.share_limit[g]

        shares = pyo.Var(model.providers, model.resources, bounds=if_it_can_move, doc="A")
        model.participation = shares
        model.participation.typical_size = 0.5
        describe_bounds(model.participation, "the share of {0} in the error of {1}")

    def declare_own_shares(self, model: Any) -> None:
        model.own_share = pyo.Var(model.flexible_farms, bounds=(0, None), doc="α")
        model.own_share.typical_size = 0.5
        describe_bounds(model.own_share, "the share of {0} in its own error")

    def moves(self, model: Any) -> dict[tuple[str, str], Any]:
        """Return how far generator g moves for each MW of resource j's error."""
        sign = signs(self.layout)
        return {(g, j): -sign[j] * share for (g, j), share in model.participation.items()}

    def responses(self, model: Any) -> Iterable[tuple[str, str, Any]]:
        home = self.layout.network.generators.bus.to_dict()
        for (g, j), move in self.moves(model).items():
            yield home[g], j, move
        for j, share in model.own_share.items():
            yield bus_of(self.layout, j), j, -share

    def add_balance(self, model: Any) -> None:
        layout = self.layout
        sign = signs(layout)
        reached = {j: layout.islands_of(k) for k, j in enumerate(model.resources)}
        home = dict(zip(model.generators, layout.island[layout.generator_bus], strict=True))
        for (g, j), share in model.participation.items():
            if home[g] not in reached[j]:
                share.setub(0)

        def total_response(island: int, j: str) -> Any:
            return island_total(layout, island, (model.net_response[bus, j] for bus in model.buses))

        @model.Constraint(model.resources, doc="ΣR = 0 in its island, so the shares add up to 1")
        def full_response(_: Any, j: str) -> Any:
            return -sign[j] * total_response(reached[j][0], j) == 0

        elsewhere = [(k, j) for k in layout.islands for j in model.resources if k != reached[j][0]]

        @model.Constraint(elsewhere, doc="ΣR = 0 in every other island")
        def response_elsewhere(_: Any, island: int, j: str) -> Any:
            return total_response(island, j) == 0

        describe(model.full_response, "the error of {0} is shared out in full")
        describe(model.response_elsewhere, "the error of {1} stays in its island")

    def constrain(self, model: Any) -> None:
        self._add_reserve_cover(model)
        self._add_own_cover(model)
        self.describe_cover(model)

    def _add_reserve_cover(self, model: Any) -> None:
        """A generator moves by −Aξ. Its reserves must cover that for every ξ in the set."""
        move = self.moves(model)
        sign = signs(self.layout)
        for g, duty in model.duty.items():
            a = {j: -move[g, j] for j in model.resources}
            down, up = self.support(duty, model, a, sign)
            duty.up = pyo.Expression(expr=up)
            duty.down = pyo.Expression(expr=down)

        @model.Constraint(model.providers, doc="A(σ − μ) ≤ r⁺ + s")
        def cover_up(_: Any, g: str) -> Any:
            return model.duty[g].up <= model.reserve_up[g] + model.shortfall[g, "up"]

        @model.Constraint(model.providers, doc="A(σ + μ) ≤ r⁻ + s")
        def cover_down(_: Any, g: str) -> Any:
            return model.duty[g].down <= model.reserve_down[g] + model.shortfall[g, "down"]

    def _add_own_cover(self, model: Any) -> None:
        """A farm takes the share α of its error: it spills a rise, and curtails less in a fall."""
        sign = signs(self.layout)
        for j, duty in model.own_duty.items():
            a = dict.fromkeys(model.resources, 0) | {j: model.own_share[j]}
            rise, fall = self.support(duty, model, a, sign)
            duty.rise = pyo.Expression(expr=rise)
            duty.fall = pyo.Expression(expr=fall)

        @model.Constraint(model.flexible_farms, doc="α(σ − μ) ≤ w")
        def own_cover_up(_: Any, j: str) -> Any:
            return model.own_duty[j].fall <= model.curtailment[j]

        @model.Constraint(model.flexible_farms, doc="α(σ + μ) ≤ v")
        def own_cover_down(_: Any, j: str) -> Any:
            return model.own_duty[j].rise <= model.spill_reserve[j]

    def regularized(self, model: Any) -> Iterable[Any]:
        yield from super().regularized(model)
        for share in (*model.participation.values(), *model.own_share.values()):
            yield BASE_MVA * share

    def outputs(self, model: Any) -> dict[str, np.ndarray]:
        shape = len(model.providers), len(model.resources)
        return super().outputs(model) | {
            "participation": as_array(model.participation.values(), *shape),
            "moves": as_array(self.moves(model).values(), *shape),
            "own_share": as_array(model.own_share.values()),
        }

    def unused_in_real_time(self, model: Any) -> list[Any]:
        shares = [*model.participation.values(), *model.own_share.values()]
        return shares + super().unused_in_real_time(model)

    def variables_of(self, model: Any, g: str) -> list[Any]:
        return super().variables_of(model, g) + [model.participation[g, j] for j in model.resources]
