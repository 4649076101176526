"""The output of `pomodel explain`."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from cases.cli.views import dispatch_json, headline, table_text
from pomodel import Dispatch, Explanation
from pomodel.errors import listing
from pomodel.sets import parameters

LARGE = 300
"""Above this many buses, the full Jacobian has millions of rows; it is given only on request."""

_ZERO = 1e-8
_LEGEND = {
    "headroom": "output plus up reserve is at pmax.",
    "footroom": "output less down reserve is at pmin.",
    "cover_": "a reserve just covers the generator's share of the worst error in the set.",
    "own_cover": "a farm covers part of its own error, by curtailing less or by spilling.",
    "margin_": "a line is at its limit for the worst error in the set.",
    ".bounds": "that variable reaches its bound, or leaves it.",
    ".swing": "the worst error for that generator (duty) or line moves to another corner.",
    ".level": "the same, where the budget passes to another resource.",
}
_MOVING = ["dispatch_mw", "reserve_up_mw", "reserve_down_mw", "curtailment_mw"]
_OTHERS = ["forecast_mw", "demand_mw", "line_limit_mw", "energy_price", "reserve_price"]


def explanation_json(dispatch: Dispatch, wrt: Sequence[str] | None) -> dict[str, Any]:
    explanation, own = dispatch.explain(), list(parameters(dispatch.uncertainty))
    if not wrt:
        wrt = ["forecast_mw"] if len(dispatch.system.network.buses) > LARGE else _OTHERS
    wrt = [*own, *wrt]
    jacobian = explanation.jacobian(wrt=wrt)
    gradient: dict[str, dict[str, Any]] = {name: {} for name in wrt}
    for (name, parameter), value in jacobian.iloc[0].items():
        gradient[name][parameter] = _plain(value)
    kinks = explanation.kinks(wrt)
    with warnings.catch_warnings(action="ignore"):  # It would repeat the warnings above.
        left = explanation.jacobian(wrt=kinks.index.unique("wrt"), side="left")[kinks.index]
    return dispatch_json(dispatch) | {
        "objective_gradient": gradient,
        "sensitivities": _rows(jacobian[1:]),
        "binding": _records(explanation.binding),
        "ranges": _records(explanation.ranges(own)),
        "kinks": _records(kinks),
        "left_sensitivities": _rows(left[1:]),
        "not_unique": _records(pd.DataFrame(index=explanation.not_unique)),
    }


def explanation_text(dispatch: Dispatch, wrt: Sequence[str] | None) -> str:
    explanation = dispatch.explain()
    parts = [headline(dispatch), "What binds, with its shadow price in $/MWh:"]
    binding = explanation.binding.sort_values("price", ascending=False, kind="stable")
    parts[-1] += "\n" + (table_text(binding) if len(binding) else "Nothing.")
    if not (wrt or dispatch.system.resources):
        prices = dispatch.buses.price
        span = f"Prices run from {prices.min():,.2f} to {prices.max():,.2f} $/MWh."
        return "\n\n".join([*parts, f"{span} Add --wrt demand_mw to see which generators move."])
    wrt = wrt or list(parameters(dispatch.uncertainty))
    jacobian = explanation.jacobian(["objective", *_MOVING], wrt)
    parts.append(_costs(explanation, jacobian.iloc[0], wrt))
    parts.append(
        "What moves, in MW per unit of each parameter:\n" + table_text(_moves(jacobian[1:]), 3)
    )
    if len(kinks := explanation.kinks(wrt)):
        kinks["constraints"] = [listing(names, 2) for names in kinks.constraints]
        parts.append(
            "At a kink the figures above are for a rise. Both slopes:\n" + table_text(kinks)
        )
    if not dispatch.resources.half_width_mw.any() and len(dispatch.resources):
        parts.append("The intervals have no width. Give some with --point or --policy.")
    text = "\n\n".join(parts)
    legend = [f"{name}: {meaning}" for name, meaning in _LEGEND.items() if name in text]
    return "\n".join([text, "", *legend]).rstrip()


def _costs(explanation: Explanation, gradient: pd.Series, wrt: Sequence[str]) -> str:
    ranges = explanation.ranges(wrt)
    for end in ("lower_ended_by", "upper_ended_by"):
        ranges[end] = ranges[end].mask(ranges.lower == ranges.upper, "kink")
    ranges["exact"] = np.where(ranges.exact, "exact", "first-order")
    ranges.insert(1, "cost", gradient)
    title = "What one more unit costs in $/h, and over which range the same constraints bind:"
    return f"{title}\n{table_text(ranges.rename(columns={'exact': 'range'}))}"


def _moves(jacobian: pd.DataFrame) -> pd.DataFrame:
    """For each parameter, the largest moves in words."""
    texts = []
    for _, column in jacobian.items():
        moving = column[column.abs() > 5e-4]
        moving = moving.iloc[np.argsort(-moving.abs().round(6).to_numpy(), kind="stable")]
        words = [f"{name} {of.removesuffix('_mw')} {mw:+.3f}" for (of, name), mw in moving.items()]
        if column.isna().any():
            words.append("a jump")
        texts.append(listing(words, 4) or "nothing")
    width = max(map(len, texts), default=0)
    return pd.DataFrame(
        {"moves".ljust(width): [text.ljust(width) for text in texts]}, jacobian.columns
    )


def _rows(jacobian: pd.DataFrame) -> list[dict[str, Any]]:
    values, rows, columns = jacobian.to_numpy(), list(jacobian.index), list(jacobian.columns)
    keys = ("of", "element", "wrt", "parameter", "value")
    return [
        dict(zip(keys, (*rows[i], *columns[k], _plain(values[i, k])), strict=True))
        for k, i in np.argwhere(~(np.abs(values.T) <= _ZERO))
    ]


def _records(table: pd.DataFrame) -> list[dict[str, Any]]:
    records = table.reset_index().to_dict("records")
    return [{key: _plain(value) for key, value in record.items()} for record in records]


def _plain(value: Any) -> Any:
    """JSON has no NaN and no infinity."""
    if not isinstance(value, float):
        return value
    return float(value) if np.isfinite(value) else None
