"""`solve` and `explain` for several periods: a horizon's plan as JSON and as text."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from cases.cli.explain_text import binding_text
from cases.cli.views import MOST_ROWS, dispatch_json, search_json, table_text
from pomodel import HorizonDispatch
from pomodel.explain.quantities import marginal_costs
from pomodel.horizon_dispatch import solved_horizon
from pomodel.sets import parameters

_MOST_MARKS = 96


def horizon_json(plan: HorizonDispatch, key: str = "period") -> dict[str, Any]:
    """`key` names each period, and in the plural their list."""
    pairs = zip(plan.weights.items(), plan.periods, strict=True)
    periods = [
        {key: name, "weight": weight, **dispatch_json(each)} for (name, weight), each in pairs
    ]
    ramps = plan.ramps.reset_index().to_dict("records")
    search = search_json(solved_horizon(plan))
    return {"objective": plan.objective, **search, "ramps": ramps, f"{key}s": periods}


def horizon_text(plan: HorizonDispatch) -> str:
    rows = [
        {
            "objective": each.objective,
            "dispatch_mw": each.generators.dispatch_mw.sum(),
            "reserve_up_mw": each.generators.reserve_up_mw.sum(),
            "lowest price": each.buses.price.min(),
            "highest price": each.buses.price.max(),
        }
        for each in plan.periods
    ]
    periods = pd.DataFrame(rows, plan.weights.index)
    parts = [_headline(plan), table_text(periods), _commitment(plan.on)]
    if not plan.energy_mwh.empty:
        parts.append(f"Stored energy, in MWh:\n{table_text(plan.energy_mwh.iloc[:, :8])}")
    if len(plan.ramps):
        parts.append(f"The ramps that bind, with their prices in $/MW:\n{table_text(plan.ramps)}")
    return "\n\n".join(filter(None, parts))


def _headline(plan: HorizonDispatch) -> str:
    first = (
        f"Objective {plan.objective:,.2f} $ over {len(plan.periods):,} periods; KKT check passed."
    )
    return f"{first} {solved_horizon(plan).search_sentence}".strip()


def _commitment(on: pd.DataFrame) -> str:
    """A line for each unit that is switched, with a mark for each period."""
    switched = on.loc[:, on.nunique() > 1].iloc[:_MOST_MARKS]
    if on.empty or on.all(axis=None):
        return ""
    always, never = int(on.all().sum()), int((~on.any()).sum())
    lines = [f"Units that are on (#): {always:,} throughout, and {never:,} never."]
    width = max(map(len, switched), default=0)
    for name in switched.columns[:MOST_ROWS]:
        lines.append(f"  {name:{width}}  {''.join(np.where(switched[name] > 0, '#', '.'))}")
    return "\n".join(lines)


def _costs(plan: HorizonDispatch, wrt: Sequence[str] | None) -> pd.Series:
    first = plan.periods[0]
    usual = list(parameters(first.uncertainty)) if first.system.resources else []
    return marginal_costs(solved_horizon(plan), wrt or usual)


def horizon_explanation_json(plan: HorizonDispatch, wrt: Sequence[str] | None) -> dict[str, Any]:
    binding = plan.explain().binding.reset_index().to_dict("records")
    gradient = {name: part[name].to_dict() for name, part in _costs(plan, wrt).groupby(level=0)}
    search = search_json(solved_horizon(plan))
    return {
        "objective": plan.objective,
        **search,
        "binding": binding,
        "objective_gradient": gradient,
    }


def horizon_explanation_text(plan: HorizonDispatch, wrt: Sequence[str] | None, names: bool) -> str:
    heading = "What binds with this commitment, and what one more MW or MWh there would save in $:"
    parts = [_headline(plan), binding_text(plan.explain().binding, heading, names)]
    costs = _costs(plan, wrt)
    costs = costs[costs.abs() >= 0.005].sort_values(key=abs, ascending=False, kind="stable")
    if len(costs):
        parts.append(
            "What one unit more of a parameter costs in $. At a kink, that lies between the slopes "
            f"of a fall and of a rise.\n{table_text(costs.to_frame('cost'))}"
        )
    return "\n\n".join(parts)
