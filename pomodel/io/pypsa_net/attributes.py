"""Every component and input that is modelled or may be ignored. Any other must be at its default.

So an attribute that a later PyPSA adds is refused as soon as it is used, and so is a series of one
that is read only as a value.
"""

import re
from collections.abc import Iterator
from typing import Any

import pandas as pd

from pomodel.errors import InputError, listing
from pomodel.io.imported import is_set, warn_of_own_columns, words
from pomodel.io.pypsa_net.tables import Tables, read_values, select_series
from pomodel.network.network import describe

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
"""The series that change the intertemporal data."""

_OTHER_SERIES = {"Generator": "efficiency", "Transformer": "phase_shift"}
"""The efficiency counts in limits on emissions. The shift must be the same in all snapshots."""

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
    """Return the attributes of a kind of component that may be series."""
    tables = (PERIOD_SERIES, HORIZON_SERIES, _OTHER_SERIES)
    return words(" ".join(table.get(kind, "") for table in tables))


def refuse_unmodelled(n: Any, tables: Tables) -> None:
    """Refuse every active element, and every value, that `optimize` uses and we cannot model."""
    faults = list(_check_commitment(n, tables["Generator"]))
    own_columns = {}
    for kind, table in tables.items():
        if len(table) == 0 or kind in IGNORED_COMPONENTS:
            continue
        if kind not in MODELLED:
            faults.append(f"{kind} {listing(table.index)} (deactivate it, or use a Link)")
            continue
        defaults = n.components[kind].defaults
        results = set(defaults.index[defaults.status == "Output"])
        may_vary = read_as_series(kind) | words(IGNORED[kind]) | results
        for column, cells in table.items():
            if column in may_vary or (kind == "Link" and _OF_A_FURTHER_PORT.fullmatch(str(column))):
                continue
            if column in defaults.index:
                has_series = cells.index.isin(select_series(n, kind, column, cells.index).columns)
                series = f"the series {column} of {kind} {{}} (give one value)"
                faults.append(describe(pd.Series(has_series, cells.index), series))
            if column in words(MODELLED[kind]):
                continue
            if column in defaults.index:
                is_used = cells.notna() & (cells != defaults.default[column])
                faults.append(_describe_use(is_used, kind, column))
            elif column in _SINCE_1_3 or (kind == "Link" and re.fullmatch(r"bus\d+", str(column))):
                faults.append(_describe_use(is_set(cells), kind, column))
            elif kind != "Carrier":  # A limit may count any column of the carriers.
                own_columns[f"{kind}.{column}"] = cells
        faults += _check_curves(n.components[kind], kind, table.index)
    if any(faults):
        found = "; ".join(filter(None, faults))
        raise InputError(f"The network has parts that cannot be modelled: {found}.")
    warn_of_own_columns("PyPSA", own_columns)


def _describe_use(is_used: pd.Series, kind: str, column: str) -> str | None:
    fitting = (text for start, text in _ADVICE.items() if column.startswith(start))
    advice = next(fitting, "leave it at its default")
    return describe(is_used, f"{column} of {kind} {{}} ({advice})")


def _check_commitment(n: Any, generators: pd.DataFrame) -> Iterator[str | None]:
    units = generators[generators.committable]
    # PyPSA commits a generator of several modules one module at a time.
    is_one_module = (units.p_nom_mod == units.p_nom) & ~units.p_nom_extendable
    yield describe(
        (units.p_nom_mod > 0) & ~is_one_module,
        "p_nom_mod of the committable Generator {} (add a generator for each module)",
    )
    # It lets an extendable generator with a negative `p_min_pu` draw power while it is off.
    extendable = units[units.p_nom_extendable]
    yield describe(
        (read_values(n, "Generator", "p_min_pu", extendable, n.snapshots) < 0).any(),
        "a negative p_min_pu of the committable, extendable Generator {} (fix its size)",
    )


def _check_curves(component: Any, kind: str, active: pd.Index) -> Iterator[str]:
    for column in getattr(component, "piecewise", {}):  # Since PyPSA 1.3.
        is_read = kind == "Generator" and column in ("marginal_cost", "efficiency")
        if is_read or column == "capital_cost":
            continue
        names = with_a_curve(component, column).intersection(active)
        if len(names):
            yield f"the piecewise {column} of {kind} {listing(names)} (give one value)"


def with_a_curve(component: Any, column: str) -> pd.Index:
    """Return the elements for which an attribute is piecewise."""
    curves = getattr(component, "piecewise", {}).get(column)
    if curves is None or curves.empty:
        return pd.Index([])
    return curves.dropna(how="all", axis=1).columns.unique("name")
