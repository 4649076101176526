"""Write a plan into a copy of a PyPSA network, for its `lpf`, `pf` or `optimize`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pomodel.errors import InputError
from pomodel.io.imported import import_optional
from pomodel.io.pypsa_net.installed import offline_pypsa
from pomodel.io.pypsa_net.tables import BRANCHES, STORAGE, our_names
from pomodel.network.network import refuse
from pomodel.network.resources import consumes
from sensitivity.core import Array
from training.operation.exports import PlanInputs, SetPoints
from training.operation.pypsa_snapshots import copy_for, snapshots_for

_UNITS = ("Generator", *STORAGE)


def check_network(inputs: PlanInputs, n: Any) -> None:
    """Refuse a network into which no plan for these periods can be written."""
    if not isinstance(n, import_optional("pypsa").Network):
        raise InputError(f"Expected a pypsa.Network, not {type(n).__name__}.")
    if n.has_scenarios or n.has_investment_periods:
        raise InputError(
            "A plan cannot be written into scenarios or investment periods. Give it a network of "
            "one scenario and one such period."
        )
    units = [name for kind in _UNITS for name in _pypsa_names(n, kind)]
    inputs.check_is_for(n.buses.index, pd.Index(units))
    snapshots_for(inputs)
    is_out = inputs.lines_out
    refuse(
        is_out.any() & ~is_out.all(),
        "Line {} is out in only some periods, which a PyPSA network cannot state. Write the "
        "periods with it and those without it into two networks.",
    )
    if not inputs.system.ac:
        refuse(
            n.shunt_impedances.active & (n.shunt_impedances.g != 0),
            "PyPSA's lpf counts the g of ShuntImpedance {}, but its optimize and this plan do not. "
            "Replace that g with a Load.",
        )


def into_pypsa(plan: SetPoints, n: Any) -> Any:
    """Return a copy of a network with the plan as its set points and as its results."""
    with offline_pypsa():
        check_network(plan.inputs, n)
        series = _Series(copy_for(plan.inputs, n), snapshots_for(plan.inputs))
        series.clear_results()
        _write_units(series, plan)
        _write_resources(series, plan)
        _write_links(series, plan)
        _write_loads(series, plan.inputs)
        _write_branches(series, plan)
        series.write("Bus", "marginal_price", plan.price)
        series.write("Bus", "v_mag_pu_set", plan.voltage_pu)
    _reset_static_values(series.n)
    return series.n


def _reset_static_values(n: Any) -> None:
    """Give an element the default wherever its series has it throughout, since files omit that."""
    for kind in n.all_components:
        component = n.components[kind]
        for column, series in component.dynamic.items():
            if column in component.defaults.index and column in component.static:
                default = component.defaults.default[column]
                names = series.columns[(series == default).all()]
                component.static.loc[component.static.index.isin(names), column] = default


@dataclass(frozen=True, eq=False)
class _Series:
    """The series of a network, at the snapshots `times`. Tables have a row for each of these."""

    n: Any
    times: pd.Index

    def static(self, kind: str) -> pd.DataFrame:
        return self.n.components[kind].static

    def read(self, kind: str, column: str, names: pd.Index) -> Array:
        return self.n.get_switchable_as_dense(kind, column).loc[self.times, names].to_numpy()

    def write(self, kind: str, column: str, table: pd.DataFrame) -> None:
        """Write series. At other snapshots, a new one has the element's static value, if any."""
        dynamic = self.n.components[kind].dynamic
        old = dynamic[column].reindex(self.n.snapshots)
        static = self.static(kind).reindex(columns=[column])[column]
        added = static[table.columns.difference(old.columns, sort=False)]
        filled = pd.DataFrame(np.tile(added, (len(old), 1)), old.index, added.index)
        new = pd.concat([old, filled], axis=1).astype(float)
        new.loc[self.times, table.columns] = table.to_numpy(dtype=float)
        dynamic[column] = new.rename_axis(columns=old.columns.name)

    def write_changes(self, kind: str, column: str, names: pd.Index, values: Array) -> None:
        """Write only the series of those elements whose values differ from the network's."""
        differs = ~np.isclose(values, self.read(kind, column, names), rtol=1e-13, atol=1e-13)
        self.write(kind, column, pd.DataFrame(values, columns=names).loc[:, differs.any(axis=0)])

    def clear_results(self) -> None:
        """Remove the results of an earlier solve, which would contradict the plan."""
        for kind in self.n.all_components:
            component = self.n.components[kind]
            defaults = component.defaults
            for column in defaults.index[defaults.varying & (defaults.status == "Output")]:
                kept = component.dynamic[column].drop(self.times, errors="ignore")
                kept = kept.dropna(axis=1, how="all")
                component.dynamic[column] = kept.reindex(self.n.snapshots)


def _write_units(series: _Series, plan: SetPoints) -> None:
    """Write the generators and the storage. What each injects is sign · p."""
    n = series.n
    _add_storage(n, plan.inputs)
    outputs = {}
    for kind in _UNITS:
        injections = _select_kind(plan.injections_mw, n, kind)
        outputs[kind] = injections / series.static(kind).sign[injections.columns]
        series.write(kind, "p_set", outputs[kind])
        series.write(kind, "p", outputs[kind])

    committable = n.generators.index[n.generators.committable]
    is_off = _select_kind(plan.is_off, n, "Generator").filter(committable)
    series.write("Generator", "status", 1.0 * ~is_off)
    is_off = is_off.reindex(columns=outputs["Generator"].columns, fill_value=False)
    series.write("Generator", "p_set", outputs["Generator"].mask(is_off, 0.0))
    _widen_limits(series, "Generator", outputs["Generator"].mask(is_off))
    _widen_limits(series, "StorageUnit", outputs["StorageUnit"])

    series.write("StorageUnit", "p_dispatch", outputs["StorageUnit"].clip(lower=0))
    series.write("StorageUnit", "p_store", (-outputs["StorageUnit"]).clip(lower=0))
    for kind, column in {"StorageUnit": "state_of_charge", "Store": "e"}.items():
        energy = _select_kind(plan.energy_mwh, n, kind)
        series.write(kind, column, energy / series.static(kind).sign[energy.columns])


def _add_storage(n: Any, inputs: PlanInputs) -> None:
    """Add each storage that only the study has."""
    own = [name for kind in _UNITS for name in _pypsa_names(n, kind)]
    for name, unit in inputs.system.network.storage.drop(own, errors="ignore").iterrows():
        power_mw = max(unit.discharge_mw, unit.charge_mw)
        n.add(
            "StorageUnit",
            name,
            bus=unit.bus,
            p_nom=power_mw,
            p_max_pu=unit.discharge_mw / power_mw,
            p_min_pu=-unit.charge_mw / power_mw,
            max_hours=unit.capacity_mwh / power_mw,
            state_of_charge_initial=unit.initial_mwh,
            cyclic_state_of_charge=unit.cyclic,
            efficiency_store=unit.efficiency_in,
            efficiency_dispatch=unit.efficiency_out,
            standing_loss=unit.standing_loss,
            inflow=unit.inflow_mw,
            marginal_cost=unit.discharge_price,
            marginal_cost_storage=unit.holding_price,
            spill_cost=unit.spill_price,
        )


def _write_resources(series: _Series, plan: SetPoints) -> None:
    """Add a generator for each resource that replaces none. It is idle at other snapshots."""
    n = series.n
    for resource in plan.inputs.added_resources:
        name = resource.name
        if any(name in series.static(kind).index for kind in _UNITS):
            name = f"{name} (plan)"
        sign = -1.0 if consumes(resource) else 1.0
        n.add(
            "Generator", name, bus=resource.bus, p_nom=resource.capacity_mw, p_max_pu=0, sign=sign
        )
        output = plan.used_mw[resource.name].to_frame(name)
        series.write("Generator", "p_set", output)
        series.write("Generator", "p", output)
        _widen_limits(series, "Generator", output)


def _write_links(series: _Series, plan: SetPoints) -> None:
    taken = plan.link_mw
    series.write("Link", "p_set", taken)
    series.write("Link", "p0", taken)
    series.write("Link", "p1", -taken * series.read("Link", "efficiency", taken.columns))
    _widen_limits(series, "Link", taken)


def _widen_limits(series: _Series, kind: str, outputs: pd.DataFrame) -> None:
    """Make the elements' limits admit their set points, since a period may have had wider ones."""
    names = outputs.columns
    static = series.static(kind)
    lacks_size = (_sizes(static, "p_nom")[names] == 0) & (outputs.abs().max() > 0)
    for column in ("p_nom", "p_nom_opt"):
        static.loc[names[lacks_size], column] = outputs.abs().max()[lacks_size]
    per_unit = (outputs / _sizes(static, "p_nom")[names]).to_numpy()
    lowest = np.fmin(series.read(kind, "p_min_pu", names), per_unit)
    highest = np.fmax(series.read(kind, "p_max_pu", names), per_unit)
    series.write_changes(kind, "p_min_pu", names, lowest)
    series.write_changes(kind, "p_max_pu", names, highest)


def _sizes(static: pd.DataFrame, size: str) -> pd.Series:
    """Return each part's size. An extendable one has its solved size, if there is one."""
    is_solved = static[f"{size}_extendable"] & (static[f"{size}_opt"] > 0)
    return static[f"{size}_opt"].where(is_solved, static[size])


def _write_loads(series: _Series, inputs: PlanInputs) -> None:
    """Scale the loads of each bus to its demand. A bus that needs a load gets one."""
    n = series.n
    demand = inputs.demand_mw
    for bus in demand.columns[demand.any()].difference(n.loads.bus[n.loads.active]):
        n.add("Load", f"{bus} (plan)", bus=bus)
    loads = n.loads[n.loads.active]
    drawn = -loads.sign.to_numpy()

    usual_mw = drawn * series.read("Load", "p_set", loads.index)
    mw = _shares(usual_mw, loads.bus) * demand[loads.bus].to_numpy()
    for column in ("p_set", "p"):
        series.write("Load", column, pd.DataFrame(mw / drawn, columns=loads.index))

    usual_mvar = drawn * series.read("Load", "q_set", loads.index)
    more_mvar = _shares(usual_mvar, loads.bus) * inputs.more_demand_mvar[loads.bus].to_numpy()
    series.write_changes("Load", "q_set", loads.index, (usual_mvar + more_mvar) / drawn)


def _shares(powers: Array, buses: pd.Series) -> Array:
    """Return each load's share of its bus, in each row. A bus without demand has equal shares."""
    by_bus = pd.DataFrame(powers.T).groupby(buses.to_numpy())
    total = by_bus.transform("sum").to_numpy().T
    count = by_bus.transform("count").to_numpy().T
    return np.divide(powers, total, 1 / count, where=np.abs(total) > 1e-9)


def _write_branches(series: _Series, plan: SetPoints) -> None:
    n = series.n
    for kind in BRANCHES:
        static = series.static(kind)
        flows = _select_kind(plan.flow_mw, n, kind)
        series.write(kind, "p0", flows)
        if plan.voltage_pu.empty:  # On AC, the far end gets less.
            series.write(kind, "p1", -flows)
        is_out = _select_kind(plan.inputs.lines_out, n, kind).all()
        static.loc[is_out.index[is_out], "active"] = False
        ratings = _select_kind(plan.inputs.ratings_mw, n, kind)
        sizes = _sizes(static, "s_nom")[ratings.columns]
        per_unit = (ratings / sizes.where(sizes > 0)).to_numpy()
        usual = series.read(kind, "s_max_pu", ratings.columns)
        per_unit = np.where(np.isnan(per_unit), usual, per_unit)
        series.write_changes(kind, "s_max_pu", ratings.columns, per_unit)


def _pypsa_names(n: Any, kind: str) -> dict[str, str]:
    """Map our names of a kind's active elements to PyPSA's."""
    tables = {each: n.components[each].static for each in (*_UNITS, *BRANCHES)}
    active = {each: table[table.active] for each, table in tables.items()}
    return {ours: theirs for theirs, ours in our_names(active, kind).items()}


def _select_kind(table: pd.DataFrame, n: Any, kind: str) -> pd.DataFrame:
    """Return the columns of one kind of component, under PyPSA's names."""
    names = _pypsa_names(n, kind)
    return table[[name for name in names if name in table]].rename(columns=names)
