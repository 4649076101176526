"""Say why a context has no dispatch, in MW and by name, by relaxing rows of the model itself."""

from dataclasses import replace

import numpy as np

from pomodel.engine.compiled import CompiledModel
from pomodel.errors import listing
from sensitivity.compile.program import Program
from sensitivity.errors import InfeasibleError
from sensitivity.qp import QP
from sensitivity.solve.diagnosis import least_violation
from sensitivity.sparse import Array, Index

_NOISE_MW = 1e-7


def explain_infeasibility(
    compiled: CompiledModel, program: Program, theta: Array, error: InfeasibleError
) -> InfeasibleError:
    qp = program.at(program.parameters.atoms(theta))
    rows = {name: line.component("limit") for name, line in compiled.line_blocks().items()}
    limits = program.rows({name: row for name, row in rows.items() if row is not None})
    cause = _unanswered(compiled, theta) or _imbalance(compiled, program, qp, limits)
    cause = cause or _congestion(qp, limits) or str(error)
    layout = compiled.layout
    if layout.out:
        cause += f" Line {listing(layout.network.lines.index[list(layout.out)])} is out of service."
    return InfeasibleError(f"No feasible dispatch. {cause}", error.constraints)


def _unanswered(compiled: CompiledModel, theta: Array) -> str | None:
    """A resource whose errors no generator can follow."""
    layout = compiled.layout
    can_move = layout.providers[compiled.value("share_limit", theta) > 0]
    covered = layout.island[layout.generator_bus[can_move]]
    for k, name in enumerate(layout.resource_names):
        is_cut_off = (layout.spread[k] > 0) & ~np.isin(layout.island, covered)
        if is_cut_off.any() and name not in compiled.model.flexible_farms:
            buses = listing(layout.network.buses.index[is_cut_off])
            return f"No generator that can hold reserve is connected to {name} at bus {buses}."
    return None


def _imbalance(
    compiled: CompiledModel, program: Program, qp: QP, limits: dict[str, int]
) -> str | None:
    """What an island lacks, or has too much of, even if lines had no limits."""
    lower, upper = qp.lower.copy(), qp.upper.copy()
    lower[_rows(limits)], upper[_rows(limits)] = -np.inf, np.inf
    balances = program.rows(dict(compiled.model.balance.items()))
    lacking = least_violation(replace(qp, lower=lower, upper=upper), _rows(balances))
    if lacking is None:
        return None
    layout = compiled.layout
    for island, mw in zip(balances, lacking, strict=True):
        place = ""
        if len(layout.islands) > 1:
            buses = layout.network.buses.index[layout.island == island]
            place = f" in the island of bus {listing(buses, 3)}"
        if mw > _NOISE_MW:
            return f"Demand{place} exceeds all capacity and forecasts by {mw:,.6g} MW."
        if mw < -_NOISE_MW:
            return f"Total pmin{place} exceeds demand by {-mw:,.6g} MW."
    return None


def _congestion(qp: QP, limits: dict[str, int]) -> str | None:
    excess = least_violation(qp, _rows(limits))
    if excess is None:
        return None
    lines = [
        f"{name} by {mw:,.4g} MW"
        for name, mw in zip(limits, np.abs(excess), strict=True)
        if mw > 1e-9
    ]
    return f"Even the best one overloads line {listing(lines)}." if lines else None


def _rows(rows: dict[str, int]) -> Index:
    return np.array(list(rows.values()), dtype=np.intp)
