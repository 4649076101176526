"""The output of `pomodel explain`, in an operator's words."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from cases.cli.views import MOST_ROWS, headline, is_on_ac
from pomodel import Dispatch, Explanation
from pomodel.errors import listing
from pomodel.sets import parameters
from sensitivity import KinkWarning

_MOVING = {
    "dispatch_mw": "output",
    "reserve_up_mw": "up reserve",
    "reserve_down_mw": "down reserve",
    "curtailment_mw": "curtailment",
    "link_mw": "flow",
}
_MOVING_ON_AC = {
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
    "qmin_mvar": "least reactive power at bus {}",
    "qmax_mvar": "largest reactive power at bus {}",
    "min_voltage_pu": "lower voltage limit at bus {}",
    "max_voltage_pu": "upper voltage limit at bus {}",
    "energy_price": "energy price of {}",
    "reserve_price": "reserve price of {}",
}


class _Words(NamedTuple):
    """With `names`, each constraint also has its Pyomo name."""

    explanation: Explanation
    binding: pd.DataFrame
    names: bool

    def constraint(self, name: str, as_change: bool = False) -> str:
        return self.explanation.describe(name, as_change) + (f" [{name}]" if self.names else "")


def explanation_text(dispatch: Dispatch, wrt: Sequence[str] | None, names: bool) -> str:
    explanation = dispatch.explain()
    words = _Words(explanation, explanation.binding, names)
    heading = "What binds, and what one more MW of room there would save in $/h:"
    of = ["objective", *_MOVING]
    if is_on_ac(dispatch):
        heading = "What binds, and what one more MW, MVAr, MVA, degree or p.u. would save in $/h:"
        of += ["losses_mw", *_MOVING_ON_AC]
    parts = [headline(dispatch), binding_text(words.binding, heading, names)]
    if not (wrt or dispatch.system.resources):
        advice = "Add --wrt demand_mw to see which generators move."
        return "\n\n".join([*parts, f"{_spans(dispatch.buses)} {advice}"])
    wrt = wrt or list(parameters(dispatch.uncertainty))
    with warnings.catch_warnings(action="ignore", category=KinkWarning):  # The text names each.
        jacobian = explanation.jacobian(of, wrt)
    ranges, kinks = explanation.ranges(wrt), explanation.kinks(wrt)
    for label in jacobian.columns[:MOST_ROWS]:
        kink = kinks.loc[label] if label in kinks.index else None
        parts.append(_parameter(words, label, jacobian[label], ranges.loc[label], kink))
    if jacobian.shape[1] > MOST_ROWS:
        parts.append(f"... and {jacobian.shape[1] - MOST_ROWS:,} more; --json lists all.")
    if not dispatch.resources.half_width_mw.any() and len(dispatch.resources):
        parts.append("The intervals have no width. Give some with --half-width or --policy.")
    return "\n\n".join(parts)


def _spans(buses: pd.DataFrame) -> str:
    low, high = buses.min(), buses.max()
    text = f"Prices run from {low.price:,.2f} to {high.price:,.2f} $/MWh."
    if "voltage_pu" in buses:
        text += (
            f" Reactive prices run from {low.reactive_price:z,.2f} to {high.reactive_price:z,.2f} "
            f"$/MVArh, and voltages from {low.voltage_pu:.3f} to {high.voltage_pu:.3f} p.u."
        )
    return text


def binding_text(binding: pd.DataFrame, heading: str, names: bool) -> str:
    table = binding.sort_values("price", ascending=False, kind="stable")
    if not len(table):
        return "No limit binds."
    lines = [heading]
    for name, row in table.head(MOST_ROWS).iterrows():
        remark = "" if row["unique"] else " (the saving is shared with other limits)"
        label = f" [{name}]" if names else ""
        lines.append(f"{row.price:z10,.2f}  {row.meaning}{label}{remark}")
    if len(table) > MOST_ROWS:
        lines.append(f"... and {len(table) - MOST_ROWS:,} more; --json lists all.")
    return "\n".join(lines)


def _parameter(
    words: _Words,
    label: tuple[str, str],
    slopes: pd.Series,
    span: pd.Series,
    kink: pd.Series | None,
) -> str:
    kind, element = label
    title = _PARAMETERS.get(kind, f"{kind} {{}}").format(element).strip()
    unit, of = _UNITS.get(kind.rpartition("_")[2], ""), slopes.index.get_level_values("of")
    lines = [f"The {title} is {span['value']:z,.2f}{unit}."]
    lines.append(f"  One{unit or ' unit'} more {_cost(slopes.iloc[0])}.")
    lines.append(f"  It moves, in MW: {_moves(slopes[of.isin(list(_MOVING))])}.")
    if "losses_mw" in of:
        lines += _moves_on_ac(slopes)
    if kink is not None:
        limits = words.binding.index.intersection(kink.constraints, sort=False)
        tied = limits if len(limits) else kink.constraints
        causes = listing(dict.fromkeys(map(words.constraint, tied)), 2)
        less = f"One{unit or ' unit'} less {_cost(-kink.objective_left)}"
        lines.append(f"  {less}, since this is a kink{': ' if causes else ''}{causes}.")
        return "\n".join(lines)
    about = "" if span.exact else "about "
    for end, way in (("lower", "down"), ("upper", "up")):
        can_happen = kind != "half_width_mw" or span[end] >= 0
        if can_happen and (cause := span[f"{end}_ended_by"]):
            change = words.constraint(cause, as_change=True)
            lines.append(f"  That holds {way} to {about}{span[end]:z,.2f}, where {change}.")
    return "\n".join(lines)


def _moves_on_ac(slopes: pd.Series) -> list[str]:
    """A line for each kind of figure that moves."""
    losses = slopes["losses_mw"].iloc[0]
    lines = [f"  Losses move by {losses:+.3f} MW."] if abs(losses) > 5e-4 else []
    for name, (heading, factor) in _MOVING_ON_AC.items():
        if (words := _moves(factor * slopes[[name]])) != "nothing":
            lines.append(f"  {heading}: {words}.")
    return lines


def _cost(slope: float) -> str:
    if np.isnan(slope):
        return "leaves no dispatch nearby"
    if abs(slope) < 0.005:
        return "costs nothing"
    return f"{'costs' if slope > 0 else 'saves'} {abs(slope):,.2f} $/h"


def _moves(slopes: pd.Series) -> str:
    """The largest ones."""
    moving = slopes[slopes.abs() > 5e-4]
    moving = moving.iloc[np.argsort(-moving.abs().round(6).to_numpy(), kind="stable")]
    words = [
        f"{name} {_MOVING[of]} {slope:+.3f}" if of in _MOVING else f"bus {name} {slope:+.3f}"
        for (of, name), slope in moving.items()
    ]
    if slopes.isna().any():
        words.append("a jump")
    return listing(words, 4) or "nothing"
