"""The loss of a unit: the others make up for it from their up reserve, through the lines.

The same reserve serves a loss or an error, but not both at once.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pomodel.algebra import dot
from pomodel.network.layout import Layout
from pomodel.physics import line_flow


def add_unit_loss(block: Any, model: Any, layout: Layout, unit: str, lines: Iterable[int]) -> None:
    """For the period `model`, with the rated lines of these numbers."""
    bus = dict(zip(layout.names["generator"], layout.generator_bus, strict=True))
    island = layout.island[bus[unit]]
    helpers = [g for g in model.providers if g != unit and layout.island[bus[g]] == island]
    limits = {layout.limits.name(number): layout.limits.one(number) for number in lines}
    block.raised = pyo.Var(helpers, bounds=(0, None), doc="δ")
    block.unmet = pyo.Var(bounds=(0, None))
    block.overload = pyo.Var(list(limits), ["up", "down"], bounds=(0, None))

    @block.Constraint(helpers, doc="δ ≤ r⁺")
    def within_reserve(_: Any, g: str) -> Any:
        return block.raised[g] <= model.reserve_up[g]

    @block.Constraint(doc="Σδ + s = p of the unit")
    def made_up(_: Any) -> Any:
        return sum(block.raised.values()) + block.unmet == model.dispatch[unit]

    @block.Constraint(list(limits), doc="|f + PTDF · (δ − the loss)| ≤ emergency rating + s")
    def delivered(_: Any, line: str) -> Any:
        limit = limits[line]
        shift = limit.ptdf[[bus[g] for g in helpers]] - limit.ptdf[bus[unit]]
        flow = line_flow(limit, model.net_injection.values()) + dot(shift, block.raised.values())
        flow += block.overload[line, "down"] - block.overload[line, "up"]
        stated = float(layout.network.lines.emergency_limit_mw[line])
        if np.isnan(stated):
            return -model.line_limit_mw[line], flow - limit.center_mw, model.line_limit_mw[line]
        return -stated, flow, stated

    shortfall = block.unmet + sum(block.overload.values())
    block.penalty = pyo.Expression(expr=layout.prices.shortfall * shortfall)
