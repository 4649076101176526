"""Generator contingencies: the others make up for a lost unit from their up reserve.

The same reserve serves a loss or a forecast error, but not both at once.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pomodel.formulation.algebra import dot, separate_block
from pomodel.formulation.decisions import Decisions
from pomodel.formulation.lines import OVERLOAD_MW, largest_first, line_flow
from pomodel.formulation.part import Generated
from pomodel.formulation.reserves import SHORTFALL_MW
from pomodel.formulation.wording import BOOKKEEPING, Listed, describe
from sensitivity.core import Array, total

UNITS_PER_ROUND = 2
LINES_PER_UNIT = 3

Contingency = tuple[str, tuple[int, ...]]
"""A unit that may be lost, and the numbers of the rated lines that its block has."""


class GeneratorContingencies(Generated):
    """A unit's block is generated when its loss is not secured, and grows by the lines it needs."""

    name = "loss"

    def add_contingency(self, block: Any, model: Any, unit: str, lines: Iterable[int]) -> None:
        """State the loss of one unit on `block`, for the period `model`."""
        layout = self.layout
        bus = dict(zip(layout.names["generator"], layout.generator_bus, strict=True))
        island = layout.island[bus[unit]]
        others = [g for g in model.providers if g != unit and layout.island[bus[g]] == island]
        limits = {layout.limits.name(number): layout.limits.one(number) for number in lines}
        block.raised = pyo.Var(others, bounds=(0, None), doc="δ")
        block.unmet = pyo.Var(bounds=(0, None))
        block.overload = pyo.Var(list(limits), ["up", "down"], bounds=(0, None))

        @block.Constraint(others, doc="δ ≤ r⁺")
        def within_reserve(_: Any, g: str) -> Any:
            return block.raised[g] <= model.reserve_up[g]

        @block.Constraint(doc="Σδ + s = p of the unit")
        def made_up(_: Any) -> Any:
            return sum(block.raised.values()) + block.unmet == model.dispatch[unit]

        @block.Constraint(list(limits), doc="|f + PTDF · (δ − the loss)| ≤ emergency rating + s")
        def delivered(_: Any, line: str) -> Any:
            limit = limits[line]
            shift = limit.ptdf[[bus[g] for g in others]] - limit.ptdf[bus[unit]]
            flow = line_flow(limit, model.net_injection.values())
            flow += dot(shift, block.raised.values())
            flow += block.overload[line, "down"] - block.overload[line, "up"]
            stated = float(layout.network.lines.emergency_limit_mw[line])
            if np.isnan(stated):
                return -model.line_limit_mw[line], flow - limit.center_mw, model.line_limit_mw[line]
            return -stated, flow, stated

        shortfall = block.unmet + sum(block.overload.values())
        block.penalty = pyo.Expression(expr=layout.prices.shortfall * shortfall)
        _describe(block)

    def add_all(self, model: Any) -> None:
        """Give a stand-alone model of a period every contingency, with every line."""
        if not self.layout.intertemporal.lost:
            return
        model.loss = pyo.Block(self.layout.intertemporal.lost)
        for unit, block in model.loss.items():
            self.add_contingency(block, model, unit, range(len(self.layout.rated)))
            model.shortfall_penalty.expr += block.penalty

    def block_builder(self, model: Any) -> Callable[[Contingency], tuple[Any, Any]]:
        def build(contingency: Contingency) -> tuple[Any, Any]:
            unit, lines = contingency
            owner, block = separate_block(self.name, unit)
            self.add_contingency(block, model, unit, lines)
            return owner, block

        return build

    def violated(self, decisions: Decisions) -> dict[int, list[Contingency]]:
        needed = {}
        for period in range(len(decisions) if self.layout.intertemporal.lost else 0):
            generated = dict(self.indices_in(decisions.blocks[period]))
            more = self._with_more_lines(decisions, period, generated)
            more |= dict.fromkeys(self._least_secure(decisions, period, generated), ())
            if more:
                needed[period] = list((generated | more).items())
        return needed

    def _with_more_lines(
        self, decisions: Decisions, period: int, generated: dict[str, tuple[int, ...]]
    ) -> dict[str, tuple[int, ...]]:
        """Return the lines of each generated block whose moves overload others."""
        names = self.layout.names["generator"]
        grown = {}
        for unit, lines in generated.items():
            moves = decisions.in_block(period, (self.name, (unit, lines)), "raised")
            raised = np.zeros(len(names))
            raised[names.get_indexer(list(moves))] = list(moves.values())
            excess = self._excess(decisions, period, names.get_loc(unit), raised)
            excess[list(lines)] = 0
            more = largest_first(excess - OVERLOAD_MW, LINES_PER_UNIT).tolist()
            if more:
                grown[unit] = tuple(sorted([*lines, *more]))
        return grown

    def _least_secure(self, decisions: Decisions, period: int, generated: Any) -> list[str]:
        """Return units without a block, for which moves in step with the reserves will not do."""
        layout = self.layout
        names = layout.names["generator"]
        island = layout.island[layout.generator_bus]
        reserve = total(layout.providers, decisions["reserve_up"][period], len(names))
        units = [unit for unit in layout.intertemporal.lost if unit not in generated]
        faults = []
        for k in names.get_indexer(units).tolist():
            offered = reserve * (island == island[k])
            offered[k] = 0
            room = offered.sum()
            lost = decisions["dispatch"][period, k]
            raised = offered * min(lost / max(room, 1e-9), 1)
            faults.append(
                max(lost - room, self._excess(decisions, period, k, raised).max(initial=0))
            )
        count = max(UNITS_PER_ROUND, len(generated))
        return [units[k] for k in largest_first(np.array(faults) - OVERLOAD_MW, count)]

    def _excess(self, decisions: Decisions, period: int, unit: int, raised: Array) -> Array:
        """Return how far each rated line is overloaded, once these moves replace the unit."""
        layout = self.layout
        change = total(layout.generator_bus, raised, len(layout.island))
        change[layout.generator_bus[unit]] -= raised.sum()
        flow = (decisions.flows[period, :, 0] + layout.power_flow.apply(change))[layout.rated]
        stated = layout.network.lines.emergency_limit_mw.to_numpy()[layout.rated]
        normal = decisions["ratings"][period, : len(flow)]
        over_normal = np.abs(flow - layout.limits.lines.center_mw) - normal
        return np.where(np.isnan(stated), over_normal, np.abs(flow) - stated)

    def shortfalls(self, decisions: Decisions) -> Iterable[tuple[int, str, float]]:
        for period, blocks in enumerate(decisions.blocks):
            for contingency in self.indices_in(blocks):
                key = self.name, contingency
                parts = (decisions.in_block(period, key, name) for name in ("unmet", "overload"))
                mw = sum(sum(part.values()) for part in parts)
                if mw > SHORTFALL_MW:
                    yield period, f"the loss of {contingency[0]}", mw


def _describe(block: Any) -> None:
    block.parent_component().wording = BOOKKEEPING
    priced = {"listed": Listed.IF_PRICED}
    replaces = "what {1} makes up for the loss of {0}"
    describe(block.within_reserve, replaces, "its up reserve", **priced)
    describe(block.made_up, "the loss of {0} is made up for", listed=Listed.IF_PRICED_AS_EQUALITY)
    describe(block.delivered, "line {1} after the loss of {0}", "its emergency limit", **priced)
    describe(block.unmet, "the part of the loss of {0} that is not made up for", "0", **priced)
    describe(block.overload, "the overload of line {1} after the loss of {0}", "0", **priced)
