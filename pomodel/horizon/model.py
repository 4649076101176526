"""What ties the periods of a horizon together, in Pyomo. docs/horizons.md numbers the equations.

Each period is the robust OPF of `pomodel/model.py`. Periods are tied through their ranges
[p − r⁻, p + r⁺], so that any redispatch within them can be followed.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import pyomo.environ as pyo

from pomodel.horizon.energy_limits import add_energy_limits, storage_surcharge, surcharge_paid
from pomodel.model import output_range
from pomodel.network.layout import Layout
from pomodel.network.ties import OF_STORAGE, SWITCHING_COSTS


class Outline(NamedTuple):
    """What decides the rows of a horizon: its length, and the units whose ramps may bind.

    `energy_limits` are those that it keeps, and `unweighted` its periods of the weight 0.
    """

    length: int
    step_hours: float
    rising: tuple[str, ...]
    falling: tuple[str, ...]
    energy_limits: tuple[str, ...]
    unweighted: tuple[int, ...]


def add_ties(model: Any, layout: Layout, outline: Outline) -> None:
    """`model.period[t]` has the variables of each period."""
    model.periods = pyo.Set(initialize=range(outline.length))
    declare(model, ["hours", "weight"], model.periods)
    add_commitment(model, layout, outline.step_hours)
    add_ramps(model, layout, outline)
    add_link_ramps(model, layout)
    add_storage(model, layout)
    add_storage_reserve(model)
    add_one_way(model, layout)
    add_energy_limits(model, layout.ties, outline.energy_limits)
    add_tied_cost(model, layout, outline)


def declare(model: Any, names: Sequence[str], *sets: Any) -> None:
    """Params that `pomodel/horizon/data.py` gives their values."""
    for name in names:
        model.add_component(name, pyo.Param(*sets, initialize=1.0, mutable=True, within=pyo.Reals))


def add_commitment(model: Any, layout: Layout, step_hours: float) -> None:
    units, period = layout.ties.units, model.period
    model.units = pyo.Set(initialize=list(units.index))
    declare(model, ["on_before_least", "on_before_most"], model.units)

    def as_known(_: Any, g: str) -> tuple[Any, Any]:
        return model.on_before_least[g], model.on_before_most[g]

    model.on_before = pyo.Var(model.units, bounds=as_known)
    model.start = pyo.Var(model.units, model.periods, bounds=(0, None))
    model.stop = pyo.Var(model.units, model.periods, bounds=(0, None))
    model.on_before.typical_size = model.start.typical_size = model.stop.typical_size = 0.5

    @model.Constraint(model.units, model.periods, doc="z[t] − z[t−1] = start − stop")
    def switch(_: Any, g: str, t: int) -> Any:
        return period[t].on[g] - was_on(model, g, t) == model.start[g, t] - model.stop[g, t]

    def latest(hours: float, t: int) -> range:
        """The periods whose start or stop still binds in period t."""
        count = 1 if layout.ties.rules.commitment == "given" else periods_in(hours, step_hours)
        return range(max(t + 1 - max(count, 1), 0), t + 1)

    up_hours, down_hours = units.min_up_hours.to_dict(), units.min_down_hours.to_dict()

    @model.Constraint(model.units, model.periods, doc="Σ recent starts ≤ z")
    def stays_on(_: Any, g: str, t: int) -> Any:
        return sum(model.start[g, k] for k in latest(up_hours[g], t)) <= period[t].on[g]

    @model.Constraint(model.units, model.periods, doc="Σ recent stops ≤ 1 − z")
    def stays_off(_: Any, g: str, t: int) -> Any:
        return sum(model.stop[g, k] for k in latest(down_hours[g], t)) <= 1 - period[t].on[g]


def periods_in(hours: float, step_hours: float) -> int:
    return math.ceil(hours / step_hours - 1e-9)


def was_on(model: Any, g: str, t: int) -> Any:
    return model.period[t - 1].on[g] if t else model.on_before[g]


def add_ramps(model: Any, layout: Layout, outline: Outline) -> None:
    period, start, stop = model.period, model.start, model.stop
    model.rising = pyo.Set(initialize=outline.rising)
    model.falling = pyo.Set(initialize=outline.falling)
    declare(model, ["ramp_up_mw", "start_ramp_mw"], model.rising, model.periods)
    declare(model, ["ramp_down_mw", "stop_ramp_mw"], model.falling, model.periods)
    declare(model, ["bottom_before_mw"], model.rising)
    declare(model, ["top_before_mw"], model.falling)
    # PyPSA multiplies the start's ramp by z[t] − z[t−1], and so lets it count in a stop too.
    netted = set(getattr(layout.network, "netted_units", ()))

    @model.Constraint(model.rising, model.periods, doc="(p + r⁺)[t] − (p − r⁻)[t−1] ≤ ramp up")
    def ramp_up(_: Any, g: str, t: int) -> Any:
        bottom = output_range(period[t - 1], g)[0] if t else model.bottom_before_mw[g]
        running = model.ramp_up_mw[g, t] * was_on(model, g, t)
        starting = model.start_ramp_mw[g, t] * (start[g, t] - int(g in netted) * stop[g, t])
        return output_range(period[t], g)[1] - running - starting <= bottom

    @model.Constraint(model.falling, model.periods, doc="(p + r⁺)[t−1] − (p − r⁻)[t] ≤ ramp down")
    def ramp_down(_: Any, g: str, t: int) -> Any:
        top = output_range(period[t - 1], g)[1] if t else model.top_before_mw[g]
        running = model.ramp_down_mw[g, t] * period[t].on[g]
        stopping = model.stop_ramp_mw[g, t] * (stop[g, t] - int(g in netted) * start[g, t])
        return output_range(period[t], g)[0] + running + stopping >= top


def add_link_ramps(model: Any, layout: Layout) -> None:
    period = model.period
    model.ramped_links = pyo.Set(initialize=list(layout.ties.ramped_links.index))
    declare(model, ["link_least_mw", "link_most_mw"], model.ramped_links, model.periods)

    @model.Constraint(model.ramped_links, model.periods, doc="The change of a link's flow")
    def link_ramp(_: Any, k: str, t: int) -> Any:
        change = period[t].link_flow[k] - (period[t - 1].link_flow[k] if t else 0)
        return model.link_least_mw[k, t], change, model.link_most_mw[k, t]


def add_storage(model: Any, layout: Layout) -> None:
    model.stores = pyo.Set(initialize=list(layout.ties.storage.index))
    each = model.stores, model.periods
    declare(model, OF_STORAGE, *each)
    declare(model, ["initial_least_mwh", "initial_most_mwh"], model.stores)

    def as_known(_: Any, s: str) -> tuple[Any, Any]:
        return model.initial_least_mwh[s], model.initial_most_mwh[s]

    def within_capacity(_: Any, s: str, t: int) -> tuple[Any, Any]:
        return model.least_mwh[s, t], model.capacity_mwh[s, t]

    def of_the_inflow(_: Any, s: str, t: int) -> tuple[float, Any]:
        return 0, model.inflow_mw[s, t]

    model.initial_energy = pyo.Var(model.stores, bounds=as_known)
    model.energy = pyo.Var(*each, bounds=within_capacity, doc="e, at the end of the period")
    model.charge = pyo.Var(*each, bounds=(0, None))
    model.discharge = pyo.Var(*each, bounds=(0, None))
    model.overflow = pyo.Var(*each, bounds=of_the_inflow)

    @model.Constraint(*each, doc="p = discharge − charge")
    def storage_output(_: Any, s: str, t: int) -> Any:
        return model.period[t].dispatch[s] == model.discharge[s, t] - model.charge[s, t]

    @model.Constraint(*each, doc="e[t] = e[t−1] + Δ(η_in · charge − discharge / η_out + inflow)")
    def energy_balance(_: Any, s: str, t: int) -> Any:
        earlier = model.energy[s, t - 1] if t else model.initial_energy[s]
        stored = model.efficiency_in[s, t] * model.charge[s, t]
        drawn = model.discharge[s, t] / model.efficiency_out[s, t]
        inflow = model.inflow_mw[s, t] - model.overflow[s, t]
        gain = model.hours[t] * (stored - drawn + inflow)
        return model.energy[s, t] == kept(model, s, t) * earlier + gain


def kept(model: Any, s: str, t: int) -> Any:
    """The share of the energy that outlasts a period."""
    return (1 - model.standing_loss[s, t]) ** model.hours[t]


def add_storage_reserve(model: Any) -> None:
    """Real time may call on all of a storage's reserve in one direction, in every period."""
    holding = [s for s in model.stores if s in model.period[0].reserve_up]
    each, last = (holding, model.periods), model.periods.last()
    model.drawn = pyo.Var(*each, doc="Σ Δ r⁺ / η_out: the most that reserve has taken out")
    model.added = pyo.Var(*each, doc="Σ Δ r⁻ / η_out: the most that it has left in")
    declare(model, ["final_mwh", "cycle_gap_mwh"], model.stores)

    def so_far(total: Any, reserve: Any, s: str, t: int) -> Any:
        earlier = kept(model, s, t) * total[s, t - 1] if t else 0
        return total[s, t] == earlier + model.hours[t] / model.efficiency_out[s, t] * reserve[s]

    def lowest(s: str, t: int) -> Any:
        return model.energy[s, t] - (model.drawn[s, t] if s in holding else 0)

    @model.Constraint(*each)
    def drawn_so_far(_: Any, s: str, t: int) -> Any:
        return so_far(model.drawn, model.period[t].reserve_up, s, t)

    @model.Constraint(*each)
    def added_so_far(_: Any, s: str, t: int) -> Any:
        return so_far(model.added, model.period[t].reserve_down, s, t)

    @model.Constraint(*each, doc="e − Σ Δ r⁺ / η_out ≥ least")
    def never_empty(_: Any, s: str, t: int) -> Any:
        return model.least_mwh[s, t], lowest(s, t), None

    @model.Constraint(*each, doc="e + Σ Δ r⁻ / η_out ≤ capacity")
    def never_full(_: Any, s: str, t: int) -> Any:
        return None, model.energy[s, t] + model.added[s, t], model.capacity_mwh[s, t]

    @model.Constraint(model.stores, doc="The lowest path ends at the final level or above")
    def final_level(_: Any, s: str) -> Any:
        return model.final_mwh[s], lowest(s, last), None

    @model.Constraint(model.stores, doc="That of a cyclic storage ends where it began")
    def cycle(_: Any, s: str) -> Any:
        gap = model.cycle_gap_mwh[s]
        return -gap, lowest(s, last) - model.initial_energy[s], gap


def add_one_way(model: Any, layout: Layout) -> None:
    """Where a surplus has a price, losses could burn it. So a storage goes one way at a time."""
    model.lossy = pyo.Set(initialize=layout.ties.lossy)
    each = model.lossy, model.periods
    declare(model, ["charging_least", "charging_most"], *each)

    def as_chosen(_: Any, s: str, t: int) -> tuple[Any, Any]:
        return model.charging_least[s, t], model.charging_most[s, t]

    model.charging = pyo.Var(*each, bounds=as_chosen, doc="1 while it charges, and else 0")
    model.charging.typical_size = 0.5

    @model.Constraint(*each)
    def only_charges(_: Any, s: str, t: int) -> Any:
        return model.charge[s, t] <= model.charge_mw[s, t] * model.charging[s, t]

    @model.Constraint(*each)
    def only_discharges(_: Any, s: str, t: int) -> Any:
        return model.discharge[s, t] <= model.discharge_mw[s, t] * (1 - model.charging[s, t])


def add_tied_cost(model: Any, layout: Layout, outline: Outline) -> None:
    """Each period bears its share of the costs, so that their weighted sum is the horizon's."""
    declare(model, SWITCHING_COSTS, model.units, model.periods)
    weighted = [t for t in model.periods if t not in outline.unweighted]
    once: dict[int, list[Any]] = {t: [] for t in model.periods}
    for t in model.periods:  # A period without a weight passes these on to the nearest with one.
        bearer = min(weighted, key=lambda k: abs(k - t)) if t in outline.unweighted else t
        once[bearer] += [model.start_cost[g, t] * model.start[g, t] for g in model.units]
        once[bearer] += [model.stop_cost[g, t] * model.stop[g, t] for g in model.units]
    once[weighted[-1]].append(storage_surcharge(model, layout.ties, outline.energy_limits))

    @model.Constraint(model.periods, doc="A start costs the same however long the period is")
    def tied_cost(_: Any, t: int) -> Any:
        storing = sum(
            model.discharge_price[s, t] * model.discharge[s, t]
            + model.charge_price[s, t] * model.charge[s, t]
            + model.holding_price[s, t] * model.energy[s, t]
            + model.spill_price[s, t] * model.overflow[s, t]
            for s in model.stores
        )
        hourly = storing - surcharge_paid(model, layout.ties, outline.energy_limits, t)
        weight = 1 if t in outline.unweighted else model.weight[t]
        return weight * (model.period[t].tied_cost - hourly) == sum(once[t])
