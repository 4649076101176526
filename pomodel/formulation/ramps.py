"""Ramps: how fast a unit's output, or a DC link's flow, may change from one period to the next."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from pomodel.formulation.algebra import declare_params
from pomodel.formulation.commitment import statuses, was_on
from pomodel.formulation.devices import output_range
from pomodel.formulation.horizon import Horizon, HorizonSolution, LinkData, Linking
from pomodel.formulation.wording import Listed, describe
from sensitivity.core import Array


class _Limited(NamedTuple):
    """The units whose ramps up may bind in a horizon, and those whose ramps down may."""

    rising: tuple[str, ...]
    falling: tuple[str, ...]


class Ramps(Linking):
    """A unit has one limit while it runs, and another in the period of a start or a stop."""

    def data(self, horizon: Horizon) -> LinkData:
        intertemporal = self.layout.intertemporal
        rising, up = self._limits(horizon, intertemporal.rising, "ramp_up_mw", "start_ramp_mw")
        falling, down = self._limits(horizon, intertemporal.falling, "ramp_down_mw", "stop_ramp_mw")
        before = {
            "bottom_before_mw": horizon.state.bottom_mw[list(rising)].fillna(np.inf).to_numpy(),
            "top_before_mw": horizon.state.top_mw[list(falling)].fillna(-np.inf).to_numpy(),
        }
        return LinkData(up | down | before | self._link_limits(horizon), _Limited(rising, falling))

    def _limits(
        self, horizon: Horizon, limited: list[str], running_name: str, switching_name: str
    ) -> tuple[tuple[str, ...], dict[str, Array]]:
        """Return the units whose limits in one direction may bind, and those limits in MW."""
        units = self.layout.intertemporal.units
        pmin, lowest, span = self._output_ranges(horizon)
        # A netted unit must make the excess of one ramp over the other, where it starts or stops.
        is_netted = units.index.isin(self.layout.network.netted_units)
        is_netted = (is_netted & (units.committable | (horizon.state.on == 0))).to_numpy()[:, None]

        running = horizon.lengths.step_hours * horizon.network_column("unit", units, running_name)
        switching = horizon.network_column("unit", units, switching_name)
        by_default = np.maximum(np.minimum(running, span), pmin)
        switching = np.where(np.isnan(switching), by_default, switching)
        unlimited = np.maximum(span, switching - is_netted * np.minimum(lowest, 0))
        running = np.where(np.isinf(running), unlimited, running)

        is_tight = np.minimum(running, switching) < span
        is_tight |= is_netted & (switching - running > lowest)
        may_bind = units.index.isin(limited) & is_tight.any(axis=1)
        values = {running_name: running[may_bind], switching_name: switching[may_bind]}
        return tuple(units.index[may_bind]), values

    def _output_ranges(self, horizon: Horizon) -> tuple[Array, Array, Array]:
        """Return each unit's pmin by period, its lowest output, and the span of all its outputs."""
        generators = self.layout.network.generators
        places = generators.index.get_indexer(self.layout.intertemporal.switched)
        usual_pmin = generators.pmin_mw.to_numpy()
        usual_pmax = generators.pmax_mw.to_numpy()
        pmin = horizon.grid_param("pmin_mw", usual_pmin)[places]
        pmax = horizon.grid_param("pmax_mw", usual_pmax)[places]
        # With the network's own limits among them, most horizons have the same outline.
        lowest = np.minimum(pmin.min(axis=1), usual_pmin[places])
        highest = np.maximum(pmax.max(axis=1), usual_pmax[places])
        lowest = np.fmin(lowest, horizon.state.bottom_mw.to_numpy())[:, None]
        highest = np.fmax(highest, horizon.state.top_mw.to_numpy())[:, None]
        return pmin, lowest, np.maximum(highest, 0) - np.minimum(lowest, 0)

    def _link_limits(self, horizon: Horizon) -> dict[str, Array]:
        """In the first period, the limits are on the flow itself."""
        links = self.layout.intertemporal.ramped_links
        before = horizon.state.link_mw.to_numpy()
        values = {}
        for name, column, sign in (("max", "ramp_up_mw", 1), ("min", "ramp_down_mw", -1)):
            per_hour = horizon.network_column("link", links, column)
            change = sign * horizon.lengths.step_hours * per_hour
            change[:, 0] = np.where(np.isnan(before), sign * np.inf, before + change[:, 0])
            values[f"link_change_{name}_mw"] = change
        return values

    def period_variables(self, outline: Any) -> dict[str, list[Any]]:
        intertemporal = self.layout.intertemporal
        units = list(dict.fromkeys([*intertemporal.rising, *intertemporal.falling]))
        return range_variables(self, units) | {"link_flow": list(intertemporal.ramped_links.index)}

    def link(self, model: Any, outline: _Limited) -> None:
        self._link_units(model, outline)
        self._link_dc_links(model)

    def _link_units(self, model: Any, outline: _Limited) -> None:
        period = model.period
        start = model.start
        stop = model.stop
        model.rising = pyo.Set(initialize=outline.rising)
        model.falling = pyo.Set(initialize=outline.falling)
        declare_params(model, ["ramp_up_mw", "start_ramp_mw"], model.rising, model.periods)
        declare_params(model, ["ramp_down_mw", "stop_ramp_mw"], model.falling, model.periods)
        declare_params(model, ["bottom_before_mw"], model.rising)
        declare_params(model, ["top_before_mw"], model.falling)
        # PyPSA multiplies the start's ramp by z[t] − z[t−1], and so lets it count in a stop too.
        netted = set(self.layout.network.netted_units)

        @model.Constraint(model.rising, model.periods, doc="(p + r⁺)[t] − (p − r⁻)[t−1] ≤ ramp up")
        def ramp_up(_: Any, g: str, t: int) -> Any:
            bottom = output_range(period[t - 1], g)[0] if t else model.bottom_before_mw[g]
            running = model.ramp_up_mw[g, t] * was_on(model, g, t)
            starting = model.start_ramp_mw[g, t] * (start[g, t] - int(g in netted) * stop[g, t])
            return output_range(period[t], g)[1] - running - starting <= bottom

        @model.Constraint(model.falling, model.periods, doc="(p + r⁺)[t−1] − (p − r⁻)[t] ≤ down")
        def ramp_down(_: Any, g: str, t: int) -> Any:
            top = output_range(period[t - 1], g)[1] if t else model.top_before_mw[g]
            running = model.ramp_down_mw[g, t] * period[t].on[g]
            stopping = model.stop_ramp_mw[g, t] * (stop[g, t] - int(g in netted) * start[g, t])
            return output_range(period[t], g)[0] + running + stopping >= top

        _describe(model.ramp_up, "the rise of {0}", "the ramp up of {0}")
        _describe(model.ramp_down, "the fall of {0}", "the ramp down of {0}")

    def _link_dc_links(self, model: Any) -> None:
        period = model.period
        model.ramped_links = pyo.Set(initialize=list(self.layout.intertemporal.ramped_links.index))
        names = ["link_change_min_mw", "link_change_max_mw"]
        declare_params(model, names, model.ramped_links, model.periods)

        @model.Constraint(model.ramped_links, model.periods, doc="The change of a link's flow")
        def link_ramp(_: Any, k: str, t: int) -> Any:
            change = period[t].link_flow[k] - (period[t - 1].link_flow[k] if t else 0)
            return model.link_change_min_mw[k, t], change, model.link_change_max_mw[k, t]

        _describe(
            model.link_ramp, "the change of the flow on DC link {0}", "the ramp of DC link {0}"
        )

    def tables(self, solution: HorizonSolution) -> dict[str, pd.DataFrame]:
        """`ramps` has each ramp that holds the plan back, by the period that it leads into."""
        on = statuses(solution)
        rows = []
        for name, direction in (("ramp_up", "up"), ("ramp_down", "down")):
            for (unit, t), price in solution.multipliers(name).items():
                if abs(price) > solution.tie_break and on[unit][max(t - 1, 0) : t + 1].any():
                    rows.append((t, unit, direction, abs(price)))
        for (link, t), price in solution.multipliers("link_ramp").items():
            if abs(price) > solution.tie_break:
                rows.append((t, link, "up" if price > 0 else "down", abs(price)))
        table = pd.DataFrame(rows, columns=["period", "unit", "direction", "price"])
        table = table.astype({"period": int, "price": float})
        return {"ramps": table.sort_values("period", kind="stable")}

    def final_state(self, solution: HorizonSolution) -> dict[str, pd.Series]:
        units = self.layout.intertemporal.switched
        links = list(self.layout.intertemporal.ramped_links.index)
        output = solution.of_periods("dispatch", units).iloc[-1]
        return {
            "bottom_mw": output - solution.of_periods("reserve_down", units).iloc[-1],
            "top_mw": output + solution.of_periods("reserve_up", units).iloc[-1],
            "link_mw": solution.of_periods("link_flow", links).iloc[-1],
        }


def range_variables(part: Linking, generators: list[str]) -> dict[str, list[Any]]:
    """Return the `period_variables` that `output_range` needs for these generators."""
    providers = part.layout.names["generator"][part.layout.providers]
    holding = list(providers.intersection(generators, sort=False))
    return {"dispatch": generators, "reserve_up": holding, "reserve_down": holding}


def _describe(constraint: Any, subject: str, conflict: str) -> None:
    describe(constraint, subject, "its ramp limit", listed=Listed.IF_PRICED, conflict=conflict)
