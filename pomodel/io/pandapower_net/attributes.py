"""Every table and column that is modelled or may be ignored. Any other must be at its default."""

import importlib
from typing import Any

import pandas as pd

from pomodel.errors import InputError, listing
from pomodel.io.imported import is_set, warn_of_own_columns, words
from pomodel.network.network import describe

_OUTPUT = "bus p_mw scaling controllable min_p_mw max_p_mw "
_TAPS = """tap_side tap_neutral tap_pos tap_step_percent tap_step_degree tap_changer_type
    tap_dependency_table id_characteristic_table pfe_kw i0_percent max_loading_percent """
MODELLED = {
    "bus": "vn_kv",
    "load": _OUTPUT,
    "sgen": _OUTPUT,
    "storage": _OUTPUT,
    "gen": _OUTPUT + "slack",
    "ext_grid": "bus min_p_mw max_p_mw",
    "motor": "bus pn_mech_mw loading_percent efficiency_percent scaling",
    "shunt": "bus p_mw vn_kv step step_dependency_table id_characteristic_table",
    "ward": "bus ps_mw pz_mw",
    "xward": "bus ps_mw pz_mw",
    "switch": "bus element et closed z_ohm",
    "line": "from_bus to_bus length_km x_ohm_per_km max_i_ka df parallel max_loading_percent",
    "impedance": "from_bus to_bus xft_pu sn_mva",
    "dcline": "from_bus to_bus p_mw loss_percent loss_mw max_p_mw",
    "trafo": _TAPS
    + """hv_bus lv_bus sn_mva vn_hv_kv vn_lv_kv vk_percent vkr_percent shift_degree parallel df
        tap2_side tap2_neutral tap2_pos tap2_step_percent tap2_step_degree tap2_changer_type
        leakage_resistance_ratio_hv leakage_reactance_ratio_hv""",
    "trafo3w": _TAPS
    + """hv_bus mv_bus lv_bus sn_hv_mva sn_mv_mva sn_lv_mva vn_hv_kv vn_mv_kv vn_lv_kv vk_hv_percent
        vk_mv_percent vk_lv_percent vkr_hv_percent vkr_mv_percent vkr_lv_percent shift_mv_degree
        shift_lv_degree tap_at_star_point loss_side""",
    "poly_cost": "element et cp0_eur cp1_eur_per_mw cp2_eur_per_mw2",
    "pwl_cost": "element et power_type points",
}

_LABELS = "name type std_type zone geo"
_AC_POWER_FLOW = """q_mvar min_q_mvar max_q_mvar qs_mvar qz_mvar vm_pu va_degree min_vm_pu max_vm_pu
    sn_mva vn_kv slack_weight controllable const_z_p_percent const_i_p_percent const_z_q_percent
    const_i_q_percent id_q_capability_characteristic reactive_capability_curve curve_style cos_phi
    vm_from_pu vm_to_pu min_q_from_mvar max_q_from_mvar min_q_to_mvar max_q_to_mvar r_ohm x_ohm
    r_ohm_per_km c_nf_per_km g_us_per_km rft_pu rtf_pu xtf_pu gf_pu bf_pu gt_pu bt_pu in_ka cq0_eur
    cq1_eur_per_mvar cq2_eur_per_mvar2"""
_FAULTS = """k rx current_source generator_type lrc_pu max_ik_ka kappa cos_phi_n xdss_pu rdss_ohm
    efficiency_n_percent power_station_trafo power_station_unit pg_percent pt_percent oltc xn_ohm
    s_sc_max_mva s_sc_min_mva rx_max rx_min r0x0_max x0x_max endtemp_degree vector_group
    r0_ohm_per_km x0_ohm_per_km c0_nf_per_km g0_us_per_km vk0_percent vkr0_percent mag0_percent
    mag0_rx si0_hv_partial vk0_x vkr0_x rft0_pu xft0_pu rtf0_pu xtf0_pu gf0_pu bf0_pu gt0_pu
    bt0_pu"""
_TEMPERATURE = """alpha temperature_degree_celsius tdpf wind_speed_m_per_s wind_angle_degree
    conductor_outer_diameter_m air_temperature_degree_celsius reference_temperature_degree_celsius
    solar_radiation_w_per_sq_m solar_absorptivity emissivity r_theta_kelvin_per_mw
    mc_joule_per_m_k"""
_OTHER_STUDIES = """tap_min tap_max tap2_min tap2_max max_step soc_percent min_e_mwh max_e_mwh
    min_p_mw redispatch_up_eur_per_mw redispatch_down_eur_per_mw"""
IGNORED = words(" ".join([_LABELS, _AC_POWER_FLOW, _FAULTS, _TEMPERATURE, _OTHER_STUDIES]))
"""Columns of any table that `rundcopp` does not use, except where `MODELLED` lists them."""

IGNORED_TABLES = words("controller protection measurement group output_writer")

_NOT_ON_AC = {
    "load": ["const_z_p_percent", "const_i_p_percent", "const_z_q_percent", "const_i_q_percent"],
    "gen": ["reactive_capability_curve"],
    "sgen": ["reactive_capability_curve"],
}
_REACTIVE_COSTS = ["cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"]

SWITCH_RX_RATIO = 2
"""A switch's r / x in `runpp`, `runopp` and `rundcpp`. Only `rundcopp` takes 0.5 by default."""

_POWER_FLOW_OPTIONS = {
    "calculate_voltage_angles": (True, "auto"),
    "consider_line_temperature": (False,),
    "neglect_open_switch_branches": (False,),
    "switch_rx_ratio": (SWITCH_RX_RATIO,),
    "tdpf": (False,),
    "trafo3w_losses": ("hv",),
    "trafo_model": ("t",),
}
"""The options of `runpp` that change the grid, with the values that our model stands for."""


def in_service(table: pd.DataFrame) -> pd.DataFrame:
    return table[table.in_service.astype(bool)]


def name_elements(table: pd.DataFrame, kind: str) -> pd.DataFrame:
    """Index one of a net's tables by our names, such as "line 3"."""
    return table.set_axis(pd.Index([f"{kind} {k}" for k in table.index], dtype=object))


def refuse_unmodelled(net: Any) -> None:
    """Refuse any element in service, and any value, that a DC OPF would have to model."""
    from pandapower import create_empty_network

    empty = create_empty_network()
    found = []
    own_columns = {}
    for kind, table in net.items():
        is_input = isinstance(table, pd.DataFrame) and not kind.startswith(("_", "res_"))
        if not is_input or table.empty or kind in IGNORED_TABLES:
            continue
        if "in_service" in table:
            table = in_service(table)
        elif kind not in empty:
            continue  # A user's own data, or a characteristic that the conversion looks up.
        if kind not in MODELLED:
            found += [f"{kind} {index}" for index in table.index]
            continue
        known = words(MODELLED[kind]) | IGNORED | {"in_service"}
        for column in table.columns.drop(list(known), errors="ignore"):
            if column not in empty[kind] and column not in optional_columns(kind):
                own_columns[f"{kind}.{column}"] = table[column]
            elif fault := describe(is_set(table[column]), f"{column} of {kind} {{}}"):
                found.append(fault)
    if found:
        raise InputError(
            f"The net has parts that cannot be modelled: {listing(found, 12)}. Take them out of "
            "service, or replace them with loads, static generators or a dcline."
        )
    warn_of_own_columns("pandapower", own_columns)


def optional_columns(kind: str) -> list[str]:
    """List all that the installed pandapower defines for a table. An empty net lacks some."""
    try:
        module = importlib.import_module(f"pandapower.network_schema.{kind}")
        return list(getattr(module, f"{kind}_schema").columns)
    except (ImportError, AttributeError):
        return []


def why_no_ac(net: Any) -> str | None:
    """Name the parts of a net that neither our AC power flow nor our AC OPF can model."""
    faults = []
    for kind, columns in _NOT_ON_AC.items():
        table = in_service(net[kind])
        for column in table.columns.intersection(columns):
            faults.append(describe(is_set(table[column]), f"{column} of {kind} {{}}"))
    faults.append(describe(net.xward.in_service.astype(bool), "xward {}"))
    impedance = in_service(net.impedance)
    is_uneven = (impedance.rft_pu != impedance.rtf_pu) | (impedance.xft_pu != impedance.xtf_pu)
    faults.append(describe(is_uneven, "impedance {}, which differs by direction"))
    for option, value in net.user_pf_options.items():
        if option in _POWER_FLOW_OPTIONS and value not in _POWER_FLOW_OPTIONS[option]:
            faults.append(f"{option} = {value!r} in its user_pf_options")
    found = "; ".join(filter(None, faults))
    return f"It has {found}. Remove that from the net, or plan on DC alone." if found else None


def why_no_ac_opf(net: Any) -> str | None:
    """Name any cost of reactive power. It does not stop a check, since `runpp` uses no costs."""
    for column in net.poly_cost.columns.intersection(_REACTIVE_COSTS):
        message = f"poly_cost {{}} prices reactive power. Set its {column} to 0."
        fault = describe(is_set(net.poly_cost[column]), message)
        if fault:
            return fault
    return describe(net.pwl_cost.power_type == "q", "pwl_cost {} prices reactive power. Remove it.")
