"""A whole horizon as one Pyomo model, with a block for each period, for any MILP solver."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pomodel.horizon.data import HorizonData
from pomodel.horizon.model import add_ties
from pomodel.horizon.unit_loss import add_unit_loss
from pomodel.network.layout import Layout
from pomodel.network.resources import Context, lines_out


def horizon_model(layout: Layout, contexts: Sequence[Context], periods: Sequence[Any]) -> Any:
    """`periods` has each context's model. Those are emptied."""
    data, model = HorizonData(layout, contexts, None), pyo.ConcreteModel("a horizon")
    model.period = pyo.Block(range(len(periods)))
    least, most = data.statuses()
    for t, (block, period) in enumerate(zip(model.period.values(), periods, strict=True)):
        block.transfer_attributes_from(period)
        block.objective.deactivate()
        _fill(block.on_least, least[:, t])
        _fill(block.on_most, most[:, t])
        block.on.domain = pyo.Binary
        block.loss, own = pyo.Block(layout.ties.lost), layout.without(lines_out(contexts[t]))
        for unit, loss in block.loss.items():
            add_unit_loss(loss, block, own, unit, range(len(own.rated)))
            block.shortfall_penalty.expr += loss.penalty
    add_ties(model, layout, data.outline)
    model.charging.domain = pyo.Binary
    for name, values in (data.values | {"charging_least": np.zeros(len(model.charging))}).items():
        _fill(model.component(name), values)
    costs = (model.weight[t] * model.period[t].objective.expr for t in model.periods)
    model.objective = pyo.Objective(expr=sum(costs))
    return model


def _fill(param: Any, values: Any) -> None:
    for entry, value in zip(param.values(), np.ravel(values).tolist(), strict=True):
        entry.set_value(value)
