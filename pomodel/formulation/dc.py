"""The DC power flow: each island balances, and flows are linear in the injections.

Each bus has a net injection, and a response of that injection to each resource's error. Balance and
flows are stated in terms of those two, so whatever is added to them counts everywhere.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pomodel.errors import InputError
from pomodel.formulation.algebra import as_array, separate_block
from pomodel.formulation.decisions import Decisions, Loading
from pomodel.formulation.lines import OVERLOAD_MW, LineEquations, ratings, worst_violations
from pomodel.formulation.power_flow import PowerFlowModel, Quantity, Read
from pomodel.formulation.reserves import Reserves, island_total
from pomodel.formulation.wording import describe
from pomodel.network.layout import Layout
from sensitivity.core import Array, listing, total

MAX_PAIRS = 20_000
"""A stand-alone model takes at most this many pairs of a line and an outage."""

_ADVICE = "Add to model.net_injection[bus] and model.net_response[bus, resource] instead."


def add_island_balance(block: Any, layout: Layout) -> None:
    """Require that the `net_injection` of a plan, or of real time, adds up to 0 in each island."""

    @block.Constraint(layout.islands, doc="ΣP = 0 in each island")
    def balance(_: Any, island: int) -> Any:
        return island_total(layout, island, block.net_injection.values()) == 0

    describe(block.balance, "supply meets demand", conflict="the demand")


class DC(PowerFlowModel):
    """Few lines bind, so a line's block is generated when a solve overloads it.

    With `in_angles`, the model has the bus angles, and those blocks are stated in terms of them.
    """

    title = "robust DC OPF"

    def __init__(self, reserves: Reserves, in_angles: bool = False) -> None:
        super().__init__(reserves)
        self.in_angles = in_angles

    def add_balance(self, model: Any) -> None:
        add_island_balance(model, self.layout)

    def add_lines(self, model: Any, numbers: Iterable[int]) -> None:
        limits = [self.layout.limits.one(number) for number in numbers]
        equations = LineEquations(model, self.reserves)
        model.line = pyo.Block([limit.name for limit in limits])
        for limit in limits:
            equations.add_line(model.line[limit.name], limit)

    def costs(self, model: Any) -> dict[str, Any]:
        return {"shortfall_penalty": sum(line.penalty for line in model.line.values())}

    def every_limit(self) -> list[int]:
        limits = self.layout.limits
        pairs = limits.count - len(limits.rated)
        if pairs > MAX_PAIRS:
            raise InputError(
                f"A stand-alone model would need {pairs:,} pairs of a line and an outage, and "
                f"takes at most {MAX_PAIRS:,}. Name fewer contingencies, or use RobustOPF, which "
                "generates only those that matter."
            )
        return limits.every()

    def block_builder(self, model: Any) -> Callable[[int], tuple[Any, Any]]:
        equations = LineEquations(model, self.reserves, self.in_angles)

        def build(number: int) -> tuple[Any, Any]:
            limit = self.layout.limits.one(number)
            owner, block = separate_block(self.name, limit.name)
            equations.add_line(block, limit)
            return owner, block

        return build

    def violated(self, decisions: Decisions) -> dict[int, list[int]]:
        limits, overload, rated = self.loading(decisions)
        built_in = self.built_in(decisions.compiled.model)
        needed = {}
        for period in np.flatnonzero((overload > OVERLOAD_MW).any(axis=1)).tolist():
            generated = self.indices_in(decisions.blocks[period])
            own = Loading(limits, overload[period, None], rated[period, None])
            more = worst_violations([own], {*generated, *built_in})
            if more:
                needed[period] = sorted([*generated, *more])
        return needed

    def restate(self, model: Any) -> None:
        if len(self.layout.islands) != len(model.balance):
            for name in ("balance", *self.reserves.balances):
                model.del_component(name)
            self.add_balance(model)
            self.reserves.add_balance(model)
        equations = LineEquations(model, self.reserves)
        for number, block in self._built_in_blocks(model).items():
            limit = self.layout.limits.one(number)
            equations.state_flow(block, limit)
            equations.state_response(block, limit)

    def suits(self, model: Any, rating_count: int) -> bool:
        has_same_islands = len(self.layout.islands) == len(model.balance)
        has_same_ratings = len(ratings(model, self.layout)) == rating_count
        return has_same_islands and has_same_ratings and not len(model.line)

    def margins(self, model: Any) -> list[Any]:
        names = ("margin_up", "margin_down")
        found = (line.component(name) for line in model.line.values() for name in names)
        return [margin for margin in found if margin is not None]

    def built_in(self, model: Any) -> list[int]:
        return list(self._built_in_blocks(model))

    def _built_in_blocks(self, model: Any) -> dict[int, Any]:
        """Return the model's own lines by the numbers of their limits, in rising order."""
        blocks = {self.layout.limits.number(name): block for name, block in model.line.items()}
        return {number: blocks[number] for number in sorted(k for k in blocks if k is not None)}

    def outputs(self, model: Any) -> dict[str, np.ndarray]:
        lines = self._built_in_blocks(model).values()
        stated = (each for line in lines for each in (line.flow, *line.response.values()))
        shape = len(lines), 1 + len(model.resources)
        return super().outputs(model) | {"stated_flows": as_array(stated, *shape)}

    def loading(self, decisions: Decisions) -> Loading:
        return decisions.cached("loading", self._loading)

    def _loading(self, decisions: Decisions) -> Loading:
        reserves = self.reserves
        low = high = decisions.flows[:, :, 0]
        if reserves.secures_lines:
            low, high = self.flow_range(decisions)
        limits = self.layout.limits.near(low, high, decisions["ratings"])
        low = low.take(limits.line, axis=1)
        high = high.take(limits.line, axis=1)
        pairs = slice(len(self.layout.rated), None)
        if len(limits.numbers[pairs]):
            after = limits.take(pairs).flows(reserves.flow_terms(decisions))
            low[:, pairs] = high[:, pairs] = after[:, :, 0]
            if reserves.secures_lines:
                low[:, pairs], high[:, pairs] = reserves.flow_range(decisions, after)
        rated = decisions["ratings"].take(limits.rating, axis=1)
        farthest = np.maximum(high - limits.center_mw, limits.center_mw - low)
        return Loading(limits, farthest - rated, rated)

    def check_physics(self, decisions: Decisions) -> None:
        layout = self.layout
        injections = decisions["injections"][:, :, 0]
        allowed = 1e-3 + 1e-6 * np.abs(injections).sum(axis=1, keepdims=True)
        if (np.abs(total(layout.island, injections, len(layout.islands))) > allowed).any():
            raise InputError(f"model.balance was edited, so the flows would be wrong. {_ADVICE}")
        numbers = self.built_in(decisions.compiled.model)
        if not numbers:
            return
        stated = layout.limits.numbered(numbers)
        misfit = np.abs(decisions["stated_flows"] - stated.flows(decisions.flows))
        misfit[:, :, 1:] *= layout.capacity_mw
        edited = stated.numbers[(misfit.max(axis=2) > allowed).any(axis=0)]
        if len(edited):
            raise InputError(
                f"The flow of line {listing(map(layout.limits.name, edited))} was edited, and does "
                f"not follow from the injections at the buses. {_ADVICE}"
            )

    def line_columns(self, decisions: Decisions) -> dict[str, Array]:
        flow = decisions.flows[:, :, 0]
        lower, upper = self.layout.limits.ranges(decisions["ratings"])
        low, high = self.flow_range(decisions)
        return {
            "flow_mw": flow,
            "limit_mw": np.where(high >= -low, upper, -lower),
            "margin_up_mw": upper - flow,
            "margin_down_mw": flow - lower,
            "worst_flow_mw": np.maximum(high, -low),
        }

    def into_lines(self, decisions: Decisions) -> tuple[Array, Array]:
        return decisions.flows[:, :, 0], -decisions.flows[:, :, 0]

    def quantities(self) -> dict[str, Quantity]:
        power_flow = self.layout.power_flow

        def flows(read: Read) -> Array:
            return power_flow.apply(read("injections")[:, 0])

        return {"flow_mw": Quantity(self.layout.names["line"], flows, power_flow.shift_flow)}
