"""A dispatch for scripts (JSON) and for people (text)."""

from typing import Any

import pandas as pd

from pomodel import Dispatch
from pomodel.dispatch import placed_plan
from pomodel.planning.solved import Solved

MOST_ROWS = 40
_OF_AC_LINES = ("flow_mvar", "flow_mva", "loss_mw")
_OF_AC_BUSES = ("voltage_pu", "angle_deg", "reactive_price")


def is_on_ac(dispatch: Dispatch) -> bool:
    return placed_plan(dispatch).plan.program.is_nonlinear


def dispatch_json(dispatch: Dispatch) -> dict[str, Any]:
    generators, resources = dispatch.generators, dispatch.resources
    columns = [
        *(generators[name] for name in ("dispatch_mw", "reserve_up_mw", "reserve_down_mw")),
        dispatch.lines.flow_mw,
        dispatch.buses.price,
        *(resources[name] for name in ("curtailment_mw", "center_mw", "half_width_mw")),
    ]
    if "own_share" in resources:
        columns.append(resources.own_share)
    system = dispatch.system
    more: dict[str, Any] = {}
    if is_on_ac(dispatch):
        columns += [generators.reactive_mvar, *(dispatch.lines[name] for name in _OF_AC_LINES)]
        columns += [dispatch.buses[name] for name in _OF_AC_BUSES]
        more["losses_mw"] = dispatch.losses_mw
    if len(system.network.links):
        more["link_mw"] = (dispatch.links.flow_mw + 0.0).to_dict()
    if system.zones is not None:
        more["zones"] = dispatch.zones.to_dict("index")
    if system.contingencies:
        more["outages"] = dispatch.outages.reset_index().to_dict("records")
        more["outages_left_out"] = system.outages_left_out
    placed = placed_plan(dispatch)
    if placed.solved.search:
        for name in ("on", "energy_mwh"):
            more[name] = placed.solved.tables[name].iloc[placed.slots[0]].to_dict()
        more |= search_json(placed.solved)
    return {
        "objective": dispatch.objective,
        "shortfall_penalty": dispatch.shortfall_penalty,
        "shortfall_mw": dispatch.shortfall_mw.to_dict(),
        **{str(column.name): (column + 0.0).to_dict() for column in columns},
        "participation": dispatch.participation.to_dict("index"),
        **more,
        "solver": dispatch.solver,
        "fallbacks": dispatch.fallbacks,
    }


def search_json(solved: Solved) -> dict[str, Any]:
    return {"mip_gap": solved.search["mip_gap"], "timed_out": bool(solved.search["timed_out"])}


def dispatch_text(dispatch: Dispatch) -> str:
    lines = dispatch.lines.drop(columns=["margin_up_mw", "margin_down_mw"], errors="ignore")
    generators = dispatch.generators
    if len(lines) > MOST_ROWS:
        lines = lines.iloc[(-dispatch.loading).argsort(kind="stable")]
    if len(generators) > MOST_ROWS:
        generators = generators.sort_values("dispatch_mw", ascending=False, kind="stable")
    outages = dispatch.outages.sort_values("shortfall_mw", ascending=False, kind="stable")
    buses = dispatch.buses
    if is_on_ac(dispatch):
        buses["voltage_pu"] = buses.voltage_pu.map("{:.4f}".format)
    tables = [
        generators,
        dispatch.resources,
        lines,
        outages,
        dispatch.links,
        dispatch.zones,
        buses,
    ]
    return "\n\n".join([headline(dispatch), *(table_text(table) for table in tables if len(table))])


def headline(dispatch: Dispatch) -> str:
    search = placed_plan(dispatch).solved.search_sentence
    if is_on_ac(dispatch):
        search = f"It is a local optimum on AC, with losses of {dispatch.losses_mw:,.2f} MW."
    return (
        f"Objective {dispatch.objective:,.2f} $/h, of which shortfall penalty "
        f"{dispatch.shortfall_penalty:,.2f} $/h. Solved by {dispatch.solver}; KKT check passed. "
        + search
    ).strip()


def table_text(table: pd.DataFrame, digits: int = 2, rest: str = "--json lists all") -> str:
    """The first rows, with the index as a column."""
    shown = table.head(MOST_ROWS).reset_index()
    text = shown.to_string(index=False, float_format=lambda value: f"{value:z,.{digits}f}")
    text = "\n".join(line.rstrip() for line in text.splitlines())
    hidden = len(table) - len(shown)
    return text + (f"\n... and {hidden:,} more; {rest}." if hidden else "")
