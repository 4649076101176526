"""The check of a plan by AC power flows."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pomodel.ac.cases import OperatingPoint, as_operated, cases_of, loss_shares, set_points
from pomodel.ac.power_flow import solve_power_flow
from pomodel.ac.result import CASE_COLUMNS, VIOLATION_COLUMNS, ACCheck
from pomodel.engine.screening import Solved, output_limits
from pomodel.errors import listing
from pomodel.horizon.solved import SolvedPeriod
from pomodel.network.ac_data import RATING, ac_data, period_values, running_sources
from pomodel.network.resources import Context
from sensitivity.errors import SolverError

Tables = dict[str, pd.DataFrame]
_NOISE = {"MW": 1e-3, "MVA": 1e-3, "MVAr": 1e-3, "degrees": 1e-4, "p.u.": 1e-6}


def check_ac(solved: Solved, context: Context) -> ACCheck:
    checker, rows, violations = _Checker(solved, context), {}, []
    found: dict[str, Tables] = {}
    cases = cases_of(solved, context)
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

    index, names = pd.Index(list(rows), name="case"), solved.compiled.layout.resource_names
    return ACCheck(
        cases=pd.DataFrame(list(rows.values()), index, CASE_COLUMNS),
        violations=pd.DataFrame(violations, columns=VIOLATION_COLUMNS),
        errors_mw=pd.DataFrame([case.error_mw for case in cases.values()], index, names),
        buses=stacked("buses"),
        lines=stacked("lines"),
        generators=stacked("generators"),
    )


def _figures(tables: Tables) -> dict[str, Any]:
    lines, voltage = tables["lines"], tables["buses"].voltage_pu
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

    def __init__(self, solved: Solved, context: Context) -> None:
        layout, on = solved.compiled.layout, pd.Series(dtype=float)
        self._solved, self._context, self._data = solved, context, ac_data(layout)
        if isinstance(solved, SolvedPeriod):
            on = solved.horizon.on.iloc[solved.part.member]
        is_on = on.reindex(layout.names["generator"], fill_value=1.0).to_numpy() > 0
        self._limits = np.where(is_on, output_limits(solved.compiled, solved.optimum.theta), 0)
        self._shares = loss_shares(solved, self._limits[1])
        self._sources = as_operated(solved, running_sources(layout, context, on))
        self._rating = pd.Series(period_values(layout, context)[RATING], self._data.rated)

    def power_flow(self, case: OperatingPoint) -> Tables:
        layout, data = self._solved.compiled.layout, self._data
        given = set_points(self._solved, self._context, case, self._sources, self._shares)
        is_bare = np.bincount(layout.island, given.share)[layout.island] == 0
        state, lacking = solve_power_flow(layout, given._replace(share=given.share + is_bare))
        if len(bare := data.buses.index[is_bare & (np.abs(lacking[layout.island]) > _NOISE["MW"])]):
            raise SolverError(f"No generator can make up for the losses at bus {listing(bare, 3)}.")
        generators = layout.network.generators[["bus"]]
        reactive = state.shared_out(data, self._sources).reindex(generators.index, fill_value=0.0)
        losses = self._shares * lacking[layout.island[layout.generator_bus]]
        rating = self._rating.reindex(data.lines.index, fill_value=np.inf)
        return {
            "buses": state.buses(data).assign(reactive_mvar=state.reactive),
            "lines": state.lines(data).assign(limit_mva=rating),
            "generators": generators.assign(
                output_mw=case.output_mw + losses, loss_mw=losses, reactive_mvar=reactive
            ),
        }

    def violations(self, tables: Tables) -> Iterator[tuple[str, str, float, float, str]]:
        data, buses, lines = self._data, tables["buses"], tables["lines"]
        across = lines.from_bus.map(buses.angle_deg) - lines.to_bus.map(buses.angle_deg)
        across = across.where(self._solved.compiled.layout.power_flow.in_service)
        reactive_range = (data.at_buses(self._sources[k]) for k in ("qmin_mvar", "qmax_mvar"))
        voltage_range = data.buses.min_voltage_pu, data.buses.max_voltage_pu
        limited: list[tuple[Any, ...]] = [
            ("overload", "MVA", lines.flow_mva, 0, lines.limit_mva),
            ("angle", "degrees", across, data.lines.min_angle_deg, data.lines.max_angle_deg),
            ("voltage", "p.u.", buses.voltage_pu, *voltage_range),
            ("output", "MW", tables["generators"].output_mw, *self._limits),
            ("reactive", "MVAr", buses.reactive_mvar, *reactive_range),
        ]
        for kind, unit, values, low, high in limited:
            nearest = values.clip(low, high)
            for name in values.index[(values - nearest).abs() > _NOISE[unit]]:
                yield kind, name, values[name], nearest[name], unit
