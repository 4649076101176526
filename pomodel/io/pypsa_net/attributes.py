"""Every component and input that is modelled or may be ignored. Any other must be at its default.

So an attribute that a later PyPSA adds is refused as soon as it is used, and so is a series of one
that is read only as a value.
"""

import re
from typing import Any

import pandas as pd

from pomodel.errors import InputError, listing
from pomodel.io.imported import is_set, warn_of_own_columns, words
from pomodel.io.pypsa_net.snapshot import Tables, over_snapshots, values_at

_OUTPUT = " p_set marginal_cost marginal_cost_quadratic "
_RAMPS = " ramp_limit_up ramp_limit_down "
_ENERGY = " p_set marginal_cost marginal_cost_storage standing_loss "
_POWERS = " p_min_pu p_max_pu p_dispatch_set p_store_set "
PERIOD_SERIES = {
    "Load": "p_set",
    "Generator": "p_min_pu p_max_pu stand_by_cost" + _OUTPUT,
    "Link": "p_min_pu p_max_pu efficiency" + _OUTPUT,
    "StorageUnit": _POWERS + _OUTPUT,
    "Store": _OUTPUT,
    "Line": "s_max_pu",
    "Transformer": "s_max_pu",
}
"""The series that change a period's own grid."""

HORIZON_SERIES = {
    "Generator": "start_up_cost shut_down_cost" + _RAMPS,
    "Link": _RAMPS,
    "StorageUnit": "efficiency_store efficiency_dispatch inflow spill_cost state_of_charge_set"
    + _POWERS
    + _ENERGY,
    "Store": "e_min_pu e_max_pu e_set" + _ENERGY,
}
"""The series that change what ties the periods together."""

_OTHER_SERIES = {"Generator": "efficiency", "Transformer": "phase_shift"}
"""One counts in the limits on emissions, and the other must be the same in all snapshots."""

_ASSET = " active build_year lifetime {0} {0}_extendable {0}_min {0}_max {0}_set "
_FIRST_RAMP = " ramp_limit_start_up ramp_limit_shut_down p_init up_time_before "
_BRANCH = " bus0 bus1 type x r g b num_parallel v_ang_min v_ang_max " + _ASSET.format("s_nom")
MODELLED = {
    "Bus": "v_nom carrier zone area country",
    "Load": "bus sign active",
    "Generator": "bus sign carrier committable p_nom_mod min_up_time min_down_time down_time_before"
    + " e_sum_min e_sum_max"
    + _FIRST_RAMP
    + _ASSET.format("p_nom"),
    "Link": "bus0 bus1" + _FIRST_RAMP + _ASSET.format("p_nom"),
    "StorageUnit": "bus sign carrier max_hours state_of_charge_initial cyclic_state_of_charge"
    + " state_of_charge_initial_per_period cyclic_state_of_charge_per_period"
    + _ASSET.format("p_nom"),
    "Store": "bus sign carrier e_initial e_cyclic e_initial_per_period e_cyclic_per_period"
    + _ASSET.format("e_nom"),
    "Line": "length carrier" + _BRANCH,
    "Transformer": "model tap_ratio tap_side tap_position" + _BRANCH,
    "ShuntImpedance": "",
    "LineType": "f_nom r_per_length x_per_length c_per_length",
    "TransformerType": "s_nom vsc vscr pfe i0 phase_shift tap_side tap_neutral tap_step",
    "Carrier": "co2_emissions",
    "GlobalConstraint": "type investment_period carrier_attribute sense constant",
}
"""What is read only as a value."""

_INVESTMENT = " capital_cost overnight_cost discount_rate fom_cost "
_IF_MAINTAINABLE = " maintenance_duration maintenance_pu maintenance_events "
_IF_COMMITTABLE = """ start_up_cost shut_down_cost stand_by_cost min_up_time min_down_time
    down_time_before """
IGNORED = {
    "Bus": "type x y unit location v_mag_pu_set v_mag_pu_min v_mag_pu_max",
    "Load": "type carrier q_set",
    "Generator": "type control q_set weight" + _INVESTMENT + _IF_MAINTAINABLE,
    "Link": "type carrier length terrain_factor p_nom_mod cyclic_delay"
    + _INVESTMENT
    + _IF_MAINTAINABLE
    + _IF_COMMITTABLE,
    "StorageUnit": "type control q_set p_nom_mod" + _INVESTMENT,
    "Store": "type q_set e_nom_mod" + _INVESTMENT,
    "Line": "v_nom terrain_factor s_nom_mod" + _INVESTMENT,
    "Transformer": "s_nom_mod" + _INVESTMENT,
    "ShuntImpedance": "bus sign g b v_nom active",
    "LineType": "i_nom mounting cross_section references",
    "TransformerType": "f_nom v_nom_0 v_nom_1 tap_min tap_max references",
    "Carrier": "color nice_name max_growth max_relative_growth",
    "GlobalConstraint": "bus",
}
"""What has no bearing on the DC operation of a grid that is built. AC reads some of these."""

IGNORED_COMPONENTS = words("Shape SubNetwork")

_OF_A_FURTHER_PORT = re.compile(r"(efficiency|delay|cyclic_delay|p)\d+")
"""These matter only if the link has that port, and then its bus is refused."""
_SINCE_1_3 = words("maintainable phase_shift_min phase_shift_max")
"""An older PyPSA takes these for a user's own columns."""
_ADVICE = {
    "committable": "only a generator may be, so set it to False",
    "maintainable": "set it to False, and lower p_max_pu during maintenance",
    "phase_shift_m": "set it to 0, and give a fixed phase_shift",
    "bus": "a link may have two ends only",
}


def read_as_series(kind: str) -> set[str]:
    tables = PERIOD_SERIES, HORIZON_SERIES, _OTHER_SERIES
    return words(" ".join(table.get(kind, "") for table in tables))


def refuse_unmodelled(n: Any, tables: Tables) -> None:
    found = _modular_commitment(tables["Generator"]) + _extendable_loads(n, tables["Generator"])
    own = {}
    for kind, table in tables.items():
        if len(table) == 0 or kind in IGNORED_COMPONENTS:
            continue
        if kind not in MODELLED:
            found.append(f"{kind} {listing(table.index)} (deactivate it, or use a Link)")
            continue
        component = n.components[kind]
        defaults = component.defaults
        may_vary = read_as_series(kind) | words(IGNORED[kind])
        may_vary |= set(defaults.index[defaults.status == "Output"])
        for column, cells in table.items():
            if column in may_vary or (kind == "Link" and _OF_A_FURTHER_PORT.fullmatch(str(column))):
                continue
            if column in defaults.index:
                found += _unmodelled_series(n, kind, column, table.index)
            if column in words(MODELLED[kind]):
                continue
            if column in defaults.index:
                is_used = cells.notna() & (cells != defaults.default[column])
            elif column in _SINCE_1_3 or (kind == "Link" and re.fullmatch(r"bus\d+", str(column))):
                is_used = is_set(cells)
            else:
                if kind != "Carrier":  # A limit may count any column of the carriers.
                    own[f"{kind}.{column}"] = cells
                continue
            if is_used.any():
                found.append(f"{column} of {kind} {listing(cells.index[is_used])}{_advice(column)}")
        found += _unmodelled_curves(component, kind, table.index)
    if found:
        raise InputError(f"The network has parts that cannot be modelled: {'; '.join(found)}.")
    warn_of_own_columns("PyPSA", own)


def _advice(column: str) -> str:
    advice = (text for start, text in _ADVICE.items() if column.startswith(start))
    return f" ({next(advice, 'leave it at its default')})"


def _unmodelled_series(n: Any, kind: str, column: str, active: pd.Index) -> list[str]:
    series = over_snapshots(n, kind, column, active)
    if series.empty:
        return []
    return [f"the series {column} of {kind} {listing(series.columns)} (give one value)"]


def _modular_commitment(generators: pd.DataFrame) -> list[str]:
    """PyPSA commits such a generator module by module."""
    is_one_module = (generators.p_nom_mod == generators.p_nom) & ~generators.p_nom_extendable
    is_modular = generators.committable & (generators.p_nom_mod > 0) & ~is_one_module
    if not is_modular.any():
        return []
    names = listing(generators.index[is_modular])
    return [f"p_nom_mod of the committable Generator {names} (add a generator for each module)"]


def _extendable_loads(n: Any, generators: pd.DataFrame) -> list[str]:
    """PyPSA lets an extendable generator with a negative `p_min_pu` draw power while it is off."""
    units = generators[generators.committable & generators.p_nom_extendable]
    can_draw = (values_at(n, "Generator", "p_min_pu", units, n.snapshots) < 0).any()
    if not can_draw.any():
        return []
    names = listing(units.index[can_draw])
    return [f"a negative p_min_pu of the committable, extendable Generator {names} (fix its size)"]


def _unmodelled_curves(component: Any, kind: str, active: pd.Index) -> list[str]:
    found = []
    for column, curves in getattr(component, "piecewise", {}).items():
        of_generator = kind == "Generator" and column in ("marginal_cost", "efficiency")
        if curves.empty or of_generator or column == "capital_cost":
            continue
        if len(names := with_a_curve(component, column).intersection(active)):
            found.append(f"the piecewise {column} of {kind} {listing(names)} (give one value)")
    return found


def with_a_curve(component: Any, column: str) -> pd.Index:
    """The elements for which this attribute is piecewise."""
    curves = getattr(component, "piecewise", {}).get(column)
    if curves is None or curves.empty:
        return pd.Index([])
    return curves.dropna(how="all", axis=1).columns.unique("name")
