"""Unit commitment: which units are on, their starts and stops, and their minimum times."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from pomodel.formulation.algebra import declare_params, parameter
from pomodel.formulation.horizon import Horizon, HorizonSolution, LinkData, Linking
from pomodel.formulation.wording import BOOKKEEPING
from pomodel.network.intertemporal import SWITCHING_COSTS
from sensitivity.core import Array


class Commitment(Linking):
    """A unit's status z is a variable from `on_min` to `on_max`, which a search makes whole."""

    internal_params = ("on_min", "on_max")

    def declare(self, model: Any) -> None:
        switched = self.layout.intertemporal.switched
        status = self.layout.intertemporal.status[switched]
        costs = self.layout.network.generators.fixed_cost[switched]
        model.switched = pyo.Set(initialize=switched)
        model.on_min = parameter(status.fillna(0), model.switched, "1 for a unit that must be on")
        model.on_max = parameter(status.fillna(1), model.switched, "0 for a unit that must be off")
        model.no_load_cost = parameter(costs, model.switched, "paid while the unit is on")

        def as_given(_: Any, g: str) -> tuple[Any, Any]:
            return model.on_min[g], model.on_max[g]

        model.on = pyo.Var(model.switched, bounds=as_given, doc="z")
        model.on.typical_size = 0.5
        model.on.wording = BOOKKEEPING._replace(conflict="the status of {0}")

    def costs(self, model: Any) -> Mapping[str, Any]:
        return {"energy_cost": sum(model.no_load_cost[g] * model.on[g] for g in model.switched)}

    def status_bounds(self, horizon: Horizon) -> tuple[Array, Array]:
        """Return `on_min` and `on_max` by unit and period. A status wins over minimum times."""
        units = self.layout.intertemporal.units
        state = horizon.state
        step_hours = horizon.lengths.step_hours
        status = self.layout.intertemporal.status[units.index]
        given = horizon.grid_param("on_min", status.to_numpy())
        lower = np.zeros_like(given)
        upper = np.ones_like(given)
        owed_up = (units.min_up_hours - state.up_hours).where(state.up_hours > 0, 0)
        owed_down = (units.min_down_hours - state.down_hours).where(state.down_hours > 0, 0)
        for g, (up, down) in enumerate(zip(owed_up.clip(0), owed_down.clip(0), strict=True)):
            lower[g, : periods_in(up, step_hours)] = 1
            upper[g, : periods_in(down, step_hours)] = 0
        is_open = np.isnan(given)
        return np.where(is_open, lower, given), np.where(is_open, upper, given)

    def data(self, horizon: Horizon) -> LinkData:
        units = self.layout.intertemporal.units
        values = {name: horizon.network_column("unit", units, name) for name in SWITCHING_COSTS}
        values["on_before_min"] = horizon.state.on.fillna(0).to_numpy()
        values["on_before_max"] = horizon.state.on.fillna(1).to_numpy()
        return LinkData(values, horizon.lengths.step_hours)

    def period_variables(self, outline: Any) -> dict[str, list[Any]]:
        return {"on": self.layout.intertemporal.switched}

    def link(self, model: Any, step_hours: float) -> None:
        units = self.layout.intertemporal.units
        period = model.period
        model.units = pyo.Set(initialize=list(units.index))
        declare_params(model, ["on_before_min", "on_before_max"], model.units)
        declare_params(model, SWITCHING_COSTS, model.units, model.periods)

        def as_known(_: Any, g: str) -> tuple[Any, Any]:
            return model.on_before_min[g], model.on_before_max[g]

        model.on_before = pyo.Var(model.units, bounds=as_known)
        model.start = pyo.Var(model.units, model.periods, bounds=(0, None))
        model.stop = pyo.Var(model.units, model.periods, bounds=(0, None))
        model.on_before.typical_size = model.start.typical_size = model.stop.typical_size = 0.5

        @model.Constraint(model.units, model.periods, doc="z[t] − z[t−1] = start − stop")
        def switch(_: Any, g: str, t: int) -> Any:
            return period[t].on[g] - was_on(model, g, t) == model.start[g, t] - model.stop[g, t]

        def recent(hours: float, t: int) -> range:
            """Return the periods whose start or stop still binds in period t."""
            is_given = self.layout.intertemporal.rules.commitment == "given"
            count = 1 if is_given else max(periods_in(hours, step_hours), 1)
            return range(max(t + 1 - count, 0), t + 1)

        up_hours = units.min_up_hours.to_dict()
        down_hours = units.min_down_hours.to_dict()

        @model.Constraint(model.units, model.periods, doc="Σ recent starts ≤ z")
        def stays_on(_: Any, g: str, t: int) -> Any:
            return sum(model.start[g, k] for k in recent(up_hours[g], t)) <= period[t].on[g]

        @model.Constraint(model.units, model.periods, doc="Σ recent stops ≤ 1 − z")
        def stays_off(_: Any, g: str, t: int) -> Any:
            return sum(model.stop[g, k] for k in recent(down_hours[g], t)) <= 1 - period[t].on[g]

        model.on_before.wording = BOOKKEEPING._replace(conflict="the status of {0} before")
        # A unit without a minimum time has these rows too. They then span only their own period.
        minimum_time = BOOKKEEPING._replace(trivial_terms=2)
        model.stays_on.wording = minimum_time._replace(conflict="the minimum up time of {0}")
        model.stays_off.wording = minimum_time._replace(conflict="the minimum down time of {0}")

    def lump_cost(self, model: Any, outline: Any, t: int) -> Any:
        starts = sum(model.start_cost[g, t] * model.start[g, t] for g in model.units)
        return starts + sum(model.stop_cost[g, t] * model.stop[g, t] for g in model.units)

    def tables(self, solution: HorizonSolution) -> dict[str, pd.DataFrame]:
        return {"on": statuses(solution)}

    def final_state(self, solution: HorizonSolution) -> dict[str, pd.Series]:
        before = solution.horizon.state
        is_on = statuses(solution) > 1 - 1e-6
        ends_on = is_on.iloc[-1]
        is_as_at_end = is_on == ends_on
        hours = solution.horizon.lengths.step_hours * is_as_at_end[::-1].cumprod().sum()
        never_switched = is_as_at_end.all() & (before.on != 1.0 - ends_on)
        earlier = before.up_hours.where(ends_on, before.down_hours).where(before.on.notna())
        hours += earlier.fillna(np.inf).where(never_switched, 0)
        return {"up_hours": hours.where(ends_on, 0.0), "down_hours": hours.where(~ends_on, 0.0)}


def statuses(solution: HorizonSolution) -> pd.DataFrame:
    """Return each switched unit's status. Only a relaxed one lies between 0 and 1."""
    return solution.of_periods("on", solution.horizon.layout.intertemporal.switched).round(9) + 0.0


def periods_in(hours: float, step_hours: float) -> int:
    """Return the number of periods that it takes to fill these hours."""
    return math.ceil(hours / step_hours - 1e-9)


def was_on(model: Any, g: str, t: int) -> Any:
    """Return a unit's status in the period before period t."""
    return model.period[t - 1].on[g] if t else model.on_before[g]
