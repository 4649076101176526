"""Whole Pyomo models, with nothing left to generate, for any Pyomo solver."""

from collections.abc import Sequence

import pyomo.environ as pyo

from pomodel.errors import warn
from pomodel.formulation.algebra import set_values
from pomodel.formulation.compose import Formulation
from pomodel.formulation.horizon import Horizon
from pomodel.network.layout import Layout
from pomodel.network.period_batch import Periods
from pomodel.sets import UncertaintySet, parameters


def standalone_model(
    layout: Layout,
    periods: Periods,
    sets: Sequence[UncertaintySet],
    regularization: float,
    recourse: str,
) -> pyo.ConcreteModel:
    """Build the model of one period, or a MILP with a block `period[t]` for each of a horizon."""
    models = []
    for t, (uncertainty, out) in enumerate(zip(sets, periods.lines_out, strict=True)):
        formulation = Formulation(layout.without(out), uncertainty, recourse)
        models.append(_period_model(formulation, periods[t : t + 1], regularization))
    intertemporal = formulation.intertemporal
    if intertemporal is None:
        return models[0]

    horizon = Horizon(layout, periods, None)
    model = pyo.ConcreteModel("a horizon")
    model.period = pyo.Block(range(len(periods)))
    lower, upper = intertemporal.commitment.status_bounds(horizon)
    for t, block in model.period.items():
        block.transfer_attributes_from(models[t])
        block.objective.deactivate()
        set_values(block.on_min, lower[:, t])
        set_values(block.on_max, upper[:, t])
        block.on.domain = pyo.Binary
    values, outline = intertemporal.data(horizon)
    intertemporal.link(model, outline)
    model.charging.domain = pyo.Binary
    for name, own in values.items():
        set_values(model.component(name), own)
    costs = (model.weight[t] * model.period[t].objective.expr for t in model.periods)
    model.objective = pyo.Objective(expr=sum(costs))
    return model


def _period_model(formulation: Formulation, period: Periods, weight: float) -> pyo.ConcreteModel:
    limits = formulation.power_flow.every_limit()
    model = formulation.period_model(weight, limits, grid_may_change=period.grids is not None)
    formulation.contingencies.add_all(model)
    for name, values in (
        formulation.param_values(period) | parameters(formulation.template)
    ).items():
        param = model.component(name)
        if param is None or not param.mutable:
            warn(f"The model has no mutable Param {name}, so the context's is not used.")
        else:
            set_values(param, values)
    return model
