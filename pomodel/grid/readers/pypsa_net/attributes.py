"""Every component and input that is modelled or may be ignored. Any other must be at its default.

So an attribute that a later PyPSA adds is refused as soon as it is used, and not dropped.
"""

import re
from typing import Any

import pandas as pd

from pomodel.errors import InputError, listing
from pomodel.grid.readers.imported import is_set, warn_of_own_columns, words
from pomodel.grid.readers.pypsa_net.snapshot import Tables

_RAMPS = " ramp_limit_up ramp_limit_down ramp_limit_start_up ramp_limit_shut_down p_init "
_COMMITMENT = """ start_up_cost shut_down_cost stand_by_cost min_up_time min_down_time
    up_time_before down_time_before """
_ENERGY = " standing_loss marginal_cost_storage "
_OF_A_STORAGE_UNIT = """ p_min_pu p_max_pu p_dispatch_set p_store_set max_hours efficiency_store
    efficiency_dispatch inflow spill_cost state_of_charge_initial state_of_charge_set
    cyclic_state_of_charge """
_OF_A_STORE = " e_min_pu e_max_pu e_initial e_cyclic e_set "
_SIZE = " {0} {0}_extendable {0}_min {0}_max {0}_set "
_OUTPUT = " p_set marginal_cost marginal_cost_quadratic "
_BRANCH = "bus0 bus1 x r g b s_max_pu num_parallel v_ang_max" + _SIZE.format("s_nom")
MODELLED = {
    "Bus": "v_nom zone area country",
    "Load": "bus sign p_set",
    "Generator": "bus sign committable is_known p_min_pu p_max_pu"
    + _OUTPUT
    + _SIZE.format("p_nom"),
    "Link": "bus0 bus1 efficiency p_min_pu p_max_pu" + _OUTPUT + _SIZE.format("p_nom"),
    "StorageUnit": "bus sign" + _OF_A_STORAGE_UNIT + _ENERGY + _OUTPUT + _SIZE.format("p_nom"),
    "Store": "bus sign" + _OF_A_STORE + _ENERGY + _OUTPUT + _SIZE.format("e_nom"),
    "Line": _BRANCH + "length",
    "Transformer": _BRANCH + "model tap_ratio tap_side tap_position phase_shift",
    "ShuntImpedance": "",
    "LineType": "f_nom r_per_length x_per_length c_per_length",
    "TransformerType": "s_nom vsc vscr pfe i0 phase_shift tap_side tap_neutral tap_step",
}
_MODELLED_FOR_ALL = words("active build_year lifetime type carrier" + _RAMPS + _COMMITMENT)

_INVESTMENT = """capital_cost overnight_cost discount_rate fom_cost length terrain_factor p_nom_mod
    s_nom_mod e_nom_mod"""
_ONLY_IF_MAINTAINABLE = "maintenance_duration maintenance_pu maintenance_events"
_IGNORED_FOR_ALL = words(f"name control q_set {_INVESTMENT} {_ONLY_IF_MAINTAINABLE}")
IGNORED = {
    "Bus": "x y unit location v_mag_pu_set v_mag_pu_min v_mag_pu_max",
    "Generator": "efficiency weight",
    "Link": "cyclic_delay",
    "StorageUnit": "state_of_charge_initial_per_period cyclic_state_of_charge_per_period",
    "Store": "e_initial_per_period e_cyclic_per_period",
    "Line": "v_ang_min v_nom",
    "Transformer": "v_ang_min",
    "ShuntImpedance": "bus sign g b v_nom",
    "LineType": "i_nom mounting cross_section references",
    "TransformerType": "f_nom v_nom_0 v_nom_1 tap_min tap_max references",
}
IGNORED_COMPONENTS = words("Carrier GlobalConstraint Shape SubNetwork")

_OF_A_FURTHER_PORT = re.compile(r"(efficiency|delay|cyclic_delay|p)\d+")
"""These matter only if the link has that port, and then its bus is refused."""
_SINCE_1_3 = words("maintainable phase_shift_min phase_shift_max")
"""An older PyPSA takes these for a user's own columns."""
_ADVICE = {
    "committable": "only a generator may be, so set it to False",
    "maintainable": "set it to False, and lower p_max_pu during maintenance",
    "phase_shift_m": "set it to 0, and give a fixed phase_shift",
    "e_sum_m": "remove this limit on energy over all periods",
    "bus": "a link may have two ends only",
}


def refuse_unmodelled(n: Any, tables: Tables) -> None:
    found, own = [], {}
    for kind, table in tables.items():
        if len(table) == 0 or kind in IGNORED_COMPONENTS:
            continue
        if kind not in MODELLED:
            found.append(f"{kind} {listing(table.index)} (deactivate it, or use a Link)")
            continue
        component = n.components[kind]
        defaults = component.defaults
        known = words(f"{MODELLED[kind]} {IGNORED.get(kind, '')}")
        known |= _MODELLED_FOR_ALL | _IGNORED_FOR_ALL
        known |= set(defaults.index[defaults.status == "Output"])
        for column, cells in table.items():
            if column in known or (kind == "Link" and _OF_A_FURTHER_PORT.fullmatch(str(column))):
                continue
            if column in defaults.index:
                is_used = cells.notna() & (cells != defaults.default[column])
            elif column in _SINCE_1_3 or (kind == "Link" and re.fullmatch(r"bus\d+", str(column))):
                is_used = is_set(cells)
            else:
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


def _unmodelled_curves(component: Any, kind: str, active: pd.Index) -> list[str]:
    found = []
    for column, curves in getattr(component, "piecewise", {}).items():
        of_generator = kind == "Generator" and column in ("marginal_cost", "efficiency")
        if curves.empty or of_generator or column == "capital_cost":
            continue
        names = curves.dropna(how="all", axis=1).columns.unique("name").intersection(active)
        if len(names):
            found.append(f"the piecewise {column} of {kind} {listing(names)} (give one value)")
    return found
