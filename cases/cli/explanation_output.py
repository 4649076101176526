"""What `pomodel explain` prints: what binds and what moves, as JSON or in an operator's words."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cases.cli.plan_output import (
    MAX_ROWS,
    Json,
    dispatch_headline,
    dispatch_json,
    horizon_headline,
    json_text,
    note_on_hidden_rows,
    search_json,
    table_text,
)
from pomodel import Dispatch, HorizonDispatch
from pomodel.dispatch import placed_plan
from pomodel.errors import listing
from pomodel.explain.quantities import marginal_costs, usual_parameters
from pomodel.horizon_dispatch import solved_horizon
from pomodel.sets import parameters
from sensitivity import KinkWarning

LARGE = 300
"""Above this many buses, the full Jacobian has millions of rows; it is given only on request."""

_ZERO_IN_JSON = 1e-8
_ZERO_IN_TEXT = 5e-4
_HALF_A_CENT = 0.005

_MOVING = {
    "dispatch_mw": "output",
    "reserve_up_mw": "up reserve",
    "reserve_down_mw": "down reserve",
    "curtailment_mw": "curtailment",
    "link_mw": "flow",
}
_MOVING_AT_BUSES = {
    "voltage_pu": ("Voltages move, in 0.001 p.u.", 1000),
    "price": ("Prices move, in $/MWh", 1),
    "reactive_price": ("Reactive prices move, in $/MVArh", 1),
}
_UNITS = {"mw": " MW", "mvar": " MVAr", "mva": " MVA", "pu": " p.u."}
_PARAMETERS = {
    "center_mw": "centre of {}",
    "half_width_mw": "half-width of {}",
    "anchor_mw": "anchor of {}",
    "budget_below": "budget for falls",
    "budget_above": "budget for rises",
    "forecast_mw": "forecast of {}",
    "demand_mw": "demand at bus {}",
    "line_limit_mw": "limit of line {}",
    "emergency_limit_mw": "emergency limit of line {}",
    "demand_mvar": "reactive demand at bus {}",
    "line_limit_mva": "limit of line {}",
    "qmin_mvar": "minimum reactive power at bus {}",
    "qmax_mvar": "maximum reactive power at bus {}",
    "min_voltage_pu": "lower voltage limit at bus {}",
    "max_voltage_pu": "upper voltage limit at bus {}",
    "energy_price": "energy price of {}",
    "reserve_price": "reserve price of {}",
}


def explanation_output(
    plan: Dispatch | HorizonDispatch, wrt: Sequence[str] | None, as_json: bool, names: bool
) -> str:
    """Explain a plan by the parameters `wrt`. With `names`, constraints show their Pyomo names.

    A horizon's Jacobian is large, so only the gradient of its objective is given.
    """
    if isinstance(plan, Dispatch):
        return json_text(_period_json(plan, wrt)) if as_json else _period_text(plan, wrt, names)
    binding = plan.explain().binding
    costs = marginal_costs(solved_horizon(plan), wrt or _set_fields(plan.periods[0]))
    if as_json:
        return json_text(_horizon_json(plan, binding, costs))
    return _horizon_text(plan, binding, costs, names)


def _set_fields(dispatch: Dispatch) -> list[str]:
    """Return the names of the set's parameters, of which there are none without resources."""
    return list(parameters(dispatch.uncertainty)) if dispatch.system.resources else []


def _period_json(dispatch: Dispatch, wrt: Sequence[str] | None) -> Json:
    explanation = dispatch.explain()
    if not wrt:
        is_large = len(dispatch.system.network.buses) > LARGE
        wrt = ["forecast_mw"] if is_large else usual_parameters(placed_plan(dispatch).solved)
    of_set = list(parameters(dispatch.uncertainty))
    wrt = [*of_set, *wrt]
    jacobian = explanation.jacobian(wrt=wrt)
    gradient: dict[str, Json] = {name: {} for name in wrt}
    for (name, parameter), value in jacobian.iloc[0].items():
        gradient[name][parameter] = _json_value(value)
    kinks = explanation.kinks(wrt)
    with warnings.catch_warnings(action="ignore"):  # It would repeat the warnings above.
        left = explanation.jacobian(wrt=kinks.index.unique("wrt"), side="left")[kinks.index]
    return dispatch_json(dispatch) | {
        "objective_gradient": gradient,
        "sensitivities": _nonzero_entries(jacobian[1:]),
        "binding": _records(explanation.binding),
        "ranges": _records(explanation.ranges(of_set)),
        "kinks": _records(kinks),
        "left_sensitivities": _nonzero_entries(left[1:]),
        "not_unique": _records(pd.DataFrame(index=explanation.not_unique)),
    }


def _horizon_json(plan: HorizonDispatch, binding: pd.DataFrame, costs: pd.Series) -> Json:
    gradient = {name: part[name].to_dict() for name, part in costs.groupby(level=0)}
    return {
        "objective": plan.objective,
        **search_json(solved_horizon(plan)),
        "binding": binding.reset_index().to_dict("records"),
        "objective_gradient": gradient,
    }


def _nonzero_entries(jacobian: pd.DataFrame) -> list[Json]:
    """List the entries of a Jacobian that are not 0, a parameter at a time. NaN is among them."""
    values = jacobian.to_numpy()
    rows = list(jacobian.index)
    columns = list(jacobian.columns)
    is_zero = np.abs(values) <= _ZERO_IN_JSON
    entries = []
    for k, i in np.argwhere(~is_zero.T):
        of, element = rows[i]
        wrt, parameter = columns[k]
        labels = {"of": of, "element": element, "wrt": wrt, "parameter": parameter}
        entries.append(labels | {"value": _json_value(values[i, k])})
    return entries


def _records(table: pd.DataFrame) -> list[Json]:
    records = table.reset_index().to_dict("records")
    return [{key: _json_value(value) for key, value in record.items()} for record in records]


def _json_value(value: Any) -> Any:
    """Replace NaN and infinity, which JSON lacks, by None."""
    if not isinstance(value, float):
        return value
    return float(value) if np.isfinite(value) else None


def _horizon_text(
    plan: HorizonDispatch, binding: pd.DataFrame, costs: pd.Series, names: bool
) -> str:
    heading = "What binds with this commitment, and what one more MW or MWh there would save in $:"
    parts = [horizon_headline(plan), _binding_text(binding, heading, names)]
    costs = costs[costs.abs() >= _HALF_A_CENT].sort_values(key=abs, ascending=False, kind="stable")
    if len(costs):
        parts.append(
            "What one unit more of a parameter costs in $. At a kink, that lies between the slopes "
            f"of a fall and of a rise.\n{table_text(costs.to_frame('cost'))}"
        )
    return "\n\n".join(parts)


def _period_text(dispatch: Dispatch, wrt: Sequence[str] | None, names: bool) -> str:
    explanation = dispatch.explain()
    binding = explanation.binding
    heading = "What binds, and what one more MW of room there would save in $/h:"
    of = ["objective", *_MOVING]
    if "voltage_pu" in dispatch.buses:
        heading = "What binds, and what one more MW, MVAr, MVA, degree or p.u. would save in $/h:"
        of += ["losses_mw", *_MOVING_AT_BUSES]
    parts = [dispatch_headline(dispatch), _binding_text(binding, heading, names)]
    wrt = wrt or _set_fields(dispatch)
    if not wrt:
        advice = "Add --wrt demand_mw to see which generators move."
        return "\n\n".join([*parts, f"{_price_range_text(dispatch.buses)} {advice}"])

    def describe(constraint: str, as_change: bool) -> str:
        return explanation.describe(constraint, as_change) + (f" [{constraint}]" if names else "")

    with warnings.catch_warnings(action="ignore", category=KinkWarning):  # The text names each.
        jacobian = explanation.jacobian(of, wrt)
    ranges = explanation.ranges(wrt)
    kinks = explanation.kinks(wrt)
    for label in jacobian.columns[:MAX_ROWS]:
        kind, element = label
        unit = _UNITS.get(kind.rpartition("_")[2], "")
        title = _PARAMETERS.get(kind, f"{kind} {{}}").format(element).strip()
        lines = [f"The {title} is {ranges.loc[label]['value']:z,.2f}{unit}."]
        lines += _slope_lines(jacobian[label], unit)
        if label in kinks.index:
            lines.append(_kink_line(kinks.loc[label], unit, binding.index, describe))
        else:
            lines += _range_lines(ranges.loc[label], kind, describe)
        parts.append("\n  ".join(lines))
    parts += note_on_hidden_rows(jacobian.shape[1])
    if len(dispatch.resources) and not dispatch.resources.half_width_mw.any():
        parts.append("The intervals have no width. Give some with --half-width or --policy.")
    return "\n\n".join(parts)


def _binding_text(binding: pd.DataFrame, heading: str, names: bool) -> str:
    """List the limits that bind, from the highest price down."""
    if not len(binding):
        return "No limit binds."
    table = binding.sort_values("price", ascending=False, kind="stable")
    lines = [heading]
    for name, row in table.head(MAX_ROWS).iterrows():
        label = f" [{name}]" if names else ""
        remark = "" if row["unique"] else " (the saving is shared with other limits)"
        lines.append(f"{row.price:z10,.2f}  {row.meaning}{label}{remark}")
    return "\n".join([*lines, *note_on_hidden_rows(len(table))])


def _price_range_text(buses: pd.DataFrame) -> str:
    low = buses.min()
    high = buses.max()
    text = f"Prices run from {low.price:,.2f} to {high.price:,.2f} $/MWh."
    if "voltage_pu" in buses:
        text += (
            f" Reactive prices run from {low.reactive_price:z,.2f} to {high.reactive_price:z,.2f} "
            f"$/MVArh, and voltages from {low.voltage_pu:.3f} to {high.voltage_pu:.3f} p.u."
        )
    return text


def _slope_lines(slopes: pd.Series, unit: str) -> list[str]:
    """Say what one more unit of a parameter costs, and how it moves each quantity in `slopes`."""
    of = slopes.index.get_level_values("of")
    lines = [
        f"One{unit or ' unit'} more {_cost_text(slopes.iloc[0])}.",
        f"It moves, in MW: {_largest_moves(slopes[of.isin(list(_MOVING))]) or 'nothing'}.",
    ]
    for losses in slopes[of == "losses_mw"]:
        if abs(losses) > _ZERO_IN_TEXT:
            lines.append(f"Losses move by {losses:+.3f} MW.")
    for name, (heading, factor) in _MOVING_AT_BUSES.items():
        moves = _largest_moves(factor * slopes[of == name])
        if moves:
            lines.append(f"{heading}: {moves}.")
    return lines


def _kink_line(
    kink: pd.Series, unit: str, binding: pd.Index, describe: Callable[[str, bool], str]
) -> str:
    """Say what one unit less costs, and name the constraints that make the kink."""
    listed = binding.intersection(kink.constraints, sort=False)
    constraints = listed if len(listed) else kink.constraints
    causes = listing(dict.fromkeys(describe(name, False) for name in constraints), 2)
    line = f"One{unit or ' unit'} less {_cost_text(-kink.objective_left)}, since this is a kink"
    return f"{line}: {causes}." if causes else f"{line}."


def _range_lines(span: pd.Series, kind: str, describe: Callable[[str, bool], str]) -> list[str]:
    """Say how far down and up a parameter's slopes hold, and what changes there."""
    about = "" if span.exact else "about "
    lines = []
    for end, way in (("lower", "down"), ("upper", "up")):
        cause = span[f"{end}_ended_by"]
        can_happen = kind != "half_width_mw" or span[end] >= 0
        if cause and can_happen:
            change = describe(cause, True)
            lines.append(f"That holds {way} to {about}{span[end]:z,.2f}, where {change}.")
    return lines


def _cost_text(slope: float) -> str:
    if np.isnan(slope):
        return "leaves no dispatch nearby"
    if abs(slope) < _HALF_A_CENT:
        return "costs nothing"
    return f"{'costs' if slope > 0 else 'saves'} {abs(slope):,.2f} $/h"


def _largest_moves(slopes: pd.Series) -> str:
    """List the largest slopes with their elements. The text is empty if nothing moves."""
    moving = slopes[slopes.abs() > _ZERO_IN_TEXT]
    moving = moving.iloc[np.argsort(-moving.abs().round(6).to_numpy(), kind="stable")]
    words = []
    for (of, element), slope in moving.items():
        name = f"{element} {_MOVING[of]}" if of in _MOVING else f"bus {element}"
        words.append(f"{name} {slope:+.3f}")
    if slopes.isna().any():
        words.append("a jump")
    return listing(words, 4)
