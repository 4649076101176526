"""What `pomodel solve` prints: a plan as JSON for scripts, and as text for people."""

import json
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from pomodel import Dispatch, HorizonDispatch
from pomodel.dispatch import placed_plan
from pomodel.horizon_dispatch import solved_horizon
from pomodel.planning.solved import Solved

MAX_ROWS = 40
_MAX_MARKS = 96

_JSON_COLUMNS = (
    "dispatch_mw",
    "reserve_up_mw",
    "reserve_down_mw",
    "flow_mw",
    "price",
    "curtailment_mw",
    "center_mw",
    "half_width_mw",
    "own_share",
    "reactive_mvar",
    "flow_mvar",
    "flow_mva",
    "loss_mw",
    "voltage_pu",
    "angle_deg",
    "reactive_price",
)
"""The JSON of a period has each of these columns that its tables have."""

_SEARCH_TYPES = {"mip_gap": float, "timed_out": bool}

Json = dict[str, Any]


def plan_output(plan: Dispatch | HorizonDispatch, as_json: bool, period: str = "period") -> str:
    """Return a plan as JSON or as text. `period` is the JSON's word for one of a horizon's."""
    if isinstance(plan, Dispatch):
        return json_text(dispatch_json(plan)) if as_json else _dispatch_text(plan)
    return json_text(_horizon_json(plan, period)) if as_json else _horizon_text(plan)


def snapshots_output(weights: pd.Series, dispatches: Iterable[Dispatch], as_json: bool) -> str:
    """Return the plans of separate snapshots and their weighted cost, as JSON or as text."""
    if as_json:
        snapshots = _periods_json(weights, dispatches, "snapshot")
        objective = sum(each["weight"] * each["objective"] for each in snapshots)
        return json_text({"objective": objective, "snapshots": snapshots})
    table = _period_totals(dispatches, weights.index.rename("snapshot"))
    table = table.drop(columns="reserve_up_mw")
    table.insert(0, "weight", weights.to_numpy())
    objective = table.weight @ table.objective
    return f"Objective {objective:,.2f} $, by the snapshots' weights.\n\n{table_text(table)}"


def json_text(content: Json) -> str:
    return json.dumps(content, indent=1)


def dispatch_json(dispatch: Dispatch) -> Json:
    """Return the figures of one period."""
    system = dispatch.system
    placed = placed_plan(dispatch)
    tables = dispatch.generators, dispatch.resources, dispatch.lines, dispatch.buses
    columns = {name: table[name] for table in tables for name in table}
    content: Json = {
        "objective": dispatch.objective,
        "shortfall_penalty": dispatch.shortfall_penalty,
        "shortfall_mw": dispatch.shortfall_mw.to_dict(),
    }
    for name in _JSON_COLUMNS:
        if name in columns:
            content[name] = (columns[name] + 0.0).to_dict()  # Adding 0 turns −0 into 0.
    content["participation"] = dispatch.participation.to_dict("index")
    if "loss_mw" in columns:
        content["losses_mw"] = dispatch.losses_mw
    if len(system.network.links):
        content["link_mw"] = (dispatch.links.flow_mw + 0.0).to_dict()
    if system.zones is not None:
        content["zones"] = dispatch.zones.to_dict("index")
    if system.contingencies:
        content["outages"] = dispatch.outages.reset_index().to_dict("records")
        content["outages_left_out"] = system.outages_left_out
    for name in ("on", "energy_mwh"):
        if name in placed.solved.tables:
            content[name] = placed.solved.tables[name].iloc[placed.slots[0]].to_dict()
    content |= search_json(placed.solved)
    return content | {"solver": dispatch.solver, "fallbacks": dispatch.fallbacks}


def search_json(solved: Solved) -> Json:
    """Return the figures of the search for a commitment. There are none without a search."""
    return {name: _SEARCH_TYPES[name](value) for name, value in solved.search.items()}


def _horizon_json(plan: HorizonDispatch, period: str) -> Json:
    return {
        "objective": plan.objective,
        **search_json(solved_horizon(plan)),
        "ramps": plan.ramps.reset_index().to_dict("records"),
        f"{period}s": _periods_json(plan.weights, plan.periods, period),
    }


def _periods_json(weights: pd.Series, dispatches: Iterable[Dispatch], key: str) -> list[Json]:
    """Return the figures of each period, after its name under this `key` and its weight."""
    return [
        {key: name, "weight": weight, **dispatch_json(dispatch)}
        for (name, weight), dispatch in zip(weights.items(), dispatches, strict=True)
    ]


def _period_totals(dispatches: Iterable[Dispatch], names: pd.Index) -> pd.DataFrame:
    """Return a row of totals for each period."""
    rows = [
        {
            "objective": each.objective,
            "dispatch_mw": each.generators.dispatch_mw.sum(),
            "reserve_up_mw": each.generators.reserve_up_mw.sum(),
            "lowest price": each.buses.price.min(),
            "highest price": each.buses.price.max(),
        }
        for each in dispatches
    ]
    return pd.DataFrame(rows, names)


def dispatch_headline(dispatch: Dispatch) -> str:
    """Say what a period costs, and what is known of its optimality."""
    optimality = placed_plan(dispatch).solved.search_sentence
    if "loss_mw" in dispatch.lines:
        optimality = f"It is a local optimum on AC, with losses of {dispatch.losses_mw:,.2f} MW."
    return (
        f"Objective {dispatch.objective:,.2f} $/h, of which shortfall penalty "
        f"{dispatch.shortfall_penalty:,.2f} $/h. Solved by {dispatch.solver}; KKT check passed. "
        + optimality
    ).strip()


def horizon_headline(plan: HorizonDispatch) -> str:
    """Say what a horizon costs, and what is known of its commitment."""
    cost = f"Objective {plan.objective:,.2f} $ over {len(plan.periods):,} periods"
    return f"{cost}; KKT check passed. {solved_horizon(plan).search_sentence}".strip()


def _dispatch_text(dispatch: Dispatch) -> str:
    """Show each table that has rows. One that is cut short has its weightiest rows first."""
    generators = dispatch.generators
    if len(generators) > MAX_ROWS:
        generators = generators.sort_values("dispatch_mw", ascending=False, kind="stable")
    lines = dispatch.lines.drop(columns=["margin_up_mw", "margin_down_mw"], errors="ignore")
    if len(lines) > MAX_ROWS:
        lines = lines.iloc[(-dispatch.loading).argsort(kind="stable")]
    outages = dispatch.outages.sort_values("shortfall_mw", ascending=False, kind="stable")
    buses = dispatch.buses
    if "voltage_pu" in buses:
        buses["voltage_pu"] = buses.voltage_pu.map("{:.4f}".format)
    tables = generators, dispatch.resources, lines, outages, dispatch.links, dispatch.zones, buses
    texts = [table_text(table) for table in tables if len(table)]
    return "\n\n".join([dispatch_headline(dispatch), *texts])


def _horizon_text(plan: HorizonDispatch) -> str:
    totals = _period_totals(plan.periods, plan.weights.index)
    parts = [horizon_headline(plan), table_text(totals)]
    if not plan.on.all(axis=None):
        parts.append(_commitment_text(plan.on))
    if not plan.energy_mwh.empty:
        parts.append(f"Stored energy, in MWh:\n{table_text(plan.energy_mwh.iloc[:, :8])}")
    if len(plan.ramps):
        parts.append(f"The ramps that bind, with their prices in $/MW:\n{table_text(plan.ramps)}")
    return "\n\n".join(parts)


def _commitment_text(on: pd.DataFrame) -> str:
    """Give each unit that is switched a line, with a mark for each period."""
    always = int(on.all().sum())
    never = int((~on.any()).sum())
    lines = [f"Units that are on (#): {always:,} throughout, and {never:,} never."]
    switched = on.loc[:, on.nunique() > 1].iloc[:_MAX_MARKS]
    width = max(map(len, switched), default=0)
    for name in switched.columns[:MAX_ROWS]:
        marks = "".join(np.where(switched[name] > 0, "#", "."))
        lines.append(f"  {name:{width}}  {marks}")
    return "\n".join(lines)


def table_text(table: pd.DataFrame, digits: int = 2, rest: str = "--json lists all") -> str:
    """Show a table's first rows, with the index as a column. `rest` says where the others are."""
    shown = table.head(MAX_ROWS).reset_index()
    text = shown.to_string(index=False, float_format=lambda value: f"{value:z,.{digits}f}")
    lines = [line.rstrip() for line in text.splitlines()]
    return "\n".join([*lines, *note_on_hidden_rows(len(table), rest)])


def note_on_hidden_rows(count: int, rest: str = "--json lists all") -> list[str]:
    """Return a line on how many of `count` rows are not shown, or no line if all are."""
    return [f"... and {count - MAX_ROWS:,} more; {rest}."] if count > MAX_ROWS else []
