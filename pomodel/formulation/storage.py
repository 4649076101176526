"""Storage: its energy from period to period, the energy behind its reserve, and its direction."""

from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from pomodel.formulation.algebra import declare_params
from pomodel.formulation.horizon import Horizon, HorizonSolution, LinkData, Linking
from pomodel.formulation.ramps import range_variables
from pomodel.formulation.wording import BOOKKEEPING, Listed, describe
from pomodel.network.intertemporal import STORAGE_SERIES, check_storage
from sensitivity.core import Array, Mask

BOTH_WAYS_MW = 1e-7
"""A storage that charges and discharges more than this goes both ways."""


class Storage(Linking):
    """A storage is a generator of each period, whose output is negative while it charges."""

    def data(self, horizon: Horizon) -> LinkData:
        intertemporal = self.layout.intertemporal
        storage = intertemporal.storage
        level = horizon.state.energy_mwh
        values = {name: horizon.network_column("storage", storage, name) for name in STORAGE_SERIES}
        if horizon.lengths.rows is not None and len(storage):
            each = storage.iloc[np.repeat(np.arange(len(storage)), len(horizon))]
            check_storage(each.assign(**{name: table.ravel() for name, table in values.items()}))
        if horizon.begins_as_stated:
            values["standing_loss"][level.notna() & intertemporal.has_opening_level, 0] = 0
        # A set point is a limit below 0 in the other direction, and the period keeps to it.
        for name in ("charge_mw", "discharge_mw"):
            values[name] = values[name].clip(0)
        values["initial_min_mwh"] = level.fillna(-np.inf).to_numpy()
        values["initial_max_mwh"] = level.fillna(np.inf).to_numpy()
        values["final_mwh"] = horizon.state.final_mwh.fillna(-np.inf).to_numpy()
        values["cycle_gap_mwh"] = np.where(level.isna(), 0, np.inf)
        values["charging_min"] = np.zeros((len(intertemporal.lossy), len(horizon)))
        values["charging_max"] = np.ones((len(intertemporal.lossy), len(horizon)))
        return LinkData(values)

    def period_variables(self, outline: Any) -> dict[str, list[Any]]:
        return range_variables(self, list(self.layout.intertemporal.storage.index))

    def link(self, model: Any, outline: Any) -> None:
        model.stores = pyo.Set(initialize=list(self.layout.intertemporal.storage.index))
        _add_energy_balance(model)
        _add_reserve_energy(model)
        _add_direction(model, self.layout.intertemporal.lossy)

    def hourly_cost(self, model: Any, outline: Any, t: int) -> Any:
        return sum(
            model.discharge_price[s, t] * model.discharge[s, t]
            + model.charge_price[s, t] * model.charge[s, t]
            + model.holding_price[s, t] * model.energy[s, t]
            + model.spill_price[s, t] * model.overflow[s, t]
            for s in model.stores
        )

    def directions(self, solution: HorizonSolution) -> tuple[Array, Mask]:
        """Return whether each lossy storage charges on balance, by period, and where to fix that.

        One that goes both ways in any period is fixed in all in which it moves.
        """
        lossy = self.layout.intertemporal.lossy
        charge = solution.of_links("charge", lossy).to_numpy().T
        discharge = solution.of_links("discharge", lossy).to_numpy().T
        goes_both_ways = (np.minimum(charge, discharge) > BOTH_WAYS_MW).any(axis=1, keepdims=True)
        return 1.0 * (charge > discharge), goes_both_ways & (charge + discharge > BOTH_WAYS_MW)

    def tables(self, solution: HorizonSolution) -> dict[str, pd.DataFrame]:
        stores = list(self.layout.intertemporal.storage.index)
        energy = solution.of_links("energy", stores).round(9) + 0.0
        return {
            "energy_mwh": energy,
            "lowest_energy_mwh": energy - solution.of_links("drawn", stores),
            "highest_energy_mwh": energy + solution.of_links("added", stores),
        }

    def final_state(self, solution: HorizonSolution) -> dict[str, pd.Series]:
        """A cyclic storage is to end each later horizon at the level that the first has chosen."""
        stores = list(self.layout.intertemporal.storage.index)
        chosen = solution.of_links("initial_energy", stores).iloc[0]
        return {
            "energy_mwh": self.tables(solution)["energy_mwh"].iloc[-1],
            "final_mwh": solution.horizon.state.final_mwh.fillna(chosen),
        }


def _add_energy_balance(model: Any) -> None:
    each = model.stores, model.periods
    declare_params(model, STORAGE_SERIES, *each)
    declare_params(model, ["initial_min_mwh", "initial_max_mwh"], model.stores)

    def as_known(_: Any, s: str) -> tuple[Any, Any]:
        return model.initial_min_mwh[s], model.initial_max_mwh[s]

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
        return model.energy[s, t] == _retained(model, s, t) * earlier + gain

    _describe(model.energy, "the energy in {0}", "its limit", "the energy limits of {0}")
    at_start = "the energy in {0} at the start"
    _describe(model.initial_energy, at_start, "its given level", "the initial energy of {0}")
    _describe(model.overflow, "the overflow of {0}", "all its inflow", None)


def _retained(model: Any, s: str, t: int) -> Any:
    """Return the share of the energy that outlasts a period."""
    return (1 - model.standing_loss[s, t]) ** model.hours[t]


def _add_reserve_energy(model: Any) -> None:
    """Real time may call on all of a storage's reserve in one direction, in every period."""
    holding = [s for s in model.stores if s in model.period[0].reserve_up]
    each = holding, model.periods
    last = model.periods.last()
    model.drawn = pyo.Var(*each, doc="Σ Δ r⁺ / η_out: the most that reserve has taken out")
    model.added = pyo.Var(*each, doc="Σ Δ r⁻ / η_out: the most that it has left in")
    declare_params(model, ["final_mwh", "cycle_gap_mwh"], model.stores)

    def running_total(total: Any, reserve: Any, s: str, t: int) -> Any:
        earlier = _retained(model, s, t) * total[s, t - 1] if t else 0
        return total[s, t] == earlier + model.hours[t] / model.efficiency_out[s, t] * reserve[s]

    def lowest(s: str, t: int) -> Any:
        return model.energy[s, t] - (model.drawn[s, t] if s in holding else 0)

    @model.Constraint(*each)
    def drawn_so_far(_: Any, s: str, t: int) -> Any:
        return running_total(model.drawn, model.period[t].reserve_up, s, t)

    @model.Constraint(*each)
    def added_so_far(_: Any, s: str, t: int) -> Any:
        return running_total(model.added, model.period[t].reserve_down, s, t)

    @model.Constraint(*each, doc="e − Σ Δ r⁺ / η_out ≥ minimum")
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

    limits = "the energy limits of {0}"
    after_up = "the energy in {0} less its up reserve so far"
    _describe(model.never_empty, after_up, "its minimum", limits)
    after_down = "the energy in {0} plus its down reserve so far"
    _describe(model.never_full, after_down, "its capacity", limits)
    at_end = "the energy in {0} at the end"
    final = "the final energy of {0}"
    _describe(model.final_level, at_end, "its minimum", final, at_end=True)
    _describe(model.cycle, at_end, "that of the start", final, at_end=True)


def _add_direction(model: Any, lossy: list[str]) -> None:
    """Where a surplus has a price, losses could burn it. So a storage goes one way at a time."""
    model.lossy = pyo.Set(initialize=lossy)
    each = model.lossy, model.periods
    declare_params(model, ["charging_min", "charging_max"], *each)

    def as_chosen(_: Any, s: str, t: int) -> tuple[Any, Any]:
        return model.charging_min[s, t], model.charging_max[s, t]

    model.charging = pyo.Var(*each, bounds=as_chosen, doc="1 while it charges, and else 0")
    model.charging.typical_size = 0.5
    model.charging.wording = BOOKKEEPING._replace(conflict="the way that {0} goes")

    @model.Constraint(*each)
    def only_charges(_: Any, s: str, t: int) -> Any:
        return model.charge[s, t] <= model.charge_mw[s, t] * model.charging[s, t]

    @model.Constraint(*each)
    def only_discharges(_: Any, s: str, t: int) -> Any:
        return model.discharge[s, t] <= model.discharge_mw[s, t] * (1 - model.charging[s, t])


def _describe(component: Any, subject: str, place: str, conflict: str | None, **more: Any) -> None:
    describe(component, subject, place, listed=Listed.IF_PRICED, conflict=conflict, **more)
