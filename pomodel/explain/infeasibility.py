"""Say why a context has no dispatch, in MW and by name."""

import numpy as np

from pomodel.errors import listing
from pomodel.grid.system import Context, System
from sensitivity.compile.program import Program
from sensitivity.errors import InfeasibleError
from sensitivity.solve.diagnosis import least_violation
from sensitivity.sparse import Array


def explain_infeasibility(
    system: System, context: Context, program: Program, theta: Array, error: InfeasibleError
) -> InfeasibleError:
    cause = _imbalance(system, context) or _congestion(program, theta) or str(error)
    return InfeasibleError(f"No feasible dispatch. {cause}", error.constraints)


def _imbalance(system: System, context: Context) -> str | None:
    network, island = system.network, system.network._power_flow.island
    for k in range(island.max() + 1):
        generators = network.generators[island[system._generator_bus] == k]
        forecast = (system._sign * context.forecast_mw)[island[system._resource_bus] == k]
        demand = (context.demand_mw + network.buses.shunt_mw.to_numpy())[island == k].sum()
        demand -= forecast[forecast < 0].sum()
        least, most = generators.pmin_mw.sum(), generators.pmax_mw.sum() + forecast.clip(0).sum()
        place = f" in the island of bus {listing(network.buses.index[island == k], 3)}"
        place = place if island.any() else ""
        if demand > most + 1e-7:
            return f"Demand{place} exceeds all capacity and forecasts by {demand - most:,.6g} MW."
        if demand < least - 1e-7:
            return f"Total pmin{place} exceeds demand by {least - demand:,.6g} MW."
    return None


def _congestion(program: Program, theta: Array) -> str | None:
    rows = [
        k
        for k, constraint in enumerate(program.constraints)
        if constraint.local_name == "limit" and constraint.parent_block().name.startswith("line[")
    ]
    excess = least_violation(program.at(program.parameters.atoms(theta)), np.array(rows, int))
    if excess is None or not (excess > 1e-9).any():
        return None
    lines = [
        f"{program.constraints[k].parent_block().index()} by {mw:,.4g} MW"
        for k, mw in zip(rows, excess, strict=True)
        if mw > 1e-9
    ]
    return f"Even the best one overloads line {listing(lines)}."
