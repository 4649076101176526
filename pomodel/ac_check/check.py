"""The check of a plan by AC power flows."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pomodel.ac_check.cases import OperatingPoint, as_operated, cases_of, loss_shares, set_points
from pomodel.ac_check.power_flow import ACPowerFlow
from pomodel.ac_check.result import CASE_COLUMNS, VIOLATION_COLUMNS, ACCheck
from pomodel.formulation.ac_state import reactive_by_source
from pomodel.network.ac_data import RATING, period_values, running_sources
from pomodel.planning.solved import PlacedPlan
from sensitivity import SolverError
from sensitivity.core import listing

Tables = dict[str, pd.DataFrame]
_NOISE = {"MW": 1e-3, "MVA": 1e-3, "MVAr": 1e-3, "degrees": 1e-4, "p.u.": 1e-6}


def check_ac(placed: PlacedPlan) -> ACCheck:
    """Solve the power flows of one period's plan, and list what they violate."""
    checker = _Checker(placed)
    cases = cases_of(placed.plan)
    rows = {}
    violations = []
    found: dict[str, Tables] = {}
    for name, case in cases.items():
        try:
            found[name] = tables = checker.power_flow(case)
        except SolverError as error:
            rows[name] = {"converged": False, "note": str(error)}
            continue
        own = [(name, *violation) for violation in checker.violations(tables)]
        rows[name] = _figures(tables) | {"violations": len(own)}
        violations += own

    def stacked(kind: str) -> pd.DataFrame:
        parts = {name: tables[kind] for name, tables in found.items()}
        return pd.concat(parts, names=["case"]) if parts else pd.DataFrame()

    index = pd.Index(list(rows), name="case")
    names = placed.plan.layout.resource_names
    return ACCheck(
        cases=pd.DataFrame(list(rows.values()), index, CASE_COLUMNS),
        violations=pd.DataFrame(violations, columns=VIOLATION_COLUMNS),
        errors_mw=pd.DataFrame([case.error_mw for case in cases.values()], index, names),
        buses=stacked("buses"),
        lines=stacked("lines"),
        generators=stacked("generators"),
    )


def _figures(tables: Tables) -> dict[str, Any]:
    lines = tables["lines"]
    voltage = tables["buses"].voltage_pu
    return {
        "converged": True,
        "losses_mw": lines.loss_mw.sum(),
        "loading": np.max((lines.flow_mva / lines.limit_mva).to_numpy(), initial=0),
        "min_voltage_pu": voltage.min(),
        "max_voltage_pu": voltage.max(),
        "note": "",
    }


class _Checker:
    """What the cases of one period share."""

    def __init__(self, placed: PlacedPlan) -> None:
        plan = placed.plan
        layout = plan.layout
        (slot,) = placed.slots
        on = pd.Series(dtype=float)
        if "on" in placed.solved.tables:
            on = placed.solved.tables["on"].iloc[slot]
        is_on = on.reindex(layout.names["generator"], fill_value=1.0).to_numpy() > 0
        self._plan = plan
        self._layout = layout
        self._context = placed.solved.periods.at(slot)
        self._pmin = np.where(is_on, plan.param("pmin_mw")[0], 0)
        self._pmax = np.where(is_on, plan.param("pmax_mw")[0], 0)
        self._shares = loss_shares(plan, self._pmax)
        self._sources = as_operated(plan, running_sources(layout, self._context, on))
        self._rating = pd.Series(period_values(layout, self._context)[RATING], layout.ac_data.rated)
        self._equations = plan.model.derived("power flow", lambda _: ACPowerFlow(layout))

    def power_flow(self, case: OperatingPoint) -> Tables:
        """Solve one case, and return its tables."""
        layout = self._layout
        data = layout.ac_data
        given = set_points(self._plan, self._context, case, self._sources, self._shares)
        has_no_share = np.bincount(layout.island, given.share)[layout.island] == 0
        state, lacking = self._equations.solve(given._replace(share=given.share + has_no_share))
        uncovered = data.buses.index[has_no_share & (np.abs(lacking[layout.island]) > _NOISE["MW"])]
        if len(uncovered):
            buses = listing(uncovered, 3)
            raise SolverError(f"No generator can make up for the losses at bus {buses}.")

        generators = layout.network.generators[["bus"]]
        reactive = reactive_by_source(state.reactive, data, self._sources)
        losses = self._shares * lacking[layout.island[layout.generator_bus]]
        rating = self._rating.reindex(data.lines.index, fill_value=np.inf)
        ends = data.lines[["from_bus", "to_bus"]]
        of_buses = state.bus_columns() | {"reactive_mvar": state.reactive}
        return {
            "buses": pd.DataFrame(of_buses, data.buses.index),
            "lines": ends.assign(**state.line_columns(data), limit_mva=rating),
            "generators": generators.assign(
                output_mw=case.output_mw + losses,
                loss_mw=losses,
                reactive_mvar=reactive.reindex(generators.index, fill_value=0.0),
            ),
        }

    def violations(self, tables: Tables) -> Iterator[tuple[str, str, float, float, str]]:
        """Yield each (kind, element, value, limit, unit) that is beyond its limit."""
        data = self._layout.ac_data
        buses = tables["buses"]
        lines = tables["lines"]
        across = lines.from_bus.map(buses.angle_deg) - lines.to_bus.map(buses.angle_deg)
        across = across.where(self._layout.power_flow.in_service)
        reactive_range = (data.at_buses(self._sources[k]) for k in ("qmin_mvar", "qmax_mvar"))
        voltage_range = data.buses.min_voltage_pu, data.buses.max_voltage_pu
        limited: list[tuple[Any, ...]] = [
            ("overload", "MVA", lines.flow_mva, 0, lines.limit_mva),
            ("angle", "degrees", across, data.lines.min_angle_deg, data.lines.max_angle_deg),
            ("voltage", "p.u.", buses.voltage_pu, *voltage_range),
            ("output", "MW", tables["generators"].output_mw, self._pmin, self._pmax),
            ("reactive", "MVAr", buses.reactive_mvar, *reactive_range),
        ]
        for kind, unit, values, low, high in limited:
            nearest = values.clip(low, high)
            for name in values.index[(values - nearest).abs() > _NOISE[unit]]:
                yield kind, name, values[name], nearest[name], unit
